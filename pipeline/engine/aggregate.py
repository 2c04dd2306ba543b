"""From a stage's batches to an estimate, how accurate it is, and the answer."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...data.archive.batches import Batches
from ...data.archive.chains import ChainStore
from ...data.archive.stages import Stage
from ...models.errors import InputError, name_list
from ...models.revalued import RevaluedPortfolio
from ...tasks.estimate import Answer, Estimate
from ...tasks.methods.base import Review, SamplingMethod
from ...tasks.methods.combine import Accumulator, combine
from ...tasks.methods.mcmc.segments import TRACED_CHAINS
from ...tasks.precision import Accuracy
from ...tasks.schedule import Schedule
from ...tasks.tally.blocks import Arrays
from .problem import Problem
from .solution import Solution

_DIAGNOSED_SEGMENTS = 4
_SMALLER_START, _LEAST_BATCH = 8, 512


def schedule_of(problem: Problem, method: SamplingMethod) -> Schedule:
    """The method's. Paths of options start small, as `auto` often leaves its first choice there."""
    assert problem.part is not None
    question, part = problem.question, problem.part
    schedule = method.schedule(question, len(part.assets))
    if question.brief or not (isinstance(part, RevaluedPortfolio) and part.compounded):
        return schedule
    return replace(
        schedule, base=max(schedule.base // _SMALLER_START, min(schedule.base, _LEAST_BATCH))
    )


class Aggregate:
    """The batches so far, whether they were just computed or are read back."""

    def __init__(self, problem: Problem, method: SamplingMethod, stage: Stage) -> None:
        assert problem.part is not None
        self.problem, self.method, self.stage = problem, method, stage
        self.question, self.portfolio = problem.question, problem.part
        self.schedule = schedule_of(problem, method)
        layout = self.schedule.layout
        self.chains = None
        if layout:
            traced = TRACED_CHAINS, layout.traced, len(self.portfolio.assets), method.reported
            self.chains = ChainStore(stage, layout.tasks, layout.chains, *traced)
        self.stored = Batches(stage, method.bundle)
        self.sums, self.batches, self.draws = Accumulator(layout and layout.tasks), 0, 0

    @cached_property
    def plan(self) -> Arrays:
        """The method's first."""
        return self.stage.read_plan()

    def extend(self, records: Iterable[Arrays], batches: int, draws: int) -> None:
        """Take the next sums, which bring it to that many batches and draws."""
        for sums in records:
            self.sums.add(sums)
        self.batches, self.draws = batches, draws
        vars(self).pop("_assessed", None)

    def accuracy(self) -> Accuracy | None:
        """None while too few draws have fallen in the event."""
        return self._assessed and self._assessed[2]

    def solution(self) -> Solution:
        """The result, without the standard errors that do not exist."""
        question, method, precision = self.question, self.method, self.question.precision
        if self._assessed is None:
            remedy = "loosen its constraints" if question.constraints else "lower the level"
            remedy += ", or use method 'smc'" * (method.name != "smc")
            raise InputError(
                f"the crisis event was not reached: too few of {self.draws:,} draws fell in it to "
                f"estimate anything. Raise {'max_' * (not precision.draws)}draws or {remedy}."
            )
        estimate, review, accuracy = self._assessed
        warnings = precision.warnings(accuracy, self.draws)
        if columns := review.infinite_variance:
            estimate = estimate.without_errors(np.array(columns))
            names = name_list([(*self.portfolio.columns, "the portfolio")[k] for k in columns])
            warnings = [
                f"The estimate has infinite variance for {names}, so it has no standard error and "
                "may be far off."
                + " Method 'auto' copes with all but the very heaviest tails."
                * (question.method != "auto")
            ]
        far = precision.is_far(accuracy)
        replicates, batches = self.sums.by_replicate(), self.batches
        answer = Answer(
            estimate,
            (*review.warnings, *warnings),
            {**review.diagnostics, "batches": batches} | ({"converged": False} if far else {}),
            self.draws,
            level_estimates=method.level_estimates(question, self.portfolio, self.plan, replicates),
        )
        answer, holdings = self.problem.completed(answer), self.problem.holdings
        return Solution.of(question, holdings, method, answer, self.stage.key, batches)

    @cached_property
    def _assessed(self) -> tuple[Estimate, Review, Accuracy] | None:
        question, method, layout = self.question, self.method, self.schedule.layout
        estimate = combine(method, question, self.plan, self.sums) if self.batches else None
        if estimate is None:
            return None
        sums = self.sums.total()
        if self.chains and layout:
            sums |= self.chains.traces(self.batches, _DIAGNOSED_SEGMENTS)
            sums["chains"] = np.array(float(layout.tasks * layout.chains))
        review = method.review(question, self.portfolio, self.plan, sums)
        judged = estimate
        if review.thin and question.precision.tolerance is None:
            counted = ~np.isin(np.arange(len(estimate.values)), review.thin)
            judged = replace(estimate, deviations=estimate.deviations * counted)
            names = [(*self.portfolio.columns, "the portfolio")[k] for k in review.thin]
            review = replace(review, diagnostics={**review.diagnostics, "thin_density": names})
        whole, spread = self.problem.by_position(judged), float(self.plan["portfolio_spread"])
        return estimate, review, question.precision.accuracy(whole, spread, settled=review.settled)
