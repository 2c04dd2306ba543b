"""What a backtest's tasks do: fit one window, and forecast the periods up to the next fit.

A task is given no return from its last forecast's period on. Within a task, each forecast comes
from recursions over the periods before it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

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
from ...models.model import Model
from ...models.outlook import Outlook
from ...tasks import league
from ...tasks.backtests import SLICES, tail_slices
from ...tasks.fit import filtering
from ...tasks.fit.margins import LONGEST_CLOSURE, Status
from ...tasks.methods.empirical.ranking import Ranking
from ...tasks.question import Question
from ...tasks.streams import stream
from ..engine.solution import WarmStart
from ..engine.solver import Solver, prepare, side_question, solve_in_process
from ..engine.source import Source
from ..engine.workspace import in_memory
from ..fitting.filter import Filter
from ..fitting.histories import filter_of, fit_history
from ..job.allocation_table import FILTERED, HISTORICAL
from ..job.fit_tables import HistoryFit

_TOLERANCE = 0.02  # of each total. It changes the chance of an exceedance by under 1% of itself


@dataclass(frozen=True)
class Fitted:
    """A window's model, for the assets that could be held at its end."""

    window: History
    fit: Filter


@dataclass(frozen=True)
class ForecastBlock:
    """Consecutive forecasts under one fit, which are stored as one group of the archive."""

    group: str
    first: int  # the first forecast's place in the whole history
    books: Sequence[Holdings]
    sizes: Sequence[Floats]  # of each book, by period and position. One with no history has 0
    total_only: bool  # whether the contributions need meet no tolerance

    @property
    def length(self) -> int:
        """The number of forecasts."""
        return len(self.sizes[0])


class Forecast(NamedTuple):
    """One question's answer for one book in one period."""

    contribution: Floats
    se: float  # of the total
    var: float
    es: float
    slices: Floats  # equally likely losses beyond VaR
    settled: bool

    @staticmethod
    def certain(losses: Floats) -> "Forecast":
        """The forecast for positions whose total is certain."""
        total = float(losses.sum())
        return Forecast(losses, 0, total, total, np.full(SLICES, total), settled=True)


def synchronisations(market: History, windows: Sequence[slice]) -> list[Synchronisation | None]:
    """The synchronisation that each of these windows shows, if any."""
    return [Synchronisation.of(market.part(periods=window)) for window in windows]


def moved_part(
    market: History, synchronisation: Synchronisation, assets: Sequence[str], periods: slice
) -> History:
    """The history of some assets over some periods, synchronised from the first of them."""
    return synchronisation.applied(market.part(periods=periods))[0].select(assets)


def fit_window(window: History, settings: HistoryFit) -> Fitted:
    """The whole fit, within one task."""
    with in_memory() as workspace:
        return Fitted(window, filter_of(*fit_history(window, settings, workspace)))


