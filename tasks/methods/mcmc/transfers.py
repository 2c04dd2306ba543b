"""Metropolis moves on a plane, in which one position takes over part of another's loss.

They help a chain to cross from one mode to another, and to leave the narrow peak that the
density may have at the end of a margin's support.
"""

from dataclasses import dataclass

import numpy as np

from ....models.arrays import Floats
from ....models.events import Event
from ...simulate.markov.density import Density
from ...simulate.markov.kernel import accept


@dataclass(frozen=True)
class Transfers:
    """Moves between two positions' losses, in an event that has one plane."""

    density: Density
    event: Event

    def move(self, losses: Floats, rng: np.random.Generator) -> Floats:
        """Exchange the losses of two positions, and then rescale one at another's cost."""
        event = self.event
        (weights,), count = event.weights[event.equalities], len(losses)
        rows, payers, walls = np.arange(count), np.flatnonzero(weights), event.inequalities()
        ends = self.density.sampler.portfolio.supports()
        origins = np.where(np.isfinite(ends), ends, self.density.sampler.losses.medians[:, None])
        origins = np.where(np.isfinite(ends[:, 0]), origins[:, 0], origins[:, 1])
        values = self.density.value(losses)
        for exchange in (True, False, False):
            first, second = rng.choice(payers, (2, count))
            logs = np.zeros(count) if exchange else rng.normal(0, 2, count)
            own, ratios = losses[rows, first], weights[second] / weights[first]
            wanted = (
                ratios * losses[rows, second]
                if exchange
                else origins[first] + (own - origins[first]) * np.exp(logs)
            )
            proposed = losses.copy()
            proposed[rows, first] = wanted
            proposed[rows, second] -= (wanted - own) / ratios
            new = np.where(walls.contains(proposed), self.density.value(proposed), -np.inf)
            taken, _ = accept(np.where(first == second, -np.inf, new - values + logs), rng)
            losses = np.where(taken[:, None], proposed, losses)
            values = np.where(taken, new, values)
        return losses
