"""Independent populations, which share their arrays and nothing else."""

from dataclasses import dataclass, replace

import numpy as np

from ....models.arrays import Floats, Integers
from ....models.events import Event
from ...simulate.sampler import Latents, Sampler
from ...simulate.sweeps import Sweeper
from ...tally.blocks import Weighted, effective_count


@dataclass(frozen=True)
class Particles:
    """Weighted particles. A population's mean weight estimates its normalising constant."""

    points: Floats
    losses: Floats
    weights: Floats
    owners: Integers  # each particle's population
    sizes: Integers  # what each population started with, and returns to when it is resampled

    @staticmethod
    def drawn(sampler: Sampler, sizes: Integers, rng: np.random.Generator) -> "Particles":
        """Populations of these sizes, made of plain draws."""
        return Particles.at(sampler, sampler.points(rng, int(sizes.sum())), sizes)

    @staticmethod
    def at(sampler: Sampler, latents: Latents, sizes: Integers) -> "Particles":
        """Particles at these latent vectors, population after population, with weight 1."""
        points, owners = latents.base * latents.scales[:, None], np.arange(len(sizes)).repeat(sizes)
        return Particles(
            points, sampler.losses_at(*latents)[0], np.ones(len(owners)), owners, sizes
        )

    def __getitem__(self, rows: np.ndarray) -> "Particles":
        return Particles(
            self.points[rows], self.losses[rows], self.weights[rows], self.owners[rows], self.sizes
        )

    def joined(self, other: "Particles") -> "Particles":
        """These particles and the others, which belong to the same populations."""
        names = "points", "losses", "weights", "owners"
        return replace(
            self, **{n: np.concatenate([getattr(self, n), getattr(other, n)]) for n in names}
        )

    def reweigh(self, factors: Floats) -> "Particles":
        """The particles with each weight multiplied by its factor."""
        return replace(self, weights=self.weights * factors)

    def thin(self, share: float, rng: np.random.Generator) -> "Particles":
        """Keep about that share of the particles, weighted to stand for all."""
        return self[rng.random(len(self.weights)) < share].reweigh(np.array(1 / share))

    @property
    def totals(self) -> Floats:
        """The portfolio's loss at each particle."""
        return self.losses @ np.ones(self.losses.shape[1])

    def masses(self) -> Floats:
        """The sum of each population's weights."""
        return np.bincount(self.owners, self.weights, len(self.sizes)).astype(float)

    def squares(self) -> Floats:
        """The sum of each population's squared weights."""
        return np.bincount(self.owners, self.weights**2, len(self.sizes)).astype(float)

    def sums(self) -> Floats:
        """The sum of each population's weighted losses."""
        return (self.weights * (self.owners == np.arange(len(self.sizes))[:, None])) @ self.losses

    def effective(self) -> Floats:
        """Each population's effective sample size."""
        return effective_count(self.masses(), self.squares())

    def population(self, number: int) -> Weighted:
        """One population's losses and weights."""
        rows = self.owners == number
        return Weighted(self.losses[rows], self.weights[rows])

    def resample(self, below: float, rng: np.random.Generator) -> "Particles":
        """Resample, systematically, each population whose effective share is at most `below`."""
        masses, copies = self.masses(), np.ones(len(self.weights), int)
        due = (self.effective() <= below * self.sizes) & (masses > 0)
        for number in np.flatnonzero(due):
            rows, size = np.flatnonzero(self.owners == number), self.sizes[number]
            ends = np.cumsum(self.weights[rows])
            copies[rows] = np.diff(np.floor(ends / ends[-1] * size + rng.random()), prepend=0)
        even = masses / np.maximum(self.sizes, 1)
        weights = np.where(due[self.owners], even[self.owners], self.weights)
        return replace(self, weights=weights)[np.arange(len(copies)).repeat(copies)]

    def move(
        self, sweeper: Sweeper, event: Event, sweeps: int, rng: np.random.Generator
    ) -> "Particles":
        """Move the particles by sweeps that keep the law in the event, and so the weights."""
        points, losses = self.points.copy(), self.losses.copy()
        for _ in range(sweeps if len(points) else 0):
            sweeper.sweep(event, points, losses, rng)
        return replace(self, points=points, losses=losses)


def beyond(threshold: float, size: int) -> Event:
    """The event S ≥ threshold."""
    return Event(np.ones((1, size)), np.array([threshold]), np.array([np.inf]))
