"""All node values of a pair's covariance from one pass over the draws.

Between nodes, (x − a)⁺(y − b)⁺ is bilinear. So each draw adds its weight, x, y and xy to the one
cell that holds it, and sums over the cells beyond a pair of nodes give the value there.
"""

import math
from collections.abc import Iterable

import numpy as np

from ....models.arrays import Floats, Integers
from ...compiled import lean_kernel
from ...simulate.vectors import add_moments
from ...tally.blocks import Weighted

_ROWS = 8192


def covariance_sums(
    batches: Iterable[Weighted], first: Integers, second: Integers, nodes: Floats, excesses: Floats
) -> Floats:
    """Σ weight × (xⱼ⁺ − fⱼ)(xₖ⁺ − fₖ), by (pair, node, node). The pairs come in order of `first`.

    `nodes` and `excesses`, which are f there, are by (position, node).
    """
    columns, places = np.unique(np.r_[first, second], return_inverse=True)
    one, other, count = places[: len(first)], places[len(first) :], nodes.shape[1]
    origins, excesses = nodes[columns, 0], excesses[columns]
    cuts, whole = nodes[columns] - origins[:, None], 0.0
    cells = _aligned((count + 1, len(first), count + 1, 4))  # one bin of a run fits the first cache
    own = np.zeros((len(columns), count + 1, 2))
    # Runs of pairs that share their first position, and whose second ones are neighbours.
    starts = np.flatnonzero(np.r_[True, (np.diff(one) != 0) | (np.diff(other) != 1), True])
    for losses, weights in batches:
        for start in range(0, len(weights), _ROWS):
            rows = slice(start, start + _ROWS)
            values = np.subtract(losses[rows].take(columns, axis=1), origins, dtype=float)
            bins, order = np.zeros(values.shape, np.uint8), np.empty(len(values), np.uint32)
            _bin(values, weights[rows], np.ascontiguousarray(cuts.T), bins, own)
            pairs = one, other, starts, order, np.empty(count + 2, np.uint32)
            _add_cells(values, weights[rows], bins, *pairs, cells)
        whole += weights.sum()

    own = _beyond(own, 1)
    alone = own[..., 1] - cuts * own[..., 0] - whole * excesses / 2
    mass, x, y, xy = np.moveaxis(_beyond(_beyond(cells, 0), 2), (3, 1), (0, 1))
    a, b = cuts[one, :, None], cuts[other, None, :]
    products = xy - a * y - b * x + a * b * mass
    return (
        products
        - alone[one, :, None] * excesses[other, None]
        - excesses[one, :, None] * alone[other, None]
    )


def _aligned(shape: tuple[int, ...]) -> Floats:
    """Zeros, of which no four straddle two lines of the cache."""
    room = np.zeros(math.prod(shape) + 8)
    return room[-room.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


def _beyond(cells: Floats, axis: int) -> Floats:
    """Sums over the cells past each node."""
    return np.flip(np.cumsum(np.flip(np.delete(cells, 0, axis), axis), axis), axis)


@lean_kernel
def _bin(values: Floats, weights: Floats, cuts: Floats, bins: Integers, own: Floats) -> None:
    for row in range(len(values)):
        for node in range(len(cuts)):
            for k in range(values.shape[1]):
                bins[row, k] += values[row, k] >= cuts[node, k]
        for k in range(values.shape[1]):
            own[k, bins[row, k], 0] += weights[row]
            own[k, bins[row, k], 1] += weights[row] * values[row, k]


@lean_kernel
def _add_cells(
    values: Floats, weights: Floats, bins: Integers, one: Integers, other: Integers,
    starts: Integers, order: Integers, ends: Integers, cells: Floats,
) -> None:  # fmt: skip
    """For each run, the draws go in the order of its first position's bins."""
    width = cells.shape[2]
    for run in range(len(starts) - 1):
        first, j, k = starts[run], one[starts[run]], other[starts[run]]
        for b in range(len(ends)):
            ends[b] = 0
        for row in range(len(values)):
            ends[bins[row, j] + 1] += 1
        for b in range(1, len(ends)):
            ends[b] += ends[b - 1]
        for row in range(len(values)):
            order[ends[bins[row, j]]] = row
            ends[bins[row, j]] += 1
        for n in range(ends[0], len(values)):  # only draws past the first node count
            row = order[n]
            mass, moment = weights[row], weights[row] * values[row, j]
            place = (bins[row, j] * cells.shape[1] + first) * width
            others, their_bins = values[row, k:], bins[row, k:]
            for step in range(starts[run + 1] - first):
                add_moments(cells, place + their_bins[step], mass, moment, others[step])
                place += width
