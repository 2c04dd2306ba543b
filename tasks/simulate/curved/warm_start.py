"""Carry a plan for a curved portfolio's lines to other volatilities and correlations.

Its loss has no simple scale, so a few lines find the threshold again.
"""

import numpy as np

from ....models.arrays import Floats
from ...tally.blocks import Arrays
from ...tally.sketch import Sketch
from ..elliptical.direction import normalised
from ..elliptical.warm_start import PILOT_DRAWS
from ..lines.target import Target
from ..revalued import RevaluedSampler
from .elliptical import EllipticalRevaluedLines
from .pilot import elliptical_pilot

_SEARCH_DRAWS, _CLOSENESS = 128, 0.05
_ALIKE = 0.9  # the cosine between a book's spreads and those that its plan was tuned for


def first_plan(
    target: Target, sampler: RevaluedSampler, rng: np.random.Generator, total_only: bool
) -> Arrays:
    """A plan from a short pilot run, with what `carried_plan` needs to know of its sampler."""
    plan = elliptical_pilot(target, sampler, rng, PILOT_DRAWS)
    del plan["slope_error"]  # a run in a series measures its own slopes
    sketch = np.array([target.presample.values, target.presample.counts])
    return plan | {"tuned_sizes": _sizes(sampler), "presample": sketch}


def carried_plan(
    plan: Arrays, tails: Floats, sampler: RevaluedSampler, rng: np.random.Generator
) -> Arrays | None:
    """The plan for this sampler, or None if its book is too unlike the one that was tuned for."""
    sizes, tuned = _sizes(sampler), plan["tuned_sizes"]
    if sizes @ tuned < _ALIKE * np.linalg.norm(sizes) * np.linalg.norm(tuned):
        return None
    plan = {name: values for name, values in plan.items() if name != "atom"}
    plan["ray_direction"] = normalised(plan["ray_direction"], sampler.daily.correlation)
    lines = EllipticalRevaluedLines(sampler, plan)
    target = Target("es", tails, plan["threshold"], False, Sketch(*plan["presample"]))
    threshold, *_ = target.locate(lines, next(lines.draw(rng, [_SEARCH_DRAWS])), 0, _CLOSENESS)
    plan |= {"threshold": np.array([threshold]), "threshold_draws": np.array(float(_SEARCH_DRAWS))}
    return plan | ({"atom": np.ones(1)} if threshold in lines.atoms else {})


def _sizes(sampler: RevaluedSampler) -> Floats:
    return np.copysign(sampler.losses.spreads, sampler.portfolio.exposures)
