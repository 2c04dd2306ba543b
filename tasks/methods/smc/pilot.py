"""The pilot population, which fixes the nested sets.

The estimate's own populations do not choose their sets. So each normalising constant is unbiased,
however few the particles, and populations combine by simple addition.
"""

import math

import numpy as np

from ....models.arrays import Floats
from ....models.events import Event
from ...question import Question
from ...records import ABSENT, Record, stored
from ...simulate.constructions import moves_for
from ...simulate.jumps import jump_masses
from ...simulate.markov.moves import Renew
from ...simulate.sampler import Sampler
from ...simulate.sweeps import USEFUL_RATE, Sweeper
from ...tally.plan import Plan
from ..line.steering import steer
from .descent import SURVIVING, into_event, into_tail
from .landing import Landing
from .options import Options
from .populations import Particles, beyond
from .rungs import places

_ENOUGH_RENEWED = (
    0.35  # the share of renewals taken, from which other moves cost more than they add
)
_LANDED = 0.15  # the effective share of particles on a plane, for which its band is narrow enough


class NestedSets(Record):
    """The rungs, as thresholds or as an event's loosened bounds, and how particles move in them."""

    thresholds: Floats = stored("rung", name="rung_threshold", default=ABSENT)
    slopes: Floats = stored("rung", "asset", name="rung_slope", default=ABSENT)
    lower: Floats = stored("rung", "constraint", name="rung_lower", default=ABSENT)
    upper: Floats = stored("rung", "constraint", name="rung_upper", default=ABSENT)
    line: Floats = stored("asset")  # of the collective moves
    slide: Floats = stored("asset", default=ABSENT)  # the direction onto a plane
    jump_masses: Floats = stored("side", "asset", "jump_rung", name="ladder", default=ABSENT)
    renewal_rate: float | None = None

    @property
    def count(self) -> int:
        """The number of rungs."""
        return len(self.thresholds) or len(self.lower)


def plan_for_levels(
    question: Question, sampler: Sampler, rng: np.random.Generator
) -> Plan[NestedSets]:
    """The plan for a measure with levels: each rung's threshold, and dC/ds there."""
    tails, count = Options.of(question).tails, _count(sampler)
    moves = moves_for(sampler)
    sets = NestedSets(
        line=moves.line_towards(np.ones(sampler.size)), slide=moves.slide_direction(rng)
    )
    particles = Particles.drawn(sampler, np.array([count]), rng)
    if renew := moves.renewal():
        sets = sets.replace(renewal_rate=_renewal_rate(sampler, renew, particles, tails[-1], rng))
    steps = into_tail(sweeper_for(sampler, sets), particles, rng)
    landing = landing_for(sampler, sets)
    thresholds, passed, means = np.empty(len(tails)), [], []
    for step in range(math.floor(math.log(tails[-1], SURVIVING)) + 2):
        ahead = tails <= SURVIVING**step
        thresholds[ahead] = np.quantile(particles.totals, 1 - tails[ahead] / SURVIVING**step)
        threshold, particles = next(steps)
        landed = landing.land(particles, threshold)
        passed.append(threshold)
        means.append(landed.sums()[0] / max(landed.masses()[0], 1e-300))
    slopes = np.gradient(np.array(means), axis=0)[
        np.argmin(np.abs(passed - thresholds[:, None]), 1)
    ]
    slopes /= slopes.sum(axis=1, keepdims=True)
    own, bounded = places(question, tails), question.kind != "es"
    masses = jump_masses(sampler, thresholds[own], float(question.tails[0]), bounded=bounded)
    sets = sets.replace(thresholds=thresholds, slopes=slopes, jump_masses=masses)
    return Plan(threshold=thresholds[own], threshold_draws=count, slope=slopes[own], tuning=sets)


def plan_for_event(event: Event, sampler: Sampler, rng: np.random.Generator) -> Plan[NestedSets]:
    """The bounds of each set. Around a plane, the last is a band from which particles land."""
    count, values = _count(sampler), sampler.draw(rng, 1024)[0] @ event.weights.T
    missed = (values < event.lower).mean(0) - (values > event.upper).mean(0)
    pushes = missed / np.abs(values).mean(0)
    sets, events = NestedSets(line=moves_for(sampler).line_towards(pushes @ event.weights)), []
    if event.equalities.any():
        weighted, _ = steer(sampler, event.weights[event.equalities][0])
        sets = sets.replace(slide=moves_for(weighted).slide_direction(rng))
    for loosened, particles in into_event(sweeper_for(sampler, sets), event, count, rng):
        events.append(loosened)
        if event.equalities.any():
            landed = onto_event(landing_for(sampler, sets, event), particles, event, loosened)
            if landed.effective()[0] > _LANDED * count:
                break
    lower, upper = np.array([x.lower for x in events]), np.array([x.upper for x in events])
    return Plan(tuning=sets.replace(lower=lower, upper=upper))


def sweeper_for(sampler: Sampler, sets: NestedSets) -> Sweeper:
    """The chains' own Gibbs sweep, with its collective moves. A good renewal does for them all."""
    moves, rate = moves_for(sampler, sets.line), sets.renewal_rate or 0
    renew = moves.renewal() if rate >= USEFUL_RATE else None
    if rate >= _ENOUGH_RENEWED:
        return Sweeper(sampler, renew=renew, singly=False)
    return Sweeper(sampler, collective=moves, renew=renew)


def _renewal_rate(
    sampler: Sampler, renew: Renew, particles: Particles, tail: float, rng: np.random.Generator
) -> float:
    """The least share that it moves, of particles that it alone leads to that level."""
    rates, sweeper = [], Sweeper(sampler, renew=renew, singly=False)
    for step, (threshold, inside) in enumerate(into_tail(sweeper, particles, rng), start=1):
        event = beyond(threshold, sampler.size)
        rates.append(renew(event, inside.points.copy(), inside.losses.copy(), rng).mean())
        if SURVIVING**step <= tail or rates[-1] < USEFUL_RATE:
            break
    return min(rates)


def landing_for(sampler: Sampler, sets: NestedSets, event: Event | None = None) -> Landing:
    """The step onto the event's plane, or else onto those of S."""
    if event is None:
        return Landing(sampler, sets.slide)
    weighted, factors = steer(sampler, event.weights[event.equalities][0])
    return Landing(weighted, sets.slide, factors)


def onto_event(landing: Landing, particles: Particles, event: Event, band: Event) -> Particles:
    """The band's particles on the event's plane, less those that miss its other constraints."""
    plane = int(event.equalities.argmax())
    landed = landing.land(particles, float(event.lower[plane]), band)
    return landed[event.contains(landed.losses, plane)]


def _count(sampler: Sampler) -> int:
    return min(max(2**15 // sampler.size, 512), 4096)
