"""Fit a table of losses as one Dask graph: a task for each margin, and one for each copula."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from xarray import Dataset

from ...cluster.graph import Graph, gather
from ...data.archive.schema import FIT, TAIL_ARRAYS
from ...data.scenarios.rows import Rows
from ...models.arrays import Floats
from ...models.copulas import Copula, Independence
from ...models.errors import InputError, asset_suggestion, blamed_on
from ...models.model import Model
from ...tasks.fit import loss_copulas
from ...tasks.fit.claims import Claims
from ...tasks.fit.loss_copulas import CopulaFit
from ...tasks.fit.loss_families import FAMILIES
from ...tasks.fit.loss_margins import FEWEST_LOSSES, TAIL_LEVELS, MarginFit, fit_margin
from ...tasks.fit.resample import WHOLE, Resample
from ...tasks.fit.tied_ranks import TiedRanks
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
    """Fit margins and a copula to losses. Return the model, and the diagnostics for /fit.

    A refit chooses its families again, among those that came near in the `main` diagnostics.
    """
    named = set(settings.margins).union(*settings.groups)
    for asset in named - set(rows.assets):
        raise InputError(
            f"[fit] names {asset!r}, which is not a column of {rows.source}. "
            f"{asset_suggestion(asset, rows.assets)}"
        )
    values, graph = rows.whole(), Graph()
    if np.isinf(values).any():
        raise InputError(f"{rows.source}: a loss is infinite. Correct it, or remove the row.")
    censored = np.zeros(values.shape, bool) if rows.censored is None else rows.censored
    zeros: list[bool | None] = [None] * len(rows.assets)
    if main is not None:
        values, flags = (
            resample.of(1.0 * x.T).T.repeat(resample.weight, axis=0) for x in (values, censored)
        )
        censored = flags > 0
        zeros = (main["zero"].values > 0).tolist() if "zero" in main else [False] * len(zeros)
        settings = settings.model_copy(update={"margins": _margin_contenders(main)})
    wanted = [
        graph.add(
            _fit_margin,
            f"{rows.source}, column {asset!r}",
            Claims.of(values[:, k], censored[:, k]),
            settings.margins.get(asset, settings.margin),
            settings.tail,
            zeros[k],
        )
        for k, asset in enumerate(rows.assets)
    ]
    margins: list[MarginFit] = workspace.compute("fitting margins", graph, wanted)

    random = np.flatnonzero([bool(fit.aics) for fit in margins])
    variables = _margin_table(rows.assets, margins)
    variables |= {"censored": censored.sum(axis=0)} if censored.any() else {}
    attributes = {"settings": settings.identity(), "rows": len(values)}
    copula: Copula = Independence()
    if len(random) > 1:
        whole_rows = np.isfinite(values[:, random]).all(axis=1)
        complete, hidden = values[:, random][whole_rows], censored[:, random][whole_rows]
        if len(complete) < FEWEST_LOSSES or not np.ptp(complete, axis=0).all():
            raise InputError(
                f"{rows.source}: only {len(complete)} rows have a loss in every column, too few to "
                "fit a copula. Add rows, or leave out the columns with gaps."
            )
        assets = tuple(rows.assets[k] for k in random)
        candidates = settings.candidates()
        if main is not None:
            near = _contenders(main.attrs["copula_aic"])
            candidates = [x for x in candidates if _copula_name(*x) in near]
        tied = hidden if hidden.any() or "zero" in variables else None
        copula, found = _fit_copula(complete, tied, assets, candidates, settings, workspace)
        copula, attributes = _with_constants(copula, random, len(margins)), attributes | found
    laws = {asset: fit.margin for asset, fit in zip(rows.assets, margins, strict=True)}
    return Model(laws, copula), FIT.dataset(attributes, **variables)


def _fit_margin(place: str, *arguments: Any) -> MarginFit:
    with blamed_on(place):
        return fit_margin(*arguments)


def _contenders(aics: Mapping[str, float]) -> list[str]:
    best = min((aic for aic in aics.values() if not math.isnan(aic)), default=0)
    return [name for name, aic in aics.items() if aic <= best + _HOPELESS]


def _margin_contenders(main: Dataset) -> dict[str, list[str]]:
    aics = {name: main[f"aic_{name}"].values for name in FAMILIES if f"aic_{name}" in main}
    return {
        asset: _contenders({name: own[k] for name, own in aics.items()})
        for k, asset in enumerate(main["asset"].values.tolist())
    }


def _copula_name(family: str, survival: bool) -> str:
    return f"survival {family}" if survival else family


def _fit_copula(
    losses: Floats,
    censored: np.ndarray | None,
    assets: tuple[str, ...],
    candidates: Sequence[tuple[str, bool]],
    settings: LossFit,
    workspace: Workspace,
) -> tuple[Copula, dict[str, Any]]:
    """The best copula and its diagnostics. Unless `censored` is None, ties are intervals."""
    graph, fits, logits, correlation = Graph(), [], None, None
    if censored is None:
        logits = graph.add(loss_copulas.rank_logits, losses)
        ranks = graph.add(loss_copulas.MeanRanks, logits)
        if {"gaussian", "t"} & {family for family, _ in candidates}:
            correlation = graph.add(loss_copulas.correlation_of, logits)
    else:
        ranks = graph.add(TiedRanks.of, losses, censored)
    for family, survival in candidates:
        if family in ("gaussian", "t") and censored is not None:
            fit = graph.add(loss_copulas.fit_tied_elliptical, family, ranks)
        elif family in ("gaussian", "t"):
            likelihood = settings.copula_likelihood
            fit = graph.add(loss_copulas.fit_elliptical, family, logits, correlation, likelihood)
        elif family == "nested_clayton":
            fit = graph.add(loss_copulas.fit_nested, ranks, survival, assets, settings.groups)
        else:
            fit = graph.add(loss_copulas.fit_archimedean, family, ranks, survival)
        fits.append(fit)
    wanted = [graph.add(_best, gather(fits), ranks), *fits]
    best, *scored = workspace.compute("fitting the copula", graph, wanted)
    copula, (i, j, observed, fitted) = best
    return copula, {
        "complete_rows": len(losses),
        "copula_aic": {
            _copula_name(*candidate): fit.aic
            for candidate, fit in zip(candidates, scored, strict=True)
        },
        "worst_pair": {"assets": [assets[i], assets[j]], "observed": observed, "fitted": fitted},
    }


def _best(
    fits: Sequence[CopulaFit], ranks: loss_copulas.Ranks
) -> tuple[Copula, tuple[int, int, float, float]]:
    copula = min(fits, key=lambda fit: round(fit.aic, 6)).copula
    return copula, loss_copulas.worst_pair(copula, ranks)


def _with_constants(copula: Copula, random: np.ndarray, size: int) -> Copula:
    """The copula with room for the constant columns."""
    if "corr" not in (table := copula.to_table()):
        return copula
    matrix = np.eye(size)
    matrix[np.ix_(random, random)] = table["corr"]
    return dataclasses.replace(copula, corr=matrix)


def _margin_table(assets: Sequence[str], fits: Sequence[MarginFit]) -> dict[str, Any]:
    tables = [fit.margin.to_table() for fit in fits]
    bodies = [table.pop("body", {}) for table in tables]
    columns: dict[str, Any] = {"asset": assets, "family": [table["family"] for table in tables]}
    for key in dict.fromkeys(key for table in tables for key in table if key != "family"):
        columns[key] = np.array([table.get(key, math.nan) for table in tables])
    for key in dict.fromkeys(key for body in bodies for key in body):
        columns[f"body_{key}"] = [x.get(key, "" if key == "family" else math.nan) for x in bodies]
    for field in dataclasses.fields(MarginFit)[2:-1]:
        columns[field.name] = np.array([getattr(fit, field.name) for fit in fits])
    tails = np.array([fit.tail for fit in fits]).transpose(2, 0, 1)
    columns |= dict(zip(TAIL_ARRAYS, tails, strict=True))
    columns["tail_level"] = TAIL_LEVELS
    for family in dict.fromkeys(family for fit in fits for family in fit.aics):
        columns[f"aic_{family}"] = np.array([fit.aics.get(family, math.nan) for fit in fits])
    return columns