def forecast_block(
    archive: Archive,
    fitted: Fitted,
    since_fit: History,
    block: ForecastBlock,
    questions: Sequence[Question],
    seed: int,
) -> Dataset:
    """Store and return the block's forecasts and the rivals', by period, book and allocation.

    `since_fit` runs from the window's end up to the last forecast's period.
    """
    market, fit = _Market(fitted, since_fit, block.length), fitted.fit
    books = [
        _Book(*pair, market, block.total_only)
        for pair in zip(block.books, block.sizes, strict=True)
    ]
    shape = block.length, len(books), len(questions)
    rivals = np.empty((*shape, len(league.RIVALS), 2))
    arrays: dict[str, Floats] = {name: np.zeros(shape) for name in ("se", "var", "es", "settled")}
    arrays["slices"] = np.zeros((*shape, SLICES))
    arrays["contribution"] = np.zeros((*shape, max(len(x.positions) for x in block.books)))
    with blamed_on(f"the backtest, fitted up to {fitted.window.dates[-1]}"):
        for number, book in enumerate(books):
            rivals[:, number, :, 1:] = book.rivals_on_own_history(questions)
        for offset, outlook in enumerate(market.outlooks()):
            scenarios = market.scenarios(offset)
            own_seed = int(stream(seed, "", "backtest", block.first + offset).integers(2**62))
            for number, book in enumerate(books):
                totals = book.totals(offset, scenarios)
                for k, question in enumerate(questions):
                    rivals[offset, number, k, 0] = league.empirical_var_es(
                        totals, question.tails[0]
                    )
                    if question.method in HISTORICAL:
                        rows = scenarios if question.method == FILTERED else market.past(offset)
                        found = book.historical(question, offset, rows)
                    else:
                        found = book.simulated(question, offset, outlook, own_seed)
                    arrays["contribution"][offset, number, k, book.rows] = found.contribution
                    for name in Forecast._fields[1:]:
                        arrays[name][offset, number, k] = getattr(found, name)
    fallbacks = [own.status not in (Status.CONVERGED, Status.CONSTANT) for own in fit.fits]
    described = {
        "fallbacks": np.array(fit.model.assets)[fallbacks].tolist(),
        "methods": [
            [book.methods.get(own.name, own.method) for own in questions] for book in books
        ],
    }
    content = FORECASTS.dataset(described, **arrays, rivals=rivals, asset=fit.model.assets)
    archive.write(block.group, content)
    return content


class _Market:
    """What a block's books share. An `offset` counts the block's periods."""

    def __init__(self, fitted: Fitted, since: History, length: int) -> None:
        self._fit, self._since, self.window = fitted.fit, since, fitted.window
        self.first = len(since.dates) + 1 - length  # of the block, counted from the window's end
        self.returns = np.hstack([self.window.returns, since.returns])
        silent = filtering.silences(since.returns, self._fit.diagnostics["missing_at_end"].values)
        # The next price brings the move of the closed periods too.
        closed = np.where((silent <= LONGEST_CLOSURE) & (since.spans is not None), silent, 0)
        self._closures = np.sqrt(1 + closed[:, self.first :])
        self._sources: dict[Model, Source] = {}

    def outlooks(self) -> Iterator[Outlook]:
        """The model's outlook for each period."""
        for outlook, closures in zip(
            self._fit.outlooks(self._since, self.first), self._closures.T, strict=True
        ):
            yield replace(outlook, volatility_ratios=outlook.volatility_ratios * closures)

    def source(self, model: Model) -> Source:
        """The one source of that model, whose tables serve all the books."""
        return self._sources.setdefault(model, Source(model, None, {}, rough=True))

    def scenarios(self, offset: int) -> Floats:
        """The losses of filtered historical simulation, by row and asset."""
        day = self.first + offset
        residuals = self._residuals[:, day : day + len(self.window.dates)]
        if not (seen := np.isfinite(residuals)).all():
            residuals = filtering.completed(residuals[:, seen.any(axis=0)])
        scales = self._scales[:, day] * self._closures[:, offset]
        losses = filtering.historical_losses(self._fit.centres, residuals, scales)
        return self._fit.model.combine(losses)

    def past(self, offset: int) -> Floats:
        """The losses of the window that ends before that period, by row and asset."""
        day = self.first + offset
        return -np.nan_to_num(self.returns[:, day : day + len(self.window.dates)]).T

    @cached_property
    def _scales(self) -> Floats:
        return self._fit.scales(self._since)

    @cached_property
    def _residuals(self) -> Floats:
        before, since = self.window.spans, self._since.spans
        spans = None if before is None or since is None else np.hstack([before, since])
        return self._fit.residuals(self.returns, spans, len(self.window.dates))


