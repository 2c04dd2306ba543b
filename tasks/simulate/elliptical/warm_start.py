"""Carry a plan for lines to other sizes, volatilities and correlations of the same assets.

Any mixture gives unbiased estimates. So a plan needs only a line that is still monotone, and a
threshold near VaR, which keeps its place relative to the total's median and spread.
"""

import math
from typing import cast

import numpy as np

from ....models.arrays import Floats
from ...tally.plan import Plan
from ..lines.target import Target
from ..paths import PathSampler
from . import path_pilot
from .direction import normalise
from .pilot import run_pilot
from .plan import CarriedBook, EllipticalMixture, Parameter
from .sampler import EllipticalSampler
from .steered_paths import PathMixture

PILOT_DRAWS = 1024
_MOST_COMPONENTS = 24  # if only the total matters. The rest are jumps that matter to single assets
_ALWAYS_KEPT = 10  # the first components, which are no jumps
_ALIKE = 0.9  # the cosine between a book's sizes and those that its plan was tuned for
_ROUNDING = 1e-9  # of a line's fastest move
_CARRIED_WORTH = 32.0  # the draws that a carried threshold counts for, beside a run's own


def first_plan(
    target: Target, sampler: EllipticalSampler, rng: np.random.Generator, total_only: bool
) -> Plan[EllipticalMixture]:
    """A plan from a short pilot run, with what `carry` needs to know of its sampler."""
    plan = run_pilot(target, sampler, rng, PILOT_DRAWS, portable=True)
    mixture = _heaviest_components(plan.tuning) if total_only else plan.tuning
    return _with_book(plan.with_tuning(mixture), sampler, 1)


def first_path_plan(
    target: Target, sampler: PathSampler, rng: np.random.Generator, total_only: bool
) -> Plan[PathMixture]:
    """The same over several periods."""
    plan = path_pilot.run_pilot(target, sampler, rng)
    return _with_book(plan, cast(EllipticalSampler, sampler.daily), sampler.horizon.periods)


def carry(
    plan: Plan[EllipticalMixture],
    tails: Floats,
    sampler: EllipticalSampler,
    rng: np.random.Generator,
) -> Plan[EllipticalMixture] | None:
    """The plan for this sampler, or None if its book is too unlike the one that was tuned for."""
    mixture, moved = plan.tuning, _moved(plan, sampler, 1)
    if not (moved and mixture.book):
        return None
    directions, free = mixture.directions.copy(), mixture.settings[:, Parameter.OWN_LINE] == 0
    if directions[~free][:, mixture.book.signs != sampler.signs].any():
        return None
    ratios = sampler.losses.table.sizes / mixture.book.sizes
    directions[free] = normalise(directions[free] * ratios, sampler.correlation)
    return moved.with_tuning(moved.tuning.replace(directions=directions))


def carry_paths(
    plan: Plan[PathMixture], tails: Floats, sampler: PathSampler, rng: np.random.Generator
) -> Plan[PathMixture] | None:
    """The same over several periods."""
    daily, mixture = cast(EllipticalSampler, sampler.daily), plan.tuning
    if not ((moved := _moved(plan, daily, sampler.horizon.periods)) and mixture.book):
        return None
    ratios = daily.losses.table.sizes / mixture.book.sizes
    main, factor = normalise(np.array([mixture.main, mixture.factor]) * ratios, daily.correlation)
    return moved.with_tuning(moved.tuning.replace(main=main, factor=factor))


def _with_book(plan: Plan, sampler: EllipticalSampler, periods: int) -> Plan:
    sizes, movement = sampler.losses.table.sizes, sampler.correlation @ plan.tuning.line
    frame = _frame(sampler, periods)
    book = CarriedBook(sizes=sizes, signs=sampler.signs, movement=movement, frame=frame)
    return plan.replace(tuned_sizes=sizes, tuning=plan.tuning.replace(book=book))


def _moved(plan: Plan, sampler: EllipticalSampler, periods: int) -> Plan | None:
    """The plan with its line and its threshold moved to the sampler's book, if they can be."""
    sizes, correlation, book = sampler.losses.table.sizes, sampler.correlation, plan.tuning.book
    if not (book and suits(plan, sizes)):
        return None
    signs, movement = sampler.signs, book.movement * (book.movement * sampler.signs >= 0)
    line, frame = plan.tuning.line * sizes / book.sizes, _frame(sampler, periods)
    if (signs * (correlation @ line) < 0).any():
        line = sampler.times_inverse(movement)
    if (book.signs != signs).any():
        rises = signs * (correlation @ line)
        if rises.min() <= -_ROUNDING * rises.max():
            return None
    moved = book.replace(sizes=sizes, signs=signs, movement=movement, frame=frame)
    growth = frame[1] / book.frame[1]
    return plan.replace(
        threshold=frame[0] + growth * (plan.threshold - book.frame[0]),
        threshold_draws=_CARRIED_WORTH,
        portfolio_spread=growth * plan.portfolio_spread,
        tuning=plan.tuning.replace(line=normalise(line, correlation), book=moved),
    )


def suits(plan: Plan, sizes: Floats) -> bool:
    """Whether a book of these signed sizes is like the one that the plan was tuned for."""
    tuned = plan.tuned_sizes
    return tuned is not None and bool(
        sizes @ tuned > _ALIKE * math.sqrt((sizes @ sizes) * (tuned @ tuned))
    )


def _frame(sampler: EllipticalSampler, periods: int) -> Floats:
    """About the total's median, and its spread."""
    sizes = sampler.losses.table.sizes
    variance = max(sizes @ sampler.correlation @ sizes, 1e-300)
    return np.array([periods * sampler.losses.medians.sum(), math.sqrt(periods * variance)])


def _heaviest_components(mixture: EllipticalMixture) -> EllipticalMixture:
    weights = mixture.settings[:, Parameter.WEIGHT].copy()
    weights[:_ALWAYS_KEPT] = 1
    kept = np.sort(np.argsort(-weights, kind="stable")[:_MOST_COMPONENTS])
    settings = mixture.settings[kept]
    settings[:, Parameter.WEIGHT] /= settings[:, Parameter.WEIGHT].sum()
    return mixture.replace(settings=settings, directions=mixture.directions[kept])
