"""From a scheme to the whole answer: the allocation, its systemic part and its sensitivity."""

from dataclasses import replace

import numpy as np

from ...models.arrays import Floats
from ...tasks.estimate import Answer, Estimate
from ..sampling.accuracy import Accuracy
from .case import Case, Scheme

_FINE_STEP = 2e-4  # the relative change in a loss to difference over, where nothing is drawn


def answer_from(scheme: Scheme, case: Case, assets: tuple[str, ...]) -> Answer:
    """For all of `assets`, of which those with no exposure get nothing."""
    estimate, table = scheme.settle(), case.table
    findings, related = replace(scheme.findings, warnings=list(scheme.findings.warnings)), {}
    if not estimate.identified:
        findings.warnings.append(
            _NOT_UNIQUE if case.loss.own and not case.loss.own_weight else _NOT_IDENTIFIED
        )
    if findings.error_kind == "simulation":
        accuracy = Accuracy.of(table, estimate, float(np.linalg.norm(case.spreads)))
        findings.warnings += accuracy.warnings(table, findings.draws)
    if (apart := case.with_alpha(0)) is not None:
        joined = case.loss.pair is not None or case.loss.whole is not None
        alone = scheme.solve(apart, case.unshocked, estimate.values) if joined else estimate
        related["systemic"] = estimate.less(alone)
    if table.shock is not None:
        shock = np.array([table.shock.get(asset, 0.0) for asset in case.assets])
        related["sensitivity"] = _sensitivity(scheme, case, estimate, shock, findings.draws)

    positions = np.flatnonzero(np.isin(assets, case.assets))

    def in_whole(part: Estimate) -> Estimate:
        return part.among(positions, np.zeros(len(assets)), 0)

    return Answer(
        in_whole(estimate),
        tuple(findings.warnings),
        findings.diagnostics | {"identified": estimate.identified},
        findings.draws,
        related={name: in_whole(part) for name, part in related.items()},
    )


def _sensitivity(scheme: Scheme, case: Case, at: Estimate, shock: Floats, draws: int) -> Estimate:
    """Theorem 4.2, as a central difference of the first-order conditions' solution.

    The printed M and V leave out the density at the kink of (C4). A difference includes it, and on
    common draws it also carries the error of the allocation itself. With draws the step acts as a
    window and must be wide, so a second difference takes out its bias (Richardson's extrapolation).
    """
    largest = max(float(np.abs(shock).max()), 1e-300)

    def difference(step: float) -> Estimate:
        ahead, behind = (
            scheme.solve(case.loss, factors, at.values * factors)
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
    return replace(change, floor=change.floor + truncation * np.max(np.abs(shock) * case.spreads))


_NOT_UNIQUE = (
    "This loss depends on the sum alone, so only the total is determined: any split of it is as "
    "good as the one shown, which has no standard errors. Use alpha below 1."
)
_NOT_IDENTIFIED = (
    "The split is not identified: the expected loss hardly changes as money moves between "
    "positions, so only the total can be relied on. That happens where the threshold is large for "
    "the exposures' units. Lower it, state the exposures in smaller units, or lower alpha."
)
