"""Aim the lines at a stated event: they cross one constraint, and the rest only reject draws."""

from typing import TypeVar

import numpy as np

from ....models.arrays import Floats
from ....models.events import Event
from ....models.netting import TRACKING_SCALE
from ...simulate.lines.target import Target
from ...simulate.sampler import Simulator, blocks
from ...tally.plan import Steering
from ...tally.sketch import Sketch

_DRAWS = 16384
OwnSimulator = TypeVar("OwnSimulator", bound=Simulator)


def steer(sampler: OwnSimulator, weights: Floats) -> tuple[OwnSimulator, Floats]:
    """The sampler whose total is weights · losses, and the factors by which it scales them.

    A position outside the constraint is tracked, as may be one that was tracked already.
    """
    factors = np.where(weights == 0, TRACKING_SCALE**2, weights)
    return sampler.weighted(factors), factors


def aim(event: Event, sampler: Simulator, rng: np.random.Generator) -> tuple[Steering, Target]:
    """The rarest constraint, its weights turned towards the upper tail, and the target."""
    values = np.vstack(
        [sampler.draw(rng, n)[0] @ event.weights.T for n in blocks(_DRAWS, sampler.size)]
    )
    met = ((values >= event.lower) & (values <= event.upper)).mean(axis=0)
    first, median, third = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    above, below = event.lower - median, median - event.upper
    distances = np.maximum(above, below) / np.maximum(third - first, 1e-300)
    row = int(np.lexsort((-distances, met, ~event.equalities))[0])
    sign = 1.0 if above[row] >= below[row] else -1.0
    ends = np.unique(sign * np.array([event.lower[row], event.upper[row]]))
    kind = "var" if len(ends) == 1 else "rvar" if ends[1] < np.inf else "es"
    target = Target.at_thresholds(kind, ends[ends < np.inf], Sketch.of(sign * values[:, row]))
    return Steering(constraint=row, weights=sign * event.weights[row]), target
