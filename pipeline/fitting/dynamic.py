"""The dynamic model, in two Dask graphs: assets by blocks, and then factors, folds and tails."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
from xarray import Dataset

from ...cluster.graph import Graph, gather
from ...data.archive.schema import FIT
from ...data.market.history import History
from ...models.arrays import Floats, Integers
from ...models.combinations import residual_of
from ...models.copulas import Copula, GaussianCopula, SkewTCopula, TCopula
from ...models.margins import Constant
from ...models.model import Model
from ...models.outlook import Outlook
from ...tasks.fit.dynamic import stages
from ...tasks.fit.dynamic.assets import Assets
from ...tasks.fit.dynamic.links import Links
from ...tasks.fit.dynamic.state import State
from ...tasks.fit.dynamic.tails import Dependence
from ...tasks.fit.dynamic.target import FOLDS
from ...tasks.fit.margins import AssetFit, Status, loss_margin, panel_scale
from ...tasks.fit.resample import Resample
from ..engine.workspace import Workspace
from ..job.fit_tables import HistoryFit
from .filter import BLOCK, Filter, asset_table, distinct_series, fit_attributes, spans_of
from .sent import SentHistory
from .static import fit_static

_TASK = 8 * BLOCK  # of assets
_MOVED = "volatility", "omega", "alpha", "beta", "gamma"


def fit_dynamic(
    history: History, settings: HistoryFit, workspace: Workspace
) -> tuple[Model, Dataset]:
    """Fit the dynamic model. The arguments and results are as for `fit_history`."""
    originals, series_of = distinct_series(history)
    known = dict.fromkeys(history.levels, "levels") | dict(history.classes)
    classes = [known.get(history.assets[row], "") for row in originals]
    links = Links.find(history.returns[originals], spans_of(history, originals), classes)
    links, whole = links.by_asset(originals, series_of), history
    if len(links.rows):
        history = replace(history, returns=links.residuals(history.returns, history.spans))
        originals, series_of = distinct_series(history)
    distinct = history.part(originals)
    statuses, assets = _fit_assets(SentHistory(distinct, workspace), settings, workspace)
    random = np.flatnonzero([status != Status.CONSTANT for status in statuses])
    if not len(random):
        return fit_static(whole, settings, workspace)
    state, means, shapes = _fit_together(
        SentHistory(distinct.part(random), workspace),
        assets.select(random),
        [statuses[k] for k in random],
        settings,
        workspace,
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
    if len(links.rows):
        gaps = asset_table(whole, fits, originals[series_of])
        table |= {key: gaps[key] for key in ("missing_inside", "missing_at_end")}
        table |= {"linked": links.rows, "link_weight": links.weights}
        table["replica"] = links.replicas(history.assets)
    margins = dict(zip(history.assets, (fit.margin for fit in fits), strict=True))
    diagnostics = FIT.dataset(fit_attributes(history, settings), **table)
    return DynamicFilter(Model(margins), diagnostics).at(state)


@dataclass(frozen=True)
class DynamicFilter(Filter):
    """The dynamic model's filter: returns move the variances, factors and correlations."""

    def at(self, state: State) -> tuple[Model, Dataset]:
        """The next period's model and the diagnostics, with the recursions at `state`."""
        volatilities, sizes, dependence = state.outlook(self.settings["factors"])
        rows, places = np.flatnonzero(self.series_of >= 0), self.series_of
        own = (self.diagnostics[key].values[self.series] for key in ("mu", "df", "skew"))
        model = self._model(
            state, sizes, dependence, np.column_stack([volatilities, *own]), self._links
        )
        moved = {key: self.diagnostics[key].values.copy() for key in _MOVED}
        moved["volatility"][rows] = volatilities[places[rows]]
        for key in _MOVED[1:]:
            moved[key][rows] = [getattr(terms, key) for terms in model.garch.values()]
        if dependence.loadings is not None:
            moved["unrepaired_corr"] = _matrix_by_asset(state.outlook()[2].corr, places)
        changed = FIT.dataset({}, **moved, **state.arrays())
        return model, self.diagnostics.assign(dict(changed.variables))

    def refitter(self, history: History) -> Callable[[Resample], Model]:
        spans, settings = spans_of(history, slice(None)), self.settings
        fits = [self.fits[row] for row in self.series]
        starts = np.array([(1 / fit.df, math.log(fit.skew)) for fit in fits])
        main = stages.Groundwork.of(
            self._state, [fit.status for fit in fits], starts, *self._own(history.returns, spans)
        )

        def refit(resample: Resample) -> Model:
            skewed = settings["copula"] == "skew_t"
            links = self._links.refitted(history.returns, spans, resample)
            own = self._own(history.returns, spans, links)
            state, means, shapes = stages.refit(
                *own, main, settings["margin"], resample, skewed=skewed
            )
            volatilities, sizes, dependence = state.outlook(settings["factors"])
            laws = np.column_stack([volatilities, means, shapes[:, 1:3]])
            return self._model(state, sizes, dependence, laws, links)

        return refit

    def _model(
        self, state: State, sizes: Floats, dependence: Dependence, laws: Floats, links: Links
    ) -> Model:
        """The model, given each series' volatility, mean, df and skew in `laws`."""
        family, places = self.settings["margin"], self.series_of
        margins = [loss_margin(family, mu, sd, df, skew) for sd, mu, df, skew in laws.tolist()]
        own, factors = state.assets.variances.as_garch(), state.factor_volatility(sizes, dependence)
        assets, names = self.model.assets, list(self.model.assets)
        for row in links.rows.tolist():
            names[row] = residual_of(assets[row])
        combinations = {
            assets[row]: {names[k]: weights.item(k) for k in np.flatnonzero(weights)}
            for row, weights in sorted(
                zip(links.rows.tolist(), links.loadings(), strict=True), key=itemgetter(0)
            )
        }
        random = [(a, k) for a, k in zip(names, places.tolist(), strict=True) if k >= 0]
        every = dict(zip(names, self.model.margins.values(), strict=True))
        return Model(
            {**every, **{asset: margins[place] for asset, place in random}},
            self._copula(dependence, state.tails.df, places),
            {asset: own[place] for asset, place in random},
            replace(factors, loadings=_by_asset(factors.loadings, places)),
            combinations,
        )

    def updated(self, later: History) -> tuple[Model, Dataset]:
        return self.at(self._state.after(*self._own(later.returns, later.spans)))

    def outlooks(self, later: History, first: int) -> Iterator[Outlook]:
        fitted, places = self.diagnostics["volatility"].values[self.series], self.series_of
        models: dict[int, Model] = {}  # by how far the skew was eased
        for state in self._state.each(*self._own(later.returns, later.spans), first):
            volatilities, _, dependence = state.outlook(self.settings["factors"])
            if dependence.eased not in models:
                copula = self._copula(dependence, state.tails.df, places)
                models[dependence.eased] = Model(
                    self.model.margins, copula, combinations=self.model.combinations
                )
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

    @cached_property
    def _links(self) -> Links:
        if "linked" not in self.diagnostics:
            return Links(np.zeros(0, int), np.zeros((0, len(self.model.margins))))
        return Links(self.diagnostics["linked"].values, self.diagnostics["link_weight"].values)

    def _own(
        self, returns: Floats, spans: Integers | None, links: Links | None = None
    ) -> tuple[Floats, Integers | None]:
        """The returns and spans of the series that are fitted: of a linked asset, its residual."""
        returns = (links or self._links).residuals(returns, spans)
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
    sent: SentHistory, settings: HistoryFit, workspace: Workspace
) -> tuple[list[Status], Assets]:
    returns = sent.history.returns
    shared = settings.min_history, *panel_scale(returns)
    calls = [
        (stages.fit_own, sent.returns(rows), sent.spans(rows), *shared)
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
) -> Any:
    """Fit all that the assets share. Return the state, and each asset's mean and shape."""
    graph, every = Graph(), slice(None)
    common = graph.add(stages.fit_factors, assets, sent.returns(every), sent.spans(every))
    folds = [graph.add(stages.fit_fold, common, fold) for fold in range(FOLDS)]
    correlations = graph.add(stages.fit_correlations, common, gather(folds))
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
