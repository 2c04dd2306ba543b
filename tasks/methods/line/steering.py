"""Aim the lines at a stated event: they cross one constraint, and the rest only reject draws."""

from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.events import Event
from ....models.portfolio import Portfolio
from ...simulate.lines.target import Target
from ...simulate.sampler import Sampler, blocks
from ...tally.sketch import Sketch

# The weight of a position outside the constraint: too small to matter, and exact to divide by.
_RIDING = 2.0**-200
_DRAWS = 16384


def steered(sampler: Any, weights: Floats) -> tuple[Any, Floats]:
    """The sampler whose total is weights · losses, and the factors by which it scales them."""
    portfolio, factors = sampler.portfolio, np.where(weights == 0, _RIDING, weights)
    if not portfolio.linear:
        return sampler.weighted(factors), factors
    signs = np.sign(Portfolio(portfolio.model, portfolio.exposures * weights).net_exposures)
    return sampler.weighted(factors, signs * (weights != 0)), factors


def aim(event: Event, sampler: Sampler, rng: np.random.Generator) -> tuple[int, Floats, Target]:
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
    return row, sign * event.weights[row], target
