"""What a backtest's tasks do: fit one window, and forecast the periods up to the next fit.

A task is given no return from its last forecast's period on. Within a task, each forecast comes
from recursions over the periods before it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from xarray import Dataset

from ...data.archive.schema import FORECASTS
from ...data.archive.store import Archive
from ...data.market.history import History
from ...data.market.synchronisation import Synchronisation
from ...data.scenarios.rows import Rows
from ...models.arrays import Floats
from ...models.errors import blamed_on
from ...models.holdings import Holdings
from ...models.portfolio import CANCELLED, RIDING
from ...tasks import league
from ...tasks.backtests import SLICES, tail_slices
from ...tasks.fit import filtering
from ...tasks.fit.margins import LONGEST_CLOSURE, Status
from ...tasks.methods.empirical.ranking import Ranking
from ...tasks.methods.line.periods import Forecast, Period
from ...tasks.question import Question
from ..engine.periods import solve_periods
from ..engine.solve import solve
from ..engine.source import Source
from ..engine.workspace import in_memory
from ..fitting.filter import Filter
from ..fitting.histories import filter_of, fit_history
from ..job.allocation_table import HISTORICAL
from ..job.fit_tables import HistoryFit


@dataclass(frozen=True)
class Fitted:
    """A window's model, for the assets that could be held at its end."""

    window: History
    fit: Filter


@dataclass(frozen=True)
class Stretch:
    """Consecutive forecasts under one fit. Its arrays cover the fitted assets."""

    group: str
    first: int  # the first forecast's place in the whole history
    net: Floats  # exposures by period, book and asset
    held: np.ndarray  # likewise: whether any position is, even if they cancel
    by_asset: bool  # whether tolerances are for the contributions too
    revalued: Holdings | None = None  # the one book, if it is not linear. `net` then has its sizes

    @property
    def length(self) -> int:
        """The number of forecasts."""
        return len(self.net)


def moved_part(
    market: History, synchronisation: Synchronisation, assets: Sequence[str], periods: slice
) -> History:
    """Those assets over those periods, synchronised from the first of them."""
    return synchronisation.applied(market.part(periods=periods))[0].select(assets)


def fit_window(window: History, settings: HistoryFit) -> Fitted:
    """The whole fit, within one task."""
    with in_memory() as workspace:
        return Fitted(window, filter_of(*fit_history(window, settings, workspace)))


def forecast_stretch(
    archive: Archive,
    fitted: Fitted,
    since_fit: History,
    stretch: Stretch,
    questions: Sequence[Question],
    seed: int,
) -> Dataset:
    """Store and return the stretch's forecasts and the rivals', by period, book and allocation.

    `since_fit` runs from the window's end up to the last forecast's period.
    """
    kind = _RevaluedForecaster if stretch.revalued else _Forecaster
    forecaster = kind(fitted, since_fit, stretch)
    fit = fitted.fit
    simulated = [question for question in questions if question.method != HISTORICAL]
    rivals = np.empty((*stretch.net.shape[:2], len(questions), len(league.RIVALS), 2))
    found: list[Forecast] = []
    with blamed_on(f"the backtest, fitted up to {fitted.window.dates[-1]}"):
        rivals[:, :, :, 1:] = forecaster.of_own_history(questions)
        for offset, books in enumerate(forecaster.simulated(simulated, seed)):
            scenarios = forecaster.scenarios(offset)
            totals = forecaster.totals(stretch.net[offset], scenarios.T)
            for k, question in enumerate(questions):
                rivals[offset, :, k, 0] = league.of_scenarios(totals, question.tails[0])
            for book, own in enumerate(map(iter, books)):
                found += [
                    next(own)
                    if q in simulated
                    else forecaster.historical(q, scenarios, offset, book)
                    for q in questions
                ]
    columns = [np.array(column, float) for column in zip(*found, strict=True)]
    arrays = [column.reshape(*rivals.shape[:3], *column.shape[1:]) for column in columns]
    fallbacks = [own.status not in (Status.CONVERGED, Status.CONSTANT) for own in fit.fits]
    names = ["revalued" if stretch.revalued else Forecast._fields[0], *Forecast._fields[1:]]
    content = FORECASTS.dataset(
        {"fallbacks": np.array(fit.model.assets)[fallbacks].tolist()},
        **dict(zip(names, arrays, strict=True)),
        rivals=rivals,
        asset=fit.model.assets,
    )
    archive.write(stretch.group, content)
    return content


