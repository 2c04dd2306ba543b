"""Reach a rare event from plain draws, by tightening its constraints a little at a time."""

import math

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError
from ...models.events import Event
from .gibbs import Sweeper

_MOST_STAGES = 150  # each halves the probability
_SWEEPS = 3


def descend(
    sweeper: Sweeper, event: Event, count: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Losses in the event, and a rough estimate of its probability.

    Each stage keeps the half of the population that is nearest to the event, doubles it, and moves
    it within the constraints loosened just enough to hold it.
    """
    sampler, probability = sweeper.sampler, 1.0
    lower, upper = np.full(len(event.lower), -np.inf), np.full(len(event.upper), np.inf)
    latents = sampler.points(rng, count)
    points, losses = latents.base * latents.scales[:, None], sampler.losses_at(*latents)[0]
    for _ in range(_MOST_STAGES):
        values = losses @ event.weights.T
        gaps = np.maximum(event.lower - values, values - event.upper)
        units = np.subtract(*np.quantile(values, [0.75, 0.25], axis=0)) + 1e-300
        distances = (gaps / units).max(axis=1, initial=-math.inf)
        slack = max(float(np.median(distances)), 0)
        kept = np.flatnonzero(distances <= slack)
        probability, rows = probability * len(kept) / count, np.resize(rng.permutation(kept), count)
        points, losses = points[rows], losses[rows]
        lower, upper = (
            np.maximum(lower, event.lower - slack * units),
            np.minimum(upper, event.upper + slack * units),
        )
        loosened = Event(event.weights, lower, upper)
        for _ in range(_SWEEPS):
            sweeper.sweep(loosened, points, losses, rng)
        if not slack:
            return losses, probability
    raise InputError(
        f"the crisis event was not reached: its probability is below {probability:.0e}. Loosen its "
        "constraints."
    )
