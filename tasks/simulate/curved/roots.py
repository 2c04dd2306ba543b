"""Find every root of S = threshold along a line.

A segment of the line is halved until one of two things is known: that S is monotone on it, or
that S stays clear of the threshold. Both follow from its ends, and from a bound on the total
variation of S's slope between them. The curves' part of that bound is tabulated, so no kink or
spike can hide between two points. The margins' part is taken from a parabola through their slopes.

Where each asset's curve moves one way only, as with layers, the sums of what they gain and lose
between the ends give a second bound, which a steep curve does not weaken.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ....models.arrays import Floats, Integers
from ...compiled import inlined, kernel
from ...losses.curve_kernels import CUBIC, ORIGIN, TURNED, TURNING, CurveTable, find_cells
from ..table_kernels import Table, fill_row, scratch

_SHORTEST, _DEEPEST = 1e-5, 32
_LOSS, _SPEED, _SLOPE, _TURNED, _VALUE = range(5)  # what is kept of each asset at a point


class PathTerms(NamedTuple):
    """How a path's earlier periods bear on its last, through which a line runs.

    An asset loses before + kept × (mean + ratio × (the table's loss − mean)).
    `before` and `ratios` have a row for each line, or one for all. The first two rows of `rules`
    bound the last factor. Where the third is 1, what is kept is 1 − before, and elsewhere 1.
    """

    before: Floats
    ratios: Floats  # of the last period's volatility to the first's
    means: Floats
    rules: Floats
    settled: Floats = np.zeros(1)  # what has expired and adds to S: for each line, or one for all

    @staticmethod
    def none(size: int) -> "PathTerms":
        """The terms that leave that many assets' losses as they are, with no period before."""
        rules = np.array([[-np.inf], [np.inf], [0.0]]).repeat(size, axis=1)
        return PathTerms(np.zeros((1, size)), np.ones((1, size)), np.zeros(size), rules)


class Rays(NamedTuple):
    """Latent vectors scale × (base + place × movements[route])."""

    base: Floats
    scales: Floats
    movements: Floats
    routes: Integers
    path_terms: PathTerms


class CurveSearch(NamedTuple):
    """The search along lines between `ends`, for a total that is a sum of curves."""

    table: Table
    curves: CurveTable
    ends: Floats

    def passes(self, rays: Rays, threshold: float) -> tuple[Integers, Floats]:
        """The lines and the places at which they pass the threshold, as `find_roots` has them."""
        count = 6 * len(rays.base) + 1
        while True:
            rows, places = np.empty(count, int), np.empty(count)
            found = find_roots(self.table, self.curves, rays, threshold, self.ends, rows, places)
            if found < count:
                return rows[:found], places[:found]
            count = found + 1

    def evaluate(self, rays: Rays, rows: Integers, places: Floats) -> tuple[Floats, Floats, Floats]:
        """At each place on its line: the factors' losses, the gradient of S in the base, and S."""
        losses, gradients = np.empty((2, len(rows), rays.base.shape[1]))
        totals = np.empty(len(rows))
        evaluate(self.table, self.curves, rays, rows, places, losses, gradients, totals)
        return losses, gradients, totals


@inlined
def _factors(
    table: Table,
    rays: Rays,
    line: int,
    place: float,
    losses: Floats,
    speeds: Floats,
    room: tuple[Integers, Floats],
) -> None:
    """Fill in the factors' losses at a place on a line, and their derivatives in Y."""
    movement, scale, terms = rays.movements[rays.routes[line]], rays.scales[line], rays.path_terms
    fill_row(table, rays.base[line], scale, movement, place, losses, speeds, room[0], room[1])
    before = terms.before[min(line, len(terms.before) - 1)]
    ratios, rules = terms.ratios[min(line, len(terms.ratios) - 1)], terms.rules
    means = terms.means
    for i in range(len(movement)):
        stretched = means[i] + (losses[i] - means[i]) * ratios[i]
        kept, cut = 1 - rules[2, i] * before[i], min(max(stretched, rules[0, i]), rules[1, i])
        losses[i] = before[i] + kept * cut
        speeds[i] *= ratios[i] * kept if cut == stretched else 0.0


@kernel
def factors_along(
    table: Table, rays: Rays, lines: Integers, places: Floats, losses: Floats, speeds: Floats
) -> None:
    """The factors' losses at each place, and their derivatives in Y unless `speeds` is one row."""
    room = scratch(rays.base.shape[1])
    for point in range(len(lines)):
        own = speeds[min(point, len(speeds) - 1)]
        _factors(table, rays, lines[point], places[point], losses[point], own, room)


@inlined
def _point(
    table: Table,
    curves: CurveTable,
    rays: Rays,
    line: int,
    place: float,
    node: Floats,
    room: tuple[Integers, Floats],
) -> tuple[float, float]:
    """Fill the node, whose speeds are still in Y. Returns S and its slope along the line."""
    movement, scale = rays.movements[rays.routes[line]], rays.scales[line]
    _factors(table, rays, line, place, node[_LOSS], node[_SPEED], room)
    settled = rays.path_terms.settled
    total, slope = settled[min(line, len(settled) - 1)], 0.0
    cells, found = curves.cells, room[0][: len(movement)]
    find_cells(curves, node[_LOSS], found)
    for i, cell in enumerate(found):
        x = node[_LOSS, i] - cells[cell, ORIGIN]
        third = cells[cell, CUBIC + 3] * x
        second = cells[cell, CUBIC + 2] + third
        first = cells[cell, CUBIC + 1] + second * x
        node[_VALUE, i] = cells[cell, CUBIC] + first * x
        total += node[_VALUE, i]
        node[_SLOPE, i] = first + (second + third) * x
        node[_TURNED, i] = cells[cell, TURNED] + cells[cell, TURNING] * x
        slope += node[_SLOPE, i] * node[_SPEED, i] * movement[i]
    return total, slope * scale


@inlined
def _variation(left: Floats, right: Floats, movement: Floats, scale: float, length: float) -> float:
    """The most that S's slope can vary in all, between two nodes this far apart."""
    variation, per_length = 0.0, 1 / length
    for i in range(len(movement)):
        rate = abs(movement[i]) * scale
        first, last = abs(left[_SPEED, i]) * rate, abs(right[_SPEED, i]) * rate
        middle = 1.5 * abs(right[_LOSS, i] - left[_LOSS, i]) * per_length - (first + last) / 4
        turned = abs(right[_TURNED, i] - left[_TURNED, i])
        steepest = (abs(left[_SLOPE, i]) + abs(right[_SLOPE, i]) + turned) / 2
        variation += turned * max(first, last, middle)
        variation += steepest * (abs(middle - first) + abs(last - middle))
    return variation


@inlined
def _travel(left: Floats, right: Floats) -> tuple[float, float]:
    """The sums of the assets' rises, and of their falls."""
    rise = fall = 0.0
    for i in range(left.shape[1]):
        change = right[_VALUE, i] - left[_VALUE, i]
        rise, fall = rise + max(change, 0.0), fall - min(change, 0.0)
    return rise, fall


@inlined
def _clear(first: float, last: float, bulge: float) -> bool:
    """Whether first + (last − first) t + bulge × t (1 − t) stays below 0, for t from 0 to 1."""
    if abs(last - first) >= bulge:
        return True
    return first + (last - first + bulge) ** 2 / (4 * bulge) < 0


@kernel
def find_roots(
    table: Table,
    curves: CurveTable,
    rays: Rays,
    threshold: float,
    ends: Floats,
    lines: Integers,
    places: Floats,
) -> int:
    """List the places at which each line passes the threshold, in order, and return their number.

    The line is searched between `ends`. One that is above the threshold at an end passes it at
    ±infinity, so each has an even number. The lists are cut short if they have too little room.
    """
    size, count = rays.base.shape[1], 0
    room, nodes = scratch(size), np.empty((_DEEPEST + 1, 5, size))
    scalars: Any = np.empty((3, _DEEPEST + 1))
    at, gaps, slopes = scalars[0], scalars[1], scalars[2]
    slots = np.arange(_DEEPEST + 1)  # a stack, with the leftmost node on top
    last_room = len(places) - 1
    for line in range(len(rays.base)):
        movement, scale = rays.movements[rays.routes[line]], rays.scales[line]
        # One loop makes every evaluation: first the ends, and then middles and Newton's terms.
        top, place, solving, steps = -1, ends[-1], False, 0
        low, high, root = 0.0, 0.0, math.nan
        while True:
            new = slots[top + 1]
            total, slopes[new] = _point(table, curves, rays, line, place, nodes[new], room)
            at[new], gaps[new] = place, total - threshold
            if solving:
                left, right = slots[top], slots[top - 1]
                step, steps = -gaps[new] / slopes[new], steps + 1
                before = (gaps[new] > 0) == (gaps[left] > 0)
                low, high = (place, high) if before else (low, place)
                # A short step may still end on a plateau, so a root counts once it is overstepped.
                if not low <= root <= high:
                    root = math.nan
                if math.isnan(root) and high - low >= 1e-6:
                    close = abs(step) < curves.root_tolerance * min(at[right] - at[left], 1.0)
                    trusted = low < place + step < high and (steps < 6 or steps % 2 == 0)
                    root = place + step if close and trusted else math.nan
                    step += (0.01 * step + math.copysign(3e-7, step)) * close
                    place = min(max(place + step, low), high) if trusted else (low + high) / 2
                    continue
                root = place if math.isnan(root) else root
                lines[min(count, last_room)], places[min(count, last_room)] = line, root
                count, top, solving, root = count + 1, top - 1, False, math.nan
            elif steps < len(ends):
                top, steps = top + 1, steps + 1
                if steps < len(ends):
                    place = ends[-1 - steps]
                    continue
                if gaps[new] > 0:
                    lines[min(count, last_room)], places[min(count, last_room)] = line, -math.inf
                    count += 1
            else:
                slots[top], slots[top + 1] = new, slots[top]
                top += 1
            while top > 0:
                left, right = slots[top], slots[top - 1]
                low, high, first, last = at[left], at[right], gaps[left], gaps[right]
                length, turn = high - low, slopes[right] - slopes[left]
                variation = _variation(nodes[left], nodes[right], movement, scale, length)
                variation = max(variation, abs(turn))
                simple = variation < abs(slopes[left] + slopes[right])
                simple = (
                    simple or length < _SHORTEST or top >= _DEEPEST - 1 or not variation < math.inf
                )
                if curves.monotone and not simple:
                    rise, fall = _travel(nodes[left], nodes[right])
                    simple = min(rise, fall) <= 1e-9 * max(rise, fall)
                    simple = simple or (first > fall if first > 0 else first + rise < 0)
                if (first > 0) != (last > 0):
                    solving = simple
                    break
                # Only S's concave part can lift it above its chord, and its convex part sink it.
                side = -1.0 if first > 0 else 1.0
                if not (
                    simple
                    or _clear(side * first, side * last, (variation - side * turn) / 2 * length)
                ):
                    break
                top -= 1
            if top == 0:
                break
            first, last = gaps[slots[top]], gaps[slots[top - 1]]
            place = low + (high - low) * (first / (first - last) if solving else 0.5)
            steps = 0 if solving else len(ends)
        if gaps[slots[0]] > 0:
            lines[min(count, last_room)], places[min(count, last_room)] = line, math.inf
            count += 1
    return count


@kernel
def evaluate(
    table: Table,
    curves: CurveTable,
    rays: Rays,
    lines: Integers,
    places: Floats,
    asset_losses: Floats,
    gradients: Floats,
    totals: Floats,
) -> None:
    """At each place on its line: the assets' losses, S, and its gradient in the base."""
    size = rays.base.shape[1]
    room, node = scratch(size), np.empty((5, size))
    for point in range(len(lines)):
        totals[point], _ = _point(table, curves, rays, lines[point], places[point], node, room)
        scale = rays.scales[lines[point]]
        for i in range(size):
            asset_losses[point, i] = node[_LOSS, i]
            gradients[point, i] = node[_SLOPE, i] * node[_SPEED, i] * scale
