"""Direct draws of the single large losses that a population would seldom hold.

A small position may owe much of its contribution to one particle in a million, and a heavy tail
owes its mean to the farthest ones. Neither would show in the spread between populations. So such
draws join the particles, and the two share the weight by the balance heuristic.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ....models.arrays import Floats
from ...draws.ladder import Ladder, rungs_for, step_masses
from ...draws.sampler import Latents, Sampler
from .populations import Particles

_PARTICLES_PER_JUMP = 2
_SLIGHTEST = 0.002  # effect on a position's contribution, in interquartile ranges


def jump_masses(sampler: Sampler, thresholds: Floats, tail: float, *, bounded: bool) -> Floats:
    """A ladder for the jumps to the first threshold, and unless `bounded` far past the last."""
    indices, medians = sampler.portfolio.tail_indices()[1], sampler.losses.medians
    chances, moves = rungs_for(sampler, math.inf if bounded else max(indices.min(), 1.02), tail)
    gaps = np.maximum(thresholds - medians.sum(), sampler.losses.spreads.max())
    excess = np.clip(moves, gaps[0] / 3, 2 * gaps[-1] if bounded else np.inf) - gaps[0] / 3
    masses = step_masses(excess, chances)
    means = masses.sum(axis=(0, 2))
    effects = means / tail / sampler.losses.spreads
    wanted = (effects > _SLIGHTEST) | ((indices <= 2) & (means > 0))
    shares = wanted * np.clip(np.sqrt(effects), 0.1, 1) * (1 + 3 * means / max(means.max(), 1e-300))
    return masses * (shares / max(shares.sum(), 1e-300) / np.maximum(means, 1e-300))[:, None]


@dataclass(frozen=True)
class Jumps:
    """Some draws from the ladder for each population, with weights of their density ratios."""

    ladder: Ladder
    draws: Particles

    @staticmethod
    def beside(particles: Particles, ladder: Ladder, rng: np.random.Generator) -> "Jumps":
        """Those for these populations."""
        counts = particles.sizes // _PARTICLES_PER_JUMP
        parts = [ladder.points(rng, count) for count in counts.tolist()]
        latents = Latents(*map(np.concatenate, zip(*parts, strict=True)))
        draws = Particles.at(ladder.sampler, latents, counts)
        return Jumps(ladder, draws.scaled(ladder.density_ratios(latents, np.arange(counts.sum()))))

    def mixed(self, particles: Particles, threshold: float, tail: float) -> Particles:
        """The particles beyond a threshold of about this probability, and the jumps beyond it."""
        rates, count = tail * self.draws.sizes / particles.sizes, len(particles.weights)
        ratios = self.ladder.density_ratios(
            Latents(particles.points, np.ones(count)), np.arange(count)
        )
        draws = self.draws[self.draws.totals >= threshold]
        draws = replace(draws, weights=tail / (1 + rates[draws.owners] * draws.weights))
        return particles.scaled(1 / (1 + rates[particles.owners] * ratios)).joined(draws)
