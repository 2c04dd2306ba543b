"""A run whose batches are computed one by one where it is called, and leave nothing behind."""

import math
from dataclasses import replace

import numpy as np

from ...models.errors import InputError
from ...models.measures.risk import RiskMeasure
from ...tasks.backtests import tail_slices
from ...tasks.estimate import Tail
from ...tasks.methods.base import Batch, SamplingMethod
from ...tasks.precision import Accuracy
from ...tasks.question import Question
from ...tasks.simulate.presample import presample
from ...tasks.simulate.sampler import Simulator
from ...tasks.streams import stream
from ...tasks.tally import levels
from ...tasks.tally.blocks import Weighted
from ...tasks.tally.plan import Plan
from ...tasks.tally.sketch import Sketch
from .aggregate import Aggregate
from .problem import Problem
from .sampling import presample_slots
from .solution import Solution, WarmStart

_FIRST_LINES, _DEALT = 256, 64  # the second is what a batch of a series must be a multiple of
_MOST_GROWTH, _MARGIN = 16, 1.1  # of a batch: over the draws so far, and over the need
_WIDEST_MISS, _MOST_AIMS = 0.25, 4  # a threshold's, in the log of its tail probability


class LocalRun(Aggregate):
    """One batch of a `brief` question, or for one in a series as many as its tolerance needs.

    In a series the draws are those of ES at the question's level, which give VaR too.
    """

    def __init__(
        self,
        problem: Problem,
        method: SamplingMethod,
        sampler: Simulator,
        seed: int,
        start: WarmStart | None,
    ) -> None:
        super().__init__(problem, method)
        question, self._seed = self.question, seed
        self._drawn_for = _at_level(question, "es") if question.in_series else question
        self._carries, self._sketch = method.starts_warm(question, self.portfolio), None
        plan, planning = None, stream(seed, question.name, f"{method.name} plan")
        if self._carries and start and start.suits(self.portfolio):
            plan = method.carry(self._drawn_for, sampler, start.plan, planning)
        if plan is None:
            draws = [
                (x.draws, stream(seed, "", "presample", x.batch))
                for x in presample_slots(problem, method)
            ]
            self._sketch = Sketch.pooled([presample(sampler, *batch, 0)[0] for batch in draws])
            plan = method.calibrate(self._drawn_for, sampler, self._sketch, planning)
        self.plan, self._prepared = plan, method.prepare(self._drawn_for, sampler, plan)

    def result(self) -> Solution:
        """Draw until the question is answered, and return the checked solution."""
        first = self._aimed_batch()
        while count := self._next_size(self.accuracy()):
            plan = self.method.replan(self._drawn_for, self.plan, self.sums.total)
            self._add(self._batch(plan, count, 0), count)
        solution = self.checked_solution(self._sketch)
        return self._with_tail(solution, first.samples) if self.question.in_series else solution

    def _aimed_batch(self) -> Batch:
        """The first batch. If it shows that a carried threshold is far from VaR, it is redrawn."""
        count = self._batch_size(_FIRST_LINES if self._carries else self.schedule.base)
        for _ in range(_MOST_AIMS):
            batch = self._batch(self.plan, count, count * self.question.in_series)
            sums = batch.sums.total()
            aimed = self._sketch is not None or self.plan.atom is not None
            if aimed or abs(levels.misses(self.question, sums)[0]) < _WIDEST_MISS:
                self._add(batch, count)
                return batch
            self.plan = self.plan.replace(
                threshold=levels.refine_thresholds(self.question, self.plan, sums)
            )
        raise InputError("the plan of the last solve does not suit this one.")

    def _batch(self, plan: Plan, count: int, keep: int) -> Batch:
        """Each has its own stream, so solves that took other ways to a batch still share it."""
        rng = stream(self._seed, self.question.name, self.method.name, self.batches)
        return self.method.compute(self._drawn_for, self._prepared, plan, count, rng, keep)

    def _add(self, batch: Batch, count: int) -> None:
        self.extend([batch.sums], self.batches + 1, self.draws + count)

    def _next_size(self, accuracy: Accuracy | None) -> int:
        """The draws of the next batch, or 0 if the run is over."""
        if self.draws >= self.schedule.limit:
            return 0
        if self.schedule.exact or accuracy is None:
            return self._batch_size(_MOST_GROWTH * self.draws)
        if accuracy.finished:
            return 0
        growth = _MARGIN * accuracy.excess**2 - 1 if accuracy.settled else 1
        return self._batch_size(min(max(growth, 0.25), _MOST_GROWTH) * self.draws)

    def _batch_size(self, draws: float) -> int:
        count = math.ceil(min(draws, self.schedule.limit - self.draws))
        return count + -count % _DEALT if self._carries else count

    def _with_tail(self, solution: Solution, samples: Weighted) -> Solution:
        """The solution with VaR, ES and slices of the tail, and with the start for the next."""
        assert self.assessment is not None
        question, own = self.question, self.assessment[0].total
        other = _at_level(question, "var" if question.kind == "es" else "es")
        paired = float(self.method.estimate(other, self.plan, self.sums.total).sum())
        var, es = (paired, own) if question.kind == "es" else (own, paired)
        totals, weights = samples.losses.sum(axis=1), samples.weights
        # An atom at VaR, or else a threshold a little above it, leaves part of the tail at VaR.
        lacking = max(len(weights) * question.tails[0] - weights.sum(), 0)
        slices = tail_slices(np.append(totals, var), np.append(weights, lacking))
        certain = solution.estimate.total - own
        accuracy, slices = self.assessment[2], slices + (es + certain - slices.mean())
        settled = accuracy.settled if question.precision.draws else accuracy.finished
        tail = Tail(var + certain, es + certain, slices, settled)
        if not self._carries:
            return replace(solution, tail=tail)
        plan = self.plan.replace(threshold=np.array([var])) if self.plan.atom is None else self.plan
        start = WarmStart(plan, self.portfolio)
        return replace(solution, tail=tail, warm_start=start)


def _at_level(question: Question, name: str) -> Question:
    return replace(question, measure=RiskMeasure(name, question.measure.levels))
