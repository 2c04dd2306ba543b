"""The archive's groups, and the dimensions of their arrays. docs/archive.md says what they mean.

A method declares the dimensions of its own plan, sums and samples.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray

FORMAT, FORMAT_VERSION = "riskalloc", 2
BOOKS = "books"


@dataclass(frozen=True)
class Group:
    """A group's path, and each array's `dimensions`. An unlisted array has the `usual` ones."""

    path: str
    dimensions: Mapping[str, str] = field(default_factory=dict)
    usual: str | None = None  # None if such an array holds the labels of its own dimension

    def dataset(self, attributes: Mapping[str, Any], /, **arrays: Any) -> xarray.Dataset:
        """The group's content as a dataset. Arrays that are None are left out."""
        variables = {}
        for name, values in arrays.items():
            dimensions = self.dimensions.get(name, name if self.usual is None else self.usual)
            if values is not None:
                variables[name] = dimensions.split(), values
        return labelled_dataset(variables, attributes)


def labelled_dataset(variables: Mapping[str, Any], attributes: Mapping[str, Any]) -> xarray.Dataset:
    """A dataset from each array's dimensions and values. Text is held as objects."""
    arrays = {}
    for name, (dimensions, given) in variables.items():
        values = np.asarray(given)
        values = np.array(given, object) if values.dtype.kind in "UT" else values
        # Without the fast path xarray imports dask.array, which takes a twentieth of a run.
        arrays[name] = xarray.Variable(dimensions, values, fastpath=True)
    return xarray.Dataset(arrays, attrs=dict(attributes))


_LOANS = {
    "loan": "loan",
    "obligor": "loan",
    "loan_term": "loan_term",
    "loan_value": "loan loan_term",
    "loan_index": "loan",
    "sector": "sector",
    "index_weight": "index sector",
}
_HOLDINGS = _LOANS | {
    "exposure": "asset",
    "position": "asset",
    "grouping": "grouping",
    "label": "grouping asset",
}
_WHOLES = ("total", "portfolio_statistic")

TAIL_ARRAYS = ("fitted_quantile", "observed_quantile", "losses_above")

INPUTS = Group("inputs")
EARLIER = Group("earlier")
MODEL = Group(
    "model",
    {
        "family": "asset",
        "margin": "asset parameter",
        "garch": "asset garch_parameter",
        "corr": "asset other_asset",
        "corr_triangle": "pair",
        "loadings": "asset factor",
        "skew": "asset",
        "factor_loadings": "asset common_factor",
        "array_size": "array",
        "array_value": "value",
    },
)
FIT = Group(
    "fit",
    {
        "other_asset": "other_asset",
        "unrepaired_corr": "asset other_asset",
        "copula_df": "",
        "corr_news": "",
        "corr_memory": "",
        "tail_level": "tail_level",
    }
    | dict.fromkeys(TAIL_ARRAYS, "asset tail_level")
    | dict.fromkeys(("own_unit", "centre", "score_unit", "specific_variance"), "series")
    | dict.fromkeys(("calm_size", "copula_shift", "residual_sd", "compression"), "series")
    | dict.fromkeys(("target_corr", "moving_corr"), "series other_series")
    | {
        "linked": "link",
        "link_weight": "link asset",
        "own_terms": "series term",
        "own_state": "series state",
        "score_loading": "series common_factor",
        "factor_unit": "part",
        "factor_terms": "part term",
        "factor_state": "part state",
    },
    "asset",
)
SCENARIOS = Group("scenarios")
PAST = Group("past")
OBSERVATIONS = Group("observations", {"date": "row", "asset": "asset"}, "asset row")
REFITS = Group("refits")
SHARED_BY_BOOKS = (MODEL.path, FIT.path, SCENARIOS.path, PAST.path, OBSERVATIONS.path)
TRANSIT = Group("transit", {"value": "row column"})
STAGE = Group("stages", {"exposure": "asset"} | _LOANS)
POOL = Group("draws", {"value": "draw factor", "weight": "draw"}, "factor")
TABLE = Group("table", {"cubic": "cell factor power", "packed": "value"}, "factor")
PLAN = Group("plan", {"packed": "value"})
ANSWER = Group(
    "answer",
    {"standalone": "asset"}
    | {f"{of}deviation": f"{of}replicate column" for of in ("", "systemic_", "sensitivity_")},
    "column",
)
CHEBYSHEV_SET = Group(
    "set",
    {
        "interval": "asset bound",
        "coefficient": "asset expectation degree",
        "loss": "draw asset",
        "weight": "draw",
    },
)
CHEBYSHEV_PAIRS = Group(
    "pairs", {"position": "pair member", "coefficient": "pair degree other_degree"}
)
ALLOCATION = Group(
    "allocations",
    _HOLDINGS
    | {f"{whole}{end}": "" for whole in _WHOLES for end in ("", "_se", "_estimation_se")}
    | {f"{whole}_interval": "bound" for whole in _WHOLES}
    | {"interval": "asset bound", "figure": "figure"}
    | dict.fromkeys(("member_risk", "member_se"), "figure asset")
    | {f"factor_{name}": "factor" for name in ("label", "exposure", "contribution", "se")}
    | dict.fromkeys(("risk_class", "class_contribution", "class_se"), "risk_class")
    | {f"rung_{name}": "rung" for name in ("level", "probability", "effective_share")}
    | {f"rung_{name}": "rung asset" for name in ("contribution", "se")},
    "asset",
)
STRESSES = Group(
    "stresses",
    _HOLDINGS | {"value": "row asset", "floor": "row asset", "deviation": "row replicate asset"},
    "asset",
)
FORECASTS = Group(
    "forecasts",
    {
        "asset": "asset",
        "contribution": "period book allocation position",
        "slices": "period book allocation slice",
        "rivals": "period book allocation rival measure",
    },
    "period book allocation",
)
BACKTEST = Group("backtests", _HOLDINGS | {"asset": "asset", "contribution": "date asset"}, "date")
