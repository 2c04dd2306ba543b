"""Carry a plan for lines to other sizes, volatilities and correlations of the same assets.

Any mixture gives unbiased estimates. So a plan needs only a line that is still monotone, and a
threshold near VaR, which keeps its place relative to the total's median and spread.
"""

import math

import numpy as np

from ....models.arrays import Floats
from ...tally.plan import Plan
from ..lines.target import Target
from .direction import normalise
from .pilot import run_pilot
from .plan import CarriedBook, EllipticalMixture, Parameter
from .sampler import EllipticalSampler

PILOT_DRAWS = 1024
_MOST_COMPONENTS = 24  # if only the total matters. The rest are jumps that matter to single assets
_ALWAYS_KEPT = 10  # the first components, which are no jumps
_ALIKE = 0.9  # the cosine between a book's sizes and those that its plan was tuned for
_CARRIED_WORTH = 32.0  # the draws that a carried threshold counts for, beside a run's own


def first_plan(
    target: Target, sampler: EllipticalSampler, rng: np.random.Generator, total_only: bool
) -> Plan[EllipticalMixture]:
    """A plan from a short pilot run, with what `carry` needs to know of its sampler."""
    plan, sizes = (
        run_pilot(target, sampler, rng, PILOT_DRAWS, portable=True),
        sampler.losses.table.sizes,
    )
    mixture = _heaviest_components(plan.tuning) if total_only else plan.tuning
    movement = sampler.correlation @ mixture.line
    book = CarriedBook(sizes=sizes, signs=sampler.signs, movement=movement, frame=_frame(sampler))
    return plan.replace(tuned_sizes=sizes, tuning=mixture.replace(book=book))


def carry(
    plan: Plan[EllipticalMixture],
    tails: Floats,
    sampler: EllipticalSampler,
    rng: np.random.Generator,
) -> Plan[EllipticalMixture] | None:
    """The plan for this sampler, or None if its book is too unlike the one that was tuned for."""
    sizes, correlation, mixture = sampler.losses.table.sizes, sampler.correlation, plan.tuning
    book = mixture.book
    if not (book and suits(plan, sizes) and np.array_equal(book.signs, sampler.signs)):
        return None
    ratios, frame = sizes / book.sizes, _frame(sampler)
    directions, free = mixture.directions.copy(), mixture.settings[:, Parameter.OWN_LINE] == 0
    line = mixture.line * ratios
    if (sampler.signs * (correlation @ line) < 0).any():
        line = sampler.times_inverse(book.movement)
    turned = normalise(np.vstack([line, directions[free] * ratios]), correlation)
    directions[free], growth = turned[1:], frame[1] / book.frame[1]
    moved = book.replace(sizes=sizes, frame=frame)
    return plan.replace(
        threshold=frame[0] + growth * (plan.threshold - book.frame[0]),
        threshold_draws=_CARRIED_WORTH,
        portfolio_spread=growth * plan.portfolio_spread,
        tuning=mixture.replace(line=turned[0], directions=directions, book=moved),
    )


def suits(plan: Plan, sizes: Floats) -> bool:
    """Whether a book of these signed sizes is like the one that the plan was tuned for."""
    tuned = plan.tuned_sizes
    return tuned is not None and bool(
        sizes @ tuned > _ALIKE * math.sqrt((sizes @ sizes) * (tuned @ tuned))
    )


def _frame(sampler: EllipticalSampler) -> Floats:
    """About the total's median, and its spread."""
    sizes = sampler.losses.table.sizes
    variance = max(sizes @ sampler.correlation @ sizes, 1e-300)
    return np.array([sampler.losses.medians.sum(), math.sqrt(variance)])


def _heaviest_components(mixture: EllipticalMixture) -> EllipticalMixture:
    weights = mixture.settings[:, Parameter.WEIGHT].copy()
    weights[:_ALWAYS_KEPT] = 1
    kept = np.sort(np.argsort(-weights, kind="stable")[:_MOST_COMPONENTS])
    settings = mixture.settings[kept]
    settings[:, Parameter.WEIGHT] /= settings[:, Parameter.WEIGHT].sum()
    return mixture.replace(settings=settings, directions=mixture.directions[kept])
