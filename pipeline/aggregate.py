"""From a stage's sums to an allocation, with the verdict on whether it is good enough."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..data.archive.stages import Stage
from ..models.arrays import Floats
from ..models.errors import InputError, name_list
from ..models.portfolio import Portfolio
from ..tasks.combine import Accumulator, Estimate, combine
from ..tasks.methods.base import Arrays, Method, Review
from .job import DEFAULT_TOLERANCE, AllocationTable
from .results import Allocation

# A result below this share of the portfolio's interquartile range is as good as zero, and no
# relative tolerance could be met for it.
_NEGLIGIBLE = 0.02


@dataclass(frozen=True)
class Sampled:
    """The batches behind an allocation."""

    method: Method
    stage: Stage
    plan: Arrays
    batches: Accumulator
    draws: int


@dataclass(frozen=True)
class Verdict:
    """An estimate for the whole portfolio, and how it stands against the tolerance."""

    estimate: Estimate
    review: Review
    relative_error: float
    accurate: bool
    at_floor: bool  # more draws would not help: numerical error dominates

    @property
    def finished(self) -> bool:
        """Whether to stop sampling."""
        return self.review.settled and (self.accurate or self.at_floor)


def assess(table: AllocationTable, whole: Portfolio, sampled: Sampled) -> Verdict | None:
    """The verdict, or None while too few draws have fallen in the event."""
    question, at_risk = table.question, whole.at_risk
    assert at_risk is not None
    part = combine(sampled.method, question, sampled.plan, sampled.batches)
    if part is None:
        return None
    estimate = _certain(whole, len(part.deviations))
    positions = whole.model.positions(at_risk.assets)
    estimate.contribution[positions] = part.contribution
    estimate.deviations[:, positions] = part.deviations
    estimate.floor[positions] = part.floor

    tolerance = table.tolerance or DEFAULT_TOLERANCE
    absolute = table.absolute_tolerance
    if absolute is None:
        absolute = tolerance * _NEGLIGIBLE * float(sampled.plan["portfolio_spread"])
    errors = np.array([np.linalg.norm(estimate.errors()), estimate.total_error])
    floors = np.array([np.linalg.norm(estimate.floor), estimate.floor.sum()])
    sizes = np.array([np.linalg.norm(estimate.contribution), abs(estimate.total)])
    met = errors <= np.maximum(tolerance * sizes, absolute)
    return Verdict(
        estimate,
        sampled.method.review(question, at_risk, sampled.plan, sampled.batches.total()),
        relative_error=float(np.max(errors / np.maximum(sizes, 1e-300))),
        accurate=bool(met.all()),
        at_floor=bool((met | ((floors > tolerance * sizes) & (errors < 1.5 * floors))).all()),
    )


def allocation_from(
    name: str,
    table: AllocationTable,
    whole: Portfolio,
    labels: Mapping[str, tuple[str, ...]],
    group_by: tuple[str, ...],
    sampled: Sampled | None,
) -> Allocation:
    """The allocation. Without `sampled`, the portfolio's loss must be certain."""
    estimate, warnings, diagnostics = _certain(whole, 1), [], {}
    if sampled is None:
        if not np.isfinite(estimate.contribution).all():
            raise InputError("the positions cancel exactly, and have no mean to allocate.")
    else:
        verdict = assess(table, whole, sampled)
        if verdict is None:
            raise InputError(
                f"too few of the {sampled.draws:,} draws fell in the crisis event to estimate "
                "anything. Raise draws, or lower the level."
            )
        estimate, warnings = _qualified(table, whole, verdict, sampled.draws)
        diagnostics = {**verdict.review.diagnostics, "batches": sampled.batches.batches}
    measure = table.question.measure
    return Allocation(
        name=name,
        measure=measure.name,
        level=measure.level,
        method="exact" if sampled is None else sampled.method.name,
        assets=whole.assets,
        exposure=whole.exposures,
        draws=0 if sampled is None else sampled.draws,
        warnings=tuple(warnings),
        diagnostics=diagnostics,
        group_by=group_by,
        _labels=labels,
        _estimate=estimate,
    )


def _certain(whole: Portfolio, replicates: int) -> Estimate:
    """Each position's mean loss, which is its contribution if it adds no risk."""
    margins, size = whole.model.margins.values(), len(whole.assets)
    means: Floats = np.array(
        [m.mean if held else 0.0 for m, held in zip(margins, whole.exposures, strict=True)]
    )
    return Estimate(means * whole.exposures + 0.0, np.zeros((replicates, size)), np.zeros(size))


def _qualified(
    table: AllocationTable, whole: Portfolio, verdict: Verdict, draws: int
) -> tuple[Estimate, list[str]]:
    """The estimate without the standard errors that do not exist, and its warnings."""
    estimate, warnings = verdict.estimate, list(verdict.review.warnings)
    assert whole.at_risk is not None
    wild = [whole.at_risk.assets[position] for position in verdict.review.infinite_variance]
    if wild:
        deviations = estimate.deviations.copy()
        deviations[:, whole.model.positions(wild)] = np.nan
        estimate = dataclasses.replace(estimate, deviations=deviations)
        warnings.append(
            f"The estimate has infinite variance for {name_list(wild)}, so it has no standard "
            "error and is probably too low. Method 'line' copes with tail indices above 1.05."
        )
    elif not verdict.accurate and (table.tolerance or not table.draws):
        remedy = "Raise draws." if table.draws else "Raise max_draws, or set absolute_tolerance."
        if verdict.at_floor:
            remedy = "It is limited by numerical error, which more draws would not reduce."
        warnings.append(
            f"The tolerance of {100 * (table.tolerance or DEFAULT_TOLERANCE):g}% was not reached: "
            f"after {draws:,} draws the relative error is {100 * verdict.relative_error:.3g}%. "
            + remedy
        )
    return estimate, warnings
