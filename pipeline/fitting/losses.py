"""Fit a table of losses as one Dask graph: a task for each margin, and one for each copula."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from xarray import Dataset

from ...cluster.graph import Graph, gathered
from ...data.archive.schema import FIT
from ...data.rows import Rows
from ...models.arrays import Floats
from ...models.copulas import Copula, Independence
from ...models.errors import InputError, asset_suggestion, blamed_on
from ...models.model import Model
from ...tasks.fit import loss_copulas
from ...tasks.fit.loss_copulas import CopulaFit
from ...tasks.fit.loss_margins import FAMILIES, FEWEST_LOSSES, MarginFit, fit_margin
from ...tasks.fit.resample import WHOLE, Resample
from ..engine.workspace import Workspace
from ..job.fit_tables import LossFit

_HOPELESS = 40.0  # a gap in AIC that resampling all but never closes


def fit_losses(
    rows: Rows,
    settings: LossFit,
    workspace: Workspace,
    resample: Resample = WHOLE,
    main: Dataset | None = None,
) -> tuple[Model, Dataset]:
    """The model, and the diagnostics that the archive keeps under /fit.

    A refit chooses its families again, among those that came near in the `main` diagnostics.
    """
    for asset in {*settings.margins, *(a for group in settings.groups for a in group)} - set(
        rows.assets
    ):
        raise InputError(
            f"[fit] names {asset!r}, which is not a column of {rows.source}. "
            f"{asset_suggestion(asset, rows.assets)}"
        )
    values, graph = rows.whole(), Graph()
    if np.isinf(values).any():
        raise InputError(f"{rows.source}: a loss is infinite. Correct it, or remove the row.")
    if main is not None:
        values = resample.of(values.T).T.repeat(resample.weight, axis=0)
        settings = settings.model_copy(update={"margins": _near_margins(main)})
    wanted = [
        graph.add(
            _fit_margin,
            f"{rows.source}, column {asset!r}",
            column,
            settings.margins.get(asset, settings.margin),
            main is not None,
        )
        for asset, column in zip(rows.assets, np.ascontiguousarray(values.T), strict=True)
    ]
    margins: list[MarginFit] = workspace.compute("fitting margins", graph, wanted)

    random = np.flatnonzero([bool(fit.aics) for fit in margins])
    variables = _margin_table(rows.assets, margins)
    attributes = {"settings": settings.model_dump(), "rows": len(values)}
    copula: Copula = Independence()
    if len(random) > 1:
        complete = values[:, random][np.isfinite(values[:, random]).all(axis=1)]
        if len(complete) < FEWEST_LOSSES or not np.ptp(complete, axis=0).all():
            raise InputError(
                f"{rows.source}: only {len(complete)} rows have a loss in every column, too few to "
                "fit a copula. Add rows, or leave out the columns with gaps."
            )
        assets = tuple(rows.assets[k] for k in random)
        candidates = settings.candidates()
        if main is not None:
            near = _near(main.attrs["copula_aic"])
            candidates = [x for x in candidates if _copula_name(*x) in near]
        copula, found = _fit_copula(complete, assets, candidates, settings, workspace)
        copula, attributes = _widened(copula, random, len(margins)), attributes | found
    model = Model(
        {asset: fit.margin for asset, fit in zip(rows.assets, margins, strict=True)}, copula
    )
    return model, FIT.dataset(attributes, **variables)


def _fit_margin(place: str, column: Floats, families: Sequence[str], checked: bool) -> MarginFit:
    with blamed_on(place):
        return fit_margin(column, families, checked=checked)


def _near(aics: Mapping[str, float]) -> list[str]:
    best = min((aic for aic in aics.values() if not math.isnan(aic)), default=0)
    return [name for name, aic in aics.items() if aic <= best + _HOPELESS]


def _near_margins(main: Dataset) -> dict[str, list[str]]:
    aics = {name: main[f"aic_{name}"].values for name in FAMILIES if f"aic_{name}" in main}
    return {
        asset: _near({name: own[k] for name, own in aics.items()})
        for k, asset in enumerate(main["asset"].values.tolist())
    }


def _copula_name(family: str, survival: bool) -> str:
    return "survival " * survival + family


def _fit_copula(
    losses: Floats,
    assets: tuple[str, ...],
    candidates: Sequence[tuple[str, bool]],
    settings: LossFit,
    workspace: Workspace,
) -> tuple[Copula, dict[str, Any]]:
    graph, fits = Graph(), []
    logits = graph.add(loss_copulas.rank_logits, losses)
    correlation = (
        graph.add(loss_copulas.correlation_of, logits)
        if {"gaussian", "t"} & {family for family, _ in candidates}
        else None
    )
    for family, survival in candidates:
        if family in ("gaussian", "t"):
            fits.append(
                graph.add(
                    loss_copulas.fit_elliptical,
                    family,
                    logits,
                    correlation,
                    settings.copula_likelihood,
                )
            )
        elif family == "nested_clayton":
            fits.append(
                graph.add(loss_copulas.fit_nested, logits, survival, assets, settings.groups)
            )
        else:
            fits.append(graph.add(loss_copulas.fit_archimedean, family, logits, survival))
    wanted = [graph.add(_best, gathered(fits), logits), *fits]
    (copula, (i, j, observed, fitted)), *scored = workspace.compute(
        "fitting the copula", graph, wanted
    )
    return copula, {
        "complete_rows": len(losses),
        "copula_aic": {
            _copula_name(*candidate): fit.aic
            for candidate, fit in zip(candidates, scored, strict=True)
        },
        "worst_pair": {"assets": [assets[i], assets[j]], "observed": observed, "fitted": fitted},
    }


def _best(
    fits: Sequence[CopulaFit], logits: Floats
) -> tuple[Copula, tuple[int, int, float, float]]:
    copula = min(fits, key=lambda fit: round(fit.aic, 6)).copula
    return copula, loss_copulas.worst_pair(copula, logits)


def _widened(copula: Copula, random: np.ndarray, size: int) -> Copula:
    """The copula with room for the constant columns."""
    if "corr" not in (table := copula.to_table()):
        return copula
    matrix = np.eye(size)
    matrix[np.ix_(random, random)] = table["corr"]
    return dataclasses.replace(copula, corr=matrix)


def _margin_table(assets: Sequence[str], fits: Sequence[MarginFit]) -> dict[str, Any]:
    tables = [fit.margin.to_table() for fit in fits]
    columns: dict[str, Any] = {"asset": assets, "family": [table["family"] for table in tables]}
    for key in dict.fromkeys(key for table in tables for key in table if key != "family"):
        columns[key] = np.array([table.get(key, math.nan) for table in tables])
    for field in dataclasses.fields(MarginFit)[2:]:
        columns[field.name] = np.array([getattr(fit, field.name) for fit in fits])
    for family in dict.fromkeys(family for fit in fits for family in fit.aics):
        columns[f"aic_{family}"] = np.array([fit.aics.get(family, math.nan) for fit in fits])
    return columns
