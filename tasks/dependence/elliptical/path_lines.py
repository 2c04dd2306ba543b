"""Draw all periods but the last by importance sampling, and follow a line through the last.

Given the earlier periods, each position's last loss is its one-period loss times a known positive
factor. So the one-period line is still monotone, and its closed forms still hold.

Paths come from a mixture. A component drifts every earlier period's N along the main direction.
In one period, picked at random, it also draws V from a gamma law and centres N on distance × √V in
its own direction. In the last period that moves N only across the line.

Under a skewed copula that period and the last are drawn unskewed, and weighted by 2Φ(αᵀN).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ...draws.paths import Paths, PathSampler
from ...draws.sampler import Latents
from ...tally.blocks import Arrays
from ..lines.base import Points, components_at, normal_places
from .lines import Parameter, gamma_terms
from .sampler import SMALLEST_MIXING, EllipticalSampler
from .tilt import Tilt

DIMENSIONS = {"drift": ("component",)}

_FARTHEST = 9.0  # a root beyond this many standard deviations carries no probability
_SETTLED = 2e-5
_LARGEST_LOG = 300.0


@dataclass(frozen=True)
class Lines:
    """A block of paths that lack only their last period's place on the line."""

    paths: Paths
    last: Latents  # where the line starts
    ratios: Floats  # each component's density over the model's
    shares: Floats  # the model's density over the mixture's
    uniforms: Floats
    tilt: Tilt


@dataclass(frozen=True)
class _Frame:
    """The components' directions within one period."""

    readers: Floats  # (asset, component): each reading of N is standard normal under the model
    movers: Floats  # (component, asset): what raises a reading by 1
    centres: Floats  # per unit of √V
    widths: Floats


