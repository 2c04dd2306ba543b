"""A bounded quasi-Newton search on the GARCH likelihood.

It is compiled, because a step of SciPy's optimisers costs several times the likelihood itself and
holds the interpreter lock.
"""

from functools import cache

import numpy as np

from ...models.arrays import Floats, Integers
from ..compiled import address_of, call, helper, lean_kernel
from .garch_likelihood import objective

_SIZE, MOST_STEPS = 7, 200


def minimise(
    work: Floats, n: int, kept: Integers, point: Floats, box: Floats, tolerance: float,
    steps: int = MOST_STEPS,
) -> tuple[float, bool]:  # fmt: skip
    """Move `point` to a local minimum of `objective`. Returns the value, and if it converged.

    Those coordinates are free whose bounds differ. Convergence means that Newton's method, with a
    freshly measured Hessian, expects to gain less than `tolerance` in log-likelihood.
    """
    scratch, matrices = np.zeros((5, _SIZE)), np.zeros((2, _SIZE, _SIZE))
    data = np.asarray(work, np.float64, "C"), int(n), np.ascontiguousarray(kept, np.int64)
    assert point.dtype == np.float64 and point.flags.c_contiguous  # `call` checks no types
    return search(_objective_at(), *data, point, box, tolerance, steps, scratch, matrices)


@cache
def _objective_at() -> int:
    return address_of(objective, np.ones((2, 2)), 1, np.zeros(0, np.int64), *np.zeros((2, _SIZE)))


@helper
def _newton_step(
    hessian: Floats, gradient: Floats, free: Floats, step: Floats, rows: Floats
) -> bool:
    """Newton's step in the free coordinates. False if the Hessian is not positive there."""
    size = len(step)
    for i in range(size):
        step[i] = -gradient[i] * free[i]
        for j in range(size):
            rows[i, j] = hessian[i, j] * free[i] * free[j]
        rows[i, i] += 1 - free[i]
    for i in range(size):
        if not rows[i, i] > 1e-10 * abs(hessian[i, i]) * free[i]:
            return False
        for j in range(size):
            factor = rows[j, i] / rows[i, i] if j != i else 0.0
            step[j] -= factor * step[i]
            for k in range(i, size):
                rows[j, k] -= factor * rows[i, k]
    for i in range(size):
        step[i] /= rows[i, i]
    return True


@helper
def _pin_at_bounds(point: Floats, step: Floats, box: Floats, free: Floats) -> bool:
    """Fix the coordinates that the step would take past their bounds. True if there are any."""
    found = False
    for i in range(len(point)):
        if (
            free[i]
            and step[i]
            and (point[i] <= box[0, i] if step[i] < 0 else point[i] >= box[1, i])
        ):
            free[i], found = 0.0, True
    return found


@helper
def _longest_step(point: Floats, step: Floats, box: Floats) -> float:
    """The share of the step that stays in the box."""
    length = 1.0
    for i in range(len(point)):
        # ω may only shrink by steps, since the likelihood is nearly singular at its bound.
        lowest = 0.1 * point[i] if i == 1 and 0.1 * point[i] > box[0, i] else box[0, i]
        room = ((box[1, i] if step[i] > 0 else lowest) - point[i]) / step[i] * (1 + 1e-12)
        length = room if step[i] and room < length else length
    return length


@helper
def _update_hessian(hessian: Floats, moved: Floats, change: Floats, expected: Floats) -> None:
    """The BFGS update, skipped where it would spoil positive definiteness."""
    size, curvature, foreseen = len(moved), 0.0, 0.0
    for i in range(size):
        expected[i] = 0.0
        for j in range(size):
            expected[i] += hessian[i, j] * moved[j]
        curvature += change[i] * moved[i]
        foreseen += expected[i] * moved[i]
    for i in range(size if foreseen > 0 and curvature > 1e-3 * foreseen else 0):
        for j in range(size):
            hessian[i, j] += (
                change[i] * change[j] / curvature - expected[i] * expected[j] / foreseen
            )


@lean_kernel
def search(
    likelihood: int, work: Floats, n: int, kept: Integers, point: Floats, box: Floats,
    tolerance: float, steps: int, scratch: Floats, matrices: Floats,
) -> tuple[float, bool]:  # fmt: skip
    """The compiled loop of `minimise`. `likelihood` is the address of `objective`."""
    gradient, new_gradient, trial = scratch[0], scratch[1], scratch[2]
    step, free, hessian, rows, size = scratch[3], scratch[4], matrices[0], matrices[1], len(point)
    value, age = call(likelihood, (work, n, kept, point, gradient)), MOST_STEPS
    for _ in range(steps):
        for i in range(size):
            step[i], free[i] = -gradient[i], 1.0 if box[0, i] < box[1, i] else 0.0
        for i in range(size if age >= 8 else 0):  # measure the Hessian
            here, age = point[i], 0
            change = 1e-5 * (here + 1e-5) if i == 1 else 1e-7
            change = -change if here + change > box[1, i] else change
            if free[i]:
                point[i] = here + change
                call(likelihood, (work, n, kept, point, new_gradient))
                point[i] = here
            for j in range(size):
                rows[i, j] = (new_gradient[j] - gradient[j]) / change * free[i] * free[j]
            for j in range(i + 1):
                hessian[i, j] = hessian[j, i] = 0.5 * (rows[i, j] + rows[j, i])

        damping, solved = 1e-4, False
        while _pin_at_bounds(point, step, box, free) or not solved:
            while not _newton_step(hessian, gradient, free, step, rows):
                for i in range(size):
                    hessian[i, i] += damping * (abs(hessian[i, i]) + 1)
                damping *= 4
                if damping > 1e12:
                    return value, False
            solved = True
        gain = 0.0  # twice the expected one
        for i in range(size):
            gain -= gradient[i] * step[i]
        if not gain >= 0:
            return value, False

        length, new_value, improved = _longest_step(point, step, box), value, False
        for _ in range(12):
            for i in range(size):
                moved = point[i] + length * step[i]
                moved = box[0, i] if moved < box[0, i] else moved
                trial[i] = box[1, i] if moved > box[1, i] else moved
            new_value = call(likelihood, (work, n, kept, trial, new_gradient))
            improved = new_value <= value - 1e-4 * length * gain + 1e-13 * abs(value)
            if improved:
                break
            length *= 0.3
        if improved:
            for i in range(size):
                step[i], point[i] = trial[i] - point[i], trial[i]
                change, gradient[i] = new_gradient[i] - gradient[i], new_gradient[i]
                new_gradient[i] = change if box[0, i] < box[1, i] else 0.0
            value = new_value
            _update_hessian(hessian, step, new_gradient, trial)
        if age == 0 and (gain < tolerance or not improved):
            return value, gain < tolerance or gain < 1e-4
        age = age + 1 if improved and gain >= tolerance else MOST_STEPS
    return value, False
