"""A model as a group of labelled arrays."""

import hashlib
import json
import math

import numpy as np

from ...models.copulas import COPULAS
from ...models.dynamics import PARAMETERS, Volatility
from ...models.families import from_table
from ...models.margins import margin_from
from ...models.model import Model
from .groups import Dataset, Variable
from .store import Archive


def model_to_dataset(model: Model) -> Dataset:
    """Margins as a table of parameters, the copula's matrix as an array, and the rest as JSON."""
    tables = [margin.to_table() for margin in model.margins.values()]
    parameters = sorted({key for table in tables for key in table} - {"family"})
    variables: dict[str, Variable] = {
        "asset": (("asset",), model.assets),
        "parameter": (("parameter",), parameters),
        "family": (("asset",), [table["family"] for table in tables]),
        "margin": (
            ("asset", "parameter"),
            np.array([[table.get(key, math.nan) for key in parameters] for table in tables]),
        ),
    }
    if model.garch:
        lacking = (math.nan,) * len(PARAMETERS)
        rows = [
            tuple(vars(model.garch[a]).values()) if a in model.garch else lacking
            for a in model.assets
        ]
        variables["garch_parameter"] = (("garch_parameter",), list(PARAMETERS))
        variables["garch"] = (("asset", "garch_parameter"), np.array(rows))
    copula = model.copula.to_table()
    if "corr" in copula:
        variables["other_asset"] = (("other_asset",), model.assets)
        variables["corr"] = (("asset", "other_asset"), copula.pop("corr"))
    if "loadings" in copula:
        variables["loadings"] = (("asset", "factor"), copula.pop("loadings"))
    return Dataset(variables, {"copula": copula})


def model_from_dataset(dataset: Dataset) -> Model:
    """The inverse of `model_to_dataset`."""
    parameters = dataset["parameter"].tolist()
    margins = {}
    for asset, family, values in zip(
        dataset["asset"], dataset["family"], dataset["margin"], strict=True
    ):
        table = {key: x for key, x in zip(parameters, values, strict=True) if not math.isnan(x)}
        margins[asset] = margin_from({"family": family, **table})
    copula = dict(dataset.attributes["copula"])
    copula |= {key: dataset[key] for key in ("corr", "loadings") if key in dataset.variables}
    rows: list = dataset["garch"].tolist() if "garch" in dataset.variables else []
    garch = {
        a: Volatility(*row) for a, row in zip(margins, rows, strict=False) if not math.isnan(row[0])
    }
    return Model(margins, from_table(copula, COPULAS), garch)


def model_digest(model: Model) -> str:
    """Identifies the model's content."""
    dataset = model_to_dataset(model)
    digest = hashlib.sha256(json.dumps(dataset.attributes, sort_keys=True).encode())
    for _, values in dataset.variables.values():
        numeric = isinstance(values, np.ndarray)
        digest.update(values.astype("<f8").tobytes() if numeric else json.dumps(values).encode())
    return digest.hexdigest()


def stored_model(archive: Archive) -> Model | None:
    """An archive's model. One of scenarios has none."""
    modelled = "scenarios_digest" not in archive.attributes["identity"]
    return model_from_dataset(archive.read("model")) if modelled else None