class _Book:
    """One book's forecasts. Options keep their terms, so strikes follow the price."""

    def __init__(
        self, holdings: Holdings, sizes: Floats, market: _Market, total_only: bool
    ) -> None:
        self.rows = np.flatnonzero(sizes.any(axis=0))  # of the positions that it ever holds
        self._sizes, self._market, self._total_only = sizes[:, self.rows], market, total_only
        self._holdings = holdings.select(self.rows.tolist()).resized(self._sizes[0])
        self._solvers: dict[tuple[str, Model], Solver] = {}
        self.methods: dict[str, str] = {}  # by question, of its latest simulated forecast
        self._starts: dict[str, WarmStart | None] = {}
        if self._holdings.linear:  # its exposures by period and asset
            places = {asset: place for place, asset in enumerate(market.window.assets)}
            self._net = np.zeros((len(sizes), len(places)))
            np.add.at(
                self._net.T,
                np.array([places[a] for a in self._holdings.assets], int),
                self._sizes.T,
            )

    def totals(self, offset: int, losses: Floats) -> Floats:
        """The total of the book that is held in a period, for each row of the assets' losses."""
        if self._holdings.linear:
            return losses @ self._net[offset]
        held = self._holdings.resized(self._sizes[offset])
        return held.losses_at(self._market.window.assets, losses, noisy=True).sum(axis=1)

    def simulated(self, question: Question, offset: int, outlook: Outlook, seed: int) -> Forecast:
        """The model's forecast, which starts from the plan of the period before."""
        sizes, name = self._sizes[offset], question.name
        if not sizes.any():
            return Forecast.certain(0 * sizes)
        if (name, outlook.model) not in self._solvers:
            source = self._market.source(outlook.model)
            precision = replace(question.precision, total_only=self._total_only)
            if not (precision.tolerance or precision.draws):
                precision = replace(precision, tolerance=_TOLERANCE, total_only=True)
            asked = replace(side_question(question, source), precision=precision, in_series=True)
            self._solvers[name, outlook.model] = prepare(source, self._holdings, asked, seed)
        solver = self._solvers[name, outlook.model]
        found = solver.solve(sizes, self._starts.get(name), outlook=outlook, seed=seed)
        self._starts[name], estimate, tail = found.warm_start, found.estimate, found.tail
        if tail is None:
            return Forecast.certain(estimate.values)
        self.methods[name] = found.method
        return Forecast(
            estimate.values, estimate.total_error, tail.var, tail.es, tail.slices, tail.settled
        )

    def historical(self, question: Question, offset: int, scenarios: Floats) -> Forecast:
        """The forecast by historical simulation, on that period's scenarios."""
        sizes, tail = self._sizes[offset], float(question.tails[0])
        if not sizes.any():
            return Forecast.certain(0 * sizes)
        source = Source.of(Rows("the residuals", self._market.window.assets, "", scenarios))
        estimate = solve_in_process(source, self._holdings.resized(sizes), question, 0).estimate
        totals = self.totals(offset, scenarios)
        slices = tail_slices(
            totals, Ranking(totals, np.ones(len(totals)), len(totals)).shares(tail)
        )
        var, es = league.empirical_var_es(totals, tail)
        return Forecast(
            estimate.values, estimate.total_error, var, es, slices, tail * len(totals) >= 1
        )

    def rivals_on_own_history(self, questions: Sequence[Question]) -> Floats:
        """RiskMetrics and GJR-GARCH, on what each period's book would have lost in the past."""
        market, fitted = self._market, len(self._market.window.dates)
        _, offsets, which = np.unique(self._sizes, axis=0, return_index=True, return_inverse=True)
        past = -np.nan_to_num(market.returns).T
        losses = np.array([self.totals(offset, past) for offset in offsets])
        garch = league.book_gjr(losses, fitted, [own.measure.levels[0] for own in questions])
        found = np.empty((len(which), len(questions), 2, 2))
        for day, (book, out) in enumerate(zip(which.ravel(), found, strict=True), market.first):
            out[:, 1] = garch[book, :, day]
            out[:, 0] = [
                league.riskmetrics(losses[book, : fitted + day], q.tails[0]) for q in questions
            ]
        return found
