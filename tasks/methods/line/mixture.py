"""The ways in which the portfolio can reach its threshold, as components of a mixture.

- main: the loss builds up along the mean gradient of S.
- jumps: one position's loss does it nearly alone (Asmussen and Kroese 2006).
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


@dataclass(frozen=True)
class Mixture:
    """Components by row. The first rows are the main ones, one for each level."""

    directions: Floats
    settings: Floats
    floors: Floats  # the weights that tuning may not go below
    tail_width: float


def first_mixture(
    question: Question, sampler: Sampler, mains: Floats, factors: Floats, gaps: Floats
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
    ) -> None:
        directions.append(direction)
        rows.append((weight, distance, width, shape, half * (1 + distance**2 / df), floor))

    for main, distance in zip(mains, distances, strict=True):
        add(main, 0.7 / len(mains), 0.05, distance, half if es else half + 0.25)
    add(np.zeros(size), 0.03, 0.01, 0.0)
    if math.isfinite(df):
        shape = half * (1 - 1 / indices.min()) if es else half * 0.7
        add(np.zeros(size), 0.1, 0.05 if es else 0.02, distances[-1], shape)
    for factor in (*factors, *-factors):
        add(factor, 0.015, 0.002, 0.8 * distances[0])
    for tail, gap, distance in zip(question.tails, gaps, distances, strict=True):
        chances = _chances_alone(sampler, 0.7 * gap) if gap > 0 else np.zeros(size)
        # Where the tail has no variance to spare, even a rare jump needs its wide component.
        shares = np.maximum(chances / tail, 0.01 * (es & (indices <= 2.5)))
        order = np.argsort(shares)
        budget = 0.7 / max(shares.sum(), 1) / len(gaps)
        for asset in order[np.cumsum(shares[order]) > 0.005]:
            axis = np.zeros(size)
            axis[asset] = np.sign(sampler.portfolio.exposures[asset])
            chance = np.clip(chances[asset], 1e-6 * tail, 0.5)
            reach = float(sampler.copula.latent.upper_quantile(chance)) if gap > 0 else distance
            weight = budget * shares[asset]
            add(axis, weight, 0.15 * weight, reach, width=widths.item(asset))

    table = np.array(rows)
    table[:, Setting.WEIGHT] /= table[:, Setting.WEIGHT].sum()
    return Mixture(np.array(directions), table[:, :-1].copy(), table[:, -1], float(widths.max()))


def tuned_weights(mixture: Mixture, ratios: Floats, costs: Floats) -> Floats:
    """The weights that minimise a second moment, whose terms under the present ones are `costs`.

    The moment is convex in the weights (He and Owen 2014), and each pass lowers it.
    """
    weights = mixture.settings[:, Setting.WEIGHT]
    relative = ratios / (ratios @ weights)[:, None]
    for _ in range(25):
        weights = weights * np.sqrt((costs / (relative @ weights) ** 2) @ relative)
        weights = np.maximum(weights / weights.sum(), mixture.floors)
    return weights / weights.sum()


def _chances_alone(sampler: Sampler, excess: float) -> Floats:
    """The probability that each position loses `excess` more than its median."""
    portfolio = sampler.portfolio
    unit_losses = (sampler.losses.medians + excess) / portfolio.exposures
    positions = zip(portfolio.model.margins.values(), portfolio.exposures, unit_losses, strict=True)
    return np.array([(m.survival if held > 0 else m.cdf)(loss) for m, held, loss in positions])


def _tail_indices(question: Question, sampler: Sampler) -> Floats:
    """Each position's tail index, or the lower one that it shows just beyond the level."""
    tail = float(question.tails[-1])
    near, far = sampler.copula.latent.upper_quantile(min(tail, 0.01) * np.array([1, 1e-3]))
    base = np.sign(sampler.portfolio.exposures)[None].repeat(2, axis=0).astype(np.float32)
    losses, _ = sampler.losses_at(base, np.array([near, far]), np.zeros(sampler.size), np.zeros(2))
    excess = np.maximum(losses - sampler.losses.medians, 1e-300)
    local = math.log(1e3) / np.maximum(np.log(excess[1] / excess[0]), 1e-3)
    return np.maximum(np.minimum(local, sampler.portfolio.tail_indices()[1]), LOWEST_TAIL_INDEX)
