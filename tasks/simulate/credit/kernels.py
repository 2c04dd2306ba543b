"""Defaults given the factors, tilted towards a target loss (Glasserman and Li 2005).

The obligors are in groups of like size, and a group shares one tilt. Any tilt leaves the weights
exact, so it is solved as if each group's obligors were alike.

Random numbers are a hash of the draw and the loan's place in its book. So two books that list the
same loans have the same luck, as a what-if needs.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ....models.margins.damage_curves import PER_SCORE, REACH
from ...compiled import inlined, kernel

_FARTHEST, _STEPS = 9, 512  # of the table of Φ: its scores, and its steps in each unit
NORMAL = np.r_[
    0, special.ndtr(np.linspace(-_FARTHEST, _FARTHEST, 2 * _FARTHEST * _STEPS + 1))[1:], 1
]
_SCORE_BITS = 12
_EDGES = special.ndtri(np.linspace(0, 1, 2**_SCORE_BITS + 1))
SCORES = np.diff(np.exp(-(_EDGES**2) / 2)) * -(2**_SCORE_BITS) / math.sqrt(2 * math.pi)
_LARGEST_EXPONENT = 25.0


class Obligors(NamedTuple):
    """A book by obligor, in the order of its groups, and by loan, in the order of its obligors."""

    groups: Integers  # where each starts, and the last ends
    thresholds: Floats  # this and the next are over the obligor's own standard deviation
    slopes: Floats
    indices: Integers
    starts: Integers  # of each one's loans
    counts: Floats  # the obligors that each stands for, in a book that has been thinned
    places: Integers  # of each loan in its book
    columns: Integers
    amounts: Floats  # exposure × the mean loss given default
    curves: Floats  # by row and node, or empty if no loss given default is random
    rows: Integers
    links: Floats  # by loan: the parts of that loss's score that are the index's and its own
    normal: Floats = NORMAL
    scores: Floats = SCORES


class Tally(NamedTuple):
    """What is wanted of some draws. An array that is empty is not."""

    totals: Floats
    weights: Floats  # which come in as those of the factors
    losses: Floats  # by draw and column
    edges: Floats
    cell_masses: Floats
    cell_losses: Floats  # by cell and column


@inlined
def _bits(seed: np.uint64, place: int) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    x = seed + np.uint64(place) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inlined
def _amounts(book: Obligors, values: Floats, seed: np.uint64, loans: Floats, sums: Floats) -> None:
    """Draw what each loan and each obligor would lose in a default."""
    for i in range(len(sums)):
        total = 0.0
        for k in range(book.starts[i], book.starts[i + 1]):
            loss = book.amounts[k]
            if len(book.curves):
                own = book.scores[
                    _bits(seed, 2 * book.places[k] + 1) >> np.uint64(64 - _SCORE_BITS)
                ]
                score = book.links[k, 1] * own - book.links[k, 0] * values[book.indices[i]]
                place = (min(max(score, -REACH), REACH - 1e-6) + REACH) * PER_SCORE
                row, node = book.rows[k], int(place)
                low = book.curves[row, node]
                loss *= low + (book.curves[row, node + 1] - low) * (place - node)
            loans[k], total = loss, total + loss
        sums[i] = total


@inlined
def _chances(
    book: Obligors, values: Floats, root: float, sums: Floats, out: Floats, groups: Floats
) -> None:
    """Each obligor's chance of default, and each group's number, mean amount and mean chance."""
    normal, top = book.normal, len(book.normal) - 2.0
    for g in range(len(book.groups) - 1):
        count = amount = mean = 0.0
        for i in range(np.uint64(book.groups[g]), np.uint64(book.groups[g + 1])):
            score = book.thresholds[i] * root - book.slopes[i] * values[np.uint64(book.indices[i])]
            place = min(max((score + _FARTHEST) * _STEPS, 0.0), top)
            node = np.uint64(place)
            out[i] = chance = normal[node] + (normal[node + np.uint64(1)] - normal[node]) * (
                place - node
            )
            own = book.counts[i] * sums[i]
            count, amount, mean = count + book.counts[i], amount + own, mean + own * chance
        groups[0, g], groups[1, g], groups[2, g] = count, amount / count, mean / (amount + 1e-300)


@inlined
def _tilt(groups: Floats, target: float) -> float:
    """The tilt for each unit of loss under which the mean is the target, or 0 if it is above."""
    mean = variance = 0.0
    for g in range(groups.shape[1]):
        part = groups[0, g] * groups[1, g] * groups[2, g]
        mean, variance = mean + part, variance + part * groups[1, g] * (1 - groups[2, g])
    if mean >= target or not variance > 0:
        return 0.0
    high = math.log(30 * (target - mean) / variance)
    low = min(high - 12, -math.log(groups[1].max()))
    while high - low > 0.02:
        tilt, mean = math.exp((low + high) / 2), 0.0
        for g in range(groups.shape[1]):
            raised = groups[2, g] * math.exp(min(tilt * groups[1, g], _LARGEST_EXPONENT))
            mean += groups[0, g] * groups[1, g] * raised / (1 - groups[2, g] + raised)
        low, high = ((low + high) / 2, high) if mean < target else (low, (low + high) / 2)
    return math.exp(low)


@kernel
def log_bounds(book: Obligors, values: Floats, roots: Floats, target: float) -> Floats:
    """For each draw of the indices and of √V: about Chernoff's bound on reaching the target."""
    size, found = len(book.slopes), np.empty(len(roots))
    loans, sums, chances = np.empty(len(book.amounts)), np.empty(size), np.empty(size)
    groups = np.empty((3, len(book.groups) - 1))
    for draw in range(len(roots)):
        if not draw or len(book.curves):
            _amounts(book, values[draw], _bits(np.uint64(0), draw), loans, sums)
        _chances(book, values[draw], roots[draw], sums, chances, groups)
        tilt = _tilt(groups, target)
        bound = -tilt * target
        for g in range(groups.shape[1]):
            exponent, chance = tilt * groups[1, g], groups[2, g]
            bound += (
                groups[0, g]
                * (exponent + math.log(chance + (1 - chance) * math.exp(-exponent) + 1e-300))
                * (chance > 0)
            )
        found[draw] = min(bound, 0.0)
    return found


