"""The Gibbs sampler (Koike and Hofert 2020, section 3.4), on the copula's latent vector.

A sweep first draws the mixing variable or the frailties given the coordinates. Each conditional is
then normal or exponential, under every copula. An update costs O(d) or O(1).

One coordinate at a time, a chain crawls where losses are strongly dependent, and at hundreds of
assets it never arrives. So each sweep ends with a few Metropolis moves of all coordinates at once.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.events import Event
from ..draws.elliptical import EllipticalSampler
from ..draws.frailty import FrailtySampler
from ..draws.sampler import Sampler
from . import updates
from .collective import Collective
from .density import Density
from .kernel import Step

SCANS = ("random", "deterministic", "permutation")
TARGET_AUTOCORRELATION = 0.15


@dataclass(frozen=True)
class Sweeper:
    """One sweep is as many updates as there are assets."""

    sampler: Sampler
    scan: str = "permutation"
    chances: Floats = field(default_factory=lambda: np.ones(1))  # of each site, in a random scan
    metropolized: bool = False
    collective: Collective | None = None

    def sweep(
        self, event: Event, points: Floats, losses: Floats, rng: np.random.Generator
    ) -> Floats:
        """Move the latent vectors and their losses in place. Returns the acceptance rates."""
        sampler, rates = self.sampler, np.ones(len(points))
        bounds = updates.Bounds(np.ascontiguousarray(event.weights.T), event.lower, event.upper)
        shared = sampler.losses.table, bounds, points, losses, self._sites(len(points), rng)
        if isinstance(sampler, EllipticalSampler):
            pulls = points @ sampler.precision
            updates.update_elliptical(
                *shared, sampler.precision, pulls, sampler.scales_given(points, pulls, rng), rng
            )
        elif self.metropolized:
            assert isinstance(sampler, FrailtySampler)
            taken = np.zeros(len(points))
            updates.update_metropolized(
                *shared, sampler.origins, sampler.steps, *self._curve, rng, taken
            )
            rates = taken / sampler.size
        else:
            assert isinstance(sampler, FrailtySampler)
            frailties = sampler.copula.frailties_given_all(rng, sampler.log_arguments(points))
            centres = sampler.origins + sampler.steps * frailties[:, sampler.groups]
            updates.update_given_frailties(
                *shared, np.ascontiguousarray(centres), sampler.steps, rng
            )
        if self.collective is not None:
            self.collective.move(event, points, losses, rng)
        return rates

    def _sites(self, count: int, rng: np.random.Generator) -> Integers:
        size = self.sampler.size
        if self.scan == "random":
            return np.searchsorted(np.cumsum(self.chances)[:-1], rng.random((count, size)))
        sites = np.tile(np.arange(size), (count, 1))
        return sites if self.scan == "deterministic" else rng.permuted(sites, axis=1, out=sites)

    @cached_property
    def _curve(self) -> tuple[Floats, float, float]:
        assert isinstance(self.sampler, FrailtySampler)
        generator, size = self.sampler.copula.root, self.sampler.size
        ends = np.clip(generator.log_argument(np.array([60.0, -60.0])), -600, 600) + np.log(
            [1, size]
        )
        grid, width = np.linspace(ends[0], ends[1], 4097, retstep=True)
        values, higher = (generator.log_derivative(grid, order) for order in (size, size + 1))
        return (
            np.column_stack([values, -np.exp(higher - values + grid) * width]),
            float(ends[0]),
            1 / width,
        )


@dataclass(frozen=True)
class Gibbs:
    """The kernel, which keeps the state after every `thinning` sweeps."""

    density: Density
    event: Event
    sweeper: Sweeper
    thinning: int = 1

    def run(self, losses: Floats, weights: Floats, rng: np.random.Generator) -> Iterator[Step]:
        """Steps from these states, without end."""
        points = self.density.latent(losses)
        while True:
            losses = losses.copy()
            rates = [
                self.sweeper.sweep(self.event, points, losses, rng) for _ in range(self.thinning)
            ]
            yield Step(losses, weights, {"acceptance_rate": np.mean(rates, axis=0)})


def selection_chances(covariance: Floats) -> Floats:
    """Algorithm 5's step (2): by each loss's variance given the others.

    It is only a heuristic, and would starve a small position, so half is shared out evenly.
    """
    variances = 1 / np.diag(np.linalg.pinv(covariance, 1e-14, hermitian=True))
    return (variances / variances.sum() + 1 / len(variances)) / 2


def thinning_for(path: Floats, most: int) -> int:
    """Algorithm 5's step (4): the first lag at which the path's autocorrelation is low enough."""
    ranks = path.reshape(-1, path.shape[-1]).argsort(axis=0).argsort(axis=0).reshape(path.shape)
    standard = (ranks / ranks.max() - 0.5) * math.sqrt(12)
    for lag in range(1, most):
        if np.mean(standard[lag:] * standard[:-lag], axis=(0, 1)).max() <= TARGET_AUTOCORRELATION:
            return lag
    return most
