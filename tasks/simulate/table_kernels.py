"""Loops that read a loss table: see `tables` for its layout.

Every kernel evaluates the latent vector Y = scale × (base + position × direction), where
`routes` says which of the `directions` each draw takes. `derivatives` receives ∂loss/∂Y: it has a
row for each draw, or just one as scratch.
"""

import math
from typing import NamedTuple

import numpy as np

from ...models.arrays import Floats, Integers
from ..compiled import helper, inlined, lean_kernel
from .vectors import LANES, gather

OFFSET = 2.0  # cells are even in each octave of |y| + OFFSET
_MANTISSA_BITS, _BIAS = 23, 127  # of float32
_ROOT_TOLERANCE = 1e-3  # a last, linear step leaves an error of about its square
_OVERHANG = 1.5  # how far a cubic may be followed past its place, in the narrowest cells
_SHARE, _RATE = 4, 5  # rows of the scratch, after the four coefficients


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


@helper
def _surprise(y: float, inverse_df: float) -> tuple[float, float]:
    """−log P(Y > y) up to a constant, and its derivative, by the expansion for large y."""
    square = y * y
    core = math.log1p(inverse_df * square) / inverse_df if inverse_df else square
    tightness = (1 + 2 * inverse_df) * square
    value = 0.5 * (1 - inverse_df) * core + math.log(y) + math.log1p(1 / tightness)
    slope = (1 - inverse_df) * y / (1 + inverse_df * square) + (1 - 2 / (tightness + 1)) / y
    return value, slope


@helper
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


@helper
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


def _scratch(size: int) -> tuple[Integers, Floats]:
    """Table rows to read, and for each: four coefficients, the share of its cell, and its rate."""
    padded = (size + LANES - 1) // LANES * LANES
    return np.zeros(padded, np.uint32), np.zeros((6, padded), np.float32)


scratch = inlined(_scratch)


@helper
def _look_up(
    table: Table, base: Floats, scale: float, direction: Floats, position: float, rows: Integers,
    work: Floats,
) -> bool:  # fmt: skip
    """Put each coordinate's cubic in `work`. Returns whether any may lie past the table."""
    single, whole = np.float32, np.int32
    # The casts and masks keep every lane 32 bits wide, which doubles the vectors' length.
    size, fraction_bits = len(base), (_MANTISSA_BITS - table.cell_bits) & 31
    first_cell, end = (_BIAS + 1) << table.cell_bits, single(table.reach + OFFSET)
    fraction_unit = single(1 / (1 << fraction_bits))
    inverse_width = (2 * _BIAS + table.cell_bits) << _MANTISSA_BITS
    farthest = whole(0)
    for i in range(size):
        y = single(scale) * (base[i] + single(position) * direction[i])
        # A float's exponent and leading mantissa bits number its cell, with no logarithm to take.
        shifted = abs(y) + single(OFFSET)
        bits = single(shifted if shifted < end else end).view(whole)
        cell = whole(
            2 * (whole(np.uint32(bits) >> np.uint32(fraction_bits)) - whole(first_cell)) + (y < 0)
        )
        rows[i] = whole(cell * whole(size)) + whole(i)
        work[_SHARE, i] = single(whole(bits & ((1 << fraction_bits) - 1))) * fraction_unit
        rate = whole(inverse_width - (bits & (0xFF << _MANTISSA_BITS))).view(single)
        work[_RATE, i] = -rate if y < 0 else rate
        farthest = bits if bits > farthest else farthest
    for start in range(0, size, LANES):
        gather(table.cubics, rows, work, start)
    return bool(farthest >= single(table.shortest_reach + OFFSET).view(whole))


@helper
def _fill(
    table: Table, direction: Floats, shift: float, losses: Floats, derivatives: Floats, work: Floats
) -> tuple[float, float]:
    """The cubics at Y + shift × direction. Returns S, and its slope in that shift."""
    medians, sizes, total, slope = table.medians, table.sizes, 0.0, 0.0
    for i in range(len(losses)):
        share = work[_SHARE, i] + np.float32(shift) * direction[i] * work[_RATE, i]
        third = work[3, i] * share
        second = work[2, i] + third
        first = work[1, i] + second * share
        loss = medians[i] + sizes[i] * (work[0, i] + first * share)
        derivative = sizes[i] * ((first + (second + third) * share) * work[_RATE, i])
        losses[i], derivatives[i] = loss, derivative
        total += loss
        slope += derivative * direction[i]
    return total, slope


