"""Loops that read the positions' curves: see `curves` for their layout."""

from typing import NamedTuple

import numpy as np

from ...models.arrays import Floats, Integers
from ..compiled import inlined, kernel, lean_kernel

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


@kernel
def sum_curves(
    table: CurveTable, bends: Floats, asset_losses: Floats, totals: Floats, slopes: Floats
) -> None:
    """Fill in `Pricer.totals`, and each asset's slope. `slopes` may be one row of scratch."""
    found, cells = np.empty(slopes.shape[1], np.uint32), table.cells
    for point in range(len(asset_losses)):
        find_cells(table, asset_losses[point], found)
        total = bent = 0.0
        for i, cell in enumerate(found):
            x = asset_losses[point, i] - cells[cell, ORIGIN]
            third = cells[cell, CUBIC + 3] * x
            second = cells[cell, CUBIC + 2] + third
            first = cells[cell, CUBIC + 1] + second * x
            total += cells[cell, CUBIC] + first * x
            bent += bends[cell] + x * (cells[cell, TURNED] + cells[cell, TURNING] * x / 2)
            slopes[min(point, len(slopes) - 1), i] = first + (second + third) * x
        totals[0, point], totals[1, point] = total, bent


def add_columns(out: Floats, places: Integers, values: Floats) -> None:
    """Add each column of `values` to the column of `out` at its place, unless that is −1."""
    add_shares(out, np.arange(len(out)), np.ones(len(out)), places, values)


def add_shares(
    out: Floats, rows: Integers, shares: Floats, places: Integers, values: Floats
) -> None:
    """Add each row's share of `values` to its row of `out`, with the columns at those places."""
    _add_shares(out, rows, shares, np.ascontiguousarray(places), np.ascontiguousarray(values))


@lean_kernel
def _add_shares(
    out: Floats, rows: Integers, shares: Floats, places: Integers, values: Floats
) -> None:
    for point in range(len(rows)):
        for k in range(len(places)):
            if places[k] >= 0:
                out[np.uint64(rows[point]), np.uint64(places[k])] += (
                    shares[point] * values[point, k]
                )
