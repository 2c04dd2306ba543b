"""Lead populations through the nested sets (algorithm 4), and turn them into weighted draws.

With a kernel that leaves each set's law invariant, and its reversal as the backward kernel
(section 5.2.2), a particle's weight merely gains the indicator of the next set.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ....models.arrays import Floats, Integers
from ....models.events import Event
from ...question import Question
from ...simulate.jumps import Ladder
from ...simulate.sampler import Sampler
from ...simulate.sweeps import Sweeper
from ...tally.blocks import Arrays, Block, Plane, Weighted
from . import pilot, rungs
from .forward import mutated
from .jumps import Jumps
from .landing import Landing
from .options import Options
from .populations import Particles, beyond

_LANDED = 0.2


@dataclass(frozen=True)
class ParticleSampler:
    """What a worker builds once from the first plan."""

    question: Question
    options: Options
    sweeper: Sweeper
    landing: Landing | None
    ladder: Ladder | None

    @staticmethod
    def of(question: Question, sampler: Sampler, plan: Arrays) -> "ParticleSampler":
        """The paper's kernels run as printed, without the direct draws of jumps."""
        options = Options.of(question)
        landing = pilot.landing_for(sampler, plan, question.event) if "slide" in plan else None
        jumps = options.kernel == "invariant" and "ladder" in plan and plan["ladder"].any()
        ladder = Ladder.of(sampler, plan["ladder"]) if jumps else None
        return ParticleSampler(question, options, pilot.sweeper_for(sampler, plan), landing, ladder)

    def draw_blocks(self, plan: Arrays, sizes: Integers, rng: np.random.Generator) -> list[Block]:
        """A block for each population, whose `source` is its sums at every rung."""
        start, event = Particles.drawn(self.sweeper.sampler, sizes, rng), self.question.event
        if event is None:
            return self._by_levels(plan, start, rng)
        bounds = zip(plan["rung_lower"], plan["rung_upper"], strict=True)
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
                weighed = mutated(sampler, particles, float(event.lower[0]), rng, beta=beta)
            particles = weighed.resampled(options.resample_below, rng)
            particles = particles.moved(self.sweeper, event, sweeps, rng)
            yield weighed, particles

    def _by_levels(self, plan: Arrays, start: Particles, rng: np.random.Generator) -> list[Block]:
        assert self.landing is not None
        tails, kind = self.options.tails, self.question.kind
        own = rungs.places(self.question, tails).tolist()
        thresholds = _in_order(plan["rung_threshold"], own, plan["threshold"])
        jumps = None if self.ladder is None else Jumps.beside(start, self.ladder, rng)
        sets = [beyond(threshold, self.sweeper.sampler.size) for threshold in thresholds]
        sums, landings, event, sample, inside = [], [], start[np.zeros(0, int)], start, start
        for rung, (weighed, particles) in enumerate(self._through(sets, start, rng)):
            threshold = float(thresholds[rung])
            inside = particles if jumps is None else jumps.mixed(particles, threshold, tails[rung])
            # In a large book, landing costs more than moving, and mostly just corrects a threshold.
            few = not self.sweeper.singly and not (kind == "var" and rung in own)
            landed = self.landing.land(inside.thinned(_LANDED, rng) if few else inside, threshold)
            sums.append(rungs.sums_at(threshold, weighed, inside, landed))
            landings += [landed] * (rung in own)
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
    planes: list[tuple[Particles, Floats]], event: Particles, sample: Particles, sums: list[Arrays]
) -> list[Block]:
    stacked, blocks = {name: np.stack([s[name] for s in sums], axis=1) for name in sums[0]}, []
    for number, size in enumerate(event.sizes):
        landed = [(points.population(number), masses[number]) for points, masses in planes]
        losses, weights = sample.population(number)
        lost = 0, size - len(weights)
        blocks.append(
            Block(
                [Plane(points, points.weights.sum(), mass, mass) for points, mass in landed],
                event.population(number),
                Weighted(np.pad(losses, (lost, (0, 0))), np.pad(weights, lost)),
                {name: values[number] for name, values in stacked.items()},
            )
        )
    return blocks
