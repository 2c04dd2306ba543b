"""Fit a table of losses as one Dask graph: a task for each margin, and one for each copula."""

import dataclasses
import math
from collections.abc import Sequence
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
from ...tasks.fit.loss_margins import FEWEST_LOSSES, MarginFit, fit_margin
from ..engine.workspace import Workspace
from ..job.fit_tables import LossFit


def fit_losses(rows: Rows, settings: LossFit, workspace: Workspace) -> tuple[Model, Dataset]:
    """The model, and the diagnostics that the archive keeps under /fit."""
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
    wanted = [
        graph.add(
            _fit_margin,
            f"{rows.source}, column {asset!r}",
            column,
            settings.margins.get(asset, settings.margin),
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
        copula, found = _fit_copula(complete, assets, settings, workspace)
        copula, attributes = _widened(copula, random, len(margins)), attributes | found
    model = Model(
        {asset: fit.margin for asset, fit in zip(rows.assets, margins, strict=True)}, copula
    )
    return model, FIT.dataset(attributes, **variables)


def _fit_margin(place: str, column: Floats, families: Sequence[str]) -> MarginFit:
    with blamed_on(place):
        return fit_margin(column, families)


def _fit_copula(
    losses: Floats, assets: tuple[str, ...], settings: LossFit, workspace: Workspace
) -> tuple[Copula, dict[str, Any]]:
    graph, fits, candidates = Graph(), [], settings.candidates()
    logits = graph.add(loss_copulas.rank_logits, losses)
    correlation = (
        graph.add(loss_copulas.correlation_of, logits)
        if {"gaussian", "t"} & set(settings.copula)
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
            "survival " * survival + family: fit.aic
            for (family, survival), fit in zip(candidates, scored, strict=True)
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