class _Forecaster:
    """A stretch's forecasts. `offset` counts its periods."""

    def __init__(self, fitted: Fitted, since: History, stretch: Stretch) -> None:
        self._fit, self._window, self._stretch = fitted.fit, fitted.window, stretch
        self._since, self._first = since, len(since.dates) + 1 - stretch.length
        self._returns = np.hstack([self._window.returns, since.returns])
        silent = filtering.silences(since.returns, self._fit.diagnostics["missing_at_end"].values)
        # The next price brings the move of the closed periods too.
        closed = np.where((silent <= LONGEST_CLOSURE) & (since.spans is not None), silent, 0)
        self._closures = np.sqrt(1 + closed[:, self._first :])

    def simulated(self, questions: Sequence[Question], seed: int) -> Iterator[list[list[Forecast]]]:
        """Each period's, by book and question."""
        fit, stretch, places = self._fit, self._stretch, self._fit.series_of
        certain = np.array([-own.mu for own in fit.fits]) * (places < 0)
        if not questions or not len(fit.series):
            riskless = Forecast(certain, 0, 0, 0, np.zeros(SLICES), settled=True)
            for books in stretch.net:
                yield [[_shifted(riskless, net @ certain)] * len(questions) for net in books]
            return
        with in_memory() as workspace:
            solved = solve_periods(
                self._periods(), questions, seed, workspace, by_asset=stretch.by_asset
            )
            for books, exposures in zip(solved, stretch.net, strict=True):
                yield [
                    [
                        _shifted(x, net @ certain)._replace(
                            unit_losses=np.where(places < 0, certain, x.unit_losses[places])
                        )
                        for x in own
                    ]
                    for own, net in zip(books, exposures, strict=True)
                ]

    def totals(self, net: Floats, losses: Floats) -> Floats:
        """By book and case, from exposures by book and asset, and losses by asset and case."""
        return net @ losses

    def scenarios(self, offset: int) -> Floats:
        """Those of filtered historical simulation, by row and asset."""
        day = self._first + offset
        residuals = self._residuals[:, day : day + len(self._window.dates)]
        residuals = filtering.completed(residuals[:, np.isfinite(residuals).any(axis=0)])
        scales = self._scales[:, day] * self._closures[:, offset]
        return filtering.historical_losses(self._fit.centres, residuals, scales)

    def historical(self, question: Question, scenarios: Floats, offset: int, book: int) -> Forecast:
        """Method `fhs` on those scenarios."""
        exposures = _riding(self._stretch.net[offset, book], self._stretch.held[offset, book])
        held, unit_losses = np.flatnonzero(exposures), scenarios.mean(axis=0)
        if not len(held):
            return Forecast(unit_losses, 0, 0, 0, np.zeros(SLICES), settled=True)
        assets = [self._window.assets[k] for k in held]
        holdings = Holdings.of(dict(zip(assets, exposures[held].tolist(), strict=True)))
        found = self._on_scenarios(question, scenarios, holdings, scenarios @ exposures)
        unit_losses[held] = found.unit_losses / exposures[held]
        return found._replace(unit_losses=unit_losses)

    def _on_scenarios(
        self, question: Question, scenarios: Floats, holdings: Holdings, totals: Floats
    ) -> Forecast:
        """With the positions' own contributions."""
        source, tail = (
            Source.of(Rows("the residuals", self._window.assets, "", scenarios)),
            float(question.tails[0]),
        )
        with in_memory() as workspace:
            asked = replace(question, standalone=False, place="")
            found = solve(source, holdings, [asked], 0, workspace)[question.name]
        slices = tail_slices(
            totals, Ranking(totals, np.ones(len(totals)), len(totals)).shares(tail)
        )
        var, es = league.of_scenarios(totals, tail)
        return Forecast(
            found.estimate.contribution,
            found.estimate.total_error,
            var,
            es,
            slices,
            tail * len(totals) >= 1,
        )

    def of_own_history(self, questions: Sequence[Question]) -> Floats:
        """RiskMetrics and GJR-GARCH, on what each period's book would have lost in the past."""
        net, fitted = self._stretch.net, len(self._window.dates)
        distinct, which = np.unique(net.reshape(-1, net.shape[2]), axis=0, return_inverse=True)
        losses, which = (
            self.totals(distinct, -np.nan_to_num(self._returns)),
            which.reshape(net.shape[:2]),
        )
        garch = league.book_gjr(
            losses, fitted, [question.measure.levels[0] for question in questions]
        )
        found = np.empty((*which.shape, len(questions), 2, 2))
        for day, (books, out) in enumerate(zip(which, found, strict=True), start=self._first):
            out[:, :, 1] = garch[books, :, day]
            for k, question in enumerate(questions):
                out[:, k, 0] = league.riskmetrics(losses[books, : fitted + day], question.tails[0])
        return found

    def _periods(self) -> Iterator[tuple[int, Period, Floats]]:
        fit, stretch = self._fit, self._stretch
        for offset, period in enumerate(fit.periods(self._since, self._first)):
            yield (
                stretch.first + offset,
                replace(period, stretches=period.stretches * self._closures[fit.series, offset]),
                np.array([self._by_series(offset, book) for book in range(stretch.net.shape[1])]),
            )

    def _by_series(self, offset: int, book: int) -> Floats:
        places, count = self._fit.series_of + 1, len(self._fit.series) + 1
        net, held = self._stretch.net[offset, book], self._stretch.held[offset, book]
        net, gross, held = (np.bincount(places, x, count)[1:] for x in (net, np.abs(net), held))
        return _riding(net * (np.abs(net) > CANCELLED * gross), held > 0)

    @cached_property
    def _scales(self) -> Floats:
        return self._fit.scales(self._since)

    @cached_property
    def _residuals(self) -> Floats:
        before, since = self._window.spans, self._since.spans
        spans = None if before is None or since is None else np.hstack([before, since])
        return self._fit.residuals(self._returns, spans, len(self._window.dates))


