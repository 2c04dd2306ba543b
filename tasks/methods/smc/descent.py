"""Find nested sets that shrink to a rare event, by following one population into it."""

import math
from collections.abc import Iterator

import numpy as np

from ....models.errors import InputError
from ....models.events import Event
from ...simulate.sweeps import Sweeper
from .populations import Particles, beyond

SURVIVING = 0.3  # the share that each set keeps of the one before
_RAREST = 1e-45
_SWEEPS = 3


def into_event(
    sweeper: Sweeper, event: Event, count: int, rng: np.random.Generator
) -> Iterator[tuple[Event, Particles]]:
    """Each set with its particles: the constraints, loosened just enough to keep the nearest.

    The last is the event itself. A plane is never reached, so there the caller must stop.
    """
    lower, upper = np.full(len(event.lower), -np.inf), np.full(len(event.upper), np.inf)
    particles = Particles.drawn(sweeper.sampler, np.array([count]), rng)
    for _ in range(round(math.log(_RAREST, SURVIVING))):
        values = particles.losses @ event.weights.T
        gaps = np.maximum(event.lower - values, values - event.upper)
        units = np.subtract(*np.quantile(values, [0.75, 0.25], axis=0)) + 1e-300
        distances = (gaps / units).max(axis=1)
        slack = max(float(np.quantile(distances, SURVIVING)), 0)
        lower = np.maximum(lower, event.lower - slack * units)
        upper = np.minimum(upper, event.upper + slack * units)
        loosened = Event(event.weights, lower, upper)
        particles = particles[distances <= slack].resample(1, rng)
        particles = particles.move(sweeper, loosened, _SWEEPS, rng)
        yield loosened, particles
        if not slack:
            return
    raise InputError(
        f"the crisis event was not reached: its probability is below {particles.weights[0]:.0e}. "
        "Loosen its constraints."
    )


def into_tail(
    sweeper: Sweeper, particles: Particles, rng: np.random.Generator
) -> Iterator[tuple[float, Particles]]:
    """Ever higher thresholds of S, each with the particles beyond it."""
    while True:
        totals = particles.totals
        threshold = float(np.quantile(totals, 1 - SURVIVING))
        particles = particles[totals >= threshold].resample(1, rng)
        particles = particles.move(sweeper, beyond(threshold, sweeper.sampler.size), _SWEEPS, rng)
        yield threshold, particles
