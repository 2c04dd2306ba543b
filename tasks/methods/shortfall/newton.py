"""Newton's method on the first-order conditions (3.1), within bounds on the allocation.

A step δ and a price μ solve gradient − Hessian × δ = μ and value − gradient · δ = c. The loss is
convex, so every step lands where the value is at least c, and δ lowers value + μΣm, which a trial
tests. Each position has its own trust radius, since one may sit on a kink while another has far to
go into its tail. The iteration ends when the step is small beside the allocation's own error.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError
from ...estimate import Estimate
from .evaluation import Evaluation

# Steps, in standard errors. The last is taken unseen, unless the split is open and it is noise.
_SETTLED, _SETTLED_IF_OPEN, _STALLED = 0.4, 0.05, 0.5
_FLAT = 1e-4  # the least curvature that identifies the split, beside that of single positions
_BACKTRACKS = 60


class NoConvergenceError(InputError):
    """The first-order conditions could not be met."""


@dataclass(frozen=True)
class Region:
    """Where the allocation may lie, and the lengths over which the expected loss changes."""

    lower: Floats
    upper: Floats
    centres: Floats
    spreads: Floats

    def scales(self, allocation: Floats) -> Floats:
        """The lengths at an allocation. In a heavy tail they grow with the distance."""
        return self.spreads + np.abs(allocation - self.centres) / 4


@dataclass(frozen=True)
class Solution:
    """An allocation, with the conditions as they stand beside it."""

    allocation: Floats
    conditions: "Conditions"

    def estimate(self) -> Estimate:
        """The allocation, with the errors that those of the expectations cause."""
        conditions, rounding = self.conditions, 1e-14 * np.abs(self.allocation)
        deviations = conditions.response(conditions.here.deviations)
        rows = conditions.response(np.diag(conditions.here.floor))
        identified = conditions.identified()
        floor = np.linalg.norm(rows, axis=0)
        if not identified:
            floor = np.full(len(floor), np.abs(rows.sum(axis=1)).sum() / len(floor))
        return Estimate(self.allocation, deviations, floor + rounding, identified=identified)


class Conditions:
    """The first-order conditions, linearised at an allocation. `step` finds which bounds hold."""

    def __init__(
        self, here: Evaluation, allocation: Floats, region: Region, threshold: float
    ) -> None:
        self.here, self.excess = here, here.value - threshold
        self._low, self._high = region.lower - allocation, region.upper - allocation
        self.scales = region.scales(allocation)
        self._gradient = np.maximum(here.gradient, 1e-12 * max(here.gradient.max(), 1e-100))
        own = np.maximum(np.diag(here.hessian), 0) + 1e-10 * self._gradient.mean() / self.scales
        self._roots = np.sqrt(own)
        # A sample's Hessian may have eigenvalues a little below zero.
        values, vectors = np.linalg.eigh(here.hessian / np.outer(self._roots, self._roots))
        self._curvature = (vectors * np.maximum(values, 0)) @ vectors.T
        self._hessian = self._curvature * np.outer(self._roots, self._roots)
        self._hessian += np.diag(1e-10 * (own + self._gradient.mean() / self.scales))
        self.newton, _, self.free = self.step(np.inf)

    def step(self, radii: Floats | float) -> tuple[Floats, float, np.ndarray]:
        """δ, μ and the free positions. In a flat direction δ is at most about the `radii`."""
        gradient, low, high = self._gradient, self._low, self._high
        sides, inner = np.where(low == high, -1, 0), gradient[(low < 0) & (high > 0)]
        pull = np.ptp(inner if len(inner) else gradient)
        pull += min(abs(self.excess) / np.sum(radii), gradient.mean())
        damping = pull / radii + np.zeros(len(low))
        hessian, step, price = self._hessian + np.diag(damping), np.zeros(len(low)), 0.0
        for _ in range(50):
            step = np.where(sides < 0, low, np.where(sides > 0, high, 0))
            pulls, left, free = gradient - hessian @ step, self.excess - gradient @ step, sides == 0
            if not free.any():
                movable = (low < high) & (sides * left < 0)
                if not movable.any():
                    break
                sides[np.where(movable, -sides * pulls, -np.inf).argmax()] = 0
                continue
            level = pulls[free].mean()
            solved = self._solve_bordered(hessian, free, np.append(pulls[free] - level, left))
            step[free], price = solved[:-1], level + solved[-1]
            released = (low < high) & (sides * (gradient - hessian @ step - price) < 0)
            new = np.where(released, 0, sides) + free * (1 * (step > high) - (step < low))
            if (new == sides).all():
                break
            sides = new
        return np.clip(step, low, high), price, sides == 0

    def response(self, errors: Floats) -> Floats:
        """The change in the allocation, for each row of changes in the gradient and the value."""
        changes = np.zeros((len(errors), len(self.free)))
        if self.free.any():
            rows = errors[:, np.append(self.free, True)].T
            changes[:, self.free] = self._solve_bordered(self._hessian, self.free, rows)[:-1].T
        return changes

    def step_in_errors(self) -> float:
        """Newton's step over the error, for the worst of the positions and their total."""

        def sizes(rows: Floats) -> Floats:
            return np.linalg.norm(np.column_stack([rows, rows.sum(axis=1)]), axis=0)

        sampling = sizes(self.response(self.here.deviations))
        numerical = sizes(self.response(np.diag(self.here.floor)))
        errors = sampling + 10 * numerical + 1e-12 * sizes(self.scales[None])
        return float(np.max(sizes(self.newton[None]) / errors))

    def mostly_feasibility(self, step: Floats) -> bool:
        """Whether a step does more to reach the threshold than to move money between positions."""
        gradient, moving = self._gradient, np.abs(step)
        level = gradient @ moving / max(moving.sum(), 1e-300)
        return bool(abs(gradient @ step) > 2 * np.abs(gradient - level) @ moving)

    def identified(self) -> bool:
        """Whether the loss curves along every shift between free positions."""
        if self.free.sum() < 2:
            return True
        across = 1 / self._roots[self.free]
        across /= np.linalg.norm(across)
        projection = np.eye(len(across)) - np.outer(across, across)
        curvature = projection @ self._curvature[np.ix_(self.free, self.free)] @ projection
        return bool(np.linalg.eigvalsh(curvature)[1] > _FLAT)

    def residual(self) -> str:
        """How far the conditions are from holding."""
        gradient = self._gradient[self.free] if self.free.any() else self._gradient
        return (
            f"the expected loss misses the threshold by {self.excess:.3g}, and the positions' "
            f"marginal losses differ by {np.ptp(gradient) / gradient.mean():.3g} of their mean"
        )

    def _solve_bordered(self, hessian: Floats, free: np.ndarray, right: Floats) -> Floats:
        matrix = np.zeros((free.sum() + 1,) * 2)
        matrix[:-1, :-1], matrix[:-1, -1] = hessian[np.ix_(free, free)], 1
        matrix[-1, :-1] = self._gradient[free]
        return np.linalg.solve(matrix, right)