@helper
def _expansion(table: Table, direction: Floats, work: Floats) -> tuple[float, float, float, float]:
    """The sum of the cubics, by powers of that shift."""
    medians, sizes = table.medians, table.sizes
    total = slope = bend = twist = 0.0
    for i in range(len(direction)):
        share, speed = work[_SHARE, i], direction[i] * work[_RATE, i]
        third = work[3, i] * share
        second = work[2, i] + third
        first = work[1, i] + second * share
        total += medians[i] + sizes[i] * (work[0, i] + first * share)
        slope += sizes[i] * ((first + (second + third) * share) * speed)
        bend += sizes[i] * ((second + third + third) * speed * speed)
        twist += sizes[i] * (work[3, i] * speed * speed * speed)
    return total, slope, bend, twist


@helper
def _mend(
    table: Table, base: Floats, scale: float, direction: Floats, position: float, losses: Floats,
    derivatives: Floats,
) -> tuple[float, float]:  # fmt: skip
    """Correct what `_fill` gave past the table, and its sums."""
    total = slope = 0.0
    for i in range(len(base)):
        exact = scale * (base[i] + position * direction[i])
        if abs(exact) > table.ends[i, 1 if exact < 0 else 0, 0]:
            losses[i], derivatives[i] = _beyond(table, i, exact)
        total += losses[i]
        slope += derivatives[i] * direction[i]
    return total, slope


@inlined
def fill_row(
    table: Table, base: Floats, scale: float, direction: Floats, position: float, losses: Floats,
    derivatives: Floats, rows: Integers, work: Floats,
) -> float:  # fmt: skip
    """Fill one draw's losses and their derivatives in Y. Returns S."""
    far = _look_up(table, base, scale, direction, position, rows, work)
    total = _fill(table, direction, 0.0, losses, derivatives, work)[0]
    return _mend(table, base, scale, direction, position, losses, derivatives)[0] if far else total


def losses_at(
    table: Table, base: Floats, scales: Floats, derivatives: Floats | None = None,
    out: Floats | None = None,
) -> tuple[Floats, Floats]:  # fmt: skip
    """The losses and their totals at Y = scale × base. Fills in any `derivatives` and `out`."""
    count, size = base.shape
    losses, totals = np.empty(base.shape) if out is None else out, np.empty(count)
    evaluate(
        table, np.ascontiguousarray(base, np.float32), scales, np.zeros((1, size), np.float32),
        np.zeros(count, int), np.zeros(count), losses,
        np.empty((1, size)) if derivatives is None else derivatives, totals,
    )  # fmt: skip
    return losses, totals


def evaluate(
    table: Table, base: Floats, scales: Floats, directions: Floats, routes: Integers,
    positions: Floats, losses: Floats, derivatives: Floats, totals: Floats,
) -> None:  # fmt: skip
    """Losses at the given positions."""
    results = losses, derivatives, totals, *_scratch(base.shape[1])
    evaluate_rows(table, base, scales, directions, routes, positions, *results)


@lean_kernel
def evaluate_rows(
    table: Table, base: Floats, scales: Floats, directions: Floats, routes: Integers,
    positions: Floats, losses: Floats, derivatives: Floats, totals: Floats, rows: Integers,
    work: Floats,
) -> None:  # fmt: skip
    """`evaluate`, with its scratch."""
    for k in range(len(base)):
        direction, out = directions[routes[k]], derivatives[k if len(derivatives) > 1 else 0]
        totals[k] = fill_row(
            table, base[k], scales[k], direction, positions[k], losses[k], out, rows, work
        )


