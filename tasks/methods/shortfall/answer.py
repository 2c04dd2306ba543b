"""From a scheme to the whole answer: the allocation, its systemic part and its sensitivity."""

from dataclasses import replace

import numpy as np

from ....models.arrays import Floats
from ...estimate import Answer, Estimate
from .problem import Problem, Scheme

_FINE_STEP = 2e-4  # the relative change in a loss to difference over, where nothing is drawn


def answer_from(scheme: Scheme) -> Answer:
    """Solve a scheme's problem, and give the answer for that problem's own positions."""
    estimate, problem = scheme.settle(), scheme.problem
    outcome, related = replace(scheme.outcome, warnings=list(scheme.outcome.warnings)), {}
    if not estimate.identified:
        outcome.warnings.append(
            _NOT_UNIQUE if problem.loss.own and not problem.loss.own_weight else _NOT_IDENTIFIED
        )
    if outcome.simulated:
        accuracy = problem.accuracy(estimate)
        outcome.warnings += problem.question.precision.warnings(accuracy, outcome.draws)
        if problem.question.precision.is_far(accuracy):
            outcome.diagnostics = {**outcome.diagnostics, "converged": False}
    if (apart := problem.with_alpha(0)) is not None:
        joined = any((problem.loss.pair, problem.loss.whole, problem.loss.sums))
        alone = scheme.solve(apart, problem.unshocked, estimate.values) if joined else estimate
        related["systemic"] = estimate.less(alone)
    if problem.asked.shock is not None:
        shock = np.array([problem.asked.shock.get(asset, 0.0) for asset in problem.assets])
        related["sensitivity"] = _sensitivity(scheme, problem, estimate, shock, outcome.draws)

    diagnostics = outcome.diagnostics | {"identified": estimate.identified}
    return Answer(estimate, tuple(outcome.warnings), diagnostics, outcome.draws, related=related)


def _sensitivity(
    scheme: Scheme, problem: Problem, at: Estimate, shock: Floats, draws: int
) -> Estimate:
    """Theorem 4.2, as a central difference of the first-order conditions' solution.

    The printed M and V leave out the density at the kink of (C4). A difference includes it, and on
    common draws it also carries the error of the allocation itself. With draws the step acts as a
    window and must be wide, so a second difference takes out its bias (Richardson's extrapolation).
    """
    largest = max(float(np.abs(shock).max()), 1e-300)

    def difference(step: float) -> Estimate:
        ahead, behind = (
            scheme.solve(problem.loss, factors, at.values * factors)
            for factors in (1 + step * shock / largest, 1 - step * shock / largest)
        )
        return ahead.less(behind, 2 * step / largest)

    if draws:
        step = min(4 * draws ** (-1 / 3), 0.06)
        change = difference(step)
        change = change.less(difference(2 * step).less(change, 3))
        truncation = step**4
    else:
        change, truncation = difference(_FINE_STEP), _FINE_STEP**2 / 6
    return replace(
        change, floor=change.floor + truncation * np.max(np.abs(shock) * problem.spreads)
    )


_NOT_UNIQUE = (
    "This loss depends on the sum alone, so only the total is determined: any split of it is as "
    "good as the one shown, which has no standard errors. Use alpha below 1."
)
_NOT_IDENTIFIED = (
    "The split is not identified: the expected loss hardly changes as money moves between "
    "positions, so only the total can be relied on. That happens where the threshold is large for "
    "the exposures' units. Lower it, state the exposures in smaller units, or lower alpha."
)
