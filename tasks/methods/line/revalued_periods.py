"""The same as `periods`, for a book that is revalued. Its curves and its plan serve them all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....models.arrays import Floats
from ....models.positions import Position
from ....models.revalued import RevaluedPortfolio
from ...question import Question
from ...simulate.curved.elliptical import EllipticalRevaluedLines
from ...simulate.curved.pilot import elliptical_pilot
from ...simulate.elliptical.direction import normalised
from ...simulate.lines.target import Target
from ...simulate.presample import presample
from ...simulate.revalued import RevaluedSampler
from ...tally.blocks import Arrays
from .periods import BATCH, PILOT, BookLines, Forecast, Period, PeriodRun


class RevaluedRun(PeriodRun):
    """Its `held` are the columns of the book's positions, in the order given."""

    def forecast(self, question: Question) -> Forecast:
        return self._forecast(question, self._estimate(question).values[self._held], 0.0)


class RevaluedBookLines(BookLines):
    """The `positions` are on assets of the periods' tables."""

    def __init__(self, questions: Sequence[Question], positions: Sequence[Position]) -> None:
        super().__init__(questions, by_asset=True)
        self._positions, self.closeness = positions, 0.02
        self._begun: tuple[RevaluedSampler, Arrays, Target] | None = None

    def run(self, period: Period, exposures: Floats, rng: np.random.Generator) -> PeriodRun:
        model = period.tables.model
        portfolio = (
            self._begun[0].portfolio
            if self._begun
            else RevaluedPortfolio.holding(model, self._positions)
        )
        held = model.indices(portfolio.assets)
        daily = period.sampler(held)
        first = self._begun[0] if self._begun else RevaluedSampler(portfolio, daily)
        sampler = first.in_period(daily, period.stretches[held], period.tables.means[held])
        if self._begun is None:
            target = Target.at_levels(
                "es", self.tails, sampler, presample(sampler, PILOT, rng, 0)[0]
            )
            self._begun = first, elliptical_pilot(target, sampler, rng, PILOT), target
        _, plan, target = self._begun
        directions = normalised(plan["ray_direction"], daily.correlation)
        lines = EllipticalRevaluedLines(sampler, plan | {"ray_direction": directions})
        places = {name: place for place, name in enumerate(portfolio.columns)}
        columns = np.array([places[position.position] for position in self._positions])
        target = replace(target, thresholds=target.thresholds.copy())
        return RevaluedRun(
            self, lines, next(lines.draw(rng, [BATCH])), target, period, columns, rng
        )
