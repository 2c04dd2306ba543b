"""The dynamic model, in two Dask graphs: assets by blocks, and then factors, folds and tails."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from xarray import Dataset

from ...cluster.graph import Graph, gather
from ...data.archive.schema import FIT
from ...data.market.history import History
from ...models.arrays import Floats, Integers
from ...models.copulas import Copula, GaussianCopula, SkewTCopula, TCopula
from ...models.margins import Constant
from ...models.model import Model
from ...models.outlook import Outlook
from ...tasks.fit.dynamic import stages
from ...tasks.fit.dynamic.assets import Assets, fit_assets
from ...tasks.fit.dynamic.state import State
from ...tasks.fit.dynamic.tails import Dependence
from ...tasks.fit.dynamic.target import FOLDS
from ...tasks.fit.margins import AssetFit, Status, loss_margin, panel_scale
from ...tasks.fit.resample import WHOLE, Resample
from ..engine.workspace import Workspace
from ..job.fit_tables import HistoryFit
from .filter import BLOCK, Filter, asset_table, distinct_series, fit_attributes
from .sent import SentHistory
from .static import fit_static

_TASK = 4 * BLOCK  # of assets


def fit_dynamic(
    history: History,
    settings: HistoryFit,
    workspace: Workspace,
    resample: Resample = WHOLE,
    main: Filter | None = None,
) -> tuple[Model, Dataset]:
    """Fit the dynamic model. The arguments and results are as for `fit_history`."""
    originals, series_of = distinct_series(history)
    distinct = history.part(originals)
    statuses, assets = _fit_assets(SentHistory(distinct, workspace), settings, workspace, resample)
    random = np.flatnonzero([status != Status.CONSTANT for status in statuses])
    if not len(random):
        return fit_static(history, settings, workspace)
    state, means, shapes = _fit_together(
        SentHistory(distinct.part(random), workspace),
        assets.select(random),
        [statuses[k] for k in random],
        settings,
        workspace,
        resample,
        None if main is None else float(main.diagnostics["corr_news"]),
    )
    counts = np.isfinite(distinct.returns).sum(axis=1).tolist()
    fits = [
        AssetFit(Constant(0 - mean), status, count, 0.0, mean)
        for mean, status, count in zip(assets.centres.tolist(), statuses, counts, strict=True)
    ]
    for row, mean, shape in zip(random, means.tolist(), shapes.tolist(), strict=True):
        _, df, skew, likelihood = shape
        fits[row] = replace(fits[row], mu=mean, df=df, skew=skew, log_likelihood=likelihood)
    fits = [fits[series] for series in series_of]
    table = asset_table(history, fits, originals[series_of])
    margins = dict(zip(history.assets, (fit.margin for fit in fits), strict=True))
    diagnostics = FIT.dataset(fit_attributes(history, settings), **table)
    return DynamicFilter(Model(margins), diagnostics).at(state)


@dataclass(frozen=True)
class DynamicFilter(Filter):
    """The dynamic model's filter: returns move the variances, factors and correlations."""

    def at(self, state: State) -> tuple[Model, Dataset]:
        """The next period's model and the diagnostics, with the recursions at `state`."""
        volatilities, sizes, dependence = state.outlook(self.settings["factors"])
        own, places, fits = state.assets.variances.as_garch(), self.series_of, list(self.fits)
        for row in np.flatnonzero(places >= 0):
            fit, sd, terms = fits[row], volatilities.item(places[row]), dict(vars(own[places[row]]))
            del terms["variance"]
            margin = loss_margin(self.settings["margin"], fit.mu, sd, fit.df, fit.skew)
            fits[row] = replace(fit, margin=margin, volatility=sd, **terms)
        assets, factors = self.model.assets, state.factor_volatility(sizes, dependence)
        model = Model(
            {asset: fit.margin for asset, fit in zip(assets, fits, strict=True)},
            self._copula(dependence, state.tails.df, places),
            {asset: own[place] for asset, place in zip(assets, places, strict=True) if place >= 0},
            replace(factors, loadings=_by_asset(factors.loadings, places)),
        )
        moved = {
            key: np.array([getattr(fit, key) for fit in fits])
            for key in ("volatility", "omega", "alpha", "beta", "gamma")
        }
        if dependence.loadings is not None:
            moved["unrepaired_corr"] = _matrix_by_asset(state.outlook()[2].corr, places)
        changed = FIT.dataset({}, **moved, **state.arrays())
        return model, self.diagnostics.assign(dict(changed.variables))

    def updated(self, later: History) -> tuple[Model, Dataset]:
        return self.at(self._state.after(*self._own(later.returns, later.spans)))

    def outlooks(self, later: History, first: int) -> Iterator[Outlook]:
        fitted, places = self.diagnostics["volatility"].values[self.series], self.series_of
        models: dict[int, Model] = {}  # by how far the skew was eased
        for state in self._state.each(*self._own(later.returns, later.spans), first):
            volatilities, _, dependence = state.outlook(self.settings["factors"])
            if dependence.eased not in models:
                copula = self._copula(dependence, state.tails.df, places)
                models[dependence.eased] = Model(self.model.margins, copula)
            ratios = np.append(volatilities / fitted, 1)[places]  # a constant's is 1
            yield Outlook(
                models[dependence.eased], ratios, _matrix_by_asset(dependence.corr, places)
            )

    def residuals(self, returns: Floats, spans: Integers | None, fitted: int | None) -> Floats:
        found, _ = self._state.at_start().standardise(*self._own(returns, spans))
        return np.where(self.series_of[:, None] < 0, 0 * returns, found[self.series_of])

    def scales(self, later: History) -> Floats:
        _, scales = self._state.standardise(*self._own(later.returns, later.spans))
        return _by_asset(scales, self.series_of)

    @property
    def centres(self) -> Floats:
        own = self._state.assets.centres[self.series_of]
        return np.where(self.series_of < 0, super().centres, own)

    @cached_property
    def _state(self) -> State:
        return State.of(self.diagnostics)

    def _own(self, returns: Floats, spans: Integers | None) -> tuple[Floats, Integers | None]:
        return returns[self.series], None if spans is None else spans[self.series]

    def _copula(self, dependence: Dependence, df: float, places: Integers) -> Copula:
        corr, loadings = _matrix_by_asset(dependence.corr, places), dependence.loadings
        loadings = None if loadings is None else _by_asset(loadings, places)
        if self.settings["copula"] == "gaussian":
            return GaussianCopula(corr, loadings=loadings)
        if self.settings["copula"] == "t":
            return TCopula(corr, df, loadings=loadings)
        return SkewTCopula(corr, df, _by_asset(dependence.skew, places), loadings=loadings)


