"""Draw all periods of a path but the last by importance sampling.

Paths come from a mixture. A component drifts every earlier period's N, along the first direction
or its own. In one period, picked at random, it also draws V from a gamma law and centres N on
distance × √V in its own direction. Under a skewed copula that period is drawn unskewed.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ..lines.base import components_at
from ..paths import Paths, PathSampler
from ..sampler import Latents
from .lines import Parameter, gamma_terms
from .sampler import SMALLEST_MIXING, EllipticalSampler

_LARGEST_LOG = 300.0


@dataclass(frozen=True)
class Frame:
    """The components' directions within one period."""

    readers: Floats  # (asset, component): each reading of N is standard normal under the model
    movers: Floats  # (component, asset): what raises a reading by 1
    centres: Floats  # per unit of √V
    widths: Floats


class Early(NamedTuple):
    """A block of paths that are ready for their last period."""

    paths: Paths
    components: Integers
    special_last: np.ndarray  # where the last period is the special one
    jumps: (
        Floats  # by component: the sum over these periods of the ratio, were that the special one
    )
    drifts: Floats  # and the ratio that its drift gives


class EarlyPeriods:
    """Paths from a mixture, whose components are rows of the arrays."""

    def __init__(
        self,
        sampler: PathSampler,
        directions: Floats,
        settings: Floats,
        drifts: Floats,
        *,
        own_drifts: bool,
    ) -> None:
        self._sampler, self._daily = sampler, cast(EllipticalSampler, sampler.daily)
        self._settings, self._drifts = settings, drifts
        self._early = early = self.frame(directions)
        self._leads = np.arange(len(drifts)) * own_drifts
        cosines = early.movers.any(axis=1) if own_drifts else early.movers[0] @ early.readers
        self._drift_readings = drifts * cosines
        self._gamma_terms = gamma_terms(settings, self._daily.copula.mixing_df / 2)

    def draw(self, rng: np.random.Generator, count: int) -> Early:
        """Stratified in the component."""
        strata = (np.arange(count) + rng.random(count)) / max(count, 1)
        chosen = components_at(strata, self._settings[:, Parameter.WEIGHT])[0]
        periods, early, movers = (
            self._sampler.horizon.periods,
            self._early,
            self._early.movers[self._leads],
        )
        paths, special_periods = self._sampler.start(count), rng.integers(periods, size=count)
        drift = self._drifts[chosen, None].astype(np.float32) * movers[chosen]
        jumps, along = np.zeros((2, count, len(self._settings)))
        slant, log_tilts = self._daily.slant, 0.0
        for period in range(periods - 1):
            latents = self.period(rng, early, chosen, special_periods == period)
            np.add(latents.base, drift, out=latents.base)
            readings = latents.base @ early.readers
            along += readings[:, self._leads]
            ratios = self.ratios(early, readings - self._drift_readings, latents.scales)
            if slant is not None:
                shifts, kinds = np.unique(
                    np.r_[0, self._drifts * (movers @ slant)], return_inverse=True
                )
                logs = special.log_ndtr((latents.base @ slant.astype(np.float32))[:, None] - shifts)
                logs = np.maximum(logs, -_LARGEST_LOG / 3)[:, kinds]
                log_tilts = log_tilts + logs[:, 1:] - logs[:, :1]
                ratios *= np.exp(-logs[:, 1:]) / 2
            jumps += ratios
            self._sampler.advance(paths, latents, rng)
        self._sampler.before_last(paths)
        drifted = along * self._drifts - (periods - 1) * self._drifts**2 / 2
        drifts = np.exp(np.minimum(drifted + log_tilts, _LARGEST_LOG / 2))
        return Early(paths, chosen, special_periods == periods - 1, jumps, drifts)

    def frame(self, directions: Floats) -> Frame:
        """That of these directions, which need not be of unit length."""
        movers = directions @ self._daily.correlation
        sizes = np.sqrt(np.maximum(np.sum(directions * movers, axis=1), 0))
        live = sizes > 1e-2
        scales = np.where(live, 1 / np.maximum(sizes, 1e-2), 0)[:, None]
        return Frame(
            np.ascontiguousarray((directions * scales).T, np.float32),
            (movers * scales).astype(np.float32),
            live * sizes * self._settings[:, Parameter.DISTANCE],
            np.where(live, self._settings[:, Parameter.WIDTH], 1),
        )

    def period(
        self, rng: np.random.Generator, frame: Frame, chosen: Integers, tilted: np.ndarray
    ) -> Latents:
        """A plain period, but for the `tilted` rows."""
        normals, scales = self._daily.points(rng, len(chosen))
        own = chosen[tilted]
        if self._daily.slant is not None:
            turned = (tilted | (frame is not self._early)) & (rng.random(len(chosen)) < 0.5)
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

    def ratios(self, frame: Frame, readings: Floats, scales: Floats) -> Floats:
        """Each component's density of a period, were it the special one, over the model's."""
        mixing = scales**-2
        logs = np.column_stack([np.ones(len(mixing)), np.log(mixing), mixing]) @ self._gamma_terms
        standard = (readings - np.outer(1 / scales, frame.centres)) / frame.widths
        logs += (readings**2 - standard**2) / 2 - np.log(frame.widths)
        return np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))
