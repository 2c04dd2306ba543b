"""Means in a stated event, and covariances with the portfolio's loss."""

from enum import IntEnum

import numpy as np

from ...models.arrays import Floats
from .blocks import Arrays, Block, Shapes, Weighted, effective_count, ratio


class Count(IntEnum):
    """The scalar sums kept for the crisis event."""

    DRAWS = 0
    WEIGHT = 1
    SQUARE = 2


DIMENSIONS = {
    "event": ("count",),
    "tail": ("asset",),  # weighted losses in the event
    "moments": ("moment", "asset"),  # weighted losses less their medians, and those times S
}
LABELS = {"count": tuple(count.name.lower() for count in Count)}


def shapes(kind: str, size: int) -> Shapes:
    """The shapes of one replicate's sums."""
    own: dict[str, Shapes] = {"var": {}, "distortion": {}, "std": {"moments": (2, size)}}
    return {"event": (len(Count),)} | own.get(kind, {"tail": (size,)})


def add(sums: Arrays, block: Block) -> None:
    """Add a block to one replicate's sums, or if it is dealt out, to those of all."""
    losses, weights = block.event
    sums["event"][..., Count.DRAWS] += block.draws
    sums["event"][..., 1:] += np.array([weights.sum(-1), np.vecdot(weights, weights)]).T
    if "tail" in sums:
        sums["tail"] += weights @ losses


def add_moments(sums: Arrays, plan: Arrays, points: Weighted) -> None:
    """Add to the first two moments."""
    centred = points.losses - plan["median"]
    sums["moments"] += np.array([points.weights, points.weights * centred.sum(axis=1)]) @ centred


def means(sums: Arrays) -> Floats:
    """Each position's mean in the event."""
    return ratio(sums["tail"], sums["event"][..., Count.WEIGHT, None])


def moments(plan: Arrays, sums: Arrays, weight: Count) -> tuple[Floats, Floats]:
    """Each position's mean, and its covariance with S. `weight` is the sum behind them."""
    first, second = np.moveaxis(
        ratio(sums["moments"], sums["event"][..., weight, None, None]), -2, 0
    )
    return first + plan["median"], second - first * first.sum(axis=-1, keepdims=True)


def deviation_shares(plan: Arrays, sums: Arrays) -> Floats:
    """Cov(X, S)/sd(S)."""
    _, covariances = moments(plan, sums, Count.WEIGHT)
    return ratio(covariances, np.sqrt(np.maximum(covariances.sum(axis=-1, keepdims=True), 0)))


def effective_draws(sums: Arrays) -> float:
    """The effective sample size in the event."""
    return float(effective_count(sums["event"][Count.WEIGHT], sums["event"][Count.SQUARE]))