class PathLines:
    """Lines from the mixture in a plan, whose first direction is the main one."""

    def __init__(self, sampler: PathSampler, plan: Arrays) -> None:
        daily, directions = cast(EllipticalSampler, sampler.daily), plan["direction"]
        self.sampler, self._daily, self._settings = sampler, daily, plan["mixture"]
        self._drifts, self._tail_width = plan["drift"], float(plan["tail_width"])
        self._line = plan["line"].astype(np.float32)
        self._movement = (daily.correlation @ plan["line"]).astype(np.float32)
        self._early = self._frame(directions)
        self._last = self._frame(directions - np.outer(directions @ self._movement, plan["line"]))
        self._drift_readings = self._drifts * (self._early.movers[0] @ self._early.readers)
        self._gamma_terms = gamma_terms(self._settings, daily.copula.mixing_df / 2)

    def draw(self, rng: np.random.Generator, counts: Sequence[int]) -> Iterator[Lines]:
        """Blocks of lines, each stratified in the component."""
        for count in counts:
            strata = (np.arange(count) + rng.random(count)) / max(count, 1)
            yield self._block(rng, components_at(strata, self._settings[:, Parameter.WEIGHT])[0])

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
        positions, masses = normal_places(lower, upper, lines.uniforms, self._tail_width)
        losses, _ = self._ending(lines, slice(None), positions)
        weights = lines.shares * masses * (lower.positions < _FARTHEST) * lines.tilt.at(positions)
        return Points(positions, losses, weights, lines.shares, np.empty(0), lines.ratios)

    def exceedance(self, lines: Lines, crossing: Points, tail: Points | None = None) -> Floats:
        """Terms whose mean estimates P(S > threshold)."""
        return lines.shares * lines.tilt.beyond(crossing.positions, lines.uniforms)

    def _frame(self, directions: Floats) -> _Frame:
        movers = directions @ self._daily.correlation
        sizes = np.sqrt(np.maximum(np.sum(directions * movers, axis=1), 0))
        live = sizes > 1e-2
        scales = np.where(live, 1 / np.maximum(sizes, 1e-2), 0)[:, None]
        return _Frame(
            np.ascontiguousarray((directions * scales).T, np.float32),
            (movers * scales).astype(np.float32),
            live * sizes * self._settings[:, Parameter.DISTANCE],
            np.where(live, self._settings[:, Parameter.WIDTH], 1),
        )

    def _block(self, rng: np.random.Generator, chosen: Integers) -> Lines:
        count, periods = len(chosen), self.sampler.horizon.periods
        paths, special_periods = self.sampler.start(count), rng.integers(periods, size=count)
        drift = np.outer(self._drifts[chosen].astype(np.float32), self._early.movers[0])
        jumps, along = np.zeros((count, len(self._settings))), np.zeros(count)
        slant, log_tilts = self._daily.slant, 0.0
        for period in range(periods - 1):
            latents = self._period(rng, self._early, chosen, special_periods == period)
            np.add(latents.base, drift, out=latents.base)
            readings = latents.base @ self._early.readers
            along += readings[:, 0]
            ratios = self._ratios(self._early, readings - self._drift_readings, latents.scales)
            if slant is not None:
                drifts, kinds = np.unique(np.r_[0, self._drifts], return_inverse=True)
                slants = latents.base @ slant.astype(np.float32)
                logs = special.log_ndtr(slants[:, None] - drifts * (self._early.movers[0] @ slant))
                logs = np.maximum(logs, -_LARGEST_LOG / 3)[:, kinds]
                log_tilts = log_tilts + logs[:, 1:] - logs[:, :1]
                ratios *= np.exp(-logs[:, 1:]) / 2
            jumps += ratios
            self.sampler.advance(paths, latents, rng)
        self.sampler.before_last(paths)
        last = self._period(rng, self._last, chosen, special_periods == periods - 1)
        jumps += self._ratios(self._last, last.base @ self._last.readers, last.scales)
        np.subtract(last.base, np.outer(last.base @ self._line, self._movement), out=last.base)
        drifted = np.outer(along, self._drifts) - (periods - 1) * self._drifts**2 / 2
        ratios = jumps / periods * np.exp(np.minimum(drifted + log_tilts, _LARGEST_LOG / 2))
        shares = 1 / (ratios @ self._settings[:, Parameter.WEIGHT])
        tilt = Tilt.of(slant, last.base, self._movement[None], 0)
        return Lines(paths, last, ratios, shares, 1 - rng.random(count), tilt)

    def _period(
        self, rng: np.random.Generator, frame: _Frame, chosen: Integers, tilted: np.ndarray
    ) -> Latents:
        """A plain period, but for the `tilted` rows."""
        normals, scales = self._daily.points(rng, len(chosen))
        own = chosen[tilted]
        if self._daily.slant is not None:
            turned = (tilted | (frame is self._last)) & (rng.random(len(chosen)) < 0.5)
            normals[turned] *= -1
        if math.isfinite(self._daily.copula.mixing_df):
            mixing = (
                rng.gamma(self._settings[own, Parameter.SHAPE])
                / self._settings[own, Parameter.RATE]
            )
            scales[tilted] = 1 / np.sqrt(np.maximum(mixing, SMALLEST_MIXING))
        readings = np.einsum("ij,ji->i", normals[tilted], frame.readers[:, own])
        pushes = (frame.widths[own] - 1) * readings + frame.centres[own] / scales[tilted]
        normals[tilted] += pushes[:, None].astype(np.float32) * frame.movers[own]
        return Latents(normals, scales)

    def _ratios(self, frame: _Frame, readings: Floats, scales: Floats) -> Floats:
        """Each component's density of a period, were it the special one, over the model's."""
        mixing = scales**-2
        logs = np.column_stack([np.ones(len(mixing)), np.log(mixing), mixing]) @ self._gamma_terms
        standard = (readings - np.outer(1 / scales, frame.centres)) / frame.widths
        logs += (readings**2 - standard**2) / 2 - np.log(frame.widths)
        return np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))

    def _ending(
        self, lines: Lines, rows: Integers | slice, positions: Floats
    ) -> tuple[Floats, Floats]:
        normals = lines.last.base[rows] + np.outer(positions.astype(np.float32), self._movement)
        paths = Paths(*(part[rows] for part in lines.paths))
        return self.sampler.ending(paths, Latents(normals, lines.last.scales[rows]), self._movement)
