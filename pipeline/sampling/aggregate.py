"""From a stage's sums to an answer, with the verdict on whether it is good enough."""

from dataclasses import dataclass, field

import numpy as np

from ...models.errors import InputError, name_list
from ...tasks.combine import Accumulator, combine
from ...tasks.estimate import Answer, Estimate
from ...tasks.methods.base import Method, Review
from ...tasks.tally.evidence import Arrays
from .accuracy import Accuracy
from .problem import Problem


@dataclass(frozen=True)
class Sampled:
    """The batches behind an allocation."""

    method: Method
    plan: Arrays
    batches: Accumulator
    draws: int
    traces: Arrays = field(default_factory=dict)  # of chains


@dataclass(frozen=True)
class Verdict:
    """An estimate for the random positions, and how it stands against the tolerance."""

    estimate: Estimate
    review: Review
    accuracy: Accuracy

    @property
    def finished(self) -> bool:
        """Whether to stop sampling."""
        return self.review.settled and (self.accuracy.met or self.accuracy.at_floor)


def assess(problem: Problem, sampled: Sampled) -> Verdict | None:
    """The verdict, or None while too few draws have fallen in the event."""
    table, question = problem.table, problem.question
    assert problem.part is not None
    part = combine(sampled.method, question, sampled.plan, sampled.batches)
    if part is None:
        return None
    return Verdict(
        part,
        sampled.method.review(
            question, problem.part, sampled.plan, sampled.batches.total() | sampled.traces
        ),
        Accuracy.of(table, problem.in_whole(part), float(sampled.plan["portfolio_spread"])),
    )


def sampled_answer(problem: Problem, sampled: Sampled) -> Answer:
    """The random positions' answer, without the standard errors that do not exist."""
    table, verdict = problem.table, assess(problem, sampled)
    assert problem.part is not None
    if verdict is None:
        remedy = "lower the level" if table.event is None else "loosen its constraints"
        remedy += ", or use method 'smc'" * (sampled.method.name != "smc")
        raise InputError(
            f"the crisis event was not reached: too few of {sampled.draws:,} draws fell in it to "
            f"estimate anything. Raise {'draws' if table.draws else 'max_draws'} or {remedy}."
        )
    estimate = verdict.estimate
    warnings = verdict.review.warnings
    wild = verdict.review.infinite_variance
    if wild:
        estimate = estimate.without_errors(np.array(wild))
        names = name_list([(*problem.part.assets, "the portfolio")[column] for column in wild])
        warnings += (
            f"The estimate has infinite variance for {names}, so it has no standard error and may "
            "be far off. Method 'auto' copes with all but the very heaviest tails.",
        )
    else:
        warnings += tuple(verdict.accuracy.warnings(table, sampled.draws))
    diagnostics = {**verdict.review.diagnostics, "batches": sampled.batches.batches}
    waypoints = sampled.method.waypoints(
        problem.question, problem.part, sampled.plan, sampled.batches.by_replicate()
    )
    return Answer(estimate, warnings, diagnostics, sampled.draws, waypoints=waypoints)
