"""What the mixtures of all copulas share: the positions' jumps, their tails, and the weights."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ...tally.blocks import Weighted
from ..sampler import Sampler
from .base import Points

LOWEST_TAIL_INDEX = 1.1  # tilting for heavier tails than this would overflow
_SLIGHTEST_JUMP = 0.005  # its effect on the position's contribution, in interquartile ranges


class Jumps(NamedTuple):
    """Positions that can reach a threshold nearly alone."""

    assets: Integers
    chances: Floats
    shares: Floats  # of the tail
    effects: Floats

    @staticmethod
    def to(sampler: Sampler, gap: float, tail: float, wanted: np.ndarray) -> "Jumps":
        """The positions whose jump by `gap` matters, and the `wanted` ones in any case."""
        chances = sampler.chances_of_jumps(0.7 * gap) * (gap > 0)
        # A jump too rare to matter to the total can still matter to its own small position.
        effects = np.maximum(chances / tail * gap / sampler.losses.spreads, wanted)
        assets = np.flatnonzero(effects > _SLIGHTEST_JUMP)
        return Jumps(assets, chances[assets], chances[assets] / tail, effects[assets])

    def weights(self, own_lines: np.ndarray | bool) -> tuple[Floats, Floats]:
        """The jumps' first weights in the mixture, and the least that tuning may leave them."""
        # A jump's error shows only if it is drawn often. The others seldom draw those on own lines.
        least = 0.02 * np.minimum(np.sqrt(self.effects) * np.where(own_lines, 2, 0.1), 1)
        least *= 0.4 / max(least.sum(), 0.4)
        weights = np.maximum(self.shares * 0.7 / max(self.shares.sum(), 1), least)
        return weights, np.maximum(least, 0.25 * weights)


def pilot_draws(size: int, most: int = 4096) -> int:
    """The number of lines in a step of a pilot run, for that many assets."""
    return int(np.clip(500_000 // size, 1024, most))


def tail_indices(sampler: Sampler, tail: float) -> Floats:
    """Each position's tail index, or the lower one that it shows just beyond the level."""
    logits = -special.logit(min(tail, 0.01) * np.array([1, 1e-3]))
    losses = sampler.losses_at_logits(logits, np.sign(sampler.portfolio.exposures))
    excess = np.maximum(losses - sampler.losses.medians, 1e-300)
    local = math.log(1e3) / np.maximum(np.log(excess[1] / excess[0]), 1e-3)
    return np.maximum(np.minimum(local, sampler.portfolio.tail_indices()[1]), LOWEST_TAIL_INDEX)


def costs(points: Points | Weighted) -> Floats:
    """Each point's part in the relative variance of the weights' sum, and of the mean losses."""
    shares = points.weights / points.weights.sum()
    scatter = np.sum((shares[:, None] * (points.losses - shares @ points.losses)) ** 2, axis=1)
    return shares**2 + scatter * (shares @ shares) / max(scatter.sum(), 1e-300)


def tune_weights(weights: Floats, floors: Floats, ratios: Floats, costs: Floats) -> Floats:
    """The weights that minimise a second moment, whose terms under the present ones are `costs`.

    `ratios` are the components' densities over the present mixture's, at each term's point.
    The moment is convex in the weights (He and Owen 2014), and each pass lowers it.
    """
    ratios, costs = ratios[costs > 0], costs[costs > 0]
    for _ in range(25):
        weights = weights * np.sqrt((costs / (ratios @ weights) ** 2) @ ratios)
        weights = np.maximum(weights / weights.sum(), floors)
    return weights / weights.sum()
