"""Markov moves under a frailty copula. Given the frailties, each conditional is exponential."""

from functools import cached_property

import numpy as np

from ....models.arrays import Floats
from ..markov import updates
from ..markov.moves import Attempt, Moves, SiteArrays, random_steps
from .sampler import FrailtySampler


class FrailtyMoves(Moves[FrailtySampler]):
    """The Markov moves under a frailty copula, which need no `line`."""

    def update_sites(
        self, arrays: SiteArrays, rng: np.random.Generator, *, metropolized: bool
    ) -> Floats | float:
        sampler, points = self.sampler, arrays[2]
        if metropolized:
            taken = np.zeros(len(points))
            updates.update_metropolized(
                *arrays, sampler.origins, sampler.steps, *self._curve, rng, taken
            )
            return taken / sampler.size
        frailties = sampler.copula.frailties_given_all(rng, sampler.log_arguments(points))
        centres = sampler.origins + sampler.steps * frailties[:, sampler.groups]
        updates.update_given_frailties(*arrays, np.ascontiguousarray(centres), sampler.steps, rng)
        return 1.0

    def slide_direction(self, rng: np.random.Generator) -> Floats:
        sampler = self.sampler
        points = sampler.points(rng, 256).base.astype(float)
        gains = sampler.log_density(points + 1e-5 * sampler.signs) - sampler.log_density(points)
        return sampler.signs * 1e-5 / gains.std()

    def _move_more(self, attempt: Attempt, points: Floats, rng: np.random.Generator) -> None:
        """A swap, and a shift of the shared frailty."""
        sampler = self.sampler
        values = sampler.log_density(points)
        swapped, _ = self._swap(points, rng)
        new = sampler.log_density(swapped)
        values = np.where(attempt(swapped, new - values), new, values)
        shifted = points + np.outer(random_steps(rng, len(points)), np.sign(sampler.steps))
        attempt(shifted, sampler.log_density(shifted) - values)

    @cached_property
    def _curve(self) -> tuple[Floats, float, float]:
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
