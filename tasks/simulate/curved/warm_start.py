"""Carry a plan for a curved portfolio's lines to other volatilities and correlations.

Its loss has no simple scale, so a few lines find the threshold again.
"""

import numpy as np

from ....models.arrays import Floats
from ...tally.plan import Plan
from ...tally.sketch import Sketch
from ..elliptical.direction import normalise
from ..elliptical.warm_start import PILOT_DRAWS, suits
from ..lines.target import Target
from ..revalued import RevaluedSampler
from .elliptical import EllipticalCurvedLines, EllipticalRays
from .pilot import elliptical_pilot

_SEARCH_DRAWS, _CLOSENESS = 128, 0.05


def first_plan(
    target: Target, sampler: RevaluedSampler, rng: np.random.Generator, total_only: bool
) -> Plan[EllipticalRays]:
    """A plan from a short pilot run, with what `carry` needs to know of its sampler."""
    plan = elliptical_pilot(target, sampler, rng, PILOT_DRAWS)
    mixture = plan.tuning.replace(
        presample=np.array([target.presample.values, target.presample.counts])
    )
    # A run in a series measures its own slopes, so the error of the pilot's does not count.
    return plan.replace(slope_error=None, tuned_sizes=_sizes(sampler), tuning=mixture)


def carry(
    plan: Plan[EllipticalRays], tails: Floats, sampler: RevaluedSampler, rng: np.random.Generator
) -> Plan[EllipticalRays] | None:
    """The plan for this sampler, or None if its book is too unlike the one that was tuned for."""
    if not suits(plan, _sizes(sampler)):
        return None
    directions = normalise(plan.tuning.directions, sampler.daily.correlation)
    mixture = plan.tuning.replace(directions=directions)
    lines = EllipticalCurvedLines(sampler, mixture)
    atoms = [] if plan.atom is None else plan.threshold.tolist()
    target = Target("es", tails, plan.threshold, False, Sketch(*mixture.presample), atoms)
    threshold, *_ = target.locate(lines, next(lines.draw(rng, [_SEARCH_DRAWS])), 0, _CLOSENESS)
    return plan.replace(
        threshold=np.array([threshold]),
        threshold_draws=_SEARCH_DRAWS,
        atom=np.ones(1) if threshold in lines.atoms else None,
        tuning=mixture,
    )


def _sizes(sampler: RevaluedSampler) -> Floats:
    return np.copysign(sampler.losses.spreads, sampler.portfolio.exposures)