def _fit_assets(
    sent: SentHistory, settings: HistoryFit, workspace: Workspace, resample: Resample
) -> tuple[list[Status], Assets]:
    returns = sent.history.returns
    shared = settings.min_history, *panel_scale(returns)
    calls = [
        (fit_assets, sent.returns(rows), sent.spans(rows), *shared, resample.for_part(rows.start))
        for rows in _blocks(len(returns))
    ]
    blocks = workspace.map("fitting", calls)
    statuses = [status for own, _ in blocks for status in own]
    return statuses, Assets.concatenate([assets for _, assets in blocks])


def _fit_together(
    sent: SentHistory,
    assets: Assets,
    statuses: Sequence[Status],
    settings: HistoryFit,
    workspace: Workspace,
    resample: Resample,
    main_news: float | None,
) -> Any:
    """Fit all that the assets share. Return the state, and each asset's mean and shape."""
    graph, every = Graph(), slice(None)
    common = graph.add(stages.fit_factors, assets, sent.returns(every), sent.spans(every), resample)
    folds = [graph.add(stages.fit_fold, common, fold) for fold in range(FOLDS)]
    correlations = graph.add(stages.fit_correlations, common, gather(folds), main_news)
    tails = graph.add(stages.fit_tails, common, settings.copula == "skew_t")
    shapes = [
        graph.add(stages.fit_margins, common, rows, statuses[rows], settings.margin)
        for rows in _blocks(len(statuses))
    ]
    whole = graph.add(stages.assemble, common, correlations, tails, gather(shapes))
    return workspace.compute("fitting", graph, [whole])[0]


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + _TASK) for start in range(0, count, _TASK)]


def _by_asset(values: Floats, places: Integers) -> Floats:
    """Each asset's row, from rows by series. A constant asset's row is 0."""
    return (values[places].T * (places >= 0)).T + 0.0


def _matrix_by_asset(matrix: Floats, places: Integers) -> Floats:
    """Correlations by asset. Constants are independent, and duplicates correlate exactly."""
    if np.array_equal(places, np.arange(len(matrix))):
        return matrix
    whole = matrix[np.ix_(places, places)]
    whole[places < 0] = whole[:, places < 0] = 0
    np.fill_diagonal(whole, 1)
    return whole
