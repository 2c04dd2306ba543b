"""What a backtest's tasks do: fit one window, and forecast the periods up to the next fit.

A task is given no return from its last forecast's period on. Within a task, each forecast's
volatilities come from a recursion over the periods before it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count

import numpy as np

from ...cluster.executors import Serial
from ...data.archive.groups import Dataset
from ...data.archive.store import Archive
from ...data.history import History
from ...models.arrays import Floats
from ...models.errors import InputError, blamed_on
from ...models.model import Model
from ...models.portfolio import Portfolio
from ...tasks.backtests import tail_slices
from ...tasks.combine import Accumulator
from ...tasks.draws import sampler_for
from ...tasks.draws.presample import presample
from ...tasks.draws.sampler import Sampler, base_size
from ...tasks.fit import filtering
from ...tasks.fit.margins import AssetFit, Status
from ...tasks.methods import METHODS
from ...tasks.methods.weighted import WeightedMethod
from ...tasks.scenarios import empirical
from ...tasks.scenarios.ranking import Ranking
from ...tasks.scenarios.screening import Query, Screen, Summary
from ...tasks.streams import stream
from ...tasks.tally import levels
from ..fitting.histories import fit_history, fits_of
from ..job.allocation_table import HISTORICAL, AllocationTable
from ..job.fit_tables import HistoryFit
from ..progress import Progress
from ..sampling.aggregate import Sampled, assess
from ..sampling.problem import Problem

SLICES = 100
_MOST_BATCHES = 256


@dataclass(frozen=True)
class Fitted:
    """A window's model, for the assets that could be held at its end."""

    window: History
    model: Model
    fits: list[AssetFit]


@dataclass(frozen=True)
class Stretch:
    """Consecutive forecasts under one fit. Its arrays cover the fitted assets."""

    group: str
    first: int  # the first forecast's place in the whole history
    length: int
    since_fit: Floats  # the returns from the window's end up to the last forecast's period
    exposures: Floats


@dataclass(frozen=True)
class Forecast:
    """One allocation, for one period."""

    contribution: Floats
    se: float
    var: float
    tail: Floats  # equally likely losses beyond VaR, for ES
    settled: bool
    method: str


def fit_window(window: History, settings: HistoryFit) -> Fitted:
    """The whole fit, within one task."""
    model, diagnostics = fit_history(window, settings, Serial(), Progress())
    return Fitted(window, model, fits_of(model, diagnostics))


def forecast_stretch(
    archive: Archive,
    fitted: Fitted,
    stretch: Stretch,
    tables: Mapping[str, AllocationTable],
    seed: int,
) -> None:
    """Store the stretch's forecasts, by allocation and period."""
    volatilities = np.sqrt(filtering.variances_after(fitted.fits, stretch.since_fit))
    days = range(volatilities.shape[1] - stretch.length, volatilities.shape[1])
    forecaster = _Forecaster(fitted, stretch)
    found: list[list[Forecast]] = [[] for _ in tables]
    for offset, day in enumerate(days):
        for own, (name, table) in zip(found, tables.items(), strict=True):
            rng = stream(seed, name, "backtest", stretch.first + offset)
            with blamed_on(f"allocate.{name}, fitted up to {fitted.window.dates[-1]}"):
                own.append(
                    forecaster.historical(table, volatilities[:, day], day)
                    if table.method == HISTORICAL
                    else forecaster.simulated(table, volatilities[:, day], rng)
                )
    variables = {
        key: (
            ("allocation", "period", *more),
            np.array([[getattr(f, key) for f in own] for own in found], float),
        )
        for key, more in {
            "contribution": ["asset"],
            "tail": ["slice"],
            "se": [],
            "var": [],
            "settled": [],
        }.items()
    }
    fallbacks = [fit.status not in (Status.CONVERGED, Status.CONSTANT) for fit in fitted.fits]
    attributes = {
        "methods": [own[0].method for own in found],
        "fallbacks": np.array(fitted.model.assets)[fallbacks].tolist(),
    }
    archive.write(
        stretch.group, Dataset(variables | {"asset": (("asset",), fitted.model.assets)}, attributes)
    )


