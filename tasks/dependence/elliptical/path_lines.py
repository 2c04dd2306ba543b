"""Follow a line through the last period of paths from `early_periods`.

Given the earlier periods, each position's last loss is its one-period loss times a known positive
factor. So the one-period line is still monotone, and its closed forms still hold. Where the last
period is a path's special one, N is moved only across the line. Under a skewed copula it is always
drawn unskewed, and weighted by 2Φ(αᵀN).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ....models.arrays import Floats, Integers
from ...draws.paths import Paths, PathSampler
from ...draws.sampler import Latents
from ...tally.blocks import Arrays
from ..lines.base import Points, normal_places
from .early_periods import EarlyPeriods
from .lines import Parameter
from .sampler import EllipticalSampler
from .tilt import Tilt

DIMENSIONS = {"drift": ("component",)}

_FARTHEST = 9.0  # a root beyond this many standard deviations carries no probability
_SETTLED = 2e-5


@dataclass(frozen=True)
class Lines:
    """A block of paths that lack only their last period's place on the line."""

    paths: Paths
    last: Latents  # where the line starts
    ratios: Floats  # each component's density over the model's
    shares: Floats  # the model's density over the mixture's
    uniforms: Floats
    tilt: Tilt


class PathLines:
    """Lines from the mixture in a plan, whose first direction is the main one."""

    def __init__(self, sampler: PathSampler, plan: Arrays) -> None:
        daily, directions = cast(EllipticalSampler, sampler.daily), plan["direction"]
        self.sampler, self._daily, self._settings = sampler, daily, plan["mixture"]
        self._tail_width, self._line = float(plan["tail_width"]), plan["line"].astype(np.float32)
        self._movement = (daily.correlation @ plan["line"]).astype(np.float32)
        self._early = EarlyPeriods(
            sampler, directions, self._settings, plan["drift"], own_drifts=False
        )
        self._last = self._early.frame(
            directions - np.outer(directions @ self._movement, plan["line"])
        )

    def draw(self, rng: np.random.Generator, counts: Sequence[int]) -> Iterator[Lines]:
        """Blocks of lines, each stratified in the component."""
        return (self._block(rng, count) for count in counts)

    def guess(self, lines: Lines, level: int) -> Floats:
        """The middle of each line."""
        return np.zeros(len(lines.shares))

    def cross(
        self, lines: Lines, threshold: float, guess: Floats, *, gradients: bool = False
    ) -> Points:
        """Solve S = threshold on each line, by Newton's method in a bracket."""
        roots = guess.copy()
        slopes = np.ones(len(guess))
        losses = np.empty(lines.paths.losses.shape)
        low, high = np.full(len(roots), -np.inf), np.full(len(roots), np.inf)
        rows = np.arange(len(roots))
        for attempt in range(60):
            if not len(rows):
                break
            here = roots[rows]
            losses[rows], slopes[rows] = self._ending(lines, rows, here)
            gaps = threshold - losses[rows].sum(axis=1)
            low[rows], high[rows] = np.where(gaps > 0, (here, high[rows]), (low[rows], here))
            there = np.clip(here + gaps / np.maximum(slopes[rows], 1e-200), -_FARTHEST, _FARTHEST)
            middles = (np.maximum(low[rows], -_FARTHEST) + np.minimum(high[rows], _FARTHEST)) / 2
            astray = (
                (there <= low[rows]) | (there >= high[rows]) | (attempt > 8 and attempt % 2 == 1)
            )
            going = np.abs(there - here) > _SETTLED
            going &= high[rows] - low[rows] > _SETTLED
            roots[rows] = np.where(astray & going, middles, np.clip(there, low[rows], high[rows]))
            rows = rows[going]
        met = (np.abs(roots) < _FARTHEST) & (slopes > 0)
        density = np.exp(-0.5 * roots**2) / (math.sqrt(2 * math.pi) * np.where(met, slopes, np.inf))
        density *= lines.tilt.at(roots)
        return Points(
            roots, losses, lines.shares * density, lines.shares, np.empty(0), lines.ratios
        )

    def beyond(self, lines: Lines, lower: Points, upper: Points | None = None) -> Points:
        """One draw from each line past `lower`, whose weights estimate the probability there."""
        positions, masses = normal_places(
            lower.positions, upper and upper.positions, lines.uniforms, self._tail_width
        )
        losses, _ = self._ending(lines, slice(None), positions)
        weights = lines.shares * masses * (lower.positions < _FARTHEST) * lines.tilt.at(positions)
        return Points(positions, losses, weights, lines.shares, np.empty(0), lines.ratios)

    def exceedance(self, lines: Lines, crossing: Points, tail: Points | None = None) -> Floats:
        """Terms whose mean estimates P(S > threshold)."""
        return lines.shares * lines.tilt.beyond(crossing.positions, lines.uniforms)

    def _block(self, rng: np.random.Generator, count: int) -> Lines:
        early = self._early.draw(rng, count)
        last = self._early.period(rng, self._last, early.components, early.special_last)
        jumps = early.jumps + self._early.ratios(
            self._last, last.base @ self._last.readers, last.scales
        )
        np.subtract(last.base, np.outer(last.base @ self._line, self._movement), out=last.base)
        ratios = jumps / self.sampler.horizon.periods * early.drifts
        shares = 1 / (ratios @ self._settings[:, Parameter.WEIGHT])
        tilt = Tilt.of(self._daily.slant, last.base, self._movement[None], 0)
        return Lines(early.paths, last, ratios, shares, 1 - rng.random(count), tilt)

    def _ending(
        self, lines: Lines, rows: Integers | slice, positions: Floats
    ) -> tuple[Floats, Floats]:
        normals = lines.last.base[rows] + np.outer(positions.astype(np.float32), self._movement)
        paths = Paths(*(part[rows] for part in lines.paths))
        return self.sampler.ending(paths, Latents(normals, lines.last.scales[rows]), self._movement)