@kernel
def draw_defaults(
    book: Obligors, values: Floats, roots: Floats, seeds: np.ndarray, target: float, out: Tally
) -> None:
    """Draw the defaults for each row of the indices' values, and add them to the tally.

    A cell gets each loan's *expected* loss given all the other obligors' fates, in the cell of the
    total that its default would make. So no loan waits for its own rare default.
    """
    size, edges = len(book.slopes), out.edges
    loans, sums, chances = np.empty(len(book.amounts)), np.empty(size), np.empty(size)
    groups, failed = np.empty((3, len(book.groups) - 1)), np.empty(size, np.bool_)
    masses, raised = np.empty(len(edges)), np.empty(groups.shape[1])
    for draw in range(len(roots)):
        seed, total, log_weight = seeds[draw], 0.0, 0.0
        if not draw or len(book.curves):
            _amounts(book, values[draw], seed, loans, sums)
        _chances(book, values[draw], roots[draw], sums, chances, groups)
        tilt = _tilt(groups, target)
        for g in range(groups.shape[1]):
            exponent, product, defaults = min(tilt * groups[1, g], _LARGEST_EXPONENT), 1.0, 0
            raised[g] = factor = math.exp(exponent)
            for i in range(np.uint64(book.groups[g]), np.uint64(book.groups[g + 1])):
                if tilt:
                    scale = 1 + chances[i] * (factor - 1)
                    chances[i], product = chances[i] * factor / scale, product * scale
                    if product > 1e200:
                        log_weight, product = log_weight + math.log(product), 1.0
                bits = _bits(seed, 2 * book.places[np.uint64(book.starts[i])]) >> np.uint64(11)
                failed[i] = fails = np.int64(bits) < chances[i] * 2.0**53
                total, defaults = total + fails * sums[i], defaults + fails
            log_weight += math.log(product) - exponent * defaults
        weight = out.weights[draw] * math.exp(log_weight)
        out.totals[draw], out.weights[draw] = total, weight
        for i in range(size if len(out.losses) else 0):
            for k in range(book.starts[i], book.starts[i + 1] if failed[i] else 0):
                out.losses[draw, book.columns[k]] += loans[k]
        if not len(edges):
            continue
        masses[:], home = 0, np.searchsorted(edges, total) - 1
        for g in range(groups.shape[1]):
            spared, at_home = weight / raised[g], 0.0
            for i in range(np.uint64(book.groups[g]), np.uint64(book.groups[g + 1])):
                reached, cell = total + (0.0 if failed[i] else sums[i]), home
                while cell + 1 < len(edges) and reached > edges[np.uint64(cell + 1)]:
                    cell += 1
                if cell < 0:
                    continue
                share = chances[i] * (weight if failed[i] else spared)
                for k in range(np.uint64(book.starts[i]), np.uint64(book.starts[i + np.uint64(1)])):
                    out.cell_losses[np.uint64(cell), np.uint64(book.columns[k])] += share * loans[k]
                # The loans' shares of a total sum to 1, which gives the cell's probability too.
                if cell == home:
                    at_home += share * sums[i] / (reached + 1e-300)
                else:
                    masses[cell] += share * sums[i] / reached
            masses[max(home, 0)] += at_home
        for cell in range(len(edges)):
            out.cell_masses[cell, 0] += masses[cell]
            out.cell_masses[cell, 1] += masses[cell] ** 2
