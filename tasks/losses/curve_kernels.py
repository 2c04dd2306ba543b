"""Loops that read the positions' curves: see `curves` for their layout."""

from typing import NamedTuple

import numpy as np

from ...models.arrays import Floats, Integers
from ..compiled import inlined, kernel

BUCKETS, HALFWAY = 256, 8.0  # half of a side's buckets lie within so many spreads of the median
ORIGIN, END, CUBIC, TURNED, TURNING = 0, 1, 2, 6, 7


class CurveTable(NamedTuple):
    """The positions on an asset share its cells."""

    #: By cell: its origin and end, the four coefficients of the positions' sum, the total variation
    #: of that sum's slope up to the origin, and the mean rate at which it grows within the cell.
    cells: Floats
    ends: Floats  # the same, close together
    first_cells: Integers  # by asset and bucket: the first cell that reaches into it
    medians: Floats
    reaches: Floats  # HALFWAY spreads
    columns: Integers  # each position's asset, its number among that asset's, and its output
    offsets: Integers  # where each cell starts in `coefficients`
    coefficients: Floats  # four for each cell and position
    root_tolerance: float  # the last, linear step to a root may be this long
    monotone: bool = False  # whether every asset's sum moves one way only


@inlined
def find_cells(table: CurveTable, losses: Floats, found: Integers) -> None:
    """The cell that holds each asset's loss. Passes that do not branch overlap their reads."""
    medians, reaches, firsts, ends = table.medians, table.reaches, table.first_cells, table.ends
    for i in range(len(found)):
        move = losses[i] - medians[i]
        place = 0.5 * BUCKETS * (1 + move / (reaches[i] + abs(move)))
        found[i] = np.int32(place if 0 < place < BUCKETS else 0)
    for i in range(len(found)):
        found[i] = firsts[i, found[i]]
    for i in range(len(found)):
        found[i] += np.uint32(losses[i] > ends[found[i]])
    for i in range(len(found)):
        while losses[i] > ends[found[i]]:
            found[i] += np.uint32(1)


@kernel
def add_losses(
    table: CurveTable, asset_losses: Floats, rows: Integers, shares: Floats, out: Floats
) -> None:
    """Add each point's share of the positions' losses to its row of `out`."""
    terms, cells, offsets, columns = table.coefficients, table.cells, table.offsets, table.columns
    size = asset_losses.shape[1]
    found, moves, starts = np.empty(size, np.uint32), np.empty(size), np.empty(size, np.uint64)
    for point in range(len(rows)):
        share, row = shares[point], np.uint64(rows[point])
        if not share:
            continue
        find_cells(table, asset_losses[point], found)
        for i in range(size):
            moves[i] = asset_losses[point, i] - cells[found[i], ORIGIN]
            starts[i] = offsets[found[i]]
        for column in range(len(columns)):
            x, at = moves[columns[column, 0]], starts[columns[column, 0]] + columns[column, 1]
            upper = terms[at, 2] + x * terms[at, 3]
            loss = terms[at, 0] + x * (terms[at, 1] + x * upper)
            out[row, columns[column, 2]] += share * loss


@kernel
def net_losses(table: CurveTable, asset_losses: Floats, out: Floats) -> None:
    """The sum of each asset's positions."""
    found, cells = np.empty(out.shape[1], np.uint32), table.cells
    for point in range(len(out)):
        find_cells(table, asset_losses[point], found)
        for i, cell in enumerate(found):
            x = asset_losses[point, i] - cells[cell, ORIGIN]
            upper = cells[cell, CUBIC + 2] + x * cells[cell, CUBIC + 3]
            out[point, i] = cells[cell, CUBIC] + x * (cells[cell, CUBIC + 1] + x * upper)
