"""Find the roots of S = threshold along lines, where positions depend on several factors.

All lines are scanned together. A segment is halved until S is monotone on it, or stays clear of the
threshold. Both are judged by how much the slope turns at the segment's two ends: that of S, and
that of a convex sum over all options and curves, in which no kink or spike can cancel another.
"""

import threading

import numpy as np

from ....models.arrays import Floats, Integers
from ...losses.loss_map import JointMap
from ..table_kernels import Table
from .roots import Rays, factors_along

_SHORTEST, _MOST_NODES = 1e-3, 100  # of a segment, and of a line on average
_CLOSE = 2e-3  # a step of this share of a segment, or of 1, leaves an error of about its square
_TRUSTED_STEPS, _MOST_STEPS = 5, 40


class JointSearch:
    """The search along lines, which starts from `nodes`. It has the methods of a `CurveSearch`."""

    def __init__(self, table: Table, loss_map: JointMap, nodes: Floats) -> None:
        self._table, self._map, self._nodes = table, loss_map, nodes
        self._kept = threading.local()  # a thread's last lines, and the totals at their nodes

    def passes(self, rays: Rays, threshold: float) -> tuple[Integers, Floats]:
        """The lines and the places at which they pass the threshold, in order.

        One that is above the threshold at an end passes it at ±infinity.
        """
        rows, places, totals = self._scan(rays, threshold)
        gaps, last = totals[0] - threshold, np.append(rows[1:] != rows[:-1], True)
        above, first = gaps > 0, np.roll(last, 1)
        crossed = np.flatnonzero(~last[:-1] & (above[:-1] != above[1:]))
        nodes = np.array([crossed, crossed + 1, np.where(first[crossed], crossed + 2, crossed - 1)])
        roots = self._solve(rays, threshold, rows[crossed], places[nodes], gaps[nodes])
        starts, ends = rows[first & above], rows[last & above]
        lines = np.concatenate([starts, rows[crossed], ends])
        found = np.concatenate([np.full(len(starts), -np.inf), roots, np.full(len(ends), np.inf)])
        order = np.argsort(lines, kind="stable")
        return lines[order], found[order]

    def evaluate(self, rays: Rays, rows: Integers, places: Floats) -> tuple[Floats, Floats, Floats]:
        """At each place on its line: the factors' losses, the gradient of S in the base, and S."""
        shape, pricer = (len(rows), rays.base.shape[1]), self._map.summed
        losses, gradients, totals = np.empty(shape), np.zeros(shape), np.empty(len(rows))
        for own in self._blocks(len(rows)):
            speeds = np.empty(losses[own].shape)
            factors_along(self._table, rays, rows[own], places[own], losses[own], speeds)
            totals[own] = pricer.add_gradients(losses[own], rays.scales[rows[own]], gradients[own])
            gradients[own] *= speeds
        return losses, gradients, totals + rays.path_terms.settled.take(rows, mode="clip")

    def _blocks(self, count: int) -> list[slice]:
        return [slice(start, start + self._map.block) for start in range(0, count, self._map.block)]

    def _totals(self, rays: Rays, rows: Integers, places: Floats) -> Floats:
        totals, speeds = np.empty((2, len(rows))), np.empty((1, rays.base.shape[1]))
        for own in self._blocks(len(rows)):
            losses = np.empty((len(rows[own]), speeds.size))
            factors_along(self._table, rays, rows[own], places[own], losses, speeds)
            totals[:, own] = self._map.summed.totals(losses)
        totals[0] += rays.path_terms.settled.take(rows, mode="clip")
        return totals

    def _scan(self, rays: Rays, threshold: float) -> tuple[Integers, Floats, Floats]:
        """Nodes between which the lines pass the threshold at most once, with `Pricer.totals`."""
        count = len(rays.base)
        rows, places = np.arange(count).repeat(len(self._nodes)), np.tile(self._nodes, count)
        if getattr(self._kept, "rays", None) is not rays:
            self._kept.rays, self._kept.totals = rays, self._totals(rays, rows, places)
        totals = self._kept.totals
        while len(rows) < _MOST_NODES * count:
            if not len(unclear := _unclear(rows, places, totals, threshold)):
                break
            middles = (places[unclear] + places[unclear + 1]) / 2
            found = self._totals(rays, rows[unclear], middles)
            totals = np.insert(totals, unclear + 1, found, axis=1)
            places = np.insert(places, unclear + 1, middles)
            rows = np.insert(rows, unclear + 1, rows[unclear])
        return rows, places, totals

    def _solve(
        self, rays: Rays, threshold: float, rows: Integers, places: Floats, gaps: Floats
    ) -> Floats:
        """The root between the first two places of each column, by parabolas through all three."""
        roots, open_ = np.full(len(rows), np.inf), np.arange(len(rows))
        closeness = _CLOSE * np.minimum(places[1] - places[0], 1)
        for step in range(_MOST_STEPS):
            guesses = _parabola_roots(places, gaps)
            if step >= _TRUSTED_STEPS and step % 2:
                guesses = places[:2].mean(axis=0)
            going = np.abs(guesses - roots[open_]) > closeness[open_]
            roots[open_] = guesses
            open_, guesses = open_[going], guesses[going]
            places, gaps = places[:, going], gaps[:, going]
            if not len(open_):
                break
            found = self._totals(rays, rows[open_], guesses)[0] - threshold
            ends = 1 * ((found > 0) != (gaps[0] > 0)), np.arange(len(open_))
            for known, new in ((places, guesses), (gaps, found)):
                known[2] = known[ends]
                known[ends] = new
        return roots


def _unclear(rows: Integers, places: Floats, totals: Floats, threshold: float) -> Integers:
    """The first node of each segment that must be halved."""
    within, lengths = rows[1:] == rows[:-1], np.diff(places)
    slopes = np.diff(totals) / lengths
    turns = np.pad(np.abs(np.diff(slopes)).sum(axis=0) * (within[1:] & within[:-1]), 1)
    inner = np.append(False, within[:-1]) & np.append(within[1:], False)
    variation = (turns[1:] + turns[:-1]) * (2 - inner)  # an end's own turn is unknown
    first, last, bulge = totals[0, :-1] - threshold, totals[0, 1:] - threshold, variation * lengths
    bent = within & (np.abs(last - first) < bulge) & (lengths > _SHORTEST)
    # The gap, less t(1 − t) times the bulge, must stay above 0 for t from 0 to 1.
    near, far = np.abs(first), np.abs(last)
    clear = ((first > 0) == (last > 0)) & (4 * bulge * near > (near - far + bulge) ** 2)
    return np.flatnonzero(bent & ~clear)


def _parabola_roots(places: Floats, gaps: Floats) -> Floats:
    (low, high, other), (first, second, third) = places, gaps
    with np.errstate(all="ignore"):
        slope = (second - first) / (high - low)
        bend = np.nan_to_num(((third - first) / (other - low) - slope) / (other - high), posinf=0)
        start = slope - bend * (high - low)
        roots = low - 2 * first / (start + np.sign(slope) * np.sqrt(start**2 - 4 * bend * first))
    return np.where((roots >= low) & (roots <= high), roots, (low + high) / 2)
