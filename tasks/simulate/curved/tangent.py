"""Steer a curved portfolio's paths as those of the linear one that touches it at the threshold.

The weights are exact whatever is steered by. It pays only where nearly all of the tail lies on one
side, as for shares with options around them. A sold straddle has two sides, and is not steered.
"""

import numpy as np

from ....models.arrays import Floats
from ...records import stored
from ..elliptical import path_pilot
from ..elliptical.steered_paths import PathMixture, SteeredPaths
from ..lines.target import Target
from ..paths import PathSampler
from ..revalued import RevaluedSampler
from .lines import Hits

_ASTRAY, _MOST_ASTRAY = 0.5, 0.005  # of the way to the threshold, and of the plane's weight


class Tangent(PathMixture):
    """The linear portfolio's `exposures` and `threshold`, with the mixture of its paths."""

    exposures: Floats = stored("underlying", name="tangent_exposure")
    threshold: float = stored(name="tangent_threshold")
    line: Floats = stored("underlying")
    main: Floats = stored("underlying")
    factor: Floats = stored("underlying")
    jump_masses: Floats = stored("side", "underlying", "jump_rung", name="ladder")

    def paths(self, sampler: RevaluedSampler) -> SteeredPaths:
        """Its paths, whose losses are those of a unit of each factor."""
        return SteeredPaths(_linear(sampler, self.exposures), self, self.threshold)


def tangent_at(
    hits: Hits, target: Target, sampler: RevaluedSampler, rng: np.random.Generator
) -> Tangent | None:
    """The tangent to these points of the plane, or None if they lie on more than one side."""
    if not hits.weights.any():
        return None
    shares, table = hits.weights / hits.weights.sum(), sampler.assets.losses
    centre = shares @ hits.asset_losses
    low, high = sampler.map.net_losses(centre + np.outer([-0.5, 0.5], table.spreads))
    exposures = (high - low) / table.spreads
    totals = (hits.asset_losses - table.medians) @ exposures
    way = shares @ totals
    if way <= 0 or shares @ (totals < _ASTRAY * way) > _MOST_ASTRAY:
        return None
    least = 1e-9 * np.abs(high - low).max() / table.spreads
    exposures = np.copysign(np.maximum(np.abs(exposures), least), exposures)
    threshold, tail = float(centre @ exposures), float(target.tails[-1])
    linear = _linear(sampler, exposures)
    mixture = path_pilot.first_mixture(
        linear, target.kind, np.array([threshold]), tail, rng, monotone=False
    )
    return Tangent(**vars(mixture), exposures=exposures, threshold=threshold)


def _linear(sampler: RevaluedSampler, exposures: Floats) -> PathSampler:
    portfolio = sampler.portfolio
    return PathSampler(sampler.daily.weighted(exposures), portfolio.horizon, portfolio)
