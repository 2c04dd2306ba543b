"""Lead populations through the nested sets (algorithm 4), and turn them into weighted draws.

With a kernel that leaves each set's law invariant, and its reversal as the backward kernel
(section 5.2.2), a particle's weight merely gains the indicator of the next set.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....models.arrays import Floats, Integers
from ....models.events import Event
from ...question import Question
from ...simulate.jumps import JumpProposal
from ...simulate.sampler import Sampler
from ...simulate.sweeps import Sweeper
from ...tally.blocks import Block, Plane, Weighted
from ...tally.plan import Plan
from ...tally.sums import Sums
from . import pilot, rungs
from .forward import mutate
from .jumps import Jumps
from .landing import Landing
from .options import Options
from .pilot import NestedSets
from .populations import Particles, beyond

_LANDED = 0.2


@dataclass(frozen=True)
class ParticleSampler:
    """What a worker builds once from the first plan."""

    question: Question
    options: Options
    sweeper: Sweeper
    landing: Landing | None
    jump_proposal: JumpProposal | None

    @staticmethod
    def of(question: Question, sampler: Sampler, sets: NestedSets) -> "ParticleSampler":
        """The paper's kernels run as printed, without the direct draws of jumps."""
        options, sweeper = Options.of(question), pilot.sweeper_for(sampler, sets)
        landing = pilot.landing_for(sampler, sets, question.event) if sets.slide.size else None
        jumps = options.kernel == "invariant" and sets.jump_masses.any()
        proposal = JumpProposal.of(sampler, sets.jump_masses) if jumps else None
        return ParticleSampler(question, options, sweeper, landing, proposal)

    def draw_blocks(
        self, plan: Plan[NestedSets], sizes: Integers, rng: np.random.Generator
    ) -> list[Block]:
        """A block for each population, whose `source` is its sums at every rung."""
        start, event = Particles.drawn(self.sweeper.sampler, sizes, rng), self.question.event
        if event is None:
            return self._by_levels(plan, start, rng)
        bounds = zip(plan.tuning.lower, plan.tuning.upper, strict=True)
        sets, sums, inside = [Event(event.weights, *pair) for pair in bounds], [], start
        for weighed, inside in self._through(sets, start, rng):
            sums.append(rungs.sums_at(0, weighed, inside, None))
        if self.landing is not None:
            inside = pilot.onto_event(self.landing, inside, event, sets[-1])
        return _blocks([], inside, inside, sums)

    def _through(
        self, sets: list[Event], particles: Particles, rng: np.random.Generator
    ) -> Iterator[tuple[Particles, Particles]]:
        """For each set, the particles as they are weighed, and after resampling and moving."""
        options, sampler = self.options, self.sweeper.sampler
        sweeps = options.sweeps or 1 + self.sweeper.singly
        for event in sets:
            if options.kernel == "invariant":
                weighed = particles[event.contains(particles.losses)]
            else:
                beta = options.kernel == "beta"
                weighed = mutate(sampler, particles, float(event.lower[0]), rng, beta=beta)
            particles = weighed.resample(options.resample_below, rng)
            particles = particles.move(self.sweeper, event, sweeps, rng)
            yield weighed, particles

    def _by_levels(
        self, plan: Plan[NestedSets], start: Particles, rng: np.random.Generator
    ) -> list[Block]:
        assert self.landing is not None
        tails, kind = self.options.tails, self.question.kind
        own = rungs.places(self.question, tails).tolist()
        thresholds = _in_order(plan.tuning.thresholds, own, plan.threshold)
        jumps = None if self.jump_proposal is None else Jumps.beside(start, self.jump_proposal, rng)
        sets = [beyond(threshold, self.sweeper.sampler.size) for threshold in thresholds]
        sums, landings, event, sample, inside = [], [], start[np.zeros(0, int)], start, start
        for rung, (weighed, particles) in enumerate(self._through(sets, start, rng)):
            threshold = float(thresholds[rung])
            inside = particles if jumps is None else jumps.mix(particles, threshold, tails[rung])
            # In a large book, landing costs more than moving, and mostly just corrects a threshold.
            few = not self.sweeper.singly and not (kind == "var" and rung in own)
            landed = self.landing.land(inside.thin(_LANDED, rng) if few else inside, threshold)
            sums.append(rungs.sums_at(threshold, weighed, inside, landed))
            if rung in own:
                landings.append(landed)
            if own[0] <= rung < own[-1]:  # each rung gives the slice of RVaR's band above it
                event = event.joined(inside[inside.totals < thresholds[rung + 1]])
            if rung == own[0]:
                sample = particles
        if kind == "rvar":
            sample = sample[sample.totals < thresholds[-1]]
        elif kind == "var":
            sample = self.landing.land(sample, float(thresholds[-1])) if jumps else landings[0]
        exceedances = [event.masses() + inside.masses(), inside.masses()]
        event = {"var": landings[0], "rvar": event, "es": inside}[kind]
        return _blocks(list(zip(landings, exceedances, strict=False)), event, sample, sums)


def _in_order(thresholds: Floats, own: list[int], wanted: Floats) -> Floats:
    """The ladder with the question's rungs at `wanted`, and no other rung on their wrong side."""
    ordered = thresholds.copy()
    for rung, threshold in zip(own, wanted, strict=True):
        ordered[:rung] = np.minimum(ordered[:rung], threshold)
        ordered[rung:] = np.maximum(ordered[rung:], threshold)
        ordered[rung] = threshold
    return ordered


def _blocks(
    planes: list[tuple[Particles, Floats]], event: Particles, sample: Particles, sums: list[Sums]
) -> list[Block]:
    stacked, blocks = Sums.join(sums, partial(np.stack, axis=1)), []
    for number, size in enumerate(event.sizes):
        landed = [(points.population(number), masses[number]) for points, masses in planes]
        losses, weights = sample.population(number)
        lost = 0, size - len(weights)
        blocks.append(
            Block(
                [Plane(points, points.weights.sum(), mass, mass) for points, mass in landed],
                event.population(number),
                Weighted(np.pad(losses, (lost, (0, 0))), np.pad(weights, lost)),
                stacked.replicate(number),
            )
        )
    return blocks
