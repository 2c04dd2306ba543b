"""Means in a stated event, and covariances with the portfolio's loss."""

import numpy as np

from ...models.arrays import Floats
from .blocks import Block, Weighted, effective_count, ratio
from .plan import Plan
from .sums import Count, Sums


def add(sums: Sums, block: Block) -> None:
    """Add a block to one replicate's sums, or if it is dealt out, to those of all."""
    losses, weights = block.event
    sums.event[..., Count.DRAWS] += block.draws
    sums.event[..., 1:] += np.array([weights.sum(-1), np.vecdot(weights, weights)]).T
    if sums.tail.size:
        sums.tail[...] += weights @ losses


def add_moments(sums: Sums, plan: Plan, points: Weighted) -> None:
    """Add to the first two moments."""
    centred = points.losses - plan.median
    sums.moments[...] += np.array([points.weights, points.weights * centred.sum(axis=1)]) @ centred


def means(sums: Sums) -> Floats:
    """Each position's mean in the event."""
    return ratio(sums.tail, sums.event[..., Count.WEIGHT, None])


def moments(plan: Plan, sums: Sums, weight: Count) -> tuple[Floats, Floats]:
    """Each position's mean, and its covariance with S. `weight` is the sum behind them."""
    first, second = np.moveaxis(ratio(sums.moments, sums.event[..., weight, None, None]), -2, 0)
    return first + plan.median, second - first * first.sum(axis=-1, keepdims=True)


def deviation_shares(plan: Plan, sums: Sums) -> Floats:
    """The contributions to the standard deviation, Cov(X, S)/sd(S)."""
    _, covariances = moments(plan, sums, Count.WEIGHT)
    return ratio(covariances, np.sqrt(np.maximum(covariances.sum(axis=-1, keepdims=True), 0)))


def effective_draws(sums: Sums) -> float:
    """The effective sample size in the event."""
    return float(effective_count(sums.event[Count.WEIGHT], sums.event[Count.SQUARE]))
