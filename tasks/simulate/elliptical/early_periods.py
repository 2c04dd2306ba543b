"""Draw all periods of a path but the last by importance sampling.

Paths come from a mixture. A component drifts every earlier period's N, along its direction. In
one period, picked at random, it also draws V from a gamma law and centres N on distance × √V in
that direction. Under a skewed copula that period is drawn unskewed.
"""

import math
from typing import cast

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ...records import Record, stored
from ..lines.base import components_at, stratified_uniforms
from ..paths import Paths, PathSampler, Watcher
from ..sampler import Latents
from .lines import gamma_terms
from .plan import Parameter
from .sampler import SMALLEST_MIXING, EllipticalSampler

_LARGEST_LOG = 300.0


class EarlyMixture(Record):
    """The components for the periods before the last, by row."""

    directions: Floats = stored("component", "underlying", name="early_direction")
    settings: Floats = stored("component", "setting", name="early_mixture")  # by `Parameter`
    drifts: Floats = stored("component", name="drift")


class EarlyPeriods:
    """Paths from a mixture, whose directions need not be of unit length."""

    def __init__(self, sampler: PathSampler, mixture: EarlyMixture) -> None:
        self._sampler, self._daily = sampler, cast(EllipticalSampler, sampler.daily)
        self._settings, self._drifts = mixture.settings, mixture.drifts
        self.shares = mixture.settings[:, Parameter.WEIGHT]
        movers = mixture.directions @ self._daily.correlation
        sizes = np.sqrt(np.maximum(np.sum(mixture.directions * movers, axis=1), 0))
        live = sizes > 1e-2
        scales = np.where(live, 1 / np.maximum(sizes, 1e-2), 0)[:, None]
        # Each reading of N is standard normal under the model, and its mover raises it by 1.
        self._readers = np.ascontiguousarray((mixture.directions * scales).T, np.float32)
        self._movers = (movers * scales).astype(np.float32)
        self._centres = live * sizes * mixture.settings[:, Parameter.DISTANCE]  # per unit of √V
        self._widths = np.where(live, mixture.settings[:, Parameter.WIDTH], 1)
        self._drift_readings = mixture.drifts * self._movers.any(axis=1)
        self._gamma_terms = gamma_terms(mixture.settings, self._daily.copula.mixing_df / 2)

    def draw(self, rng: np.random.Generator, count: int, watch: Watcher) -> tuple[Paths, Floats]:
        """Paths that are ready for their last period, and each component's density ratio of them.

        The paths are stratified in the component, and come in its order.
        """
        chosen = components_at(stratified_uniforms(rng, count), self.shares)[0]
        periods = self._sampler.horizon.periods
        paths, special_periods = self._sampler.start(count), rng.integers(periods, size=count)
        drift = self._drifts[chosen, None].astype(np.float32) * self._movers[chosen]
        jumps, along = np.zeros((2, count, len(self._settings)))
        slant, log_tilts = self._daily.slant, 0.0
        for period in range(periods - 1):
            latents = self._period(rng, chosen, special_periods == period)
            np.add(latents.base, drift, out=latents.base)
            readings = latents.base @ self._readers
            along += readings
            ratios = self._ratios(readings - self._drift_readings, latents.scales)
            if slant is not None:
                shifts, kinds = np.unique(
                    np.r_[0, self._drifts * (self._movers @ slant)], return_inverse=True
                )
                logs = special.log_ndtr((latents.base @ slant.astype(np.float32))[:, None] - shifts)
                logs = np.maximum(logs, -_LARGEST_LOG / 3)[:, kinds]
                log_tilts = log_tilts + logs[:, 1:] - logs[:, :1]
                ratios *= np.exp(-logs[:, 1:]) / 2
            jumps += ratios
            self._sampler.advance(paths, latents, rng)
            watch(period + 1, paths.losses)
        self._sampler.before_last(paths)
        drifted = along * self._drifts - (periods - 1) * self._drifts**2 / 2
        drifts = np.exp(np.minimum(drifted + log_tilts, _LARGEST_LOG / 2))
        return paths, (jumps + 1) / periods * drifts

    def _period(self, rng: np.random.Generator, chosen: Integers, tilted: np.ndarray) -> Latents:
        """A plain period, but for the `tilted` rows."""
        normals, scales = self._daily.points(rng, len(chosen))
        own = chosen[tilted]
        if self._daily.slant is not None:
            normals[tilted & (rng.random(len(chosen)) < 0.5)] *= -1
        if math.isfinite(self._daily.copula.mixing_df):
            settings = self._settings[own]
            mixing = rng.gamma(settings[:, Parameter.SHAPE]) / settings[:, Parameter.RATE]
            scales[tilted] = 1 / np.sqrt(np.maximum(mixing, SMALLEST_MIXING))
        readings = np.einsum("ij,ji->i", normals[tilted], self._readers[:, own])
        pushes = (self._widths[own] - 1) * readings + self._centres[own] / scales[tilted]
        normals[tilted] += pushes[:, None].astype(np.float32) * self._movers[own]
        return Latents(normals, scales)

    def _ratios(self, readings: Floats, scales: Floats) -> Floats:
        """Each component's density of a period, were it the special one, over the model's."""
        mixing = scales**-2
        logs = np.column_stack([np.ones(len(mixing)), np.log(mixing), mixing]) @ self._gamma_terms
        standard = (readings - np.outer(1 / scales, self._centres)) / self._widths
        logs += (readings**2 - standard**2) / 2 - np.log(self._widths)
        return np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))
