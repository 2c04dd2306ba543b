"""From batches to an estimate, how accurate it is, and the checked answer."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...data.archive.batches import Batches
from ...data.archive.chains import ChainStore
from ...data.archive.stages import Stage
from ...models.errors import InputError, name_list
from ...tasks.conflicts import conflicts_of_book, conflicts_of_part
from ...tasks.estimate import Answer, Estimate
from ...tasks.methods.base import Review, SamplingMethod
from ...tasks.methods.combine import Accumulator, combine
from ...tasks.methods.mcmc.base import ChainMethod
from ...tasks.methods.mcmc.segments import TRACED_CHAINS
from ...tasks.precision import Accuracy
from ...tasks.schedule import Schedule
from ...tasks.tally.plan import Plan
from ...tasks.tally.sketch import Sketch
from ...tasks.tally.sums import Sums
from .problem import Problem
from .solution import Solution

_DIAGNOSED_SEGMENTS = 4
_PAST_TOLERANCE = 2  # how far within it the replicates must agree, to excuse errors that they share
_SMALLER_START, _LEAST_BATCH = 8, 512


def schedule_of(problem: Problem, method: SamplingMethod) -> Schedule:
    """The method's schedule, with smaller batches where positions are revalued.

    Their draws cost more, and on paths of options `auto` often changes method.
    """
    assert problem.part is not None
    schedule = method.schedule(problem.question, problem.part.width)
    revalued = (problem.part.compounded or problem.part.joint) and not problem.part.assembled
    if problem.question.brief or not revalued:
        return schedule
    return replace(
        schedule, base=max(schedule.base // _SMALLER_START, min(schedule.base, _LEAST_BATCH))
    )


class Aggregate:
    """The sums of one question's batches so far, under one method and its first plan."""

    key = ""  # of the stage that holds them
    plan: Plan  # the method's first

    def __init__(self, problem: Problem, method: SamplingMethod) -> None:
        assert problem.part is not None
        self.problem, self.method = problem, method
        self.question, self.portfolio = problem.question, problem.part
        self.schedule = schedule_of(problem, method)
        layout = self.schedule.layout
        slots = layout.tasks if layout else method.slots(self.portfolio.width)
        self.sums, self.batches, self.draws = Accumulator(slots), 0, 0

    def extend(self, records: Iterable[Sums], batches: int, draws: int) -> None:
        """Take the next sums, which bring it to that many batches and draws."""
        for sums in records:
            self.sums.add(sums)
        self.batches, self.draws = batches, draws
        vars(self).pop("assessment", None)

    def accuracy(self) -> Accuracy | None:
        """How the estimate stands against its tolerance. None while it has too few draws."""
        return self.assessment and self.assessment[2]

    def solution(self) -> Solution:
        """The result, without the standard errors that do not exist."""
        question, method, precision = self.question, self.method, self.question.precision
        if self.assessment is None:
            remedy = "loosen its constraints" if question.constraints else "lower the level"
            if method.name != "smc" and self.portfolio.linear:
                remedy += ", or use method 'smc'"
            key = "draws" if precision.draws else "max_draws"
            raise InputError(
                f"the crisis event was not reached: too few of {self.draws:,} draws fell in it to "
                f"estimate anything. Raise {key} or {remedy}."
            )
        estimate, review, accuracy = self.assessment
        warnings = precision.warnings(accuracy, self.draws)
        if columns := review.infinite_variance:
            estimate = estimate.without_errors(np.array(columns))
            names = name_list([(*self.portfolio.columns, "the portfolio")[k] for k in columns])
            warnings = [
                f"The estimate has infinite variance for {names}, so it has no standard error and "
                "may be far off."
            ]
            if question.method != "auto":
                warnings[0] += " Method 'auto' copes with all but the very heaviest tails."
        far = precision.is_far(accuracy)
        replicates, batches = self.sums.by_replicate, self.batches
        answer = Answer(
            estimate,
            (*review.warnings, *warnings),
            {**review.diagnostics, "batches": batches} | ({"converged": False} if far else {}),
            self.draws,
            level_estimates=method.level_estimates(question, self.portfolio, self.plan, replicates),
        )
        answer, holdings = self.problem.completed(answer), self.problem.holdings
        return Solution.of(question, holdings, method, answer, self.key, batches)

    def checked_solution(self, presample: Sketch | None) -> Solution:
        """The result, unless it conflicts with what is known without the method."""
        solution, question = self.solution(), self.question
        assert self.assessment is not None
        estimate, review, _ = self.assessment
        conflicts, biased = [review.conflict] if review.conflict else [], self.method.biased
        if review.settled and presample is not None:
            estimate = estimate.without_errors(np.array(review.infinite_variance, int))
            conflicts += conflicts_of_part(
                question, self.portfolio, estimate, presample, biased=biased
            )
        drawn = self.portfolio.joint or self.portfolio.assembled  # whose own risks have errors
        if review.settled and not (biased or drawn):
            book = solution.estimate, solution.answer.standalone, solution.holdings.names
            conflicts += conflicts_of_book(question.measure, *book)
        if conflicts:
            raise InputError(
                f"its answer cannot be right: {conflicts[0]}"
                if question.method == "auto"
                else f"method {question.method!r} failed: {conflicts[0]} Use method 'auto'."
            )
        return solution

    @cached_property
    def assessment(self) -> tuple[Estimate, Review, Accuracy] | None:
        """The columns' estimate, its method's review and its accuracy. None with too few draws."""
        question, method = self.question, self.method
        estimate = combine(method, question, self.plan, self.sums) if self.batches else None
        if estimate is None:
            return None
        review = self._review()
        judged = estimate
        if review.thin and question.precision.tolerance is None:
            counted = ~np.isin(np.arange(len(estimate.values)), review.thin)
            judged = replace(estimate, deviations=estimate.deviations * counted)
            names = [(*self.portfolio.columns, "the portfolio")[k] for k in review.thin]
            review = replace(review, diagnostics={**review.diagnostics, "thin_density": names})
        whole, spread = self.problem.by_position(judged), self.plan.portfolio_spread
        accuracy = question.precision.accuracy(whole, spread, settled=review.settled)
        if review.lumpy and not (accuracy.finished or question.precision.tolerance):
            total = replace(question.precision, total_only=True).accuracy(whole, spread)
            seen = _PAST_TOLERANCE * whole.deviations[: len(self.sums.by_replicate.event)]
            own = question.precision.accuracy(replace(whole, deviations=seen), spread)
            if review.settled and total.finished and own.finished:
                return estimate, replace(review, warnings=(review.lumpy,)), own
        return estimate, review, accuracy

    def _review(self) -> Review:
        return self.method.review(self.question, self.portfolio, self.plan, self.sums.total)


class StoredAggregate(Aggregate):
    """The batches of a stage in the archive, whether they were just computed or are read back."""

    def __init__(self, problem: Problem, method: SamplingMethod, stage: Stage) -> None:
        super().__init__(problem, method)
        self.stage, self.key, self.stored = stage, stage.key, Batches(stage, method.bundle)
        self.chains = None
        if layout := self.schedule.layout:
            traced = TRACED_CHAINS, layout.traced, len(self.portfolio.columns), method.reported
            self.chains = ChainStore(stage, layout.tasks, layout.chains, *traced)

    @cached_property
    def plan(self) -> Plan:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.method.read_plan(self.stage.read_plan())

    def _review(self) -> Review:
        review, method, chains = super()._review(), self.method, self.chains
        if not (chains and isinstance(method, ChainMethod)):
            return review
        traces, count = (
            chains.traces(self.batches, _DIAGNOSED_SEGMENTS),
            chains.tasks * chains.chains,
        )
        return method.review_chains(review, self.question, self.portfolio, self.plan, traces, count)
