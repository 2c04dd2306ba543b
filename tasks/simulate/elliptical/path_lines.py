"""Follow a line through the last period of paths from `steered_paths`.

Given the earlier periods, each position's last loss is its one-period loss times a known positive
factor. So the one-period line is still monotone, and its closed forms still hold.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ....models.arrays import Floats, Integers
from ..lines.base import Points, normal_places
from ..paths import Paths, PathSampler
from ..sampler import Latents
from .sampler import EllipticalSampler
from .steered_paths import PathMixture, SteeredPaths
from .tilt import Tilt

_FARTHEST = 9.0  # a root beyond this many standard deviations carries no probability
_MOST_STEPS = 60
_SETTLED, _CLOSED = 5e-4, 2e-5  # a last, linear step, and a bracket that rounding has closed


@dataclass(frozen=True)
class Lines:
    """A block of paths that lack only their last period's place on the line."""

    paths: Paths
    last: Latents  # where the line starts
    ratios: Floats  # each component's density over the model's
    shares: Floats  # the model's density over the mixture's
    uniforms: Floats
    tilt: Tilt
    guesses: Floats


class PathLines:
    """Lines through the last period of paths from a mixture, which aim at the threshold."""

    def __init__(self, sampler: PathSampler, mixture: PathMixture, threshold: float) -> None:
        self.sampler, self._daily = sampler, cast(EllipticalSampler, sampler.daily)
        self._tail_width, self._steered = (
            mixture.tail_width,
            SteeredPaths(sampler, mixture, threshold),
        )
        self._readers = np.array([mixture.line, mixture.main], np.float32).T
        self._movement = (self._daily.correlation @ mixture.line).astype(np.float32)

    def draw(self, rng: np.random.Generator, counts: Sequence[int]) -> Iterator[Lines]:
        """Blocks of lines, each stratified in the component."""
        return (self._block(rng, count) for count in counts)

    def guess(self, lines: Lines, level: int) -> Floats:
        """The place on each line where the main direction would go the rest of the way."""
        return lines.guesses

    def cross(
        self, lines: Lines, threshold: float, guess: Floats, *, gradients: bool = False
    ) -> Points:
        """Solve S = threshold on each line, by Newton's method in a bracket."""
        roots = guess.copy()
        slopes = np.ones(len(guess))
        losses = np.empty(lines.paths.losses.shape)
        low, high = np.full(len(roots), -np.inf), np.full(len(roots), np.inf)
        rows = np.arange(len(roots))
        for attempt in range(_MOST_STEPS):
            if not len(rows):
                break
            here = roots[rows]
            found, speeds = self._ending(lines, rows if attempt else slice(None), here)
            slopes[rows] = speeds @ self._movement.astype(float) * lines.last.scales[rows]
            gaps = threshold - found.sum(axis=1)
            low[rows], high[rows] = np.where(gaps > 0, (here, high[rows]), (low[rows], here))
            there = np.clip(here + gaps / np.maximum(slopes[rows], 1e-200), -_FARTHEST, _FARTHEST)
            middles = (np.maximum(low[rows], -_FARTHEST) + np.minimum(high[rows], _FARTHEST)) / 2
            astray = (
                (there <= low[rows]) | (there >= high[rows]) | (attempt > 8 and attempt % 2 == 1)
            )
            going = np.abs(there - here) > _SETTLED
            steps = np.where(going, 0, there - here) * lines.last.scales[rows]
            going &= (high[rows] - low[rows] > _CLOSED) & (attempt < _MOST_STEPS - 1)
            done = ~going
            losses[rows[done]] = found[done] + speeds[done] * np.outer(steps[done], self._movement)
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
        paths, last, ratios, wanted = self._steered.draw(rng, count)
        along, main = (last.base @ self._readers).T
        np.subtract(last.base, np.outer(along, self._movement), out=last.base)
        guesses = along + (wanted / last.scales - main) / max(self._steered.cosine, 1e-3)
        shares, uniforms = 1 / (ratios @ self._steered.shares), 1 - rng.random(count)
        tilt = Tilt.of(self._daily.slant, last.base, self._movement[None], 0)
        return Lines(paths, last, ratios, shares, uniforms, tilt, guesses.clip(-5, 5))

    def _ending(
        self, lines: Lines, rows: Integers | slice, positions: Floats
    ) -> tuple[Floats, Floats]:
        normals = lines.last.base[rows] + np.outer(positions.astype(np.float32), self._movement)
        paths = Paths(*(part[rows] for part in lines.paths))
        return self.sampler.ending(paths, Latents(normals, lines.last.scales[rows]))
