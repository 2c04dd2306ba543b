"""The ways in which the portfolio can reach its threshold, as components of a mixture.

- main: the loss builds up along the mean gradient of S.
- jumps: one position's loss does it nearly alone. Where the main line hardly moves that
  position, it gets lines of its own (Asmussen and Kroese 2006).
- factors: a leading common factor moves, up or down. A hedged book can lose either way.
- wide: the t copula's mixing variable is tiny, which bounds weight × loss in the far tail.
- plain: the model itself, which bounds every weight.
"""

import math
from dataclasses import dataclass

import numpy as np

from ....models.arrays import Floats
from ...draws.sampler import Sampler
from ..base import Question
from .lines import Setting

LOWEST_TAIL_INDEX = 1.1  # tilting for heavier tails than this would overflow
_SLIGHTEST_JUMP = 0.005  # its effect on the position's contribution, in interquartile ranges


@dataclass(frozen=True)
class Mixture:
    """Components by row. The first rows are the main ones, one for each level."""

    directions: Floats
    settings: Floats
    floors: Floats  # the weights that tuning may not go below
    tail_width: float


def first_mixture(
    question: Question, sampler: Sampler, line: Floats, mains: Floats, factors: Floats, gaps: Floats
) -> Mixture:
    """The mixture before tuning. `gaps` are the thresholds' distances above the median of S."""
    df, size, es = sampler.copula.mixing_df, sampler.size, question.measure.name == "es"
    half = 1.0 if math.isinf(df) else df / 2  # unused without a mixing variable
    indices = _tail_indices(question, sampler)
    widths = np.sqrt(1 + 1 / (indices - 1) / (1 + 10 / df)) if es else np.ones(size)
    distances = sampler.copula.latent.upper_quantile(question.tails)
    directions: list[Floats] = []
    rows: list[tuple[float, ...]] = []

    def add(
        direction: Floats,
        weight: float,
        floor: float,
        distance: float,
        shape: float = half,
        width: float = 1.0,
        own_line: bool = False,
    ) -> None:
        directions.append(direction)
        rows.append(
            (weight, distance, width, shape, half * (1 + distance**2 / df), own_line, floor)
        )

    for main, distance in zip(mains, distances, strict=True):
        add(main, 0.7 / len(mains), 0.05, distance, half if es else half + 0.25)
    add(np.zeros(size), 0.03, 0.01, 0.0)
    if math.isfinite(df):
        shape = half * (1 - 1 / indices.min()) if es else half * 0.7
        add(np.zeros(size), 0.1, 0.05 if es else 0.02, distances[-1], shape)
    for factor in (*factors, *-factors):
        add(factor, 0.015, 0.002, 0.8 * distances[0])
    for tail, gap, distance in zip(question.tails, gaps, distances, strict=True):
        chances = sampler.portfolio.chances_above(sampler.losses.medians + 0.7 * gap) * (gap > 0)
        shares = chances / tail
        # A jump too rare to matter to the total can still matter to its own small position. And
        # where the tail has no variance to spare, the rarest one needs its wide component.
        effects = np.maximum(shares * gap / sampler.losses.spreads, es & (indices <= 2.5))
        assets = np.flatnonzero(effects > _SLIGHTEST_JUMP)
        reaches = sampler.copula.latent.upper_quantile(np.clip(chances[assets], 1e-9 * tail, 0.5))
        reaches = reaches if gap > 0 else np.full(len(assets), distance)
        axes = np.zeros((len(assets), size))
        axes[np.arange(len(assets)), assets] = np.sign(sampler.portfolio.exposures[assets])
        own = _steeper_alone(sampler, line, axes, reaches)
        # A jump's error shows only if it is drawn often. The others seldom draw those on own lines.
        least = 0.02 * np.minimum(np.sqrt(effects[assets]) * np.where(own, 2, 0.1), 1)
        least *= 0.4 / max(least.sum(), 0.4) / len(gaps)
        weights = np.maximum(shares[assets] * 0.7 / max(shares.sum(), 1) / len(gaps), least)
        for k, asset in enumerate(assets):
            floor = max(least[k], 0.25 * weights[k])
            add(axes[k], weights[k], floor, reaches[k], half, widths.item(asset), own[k])

    table = np.array(rows)
    table[:, Setting.WEIGHT] /= table[:, Setting.WEIGHT].sum()
    return Mixture(np.array(directions), table[:, :-1].copy(), table[:, -1], float(widths.max()))


def tuned_weights(mixture: Mixture, ratios: Floats, costs: Floats) -> Floats:
    """The weights that minimise a second moment, whose terms under the present ones are `costs`.

    `ratios` are the components' densities over the present mixture's, at each term's point.
    The moment is convex in the weights (He and Owen 2014), and each pass lowers it.
    """
    weights = mixture.settings[:, Setting.WEIGHT]
    for _ in range(25):
        weights = weights * np.sqrt((costs / (ratios @ weights) ** 2) @ ratios)
        weights = np.maximum(weights / weights.sum(), mixture.floors)
    return weights / weights.sum()


def _steeper_alone(sampler: Sampler, line: Floats, axes: Floats, reaches: Floats) -> list[bool]:
    """Whether, at each jump, S is much steeper on the position's own line than the main one."""
    if not len(axes):
        return []
    derivatives, deviations = np.empty(axes.shape), sampler.conditional_deviations
    sampler.losses_at(axes @ sampler.correlation, reaches, derivatives)
    alone = (derivatives * axes) @ np.where(deviations > 0.01, deviations, 0)
    return (alone > 2 * derivatives @ (sampler.correlation @ line)).tolist()


def _tail_indices(question: Question, sampler: Sampler) -> Floats:
    """Each position's tail index, or the lower one that it shows just beyond the level."""
    tail = float(question.tails[-1])
    near, far = sampler.copula.latent.upper_quantile(min(tail, 0.01) * np.array([1, 1e-3]))
    base = np.sign(sampler.portfolio.exposures)[None].repeat(2, axis=0)
    losses, _ = sampler.losses_at(base, np.array([near, far]))
    excess = np.maximum(losses - sampler.losses.medians, 1e-300)
    local = math.log(1e3) / np.maximum(np.log(excess[1] / excess[0]), 1e-3)
    return np.maximum(np.minimum(local, sampler.portfolio.tail_indices()[1]), LOWEST_TAIL_INDEX)