class _Forecaster:
    """A change of volatility stretches a loss about its mean, so one table serves every period."""

    def __init__(self, fitted: Fitted, stretch: Stretch) -> None:
        self._fits, self._exposures = fitted.fits, stretch.exposures
        self._whole = Portfolio(fitted.model, stretch.exposures)
        self._returns = np.hstack([fitted.window.returns, stretch.since_fit])
        self._window = len(fitted.window.dates)
        self._sampler: Sampler | None = None
        self._residuals: Floats | None = None

    def historical(self, table: AllocationTable, volatilities: Floats, day: int) -> Forecast:
        if self._residuals is None:
            self._residuals = filtering.residuals(self._fits, self._returns, self._window)
        known = self._residuals[:, day : day + self._window]
        whole = filtering.completed(known[:, np.isfinite(known).any(axis=0)])
        losses = filtering.historical_losses(self._fits, whole, volatilities) * self._exposures
        screen = Screen.of(
            Query(Problem(table, self._whole).question, alone=False), Summary.of(losses)
        )
        estimate = empirical.solve(screen, screen.keep(losses)).estimate
        totals, tail = losses.sum(axis=1), float(table.risk_measure.tails[0])
        ranking = Ranking(totals, np.ones(len(totals)), len(totals))
        beyond = tail_slices(totals, ranking.shares(tail), SLICES)
        return Forecast(
            estimate.values,
            estimate.total_error,
            ranking.quantile(tail),
            beyond,
            tail * len(totals) >= 1,
            HISTORICAL,
        )

    def simulated(
        self, table: AllocationTable, volatilities: Floats, rng: np.random.Generator
    ) -> Forecast:
        part = self._whole.at_risk
        if part is None:
            raise InputError("the portfolio's loss is certain, so there is nothing to forecast.")
        self._sampler = self._sampler or sampler_for(part)
        positions = self._whole.model.positions(part.assets)
        stretches = volatilities[positions] / [self._fits[k].volatility for k in positions]
        sampler = self._sampler.weighted(stretches, self._sampler.signs)
        certain = -self._exposures * [fit.mu for fit in self._fits]
        certain[positions] *= 1 - stretches
        found = _to_tolerance(Problem(table, sampler.portfolio), sampler, rng)
        shift = float(certain.sum())
        certain[positions] += found.contribution
        return Forecast(
            certain, found.se, found.var + shift, found.tail + shift, found.settled, found.method
        )


def _to_tolerance(problem: Problem, sampler: Sampler, rng: np.random.Generator) -> Forecast:
    """A run within one task. It starts from a single batch, since there are hundreds of runs."""
    question, table = problem.question, problem.table
    method = next(
        method
        for method in METHODS.values()
        if isinstance(method, WeightedMethod)
        and not method.objection(question, sampler.portfolio, 10**9)
    )
    size = min(base_size(sampler.size), 4096) * method.batch_factor
    sketch, _ = presample(sampler, max(size, method.presample_draws(question, 64 * size)), rng, 0)
    plan = method.calibrate(question, sampler, sketch, rng)
    prepared, batches, updates = method.prepare(question, sampler, plan), Accumulator(), {}
    most, tail = table.draws or table.max_draws or _MOST_BATCHES * size, np.zeros(SLICES)
    for number in count(1):
        keep = size * (question.kind == "es" and not tail.any())
        batch = method.compute(question, prepared, plan | updates, size, rng, keep)
        if batch.samples["weight"].any():
            tail = tail_slices(batch.samples["loss"].sum(axis=1), batch.samples["weight"], SLICES)
        batches.add(batch.sums)
        spent = number * size >= most
        if not spent and (table.draws or number & (number - 1)):  # look at 1, 2, 4, … batches
            continue
        verdict = assess(problem, Sampled(method, plan, batches, number * size))
        if verdict is not None and (verdict.finished or spent):
            var = float(levels.value_at_risk(question, batches.total())[0])
            estimate = verdict.estimate
            settled = verdict.finished or bool(table.draws and verdict.review.settled)
            tail += estimate.total - tail.mean()
            return Forecast(estimate.values, estimate.total_error, var, tail, settled, method.name)
        if spent:
            break
        updates = method.replan(question, plan, batches.total())
    raise InputError("too few draws fell beyond the level. Raise max_draws, or lower the level.")
