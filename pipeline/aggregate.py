"""From a stage's sums to an answer, with the verdict on whether it is good enough."""

from dataclasses import dataclass, field

import numpy as np

from ..models.errors import InputError, name_list
from ..tasks.combine import Accumulator, combine
from ..tasks.estimate import Answer, Estimate
from ..tasks.methods.base import Method, Review
from ..tasks.tally.evidence import Arrays
from .allocation_table import DEFAULT_TOLERANCE
from .problem import Problem

# A result below this share of the portfolio's interquartile range is as good as zero, and no
# relative tolerance could be met for it.
_NEGLIGIBLE = 0.02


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
    relative_error: float
    accurate: bool
    at_floor: bool  # more draws would not help: numerical error dominates

    @property
    def finished(self) -> bool:
        """Whether to stop sampling."""
        return self.review.settled and (self.accurate or self.at_floor)


def assess(problem: Problem, sampled: Sampled) -> Verdict | None:
    """The verdict, or None while too few draws have fallen in the event."""
    table, question = problem.table, problem.question
    assert problem.part is not None
    part = combine(sampled.method, question, sampled.plan, sampled.batches)
    if part is None:
        return None
    estimate, tolerance = problem.in_whole(part), table.tolerance or DEFAULT_TOLERANCE
    absolute = table.absolute_tolerance
    if absolute is None:
        absolute = tolerance * _NEGLIGIBLE * float(sampled.plan["portfolio_spread"])
    own_floors = estimate.floor[: len(estimate.contribution)]
    errors = np.array([np.linalg.norm(estimate.errors()), estimate.total_error])
    floors = np.array([np.linalg.norm(own_floors), estimate.total_floor])
    sizes = np.array([np.linalg.norm(estimate.contribution), abs(estimate.total)])
    met = errors <= np.maximum(tolerance * sizes, absolute)
    return Verdict(
        part,
        sampled.method.review(
            question, problem.part, sampled.plan, sampled.batches.total() | sampled.traces
        ),
        relative_error=float(np.max(errors / np.maximum(sizes, 1e-300))),
        accurate=bool(met.all()),
        at_floor=bool((met | ((floors > tolerance * sizes) & (errors < 1.5 * floors))).all()),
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
    estimate, warnings, wild = (
        verdict.estimate,
        verdict.review.warnings,
        verdict.review.infinite_variance,
    )
    if wild:
        estimate = estimate.without_errors(np.array(wild))
        names = name_list([(*problem.part.assets, "the portfolio")[column] for column in wild])
        warnings += (
            f"The estimate has infinite variance for {names}, so it has no standard error and may "
            "be far off. Method 'auto' copes with all but the very heaviest tails.",
        )
    elif not verdict.accurate and (table.tolerance or not table.draws):
        remedy = "Raise draws." if table.draws else "Raise max_draws, or set absolute_tolerance."
        if verdict.at_floor:
            remedy = "It is limited by numerical error, which more draws would not reduce."
        warnings += (
            f"The tolerance of {100 * (table.tolerance or DEFAULT_TOLERANCE):g}% was not reached: "
            f"after {sampled.draws:,} draws the relative error is "
            f"{100 * verdict.relative_error:.3g}%. {remedy}",
        )
    diagnostics = {**verdict.review.diagnostics, "batches": sampled.batches.batches}
    waypoints = sampled.method.waypoints(
        problem.question, problem.part, sampled.plan, sampled.batches.by_replicate()
    )
    return Answer(estimate, warnings, diagnostics, sampled.draws, waypoints=waypoints)
