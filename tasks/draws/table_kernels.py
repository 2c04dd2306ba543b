"""Loops that read a loss table: see `tables` for its layout.

Every kernel evaluates the latent vector Y = scale × (base + position × direction), where
`routes` says which of the `directions` each draw takes. `derivatives` receives ∂loss/∂Y: it has a
row for each draw, or just one as scratch.
"""

import math
from typing import NamedTuple

import numpy as np

from ...models.arrays import Floats, Integers
from ..compiled import inlined, kernel
from .gather import LANES, gather

OFFSET = 2.0  # cells are even in each octave of |y| + OFFSET
_MANTISSA_BITS, _BIAS = 23, 127  # of float32
_ROOT_TOLERANCE = 1e-3  # the last, linear step leaves an error of about its square


class Table(NamedTuple):
    """Each position's loss as a function of its latent coordinate y: median + size × cubic."""

    cubics: Floats  # float32 (2 × cell + (y < 0), position, power of the share of the cell)
    ends: Floats  # (position, y < 0, the seven numbers that `_beyond` reads)
    medians: Floats
    sizes: Floats  # the distance between the quartiles, with the exposure's sign
    reach: float  # the last node
    shortest_reach: float  # some sides end before it
    cell_bits: int
    inverse_df: float


@kernel
def _surprise(y: float, inverse_df: float) -> tuple[float, float]:
    """−log P(Y > y) up to a constant, and its derivative, by the expansion for large y."""
    square = y * y
    core = math.log1p(inverse_df * square) / inverse_df if inverse_df else square
    tightness = (1 + 2 * inverse_df) * square
    value = 0.5 * (1 - inverse_df) * core + math.log(y) + math.log1p(1 / tightness)
    slope = (1 - inverse_df) * y / (1 + inverse_df * square) + (1 - 2 / (tightness + 1)) / y
    return value, slope


@kernel
def _beyond(table: Table, i: int, y: float) -> tuple[float, float]:
    """The generalised Pareto tail that continues the table."""
    end = table.ends[i, 1 if y < 0 else 0]
    reach, loss, rate, shape = end[0], end[1], end[2], end[3]  # `rate` is in −log tail probability
    hazard, speed, bend = end[4], end[5], end[6]
    if speed:  # a frailty copula: see `Archimedean.far_growth`
        step = speed * (abs(y) - reach)
        step = step if bend else min(step, 50.0)
        damping = bend + (1 - bend) * math.exp(-step)
        rise = (step + math.log(damping)) / bend if bend else math.expm1(step)
        excess, slope = hazard / speed * rise, hazard / damping
    else:
        value, slope = _surprise(min(abs(y), 1e150), table.inverse_df)
        excess = value - _surprise(reach, table.inverse_df)[0]
    growth = math.expm1(min(shape * excess, 500.0))
    gained = growth / shape if shape else excess
    size = table.sizes[i]
    derivative = rate * (1 + growth) * math.copysign(slope, y)
    return table.medians[i] + size * (loss + rate * gained), size * derivative


@kernel
def loss_at(table: Table, i: int, y: float) -> float:
    """One position's loss."""
    side = 1 if y < 0 else 0
    if not abs(y) < table.ends[i, side, 0]:
        return _beyond(table, i, y)[0]
    mantissa, exponent = math.frexp(abs(y) + OFFSET)
    place = (2 * mantissa + exponent - 3) * (1 << table.cell_bits)
    cubic, share = table.cubics[2 * int(place) + side, i], place - int(place)
    value = cubic[0] + share * (cubic[1] + share * (cubic[2] + share * cubic[3]))
    return table.medians[i] + table.sizes[i] * value


@inlined
def scratch(size: int) -> tuple[Integers, Floats]:
    """Table rows to read, and for each: four coefficients, the share of its cell, and 1/width."""
    padded = (size + LANES - 1) // LANES * LANES
    return np.zeros(padded, np.uint32), np.zeros((6, padded), np.float32)