def solve(
    table: Table, base: Floats, scales: Floats, directions: Floats, routes: Integers,
    threshold: Floats | float, farthest: float, roots: Floats, slopes: Floats, losses: Floats,
    derivatives: Floats, *, alike: bool = False,
) -> None:  # fmt: skip
    """Find where each line, along which S rises, meets S = threshold, starting from `roots`.

    A line that does not meet it within ±farthest gets that root, zero losses and infinite slope.
    If neighbours are `alike`, each start is corrected by as much as the one before needed.
    """
    fastest = np.maximum(np.abs(directions).max(axis=1), 1e-30, dtype=float)
    # Entries that are lost in rounding would have subnormal cubes, which are slow.
    directions = np.where(np.abs(directions) > 1e-8 * fastest[:, None], directions, 0)
    overhangs = _OVERHANG * OFFSET / (1 << table.cell_bits) / fastest
    thresholds = np.full(len(base), threshold, float)
    search, results = (thresholds, farthest, alike, overhangs), (roots, slopes, losses, derivatives)
    solve_rows(table, base, scales, directions, routes, *search, *results, *_scratch(base.shape[1]))


@lean_kernel
def solve_rows(
    table: Table, base: Floats, scales: Floats, directions: Floats, routes: Integers,
    thresholds: Floats, farthest: float, alike: bool, overhangs: Floats, roots: Floats,
    slopes: Floats, losses: Floats, derivatives: Floats, rows: Integers, work: Floats,
) -> None:  # fmt: skip
    """Near a place, S is the sum of the cubics there. So a good start needs one look-up."""
    miss = 0.0
    for k in range(len(base)):
        direction, out = directions[routes[k]], derivatives[k if len(derivatives) > 1 else 0]
        low, high, last_move, scale = -math.inf, math.inf, math.inf, scales[k]
        threshold = thresholds[k]
        z, found, step, slope = _within(roots[k] + miss, -farthest, farthest), False, 0.0, 0.0
        for _ in range(200):
            far = _look_up(table, base[k], scale, direction, z, rows, work)
            total, slope, bend, twist = _expansion(table, direction, work)
            shift = _cubic_root(threshold - total, slope, bend, twist)
            near = not far and abs(shift) < overhangs[routes[k]]
            step = (threshold - total) / (slope * scale) if slope > 0 else math.inf
            if near or far or abs(step) < _ROOT_TOLERANCE or high - low < 1e-6:
                z += shift / scale if near else 0.0
                total, slope = _fill(table, direction, shift if near else 0.0, losses[k], out, work)
                if far:
                    total, slope = _mend(table, base[k], scale, direction, z, losses[k], out)
                step = (threshold - total) / (slope * scale) if slope > 0 else math.inf
                # Where S is nearly flat, rounding closes the bracket before the step is small.
                found = abs(step) < (1 if high - low < 1e-6 else _ROOT_TOLERANCE)
                if found or high - low < 1e-6:
                    step = 0.0 if near and abs(step) * scale < 1e-6 else step
                    break
            if total < threshold:
                low = z
            else:
                high = z
            if low >= farthest or high <= -farthest:
                break
            move = shift / scale if abs(shift) < math.inf and not (far or near) else step
            target = z + move
            if not (low < target < high and abs(move) < 0.7 * last_move):
                if high - low < math.inf:
                    target = 0.5 * (low + high)
                else:
                    stride = 2 * last_move if last_move < 7 else 14.0
                    target = z + stride if total < threshold else z - stride
            target = _within(_within(target, z - 14.0, z + 14.0), -farthest, farthest)
            last_move, z = abs(target - z), target
        if not found:
            for i in range(len(out)):
                losses[k, i] = 0.0
            step, slope = 0.0, math.inf
        for i in range(len(out) if step else 0):
            losses[k, i] += out[i] * direction[i] * (scale * step)
        miss = z + step - roots[k] if alike and found else 0.0
        roots[k], slopes[k] = z + step, slope * scale


@helper
def _cubic_root(gap: float, slope: float, bend: float, twist: float) -> float:
    """The x near gap/slope at which slope x + bend x² + twist x³ is the gap, or else infinity."""
    x = gap / slope
    if not (slope > 0 and abs(x * bend) + abs(x * x * twist) < 0.25 * slope):
        return math.inf
    x /= 1 + x * bend / slope
    for _ in range(2):
        x += (gap - x * (slope + x * (bend + x * twist))) / (slope + x * (2 * bend + 3 * x * twist))
    return x


@helper
def _within(value: float, lowest: float, highest: float) -> float:
    return lowest if value < lowest else highest if value > highest else value
