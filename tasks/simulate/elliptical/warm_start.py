"""Carry a plan for lines to other sizes, volatilities and correlations of the same assets.

Any mixture gives unbiased estimates. So a plan needs only a line that is still monotone, and a
threshold near VaR, which keeps its place relative to the total's median and spread.
"""

import math

import numpy as np

from ....models.arrays import Floats
from ...tally.blocks import Arrays
from ..lines.target import Target
from .direction import normalised
from .lines import Parameter
from .pilot import run_pilot
from .sampler import EllipticalSampler

PILOT_DRAWS = 1024
_MOST_COMPONENTS = 24  # if only the total matters. The rest are jumps that matter to single assets
_ALWAYS_KEPT = 10  # the first components, which are no jumps
_ALIKE = 0.9  # the cosine between a book's sizes and those that its plan was tuned for
_CARRIED_WORTH = 32.0  # the draws that a carried threshold counts for, beside a run's own


def first_plan(
    target: Target, sampler: EllipticalSampler, rng: np.random.Generator, total_only: bool
) -> Arrays:
    """A plan from a short pilot run, with what `carried_plan` needs to know of its sampler."""
    plan, sizes = (
        run_pilot(target, sampler, rng, PILOT_DRAWS, portable=True),
        sampler.losses.table.sizes,
    )
    if total_only:
        plan |= _heaviest_components(plan)
    return plan | {
        "tuned_sizes": sizes,
        "sizes": sizes,
        "signs": sampler.signs,
        "movement": sampler.correlation @ plan["line"],
        "frame": _frame(sampler),
    }


def carried_plan(
    plan: Arrays, tails: Floats, sampler: EllipticalSampler, rng: np.random.Generator
) -> Arrays | None:
    """The plan for this sampler, or None if its book is too unlike the one that was tuned for."""
    sizes, tuned, correlation = sampler.losses.table.sizes, plan["tuned_sizes"], sampler.correlation
    alike = sizes @ tuned > _ALIKE * math.sqrt((sizes @ sizes) * (tuned @ tuned))
    if not (alike and np.array_equal(plan["signs"], sampler.signs)):
        return None
    ratios, frame = sizes / plan["sizes"], _frame(sampler)
    directions, free = plan["direction"].copy(), plan["mixture"][:, Parameter.OWN_LINE] == 0
    line = plan["line"] * ratios
    if (sampler.signs * (correlation @ line) < 0).any():
        line = sampler.solved(plan["movement"])
    turned = normalised(np.vstack([line, directions[free] * ratios]), correlation)
    directions[free], growth = turned[1:], frame[1] / plan["frame"][1]
    return plan | {
        "line": turned[0],
        "direction": directions,
        "sizes": sizes,
        "frame": frame,
        "threshold": frame[0] + growth * (plan["threshold"] - plan["frame"][0]),
        "threshold_draws": np.array(_CARRIED_WORTH),
        "portfolio_spread": growth * plan["portfolio_spread"],
    }


def _frame(sampler: EllipticalSampler) -> Floats:
    """About the total's median, and its spread."""
    sizes = sampler.losses.table.sizes
    variance = max(sizes @ sampler.correlation @ sizes, 1e-300)
    return np.array([sampler.losses.medians.sum(), math.sqrt(variance)])


def _heaviest_components(plan: Arrays) -> Arrays:
    weights = plan["mixture"][:, Parameter.WEIGHT].copy()
    weights[:_ALWAYS_KEPT] = 1
    kept = np.sort(np.argsort(-weights, kind="stable")[:_MOST_COMPONENTS])
    mixture = plan["mixture"][kept]
    mixture[:, Parameter.WEIGHT] /= mixture[:, Parameter.WEIGHT].sum()
    return {"mixture": mixture, "direction": plan["direction"][kept]}
