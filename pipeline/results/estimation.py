"""Estimation error as columns of an allocation's tables, and as JSON."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ...models.arrays import Floats
from ...tasks.estimate import Estimate
from ...tasks.refits import Refits

#: Each pair in JSON, and the columns of its ends.
INTERVALS = {
    "interval": ["interval_low", "interval_high"],
    "share_interval": ["share_low", "share_high"],
    "rank_interval": ["rank_low", "rank_high"],
}
_SINGLE = ("estimation_se", "share", "share_estimation_se", "rank", "rank_probability")


def whole_spread(refits: Refits, estimate: Estimate) -> tuple[float, tuple[float, float]]:
    """The estimation error of the portfolio's own figure, and its interval."""

    def whole(values: Floats) -> Floats:
        return values.sum(axis=-1, keepdims=True) if estimate.additive else values[..., -1:]

    spread = refits.spread(estimate, whole)
    return spread.errors.item(), (spread.intervals.item(0), spread.intervals.item(1))


def estimation_columns(
    refits: Refits | None, estimate: Estimate, members: Floats | None = None
) -> dict[str, Any]:
    """Errors, intervals and ranks by position, or by each column of `members`, given refits."""
    if refits is None or not refits.usable:
        return {}

    def parts(values: Floats) -> Floats:
        own = values[..., : len(estimate.contribution)]
        return own if members is None else own @ members

    def shares(values: Floats) -> Floats:
        return parts(values) / values.sum(axis=-1, keepdims=True)

    def ends(name: str, intervals: np.ndarray) -> dict[str, Any]:
        return dict(zip(INTERVALS[name], intervals.T, strict=True))

    spread = refits.spread(estimate, parts)
    ranks = spread.ranks(parts(estimate.values))
    columns = {"estimation_se": spread.errors, **ends("interval", spread.intervals)}
    if estimate.additive and estimate.total:
        spread = refits.spread(estimate, shares)
        columns |= {
            "share_estimation_se": spread.errors,
            **ends("share_interval", spread.intervals),
        }
    columns |= {"rank": ranks.ranks, **ends("rank_interval", ranks.intervals)}
    return columns | {"rank_probability": ranks.probabilities}


def has_estimation(frame: pd.DataFrame) -> bool:
    """True if the frame has `estimation_columns`, and not just a label of such a name."""
    return "estimation_se" in frame and frame["estimation_se"].dtype.kind == "f"


def estimation_json(frame: pd.DataFrame) -> dict[str, Any]:
    """Any `estimation_columns` of a frame, with None for a number that does not exist."""
    if not has_estimation(frame):
        return {}
    numbers = frame.select_dtypes("number")
    content = {name: numbers[name].tolist() for name in _SINGLE if name in numbers}
    content |= {k: numbers[x].to_numpy().tolist() for k, x in INTERVALS.items() if x[0] in numbers}
    return {name: _finite(values) for name, values in content.items()}


def _finite(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_finite, value))
    return value if math.isfinite(value) else None