@dataclass
class _Trail:
    """Each step is judged at its own price, so without a memory two could undo each other."""

    ceiling: float = np.inf  # on the expected loss
    left: list[Floats] = field(default_factory=list)  # the earlier allocations

    def is_revisited(self, moved: Floats, step: Floats, scales: Floats) -> bool:
        """Whether a step ends within a tenth of its length of an earlier allocation."""
        near = np.linalg.norm(step / scales) / 10
        return any(np.linalg.norm((moved - old) / scales) < near for old in self.left)


def solve(
    evaluate: Callable[[Floats], Evaluation],
    start: Floats,
    region: Region,
    threshold: float,
    most_steps: int = 300,
) -> Solution:
    """The cheapest allocation in the region. If none there is acceptable, its upper corner."""
    allocation = np.clip(start, region.lower, region.upper)
    radii, trail = 4 * region.scales(allocation), _Trail()
    here = evaluate(allocation)
    if not _finite(here):
        raise NoConvergenceError(
            "the expected loss overflows, or is not a number. An exponential loss needs losses of "
            "about 1: state the exposures in larger units."
        )
    for steps in range(most_steps + 1):
        conditions = Conditions(here, allocation, region, threshold)
        size = conditions.step_in_errors()
        found, settled = None, size <= _SETTLED and conditions.identified()
        if not settled and size > _SETTLED_IF_OPEN and steps < most_steps:
            found = _search(evaluate, allocation, conditions, region, radii, trail)
        if found is None or (found[3] and size <= _STALLED):
            if size > _STALLED:
                raise NoConvergenceError(
                    f"the solver did not converge: after {steps} steps {conditions.residual()}. "
                    "Check that the loss is convex and rises with every position, or raise draws."
                )
            return Solution(allocation + conditions.newton * settled, conditions)
        # Once a step has won ground towards the threshold, later ones may not give it all back.
        if conditions.excess > 0 and conditions.mostly_feasibility(found[0] - allocation):
            trail.ceiling = min(trail.ceiling, threshold + 2 * conditions.excess)
        trail.left.append(allocation)
        allocation, here, radii, _ = found
    raise AssertionError("the last step returns or raises")


