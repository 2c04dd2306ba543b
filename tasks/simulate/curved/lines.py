"""Follow lines of several directions to all of their roots, and into every segment beyond.

Each component of the mixture has a direction of its own, and any of them can find any point. With
z the normal score of a place on a line, and ρ what a component does to the rest of the line's
density, a root has the weight

    1 / Σ share × ρ × |∂S/∂z| / φ(z)

over the components: the balance heuristic of Veach and Guibas (1995). A line that only grazes the
plane would by itself have a weight of infinite variance. In the sum, the directions that cross the
plane there bound it. A line's points are averaged by their weights, so two sides cost no variance.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ...losses.loss_map import LossMap, SeparableMap
from ...records import Record, stored
from ...tally.levels import tie
from ..elliptical.tilt import Tilt
from ..lines.base import normal_places
from ..revalued import RevaluedSampler
from . import roots
from .roots import PathTerms, Rays
from .scan import JointSearch

_MISSED = 1e-6  # of the tail's probability, at the most, lies beyond the range that is searched
_LEAST_MASS = 0.02  # that is guessed for a line along which S is flat


class CurvedMixture(Record):
    """What a pilot run tunes for curved lines, under any copula."""

    shares: Floats = stored("ray", name="ray_share")
    search_range: float  # the normal score up to which a line is searched, both ways
    tail_width: float  # of the normal law that places a draw beyond the plane


def search_range(tail: float) -> float:
    """The normal score up to which a line is searched, both ways."""
    return float(-special.ndtri(_MISSED * tail))


@dataclass(frozen=True)
class Lines:
    """A block of lines. Each one's route is its component."""

    rays: Rays
    readings: Floats  # its place on each component's line, where its own is 0
    ratios: Floats | None  # ρ by component, unless all are 1
    weights: Floats  # the likelihood ratio of what all the components draw alike
    uniforms: Floats  # two rows: to place a draw along the line, and to pick one of its points
    tilt: Tilt
    source: Any = None  # for the pilot's use
    #: The columns' losses that expired before the last period, if any did.
    settled: Floats = field(default_factory=lambda: np.zeros((0, 0)))


@dataclass(frozen=True)
class Hits:
    """Weighted points, in the order of their lines."""

    lines: Integers
    weights: Floats
    asset_losses: Floats
    gradients: Floats  # of S, in the base
    slopes: Floats  # ∂S/∂z along each component
    ratios: Floats  # each component's density over the mixture's


@dataclass(frozen=True)
class Found:
    """Some hits, as one point for each line of the block."""

    hits: Hits
    picks: Floats
    map: LossMap
    averaged: bool
    settled: Floats
    #: For a crossing: its threshold, and the lines and scores at which S passes that.
    threshold: float = math.nan
    passes: tuple[Integers, Floats] = (np.zeros(0, int), np.zeros(0))
    positions: Any = None  # the search needs no guess

    @cached_property
    def weights(self) -> Floats:
        """The sum of the weights of each line's points."""
        return np.bincount(self.hits.lines, self.hits.weights, len(self.picks)).astype(float)

    @cached_property
    def losses(self) -> Floats:
        """The mean of each line's points, or if they may not be averaged, `drawn`."""
        return self._summed(self._shares) if self.averaged else self.drawn

    @cached_property
    def drawn(self) -> Floats:
        """One of each line's points, picked by their weights."""
        hits, shares = self.hits, self._shares
        if self.averaged and np.isin(shares, (0, 1)).all():
            return self.losses
        ends = np.cumsum(shares)
        ends -= (ends - shares)[np.searchsorted(hits.lines, hits.lines)]
        picks = self.picks[hits.lines]
        picked = (ends - shares <= picks) & (picks < ends)
        return self._summed(1.0 * picked)

    def _summed(self, shares: Floats) -> Floats:
        hits = self.hits
        sums = self.map.weighted_sums(hits.asset_losses, hits.lines, shares, len(self.picks))
        return sums + self.settled if self.settled.size else sums

    @cached_property
    def _shares(self) -> Floats:
        return self.hits.weights / np.maximum(self.weights, 1e-300)[self.hits.lines]