@inlined
def fill_row(
    table: Table,
    base: Floats,
    k: int,
    scale: float,
    direction: Floats,
    position: float,
    losses: Floats,
    derivatives: Floats,
    rows: Integers,
    work: Floats,
) -> tuple[float, float]:
    """Fill draw k's losses and their derivatives in Y. Returns S and its slope in `position`."""
    single, whole = np.float32, np.int32
    # The casts and masks keep every lane 32 bits wide, which doubles the vectors' length.
    size, fraction_bits = base.shape[1], (_MANTISSA_BITS - table.cell_bits) & 31
    first_cell, end = (_BIAS + 1) << table.cell_bits, single(table.reach + OFFSET)
    fraction_unit = single(1 / (1 << fraction_bits))
    inverse_width = (2 * _BIAS + table.cell_bits) << _MANTISSA_BITS
    farthest = whole(0)
    for i in range(size):
        y = single(scale) * (base[k, i] + single(position) * direction[i])
        # A float's exponent and leading mantissa bits number its cell, with no logarithm to take.
        shifted = abs(y) + single(OFFSET)
        bits = single(shifted if shifted < end else end).view(whole)
        cell = whole(
            2 * (whole(np.uint32(bits) >> np.uint32(fraction_bits)) - whole(first_cell)) + (y < 0)
        )
        rows[i] = whole(cell * whole(size)) + whole(i)
        work[4, i] = single(whole(bits & ((1 << fraction_bits) - 1))) * fraction_unit
        rate = whole(inverse_width - (bits & (0xFF << _MANTISSA_BITS))).view(single)
        work[5, i] = -rate if y < 0 else rate
        farthest = max(farthest, bits)
    for start in range(0, size, LANES):
        gather(table.cubics, rows, work, start)
    medians, sizes = table.medians, table.sizes
    total = slope = 0.0
    for i in range(size):
        share = work[4, i]
        third = work[3, i] * share
        second = work[2, i] + third
        first = work[1, i] + second * share
        loss = medians[i] + sizes[i] * (work[0, i] + first * share)
        derivative = sizes[i] * ((first + (second + third) * share) * work[5, i])
        losses[k, i], derivatives[i] = loss, derivative
        total += loss
        slope += derivative * direction[i]
    if farthest >= single(table.shortest_reach + OFFSET).view(whole):
        total = slope = 0.0
        for i in range(size):
            exact = scale * (base[k, i] + position * direction[i])
            if abs(exact) > table.ends[i, 1 if exact < 0 else 0, 0]:
                losses[k, i], derivatives[i] = _beyond(table, i, exact)
            total += losses[k, i]
            slope += derivatives[i] * direction[i]
    return total, slope * scale


@kernel
def evaluate(
    table: Table,
    base: Floats,
    scales: Floats,
    directions: Floats,
    routes: Integers,
    positions: Floats,
    losses: Floats,
    derivatives: Floats,
    totals: Floats,
) -> None:
    """Losses at the given positions."""
    rows, work = scratch(base.shape[1])
    for k in range(len(base)):
        direction, out = directions[routes[k]], derivatives[min(k, len(derivatives) - 1)]
        totals[k], _ = fill_row(
            table, base, k, scales[k], direction, positions[k], losses, out, rows, work
        )


@kernel
def solve(
    table: Table,
    base: Floats,
    scales: Floats,
    directions: Floats,
    routes: Integers,
    threshold: float,
    farthest: float,
    roots: Floats,
    slopes: Floats,
    losses: Floats,
    derivatives: Floats,
) -> None:
    """Find where each line, along which S rises, meets S = threshold, starting from `roots`.

    A line that does not meet it within ±farthest gets that root, zero losses and infinite slope.
    """
    rows, work = scratch(base.shape[1])
    for k in range(len(base)):
        direction, out = directions[routes[k]], derivatives[min(k, len(derivatives) - 1)]
        low, high, last_move = -math.inf, math.inf, math.inf
        z = min(max(roots[k], -farthest), farthest)
        last_z = last_slope = step = slope = 0.0
        for _ in range(200):
            total, slope = fill_row(
                table, base, k, scales[k], direction, z, losses, out, rows, work
            )
            step = (threshold - total) / slope if slope > 0 else math.inf
            if abs(step) < _ROOT_TOLERANCE:
                break
            if total < threshold:
                low = z
            else:
                high = z
            if low >= farthest or high <= -farthest or high - low < 1e-6:
                break
            move = step
            if last_slope > 0:  # Halley's step, with the curvature from the last two slopes
                bend = 0.5 * step * (slope - last_slope) / (slope * (z - last_z))
                move = step / (1 + bend) if abs(bend) < 0.5 else step
            target = z + move
            if not (low < target < high and abs(move) < 0.7 * last_move):
                if high - low < math.inf:
                    target = 0.5 * (low + high)
                else:
                    stride = min(2 * last_move, 14.0)
                    target = z + stride if total < threshold else z - stride
            target = min(max(target, -farthest, z - 14.0), farthest, z + 14.0)
            last_z, last_slope, last_move, z = z, slope, abs(target - z), target
        # Where S is nearly flat, rounding closes the bracket before the step is small.
        if abs(step) < _ROOT_TOLERANCE or (high - low < 1e-6 and abs(step) < 1):
            for i in range(len(out)):
                losses[k, i] += out[i] * direction[i] * (scales[k] * step)
            roots[k], slopes[k] = z + step, slope
        else:
            for i in range(len(out)):
                losses[k, i] = 0.0
            roots[k], slopes[k] = z, math.inf
