"""Σ_{j<k} (xⱼ + xₖ)⁺ and its derivatives. Inner loops run along the draws, to vectorise."""

import numpy as np

from ....models.arrays import Floats
from ...compiled import kernel

_ROWS = 256  # at a time, so that all of their losses stay in the cache


def hinge_terms(x: Floats, smooth: Floats | float) -> Floats:
    """The hinge's gradient, and last its value, by row. Kinks are rounded over that half-width."""
    terms = np.empty((len(x), x.shape[1] + 1))
    _add_terms(x, _pair_widths(smooth + np.zeros(x.shape[1])), terms)
    return terms


def hinge_hessian(x: Floats, weights: Floats, window: Floats) -> Floats:
    """The weighted sum over the rows, with each kink spread over its window."""
    widths, near = _pair_widths(window), np.zeros((len(window), len(window)))
    _count_near(np.ascontiguousarray(x.T), np.ascontiguousarray(weights), widths, near)
    densities = (near + near.T) / (2 * widths)
    return densities + np.diag(densities.sum(axis=1))


def _pair_widths(widths: Floats) -> Floats:
    return np.maximum(np.hypot.outer(widths, widths), 1e-150)


@kernel
def _add_terms(x: Floats, widths: Floats, terms: Floats) -> None:
    size = x.shape[1]
    block, slopes, values = np.zeros((size, _ROWS)), np.empty((size, _ROWS)), np.empty(_ROWS)
    for start in range(0, len(x), _ROWS):
        count = min(_ROWS, len(x) - start)
        for row in range(count):
            for k in range(size):
                block[k, row] = x[start + row, k]
        slopes[:], values[:] = 0.0, 0.0
        for j in range(size):
            one, first = block[j], slopes[j]
            for k in range(j + 1, size):
                other, second, width = block[k], slopes[k], widths[j, k]
                height = 0.5 / width
                for row in range(_ROWS):
                    total = one[row] + other[row]
                    share = total * height + 0.5
                    share = 0.0 if share < 0 else 1.0 if share > 1 else share
                    values[row] += total if total > width else width * share * share
                    first[row] += share
                    second[row] += share
        for row in range(count):
            terms[start + row, size] = values[row]
            for k in range(size):
                terms[start + row, k] = slopes[k, row]


@kernel
def _count_near(columns: Floats, weights: Floats, widths: Floats, near: Floats) -> None:
    for j in range(len(columns)):
        for k in range(j + 1, len(columns)):
            one, other, width, total = columns[j], columns[k], widths[j, k], 0.0
            for row in range(len(weights)):
                total += weights[row] if abs(one[row] + other[row]) < width else 0.0
            near[j, k] = total
