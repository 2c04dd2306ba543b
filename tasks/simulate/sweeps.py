"""The Gibbs sampler (Koike and Hofert 2020, section 3.4), on the copula's latent vector.

A sweep first draws the mixing variable or the frailties given the coordinates. Each conditional is
then normal or exponential, under every copula. An update costs O(d) or O(1).

One coordinate at a time, a chain crawls where losses are strongly dependent, and at hundreds of
assets it never arrives. So each sweep ends with a few Metropolis moves of all coordinates at once.
In the tail of a large book, a renewal draws the whole vector as one block.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.events import Event
from .constructions import moves_for
from .markov.moves import Moves, Renew
from .markov.updates import Bounds
from .sampler import Sampler

#: The share of renewals taken: from which they pay, and from which they leave little to the rest.
USEFUL_RATE, HIGH_RATE = 0.05, 0.5
_RENEWALS = 3  # beside the sites' updates, which cost several times as much
SCANS = ("random", "deterministic", "permutation")


@dataclass(frozen=True)
class Sweeper:
    """The moves that make a Gibbs sweep, which is as many updates as there are assets."""

    sampler: Sampler
    scan: str = "permutation"
    chances: Floats = field(default_factory=lambda: np.ones(1))  # of each site, in a random scan
    metropolized: bool = False
    collective: Moves | None = None
    renew: Renew | None = None
    singly: bool = True  # whether there are updates of single sites
    together: float = 1.0  # the share of the sweeps that have the `collective` moves

    def sweep(
        self, event: Event, points: Floats, losses: Floats, rng: np.random.Generator
    ) -> Floats:
        """Move the latent vectors and their losses in place. Returns the acceptance rates."""
        rates: Floats | float = 0.0
        if self.renew is not None:
            tries = _RENEWALS if self.singly else 1
            rates = sum(self.renew(event, points, losses, rng) for _ in range(tries)) / tries
        if self.singly:
            bounds = Bounds(np.ascontiguousarray(event.weights.T), event.lower, event.upper)
            sites = self._sites(len(points), rng)
            arrays = self.sampler.losses.table, bounds, points, losses, sites
            rates = self._moves.update_sites(arrays, rng, metropolized=self.metropolized)
        if self.collective is not None and (self.together == 1 or rng.random() < self.together):
            self.collective.move_all(event, points, losses, rng)
        return rates * np.ones(len(points))

    def _sites(self, count: int, rng: np.random.Generator) -> Integers:
        size = self.sampler.size
        if self.scan == "random":
            return self._tickets[(rng.random((count, size)) * len(self._tickets)).astype(int)]
        sites = np.tile(np.arange(size), (count, 1))
        return sites if self.scan == "deterministic" else rng.permuted(sites, axis=1, out=sites)

    @cached_property
    def _tickets(self) -> Integers:
        """Each site, about as often as its chance."""
        size = self.sampler.size
        return np.arange(size).repeat(np.ceil(64 * size * self.chances).astype(int))

    @cached_property
    def _moves(self) -> Moves:
        return self.collective or moves_for(self.sampler)
