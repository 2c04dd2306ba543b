"""The Gibbs sampler (Koike and Hofert 2020, section 3.4), on the copula's latent vector.

A sweep first draws the mixing variable or the frailties given the coordinates. Each conditional is
then normal or exponential, under every copula. An update costs O(d) or O(1).

One coordinate at a time, a chain crawls where losses are strongly dependent, and at hundreds of
assets it never arrives. So each sweep ends with a few Metropolis moves of all coordinates at once.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.events import Event
from ..draws.sampler import Sampler
from . import moves_for
from .moves import Moves
from .updates import Bounds

SCANS = ("random", "deterministic", "permutation")


@dataclass(frozen=True)
class Sweeper:
    """One sweep is as many updates as there are assets."""

    sampler: Sampler
    scan: str = "permutation"
    chances: Floats = field(default_factory=lambda: np.ones(1))  # of each site, in a random scan
    metropolized: bool = False
    collective: Moves | None = None

    def sweep(
        self, event: Event, points: Floats, losses: Floats, rng: np.random.Generator
    ) -> Floats:
        """Move the latent vectors and their losses in place. Returns the acceptance rates."""
        bounds = Bounds(np.ascontiguousarray(event.weights.T), event.lower, event.upper)
        arrays = self.sampler.losses.table, bounds, points, losses, self._sites(len(points), rng)
        rates = self._moves.update_sites(arrays, rng, metropolized=self.metropolized)
        if self.collective is not None:
            self.collective.move_all(event, points, losses, rng)
        return rates * np.ones(len(points))

    def _sites(self, count: int, rng: np.random.Generator) -> Integers:
        size = self.sampler.size
        if self.scan == "random":
            return np.searchsorted(np.cumsum(self.chances)[:-1], rng.random((count, size)))
        sites = np.tile(np.arange(size), (count, 1))
        return sites if self.scan == "deterministic" else rng.permuted(sites, axis=1, out=sites)

    @cached_property
    def _moves(self) -> Moves:
        return self.collective or moves_for(self.sampler)
