"""A model as a group of labelled arrays."""

import hashlib
import json
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from xarray import Dataset

from ...models.arrays import Floats, fingerprint
from ...models.dynamics import PARAMETERS, FactorVolatility, Volatility
from ...models.families import from_table
from ...models.margins import margin_from
from ...models.margins.event_lines import EventTable
from ...models.model import Model
from ...models.trees import STORED_COPULAS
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
    bulk = cache(partial(_bulk, stored))
    columns = (stored[name].values.tolist() for name in ("asset", "family", "margin"))
    for asset, family, values in zip(*columns, strict=True):
        table = {key: x for key, x in zip(parameters, values, strict=True) if not math.isnan(x)}
        nested = stored.attrs.get("margin_tables", {}).get(asset, {})
        margins[asset] = margin_from({"family": family, **table, **_unpacked(nested, bulk)})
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
    model = Model(margins, from_table(copula, STORED_COPULAS), garch, factors, combinations)
    return model.select(stored.attrs["selected"]) if "selected" in stored.attrs else model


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
    if (whole := model.whole) is not model:
        attributes, arrays = _content(whole)
        return attributes | {"selected": list(model.assets)}, arrays
    model.check_families()
    bulk: dict[str, Floats] = {}
    tables = [_packed(margin.to_table(), bulk) for margin in model.margins.values()]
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
    if bulk:
        arrays |= {"array": list(bulk), "array_size": np.array([len(x) for x in bulk.values()])}
        arrays["array_value"] = np.concatenate(list(bulk.values()), dtype=float)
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


def _packed(table: dict[str, Any], bulk: dict[str, Floats]) -> dict[str, Any]:
    """A margin's table, with each array moved to `bulk`, which has it once under its digest."""
    found = dict(table)
    for key, value in table.items():
        if isinstance(value, dict):
            found[key] = _packed(value, bulk)
        elif isinstance(value, np.ndarray):
            known = next((name for name, own in bulk.items() if own is value), None)
            found[key] = {"array": known or fingerprint(value)[:32]}
            bulk[found[key]["array"]] = value
    return found


def _unpacked(table: Any, bulk: Callable[[str], Any]) -> Any:
    if not isinstance(table, dict):
        return table
    if "events" in table and "rates" in table:  # lines share one copy of their event table
        return bulk(json.dumps(table, sort_keys=True))
    return (
        bulk(table["array"])
        if "array" in table
        else {k: _unpacked(x, bulk) for k, x in table.items()}
    )


def _bulk(stored: Dataset, name: str) -> Any:
    """The array with that digest, or the event table whose arrays some JSON names."""
    if name.startswith("{"):
        return EventTable.of({k: _bulk(stored, x["array"]) for k, x in json.loads(name).items()})
    ends = np.cumsum(np.r_[0, stored["array_size"].values])
    place = stored["array"].values.tolist().index(name)
    return stored["array_value"].values[ends[place] : ends[place + 1]]
