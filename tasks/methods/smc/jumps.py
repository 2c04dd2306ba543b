"""Direct draws of the single large losses that a population would seldom hold.

A small position may owe much of its contribution to one particle in a million, and a heavy tail
owes its mean to the farthest ones. Neither would show in the spread between populations. So such
draws join the particles, and the two share the weight by the balance heuristic.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...simulate.jumps import JumpProposal
from ...simulate.sampler import Latents
from .populations import Particles

_PARTICLES_PER_JUMP = 2


@dataclass(frozen=True)
class Jumps:
    """Some draws from the proposal for each population, with weights of their density ratios."""

    proposal: JumpProposal
    draws: Particles

    @staticmethod
    def beside(particles: Particles, proposal: JumpProposal, rng: np.random.Generator) -> "Jumps":
        """Draw the jumps that join these populations."""
        counts = particles.sizes // _PARTICLES_PER_JUMP
        parts = [proposal.points(rng, count) for count in counts.tolist()]
        latents = Latents(*map(np.concatenate, zip(*parts, strict=True)))
        draws = Particles.at(proposal.sampler, latents, counts)
        return Jumps(
            proposal, draws.reweigh(proposal.density_ratios(latents, np.arange(counts.sum())))
        )

    def mix(self, particles: Particles, threshold: float, tail: float) -> Particles:
        """The particles beyond a threshold of about this probability, and the jumps beyond it."""
        rates, count = tail * self.draws.sizes / particles.sizes, len(particles.weights)
        ratios = self.proposal.density_ratios(
            Latents(particles.points, np.ones(count)), np.arange(count)
        )
        draws = self.draws[self.draws.totals >= threshold]
        draws = replace(draws, weights=tail / (1 + rates[draws.owners] * draws.weights))
        return particles.reweigh(1 / (1 + rates[particles.owners] * ratios)).joined(draws)
