"""What a backtest's tasks do: fit one window, and forecast the periods up to the next fit.

A task is given no return from its last forecast's period on. Within a task, each forecast's
volatilities come from a recursion over the periods before it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...data.archive.schema import FORECASTS
from ...data.archive.store import Archive
from ...data.history import History
from ...data.rows import Rows
from ...models.arrays import Floats
from ...models.errors import InputError, blamed_on
from ...models.model import Model
from ...models.portfolio import Portfolio
from ...models.positions import Holdings
from ...tasks.backtests import tail_slices
from ...tasks.dependence import sampler_for
from ...tasks.draws.sampler import Sampler
from ...tasks.estimate import Tail
from ...tasks.fit import filtering
from ...tasks.fit.margins import LONGEST_CLOSURE, AssetFit, Status
from ...tasks.methods.empirical.ranking import Ranking
from ...tasks.question import Question
from ...tasks.streams import Seed, stream
from ..engine.solve import solve
from ..engine.source import Source
from ..engine.workspace import in_memory
from ..fitting.histories import fit_history, fits_of
from ..job.allocation_table import HISTORICAL
from ..job.fit_tables import HistoryFit
from ..results.allocation import Allocation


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
    since_fit: History  # from the window's end up to the last forecast's period
    exposures: Floats


def fit_window(window: History, settings: HistoryFit) -> Fitted:
    """The whole fit, within one task."""
    with in_memory() as workspace:
        model, diagnostics = fit_history(window, settings, workspace)
    return Fitted(window, model, fits_of(model, diagnostics))


def forecast_stretch(
    archive: Archive, fitted: Fitted, stretch: Stretch, questions: Sequence[Question], seed: int
) -> None:
    """Store the stretch's forecasts, by allocation and period."""
    forecaster, found = _Forecaster(fitted, stretch, seed), []
    for question in questions:
        forecast = forecaster.historical if question.method == HISTORICAL else forecaster.simulated
        with blamed_on(f"allocate.{question.name}, fitted up to {fitted.window.dates[-1]}"):
            found.append([forecast(question, offset) for offset in range(stretch.length)])

    def stacked(part: Callable[[Floats, Allocation, Tail], Any]) -> Floats:
        return np.array([[part(*forecast) for forecast in own] for own in found], float)

    fallbacks = [fit.status not in (Status.CONVERGED, Status.CONSTANT) for fit in fitted.fits]
    attributes = {
        "methods": [own[0][1].method for own in found],
        "fallbacks": np.array(fitted.model.assets)[fallbacks].tolist(),
    }
    content = FORECASTS.dataset(
        attributes,
        contribution=stacked(lambda contribution, *_: contribution),
        tail=stacked(lambda *x: x[2].slices),
        se=stacked(lambda *x: x[1]._estimate.total_error),
        var=stacked(lambda *x: x[2].var),
        settled=stacked(lambda *x: x[2].settled),
        asset=fitted.model.assets,
    )
    archive.write(stretch.group, content)


class _Forecaster:
    """A change of volatility stretches a loss about its mean, so one table serves every period.

    A forecast is each asset's contribution, the allocation behind it, and the tail.
    """

    def __init__(self, fitted: Fitted, stretch: Stretch, seed: int) -> None:
        self._fitted, self._stretch, self._seed = fitted, stretch, seed
        self._whole = Portfolio(fitted.model, stretch.exposures)
        since, seen = stretch.since_fit, np.isfinite(fitted.window.returns)
        silent = [seen[:, ::-1].argmax(axis=1)]
        variances = filtering.variances_after(fitted.fits, since.returns, since.spans, silent[0])
        for found in np.isfinite(since.returns).T:
            silent.append((silent[-1] + 1) * ~found)
        if since.spans is not None:  # the next price brings the move of the closed periods too
            variances *= 1 + np.where(np.array(silent) <= LONGEST_CLOSURE, silent, 0).T
        self._volatilities = np.sqrt(variances)
        self._first = self._volatilities.shape[1] - stretch.length  # in periods since the fit

    def historical(self, question: Question, offset: int) -> tuple[Floats, Allocation, Tail]:
        whole, day = self._whole, self._first + offset
        known = self._residuals[:, day : day + len(self._fitted.window.dates)]
        residuals = filtering.completed(known[:, np.isfinite(known).any(axis=0)])
        losses = filtering.historical_losses(
            self._fitted.fits, residuals, self._volatilities[:, day]
        )
        found = _solve(
            Source.of(Rows("the residuals", whole.assets, "", losses)), whole, question, 0
        )
        totals, tail = (losses * whole.exposures).sum(axis=1), float(question.tails[0])
        ranking = Ranking(totals, np.ones(len(totals)), len(totals))
        slices = tail_slices(totals, ranking.shares(tail))
        return (
            found.contribution,
            found,
            Tail(ranking.quantile(tail), slices, tail * len(totals) >= 1),
        )

    def simulated(self, question: Question, offset: int) -> tuple[Floats, Allocation, Tail]:
        fits, rows = self._fitted.fits, self._whole.model.indices(self._sampler.portfolio.assets)
        stretches = self._volatilities[rows, self._first + offset] / [
            fits[k].volatility for k in rows
        ]
        sampler = self._sampler.weighted(stretches, self._sampler.signs)
        rng = stream(self._seed, question.name, "backtest", self._stretch.first + offset)
        source = Source(sampler.portfolio.model, None, {}, sampler)
        found = _solve(source, sampler.portfolio, replace(question, method="auto"), rng)
        contribution = -self._whole.exposures * [fit.mu for fit in fits]
        contribution[rows] *= 1 - stretches
        shift, tail = float(contribution.sum()), found._answer.tail
        contribution[rows] += found.contribution
        assert tail is not None
        return contribution, found, Tail(tail.var + shift, tail.slices + shift, tail.settled)

    @cached_property
    def _residuals(self) -> Floats:
        window, since = self._fitted.window, self._stretch.since_fit
        returns = np.hstack([window.returns, since.returns])
        spans = (
            None
            if window.spans is None or since.spans is None
            else np.hstack([window.spans, since.spans])
        )
        return filtering.residuals(self._fitted.fits, returns, spans, len(window.dates))

    @cached_property
    def _sampler(self) -> Sampler:
        if self._whole.at_risk is None:
            raise InputError("the portfolio's loss is certain, so there is nothing to forecast.")
        return sampler_for(self._whole.at_risk)


def _solve(source: Source, portfolio: Portfolio, question: Question, seed: Seed) -> Allocation:
    holdings = Holdings.of(dict(zip(portfolio.assets, portfolio.exposures.tolist(), strict=True)))
    with in_memory() as workspace:
        question = replace(question, forecast=True, place="")
        return solve(source, holdings, [question], seed, workspace)[question.name]
