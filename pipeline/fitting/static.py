"""The static model's Dask graph: GARCH by blocks of assets, tau by pairs of blocks, then df."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from xarray import Dataset

from ...cluster.graph import Graph, gather
from ...data.archive.schema import FIT
from ...data.market.history import History
from ...models.arrays import Floats, Integers
from ...models.copulas import Copula, GaussianCopula, Independence, TCopula
from ...models.dynamics import Volatility
from ...models.margins import Constant
from ...models.model import Model
from ...models.outlook import Outlook
from ...tasks.fit import copula_df, filtering
from ...tasks.fit.correlation import Correlation, from_tau
from ...tasks.fit.kendall import Ranked, kendall_block, rank
from ...tasks.fit.margins import AssetFit, Status, fit_block, panel_scale
from ...tasks.fit.resample import WHOLE, Resample
from ..engine.workspace import Workspace, in_memory
from ..job.fit_tables import HistoryFit
from .filter import BLOCK, Filter, asset_table, distinct_series, fit_attributes
from .sent import SentHistory

_BLOCKS_PER_TAU = 8

FitBlock = tuple[list[AssetFit], Floats]


def fit_static(
    history: History,
    settings: HistoryFit,
    workspace: Workspace,
    resample: Resample = WHOLE,
    main: Filter | None = None,
) -> tuple[Model, Dataset]:
    """Fit the static model, as for `fit_history`. A refit starts from the `main` fit."""
    originals, series_of = distinct_series(history)
    starts = [main.fits[row] for row in originals] if main else []
    graph, wanted = _graph(history.part(originals), settings, workspace, resample, starts)
    fits, correlation, df = workspace.compute("fitting", graph, wanted)

    # A constant is independent of the rest. Duplicates share a series, and so correlate exactly.
    random = _random(fits)
    own_fits = [fits[series] for series in series_of]

    def by_asset(matrix: np.ndarray, background: np.ndarray) -> np.ndarray:
        background[np.ix_(random, random)] = matrix
        return background[np.ix_(series_of, series_of)]

    copula: Copula = Independence()
    variables = asset_table(history, own_fits, originals[series_of])
    attributes = fit_attributes(history, settings)
    if correlation is not None:
        matrix = by_asset(correlation.matrix, np.eye(len(fits)))
        loadings = None
        if correlation.loadings is not None:
            loadings = np.zeros((len(fits), correlation.loadings.shape[1]))
            loadings[random] = correlation.loadings
            loadings = loadings[series_of]
        else:
            attributes["smallest_eigenvalue"] = correlation.smallest_eigenvalue
        if df:
            copula = TCopula(matrix, df, loadings=loadings)
        else:
            copula = GaussianCopula(matrix, loadings=loadings)
        measured = correlation.measured | np.eye(len(random), dtype=bool)
        filled = by_asset(~measured, np.zeros((len(fits),) * 2, bool))
        variables["filled_pairs"] = filled.sum(axis=1)
        if correlation.repaired:
            variables["other_asset"] = history.assets
            variables["unrepaired_corr"] = by_asset(correlation.unrepaired, np.eye(len(fits)))
    return model_of(history.assets, own_fits, copula), FIT.dataset(attributes, **variables)


class StaticFilter(Filter):
    """The static model's filter: later returns move only the volatilities."""

    def updated(self, later: History) -> tuple[Model, Dataset]:
        variances = self._variances(later)[:, -1]
        fits = filtering.at_variances(self.fits, self.settings["margin"], variances)
        moved = self.diagnostics.assign(volatility=("asset", [fit.volatility for fit in fits]))
        return model_of(self.model.assets, fits, self.model.copula), moved

    def refitter(self, history: History) -> Callable[[Resample], Model]:
        settings = HistoryFit.of_identity(self.diagnostics.attrs["settings"])

        def refit(resample: Resample) -> Model:
            with in_memory() as workspace:
                return fit_static(history, settings, workspace, resample, self)[0]

        return refit

    def outlooks(self, later: History, first: int) -> Iterator[Outlook]:
        scales = np.where(self.series_of[:, None] < 0, 1, self.scales(later))
        return (Outlook(self.model, own / scales[:, 0]) for own in scales.T[first:])

    def residuals(self, returns: Floats, spans: Integers | None, fitted: int | None) -> Floats:
        return filtering.residuals(self.fits, returns, spans, fitted)

    def scales(self, later: History) -> Floats:
        return np.sqrt(self._variances(later))

    def _variances(self, later: History) -> Floats:
        silent = self.diagnostics["missing_at_end"].values
        return filtering.variances_after(self.fits, later.returns, later.spans, silent)