class _RevaluedForecaster(_Forecaster):
    """The book has the same terms in every period: strikes follow the price, and none expires."""

    def __init__(self, fitted: Fitted, since: History, stretch: Stretch) -> None:
        super().__init__(fitted, since, stretch)
        assert stretch.revalued is not None
        self._count, places = (
            len(stretch.revalued.positions),
            {a: k for k, a in enumerate(self._window.assets)},
        )
        self._rows = [
            k for k, p in enumerate(stretch.revalued.positions) if p.size and p.asset in places
        ]
        self._book = stretch.revalued.select(self._rows)
        self._assets = np.array([places[asset] for asset in self._book.assets], int)

    def totals(self, net: Floats, losses: Floats) -> Floats:
        pairs = zip(self._book.positions, self._assets, strict=True)
        return sum((position.loss(losses[k]) for position, k in pairs), np.zeros(losses.shape[1]))[
            None
        ]

    def simulated(self, questions: Sequence[Question], seed: int) -> Iterator[list[list[Forecast]]]:
        fit, certain, random = self._fit, np.zeros(self._count), {}
        for row, position, asset in zip(
            self._rows, self._book.positions, self._assets, strict=True
        ):
            if (place := fit.series_of[asset]) < 0:
                certain[row] = position.loss(np.array(-fit.fits[asset].mu))
            else:
                random[row] = replace(position, asset=fit.model.assets[fit.series[place]])
        if not questions or not random:
            riskless = Forecast(certain, 0, 0, 0, np.zeros(SLICES), settled=True)
            yield from [
                [[_shifted(riskless, certain.sum())] * len(questions)]
            ] * self._stretch.length
            return
        with in_memory() as workspace:
            periods, held = self._periods(), list(random.values())
            for (own,) in solve_periods(
                periods, questions, seed, workspace, by_asset=True, revalued=held
            ):
                yield [[_shifted(_placed(x, list(random), certain), certain.sum()) for x in own]]

    def historical(self, question: Question, scenarios: Floats, offset: int, book: int) -> Forecast:
        if not self._rows:
            return Forecast(np.zeros(self._count), 0, 0, 0, np.zeros(SLICES), settled=True)
        totals = self.totals(self._stretch.net[offset], scenarios.T)[0]
        found = self._on_scenarios(question, scenarios, self._book, totals)
        return _placed(found, self._rows, np.zeros(self._count))


def _placed(forecast: Forecast, rows: Sequence[int], others: Floats) -> Forecast:
    contributions = others.copy()
    contributions[rows] = forecast.unit_losses
    return forecast._replace(unit_losses=contributions)


def _riding(net: Floats, held: np.ndarray) -> Floats:
    """An asset whose positions cancel rides along, so that its loss is seen."""
    return np.where(held & (net == 0), RIDING * np.abs(net).max(), net)


def _shifted(forecast: Forecast, loss: float) -> Forecast:
    return forecast._replace(
        var=forecast.var + loss, es=forecast.es + loss, slices=forecast.slices + loss
    )