class CurvedLines(ABC):
    """Lines along which S may rise and fall. A subclass draws them for a family of copulas.

    Means need only `averaged` points. Ranks, quantiles and constraints need real ones.
    """

    def __init__(self, sampler: RevaluedSampler, mixture: CurvedMixture) -> None:
        self.sampler, self.shares, self.averaged = sampler, mixture.shares, True
        self.tie = tie(sampler.map.spreads)
        self.atoms: list[float] = []  # the totals that are known to have a probability
        self._width = mixture.tail_width
        self.map = own = sampler.lasting_map
        table = sampler.daily.losses.table
        reach = mixture.search_range
        self._search = (
            roots.CurveSearch(table, own.curves.table, self._places(reach * np.linspace(-1, 1, 3)))
            if isinstance(own, SeparableMap)
            else JointSearch(table, own, self._places(reach * np.linspace(-1, 1, 5)))
        )
        self.path_terms = PathTerms.none(sampler.daily.size)

    @abstractmethod
    def draw(self, rng: np.random.Generator, counts: Sequence[int]) -> Iterator[Lines]:
        """Blocks of lines of these sizes, which may depend on one another."""

    @abstractmethod
    def _read(
        self, lines: Lines, rows: Integers, places: Floats, gradients: Floats
    ) -> tuple[Floats, Floats]:
        """The normal score z and ∂S/∂z at these points, along each component."""

    def _scores(self, places: Floats) -> Floats:
        return places

    def _places(self, scores: Floats) -> Floats:
        return scores

    def guess(self, lines: Lines, level: int) -> Any:
        """Return None, since the search for all roots needs no guess."""
        return None

    def cross(
        self, lines: Lines, threshold: float, guess: Any = None, *, gradients: bool = False
    ) -> Found:
        """Solve S = threshold on each line. The mean of the weights estimates the density of S.

        At an atom the points are drawn from a band as wide as two ties, which holds it.
        """
        for atom in (atom for atom in self.atoms[::-1] if abs(atom - threshold) <= self.tie):
            below, above = (self._passes(lines, atom + x) for x in (-self.tie, self.tie))
            hits = self._within(lines, atom - self.tie, [below, above], 1.0)
            np.divide(hits.weights, 2 * self.tie, hits.weights)
            return self._found(lines, hits, atom + self.tie, above)
        passes = self._passes(lines, threshold)
        finite = np.isfinite(passes[1])
        rows, places = passes[0][finite], self._places(passes[1][finite])
        losses, pulls, totals = self._search.evaluate(lines.rays, rows, places)
        scores, slopes = self._read(lines, rows, places, pulls)
        densities = np.abs(slopes) * np.exp(np.minimum(scores**2 / 2, 300)) * math.sqrt(2 * math.pi)
        # Where S jumps across the threshold, it is never on the plane.
        own = np.abs(slopes[np.arange(len(rows)), lines.rays.routes[rows]])
        met = np.abs(totals - threshold) < 0.01 * own
        weights, ratios = self._balance(lines, rows, places, densities + 1e-290)
        hits = Hits(rows, weights * met, losses, pulls, slopes, ratios)
        return self._found(lines, hits, threshold, passes)

    def beyond(self, lines: Lines, lower: Found, upper: Found | None = None) -> Found:
        """A draw from each segment past `lower`, whose weights estimate the probability there."""
        passes = [crossing.passes for crossing in (lower, upper) if crossing]
        return self._found(lines, self._within(lines, lower.threshold, passes, self._width))

    def exceedance(self, lines: Lines, crossing: Found, tail: Found | None = None) -> Floats:
        """Terms whose mean estimates P(S > threshold). `tail` may save drawing beyond it again."""
        if tail is None:
            tail = self._found(
                lines, self._within(lines, crossing.threshold, [crossing.passes], 1.0)
            )
        return tail.weights

    def _found(self, lines: Lines, hits: Hits, *crossing: Any) -> Found:
        return Found(hits, lines.uniforms[1], self.map, self.averaged, lines.settled, *crossing)

    def _passes(self, lines: Lines, threshold: float) -> tuple[Integers, Floats]:
        rows, places = self._search.passes(lines.rays, float(threshold))
        return rows, self._scores(places)

    def _within(
        self,
        lines: Lines,
        threshold: float,
        passes: Sequence[tuple[Integers, Floats]],
        width: float,
    ) -> Hits:
        """Draws from the segments between alternate passes.

        A component's part in a point is its share over the probability that its own line would have
        beyond the threshold. That is only guessed, from the slope there, and any guess is unbiased.
        """
        rows, scores = (np.concatenate(parts) for parts in zip(*passes, strict=True))
        order = np.lexsort((scores, rows))
        rows, starts, ends = rows[order][::2], scores[order][::2], scores[order][1::2]
        rows, starts, ends = (x[starts < ends] for x in (rows, starts, ends))
        sides = np.where(ends < -starts, -1.0, 1.0)
        near, far = np.sort([sides * starts, sides * ends], axis=0)
        scores, masses = normal_places(near, far, lines.uniforms[0, rows], width)
        places = self._places(sides * scores)
        losses, pulls, totals = self._search.evaluate(lines.rays, rows, places)
        scores, slopes = self._read(lines, rows, places, pulls)
        steepness = np.abs(slopes) + 1e-290
        # On a plateau the slope says that the threshold is much farther back than it is.
        excess = np.clip(
            (totals - threshold)[:, None], 1e-290, steepness.max(axis=1, keepdims=True, initial=0)
        )
        with np.errstate(over="ignore"):
            guessed = _rough_normal(excess / steepness - np.sign(slopes) * scores)
        flat = steepness < self.tie
        guessed[flat] = np.minimum(
            guessed[flat], _LEAST_MASS + _rough_normal(1 - np.abs(scores[flat]))
        )
        guessed += 1e-100
        weights, ratios = self._balance(lines, rows, places, 1 / guessed)
        weights *= masses / guessed[np.arange(len(rows)), lines.rays.routes[rows]]
        return Hits(rows, weights, losses, pulls, slopes, ratios)

    def _balance(
        self, lines: Lines, rows: Integers, places: Floats, densities: Floats
    ) -> tuple[Floats, Floats]:
        """The points' weights, and each component's density over the mixture's."""
        if lines.ratios is not None:
            densities = densities * lines.ratios[rows]
        inverses = 1 / np.maximum(densities @ self.shares, 1e-290)
        weights = inverses * lines.weights[rows] * lines.tilt.rows(rows).at(places)
        return weights, densities * inverses[:, None]


def _rough_normal(scores: Floats) -> Floats:
    """Φ to within a few percent, in either tail, at a fraction of its cost."""
    sizes = np.minimum(np.abs(scores), 20)
    tails = np.exp(-0.5 * sizes * sizes) / (1.57 * sizes + np.sqrt(0.88 * sizes * sizes + 4))
    return np.where(scores < 0, tails, 1 - tails)