def model_of(assets: Sequence[str], fits: Sequence[AssetFit], copula: Copula) -> Model:
    """The next period's model, with a GARCH recursion for each fit that converged."""
    named = dict(zip(assets, fits, strict=True))
    garch = {
        asset: Volatility(fit.volatility**2, fit.omega, fit.alpha, fit.beta, fit.gamma)
        for asset, fit in named.items()
        if fit.status == Status.CONVERGED
    }
    return Model({asset: fit.margin for asset, fit in named.items()}, copula, garch)


def _graph(
    history: History,
    settings: HistoryFit,
    workspace: Workspace,
    resample: Resample,
    starts: Sequence[AssetFit],
) -> tuple[Graph, list[Any]]:
    """The graph, and references to the assets' fits, the correlation and the copula's df."""
    graph, returns, sent = Graph(), history.returns, SentHistory(history, workspace)
    typical, longest = panel_scale(returns)
    blocks = [
        graph.add(
            fit_block,
            sent.returns(rows),
            settings.margin,
            settings.min_history,
            typical,
            longest,
            settings.volatility == "gjr",
            sent.spans(rows),
            resample,
            starts[rows],
        )
        for rows in (slice(k, k + BLOCK) for k in range(0, len(returns), BLOCK))
    ]
    fits = graph.add(_all_fits, gather(blocks))
    correlation = df = graph.add(_nothing)
    if settings.copula == "independence":
        return graph, [fits, correlation, df]

    ranked = [
        graph.add(_rank_residuals, gather(blocks[start : start + _BLOCKS_PER_TAU]))
        for start in range(0, len(blocks), _BLOCKS_PER_TAU)
    ]
    taus = [graph.add(kendall_block, *pair) for pair in combinations_with_replacement(ranked, 2)]
    correlation = graph.add(_correlation, fits, gather(taus), settings.factors)
    if settings.copula == "t":
        likelihood = settings.copula_likelihood
        observations = graph.add(_observations, likelihood, fits, gather(ranked), correlation)
        coarse = [
            graph.add(copula_df.log_likelihood, observations, df) for df in copula_df.COARSE_GRID
        ]
        nodes = graph.add(copula_df.fine_grid, gather(coarse))
        fine = [graph.add(_at_node, observations, nodes, k) for k in range(copula_df.FINE_NODES)]
        df = graph.add(_df, nodes, gather(fine))
    return graph, [fits, correlation, df]


def _random(fits: Sequence[AssetFit]) -> Integers:
    return np.flatnonzero([not isinstance(fit.margin, Constant) for fit in fits])


def _nothing() -> None:
    return None


def _all_fits(blocks: Sequence[FitBlock]) -> list[AssetFit]:
    return [fit for fits, _ in blocks for fit in fits]


def _rank_residuals(blocks: Sequence[FitBlock]) -> Ranked:
    return rank(np.vstack([residuals for _, residuals in blocks]))


def _correlation(
    fits: list[AssetFit], blocks: Sequence[tuple[Floats, Integers]], factors: int | None
) -> Correlation | None:
    random, step = _random(fits), BLOCK * _BLOCKS_PER_TAU
    if not len(random):
        return None
    tau, shared = np.empty((len(fits),) * 2), np.empty((len(fits),) * 2, int)
    spans = [slice(start, start + step) for start in range(0, len(fits), step)]
    for (rows, columns), parts in zip(combinations_with_replacement(spans, 2), blocks, strict=True):
        for whole, part in zip((tau, shared), parts, strict=True):
            whole[rows, columns], whole[columns, rows] = part, part.T
    return from_tau(tau[np.ix_(random, random)], shared[np.ix_(random, random)], factors)


def _observations(
    likelihood: str, fits: list[AssetFit], ranked: Sequence[Ranked], correlation: Correlation | None
) -> copula_df.Observations | None:
    if correlation is None:
        return None
    uniforms = np.vstack([block.uniforms for block in ranked])[_random(fits)]
    return copula_df.observations_for(likelihood, uniforms, correlation)


def _at_node(observations: copula_df.Observations | None, nodes: Floats, index: int) -> float:
    return copula_df.log_likelihood(observations, float(nodes[index]))


def _df(nodes: Floats, values: Sequence[float]) -> float | None:
    """The best df, or None if the likelihood does not depend on it, as with one asset."""
    return copula_df.best_df(nodes, values) if any(values) else None