def _search(
    evaluate: Callable[[Floats], Evaluation],
    allocation: Floats,
    conditions: Conditions,
    region: Region,
    radii: Floats,
    trail: _Trail,
) -> tuple[Floats, Evaluation, Floats, int] | None:
    """The next allocation with its evaluation, the next radii, and the trials that failed."""
    here, least = conditions.here, 1e-15 * (np.abs(allocation) + 1e-9 * conditions.scales)
    for tries in range(_BACKTRACKS):
        step, price, _ = conditions.step(radii)
        step /= max(np.max(np.abs(step) / radii) / 2, 1)
        moved = np.clip(allocation + step, region.lower, region.upper)
        there, step = evaluate(moved), moved - allocation
        blamed = np.abs(step) > 0
        if _finite(there):
            # Which positions met more curvature than the Hessian promised.
            surprises = step * (here.gradient - there.gradient - here.hessian @ step)
            blamed &= surprises >= min(surprises.max() / 5, surprises.max())
            if (
                there.value <= max(trail.ceiling, here.value) + here.floor[-1]
                and not trail.is_revisited(moved, step, conditions.scales)
                and _improves(conditions, there, moved, step, price)
            ):
                promised = abs((here.gradient - price) @ step) + abs(conditions.excess)
                grown = np.minimum(3 * radii, 1e6 * conditions.scales)
                kept = np.maximum(np.minimum(radii, np.abs(step)), least)
                return (
                    moved,
                    there,
                    np.where(blamed & (surprises > promised / 4), kept, grown),
                    tries,
                )
        if not blamed.any() or tries > _BACKTRACKS / 3:
            blamed[:] = True
        radii = np.where(blamed, np.maximum(0.2 * np.minimum(np.abs(step), radii), least), radii)
    return None


def _improves(
    conditions: Conditions, there: Evaluation, moved: Floats, step: Floats, price: float
) -> bool:
    here, excess = conditions.here, conditions.excess
    noise = here.floor[-1] + 1e-14 * (abs(here.value) + here.gradient @ np.abs(moved))
    # Where the step mostly serves to reach the threshold, its price says little.
    if abs(excess) > noise and conditions.mostly_feasibility(step):
        if excess < 0:  # it overshoots, which is harmless unless the loss explodes
            return bool(there.value - here.value < -100 * excess)
        if here.value - there.value > here.gradient @ step / 4 > 0:
            return True
    gain = here.value - there.value - price * step.sum()
    # Where the gain is lost in rounding, the slope along the step still shows an overshoot.
    before, after = ((end.gradient - price) @ step for end in (here, there))
    steady = after >= -abs(before) / 2 - here.floor[:-1] @ np.abs(step)
    return bool(gain > noise or (gain >= -noise and steady))


def _finite(evaluation: Evaluation) -> bool:
    parts = evaluation.terms, evaluation.hessian, evaluation.deviations, evaluation.floor
    return all(np.isfinite(part).all() and np.abs(part).max(initial=0) < 1e150 for part in parts)
