"""All node values of a pair's covariance from one pass over the draws.

Between nodes, (x − a)⁺(y − b)⁺ is bilinear. So each draw adds its weight, x, y and xy to the one
cell that holds it, and sums over the cells beyond a pair of nodes give the value there.
"""

from collections.abc import Iterable

import numpy as np

from ....models.arrays import Floats, Integers
from ...compiled import kernel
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
    cells = np.zeros((len(first), count + 1, count + 1, 4))
    own = np.zeros((len(columns), count + 1, 2))
    for losses, weights in batches:
        for start in range(0, len(weights), _ROWS):
            rows = slice(start, start + _ROWS)
            _add_cells(
                losses[rows],
                weights[rows],
                columns,
                origins,
                cuts,
                one,
                other,
                own,
                cells.reshape(len(first), -1),
            )
        whole += weights.sum()

    own = _beyond(own, 1)
    alone = own[..., 1] - cuts * own[..., 0] - whole * excesses / 2
    mass, x, y, xy = np.moveaxis(_beyond(_beyond(cells, 1), 2), -1, 0)
    a, b = cuts[one, :, None], cuts[other, None, :]
    products = xy - a * y - b * x + a * b * mass
    return (
        products
        - alone[one, :, None] * excesses[other, None]
        - excesses[one, :, None] * alone[other, None]
    )


def _beyond(cells: Floats, axis: int) -> Floats:
    """Sums over the cells past each node."""
    return np.flip(np.cumsum(np.flip(np.delete(cells, 0, axis), axis), axis), axis)


@kernel
def _add_cells(
    losses: Floats, weights: Floats, columns: Integers, origins: Floats, cuts: Floats,
    one: Integers, other: Integers, own: Floats, cells: Floats,
) -> None:  # fmt: skip
    count, width = len(weights), cuts.shape[1] + 1
    values, bins = np.empty((len(columns), count)), np.zeros((len(columns), count), np.uint32)
    for row in range(count):
        for k in range(len(columns)):
            values[k, row] = losses[row, columns[k]] - origins[k]
    for k in range(len(columns)):
        for cut in cuts[k]:
            for row in range(count):
                bins[k, row] += np.uint32(values[k, row] >= cut)
        for row in range(count):
            own[k, bins[k, row], 0] += weights[row]
            own[k, bins[k, row], 1] += weights[row] * values[k, row]
    rows, offsets = np.empty(count, np.uint32), np.empty(count, np.uint32)
    masses, moments, used = np.empty(count), np.empty(count), 0
    for pair in range(len(one)):
        j, k, cell = one[pair], other[pair], cells[pair]
        if pair == 0 or j != one[pair - 1]:  # only draws past j's first node count
            used = 0
            for row in range(count):
                rows[used], offsets[used] = row, bins[j, row] * width
                masses[used], moments[used] = weights[row], weights[row] * values[j, row]
                used += bins[j, row] > 0
        for n in range(used):
            y, place = values[k, rows[n]], np.uint64(4 * (offsets[n] + bins[k, rows[n]]))
            mass, moment = masses[n], moments[n]
            cell[place] += mass
            cell[place + np.uint64(1)] += moment
            cell[place + np.uint64(2)] += mass * y
            cell[place + np.uint64(3)] += moment * y
