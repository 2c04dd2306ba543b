"""A model as a group of labelled arrays."""

import hashlib
import json
import math
from typing import Any

import numpy as np

from ...models.copulas import EVERY_COPULA
from ...models.dynamics import PARAMETERS, FactorVolatility, Volatility
from ...models.families import from_table
from ...models.margins import margin_from
from ...models.model import Model
from .schema import MODEL
from .snapshot import Snapshot
from .store import Archive

_COPULA_ARRAYS = ("corr", "loadings", "skew")


def write_model(archive: Archive, model: Model, path: str = MODEL.path) -> None:
    """Store the margins as a table, the copula's matrices as arrays, and the rest as JSON.

    Anywhere but in /model, only the upper triangle of the correlations is kept.
    """
    attributes, arrays = _content(model)
    if path != MODEL.path and "corr" in arrays:
        corr, _ = arrays.pop("corr"), arrays.pop("other_asset")
        arrays["corr_triangle"] = corr[np.triu_indices(len(corr), 1)]
    archive.write(path, MODEL.dataset(attributes, **arrays))


def read_model(archive: Archive, path: str = MODEL.path) -> Model:
    """The model that `write_model` stored at that path."""
    stored = archive.read(path)
    parameters, margins = stored["parameter"].values.tolist(), {}
    columns = (stored[name].values.tolist() for name in ("asset", "family", "margin"))
    for asset, family, values in zip(*columns, strict=True):
        table = {key: x for key, x in zip(parameters, values, strict=True) if not math.isnan(x)}
        nested = stored.attrs.get("margin_tables", {}).get(asset, {})
        margins[asset] = margin_from({"family": family, **table, **nested})
    copula = dict(stored.attrs["copula"])
    copula |= {key: stored[key].values for key in _COPULA_ARRAYS if key in stored}
    if "corr_triangle" in stored:
        upper = np.zeros((len(margins), len(margins)))
        upper[np.triu_indices(len(upper), 1)] = stored["corr_triangle"].values
        copula["corr"] = upper + upper.T + np.eye(len(upper))
    rows = zip(margins, stored["garch"].values.tolist(), strict=True) if "garch" in stored else ()
    garch = {asset: Volatility(*row) for asset, row in rows if not math.isnan(row[0])}
    factors = None
    if "factor_garch" in stored.attrs:
        loadings = dict(zip(margins, stored["factor_loadings"].values, strict=True))
        table = stored.attrs["factor_garch"] | {"loadings": loadings}
        factors = FactorVolatility.of(table, list(margins))
    combinations = stored.attrs.get("combinations", {})
    return Model(margins, from_table(copula, EVERY_COPULA), garch, factors, combinations)


def stored_model(archive: Archive) -> Model | None:
    """An archive's model, or None for an archive of scenarios."""
    if isinstance(archive, Snapshot) and archive.model is not None:
        return archive.model
    return None if "scenarios_digest" in archive.attributes["identity"] else read_model(archive)


def model_digest(model: Model) -> str:
    """A hash of the model's content."""
    attributes, arrays = _content(model)
    digest = hashlib.sha256(json.dumps(attributes, sort_keys=True).encode())
    for values in arrays.values():
        numeric = isinstance(values, np.ndarray)
        digest.update(values.astype("<f8").tobytes() if numeric else json.dumps(values).encode())
    return digest.hexdigest()


def _content(model: Model) -> tuple[dict[str, Any], dict[str, Any]]:
    if model.combinations:
        attributes, arrays = _content(model.factors)
        return attributes | {"combinations": model.combinations}, arrays
    model.check_families()
    tables = [margin.to_table() for margin in model.margins.values()]
    nested = {
        asset: {key: table.pop(key) for key, x in list(table.items()) if isinstance(x, dict)}
        for asset, table in zip(model.assets, tables, strict=True)
    }
    parameters = sorted({key for table in tables for key in table} - {"family"})
    arrays = {
        "asset": model.assets,
        "parameter": parameters,
        "family": [table["family"] for table in tables],
        "margin": np.array([[table.get(key, math.nan) for key in parameters] for table in tables]),
    }
    if model.garch:
        lacking = (math.nan,) * len(PARAMETERS)
        rows = [
            (*vars(model.garch[a]).values(),) if a in model.garch else lacking for a in model.assets
        ]
        arrays |= {"garch_parameter": list(PARAMETERS), "garch": np.array(rows)}
    copula = model.copula.to_table()
    arrays |= {"other_asset": model.assets} if "corr" in copula else {}
    arrays |= {key: copula.pop(key) for key in _COPULA_ARRAYS if key in copula}
    attributes: dict[str, Any] = {"copula": copula}
    if any(nested.values()):
        attributes["margin_tables"] = {asset: own for asset, own in nested.items() if own}
    if model.factor_garch is not None:
        attributes["factor_garch"] = model.factor_garch.to_table(model.assets)
        del attributes["factor_garch"]["loadings"]
        arrays["factor_loadings"] = model.factor_garch.loadings
    return attributes, arrays
