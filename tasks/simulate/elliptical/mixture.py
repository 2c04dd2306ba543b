"""The ways in which the portfolio can reach its threshold, as components of a mixture.

- main: the loss builds up along the mean gradient of S.
- jumps: one position's loss does it nearly alone. Where the main line hardly moves that
  position, it gets lines of its own (Asmussen and Kroese 2006).
- factors: a leading common factor moves, up or down. A hedged book can lose either way.
- wide: the t copula's mixing variable is tiny, which bounds weight × loss in the far tail.
- plain: the model itself, which bounds every weight.
"""

import math

import numpy as np

from ....models.arrays import Floats
from ..lines import tuning
from ..lines.target import Target
from .plan import EllipticalMixture, Parameter
from .sampler import EllipticalSampler


def first_mixture(
    target: Target, sampler: EllipticalSampler, line: Floats, mains: Floats, factors: Floats
) -> tuple[EllipticalMixture, Floats]:
    """The mixture before tuning."""
    df, size, es = sampler.copula.mixing_df, sampler.size, target.kind == "es"
    half = 1.0 if math.isinf(df) else df / 2  # unused without a mixing variable
    indices = tuning.tail_indices(sampler, float(target.tails[-1]))
    widths = np.sqrt(1 + 1 / (indices - 1) / (1 + 10 / df)) if es else np.ones(size)
    distances = sampler.copula.latent.upper_quantile(target.tails)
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
        plain_distance: float | None = None,  # what it would be with no skew, which V follows
    ) -> None:
        rate = half * (1 + (distance if plain_distance is None else plain_distance) ** 2 / df)
        directions.append(direction)
        rows.append((weight, distance, width, shape, rate, own_line, floor))

    for main, distance, plain in zip(
        *sampler.likeliest(mains, target.tails), distances, strict=True
    ):
        add(main, 0.7 / len(mains), 0.05, distance, half if es else half + 0.25, 1, False, plain)
    add(np.zeros(size), 0.03, 0.01, 0.0)
    if math.isfinite(df):
        shape = half * (1 - 1 / indices.min()) if es else half * 0.7
        add(np.zeros(size), 0.1, 0.05 if es else 0.02, distances[-1], shape)
    for factor in (*factors, *-factors):
        add(factor, 0.015, 0.002, 0.8 * distances[0])
    for tail, gap in zip(target.tails, target.gaps, strict=True):
        # Where the tail has no variance to spare, the rarest jump needs its wide component.
        jumps = tuning.Jumps.to(sampler, gap, tail, es & (indices <= 2.5))
        chances = np.clip(jumps.chances, 1e-9 * tail, 0.5) if gap > 0 else jumps.chances * 0 + tail
        reaches = sampler.copula.latent.upper_quantile(chances)
        axes = np.zeros((len(reaches), size))
        axes[np.arange(len(axes)), jumps.assets] = np.sign(
            sampler.portfolio.exposures[jumps.assets]
        )
        own = _steeper_alone(sampler, line, axes, reaches)
        weights, floors = np.array(jumps.weights(np.array(own))) / len(distances)
        centres, lengths = sampler.likeliest(axes, chances)
        for k, asset in enumerate(jumps.assets):
            way, length = centres[k], lengths[k]
            if own[k]:  # its line is the axis itself
                way, length = axes[k], length * abs(way @ sampler.correlation[asset])
            add(way, weights[k], floors[k], length, half, widths.item(asset), own[k], reaches[k])

    table = np.array(rows)
    table[:, Parameter.WEIGHT] /= table[:, Parameter.WEIGHT].sum()
    mixture = EllipticalMixture(
        line=line,
        directions=np.array(directions),
        settings=table[:, :-1].copy(),
        tail_width=float(widths.max()),
    )
    return mixture, table[:, -1]


def _steeper_alone(
    sampler: EllipticalSampler, line: Floats, axes: Floats, reaches: Floats
) -> list[bool]:
    """Whether, at each jump, S is much steeper on the position's own line than the main one."""
    if not len(axes):
        return []
    derivatives, deviations = np.empty(axes.shape), sampler.conditional_deviations
    sampler.losses_at(axes @ sampler.correlation, reaches, derivatives)
    alone = (derivatives * axes) @ np.where(deviations > 0.01, deviations, 0)
    return (alone > 2 * derivatives @ (sampler.correlation @ line)).tolist()
