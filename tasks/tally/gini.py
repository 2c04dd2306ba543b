"""The tail-Gini term of the Gini shortfall allocation (Koike and Hofert 2020, remark 2).

With G the rank of S within the tail, and (X′, S′) an independent draw from it,

    4/(1 − level) × Cov(X, F(S) | tail) = 4 Cov(X, G | tail) = E[(X − X′) sign(S − S′)].

Each replicate is drawn as two independent halves, and every draw of one is paired with every draw
of the other. So the term is unbiased, however the draws within a half depend on one another.
"""

import numpy as np

from ...models.arrays import Floats
from .blocks import Arrays, Block, Shapes, Weighted, ratio

DIMENSIONS = {"gini": ("asset",), "gini_draws": ()}


def shapes(size: int) -> Shapes:
    """The shapes of one replicate's sums."""
    return {"gini": (size,), "gini_draws": ()}


def add(sums: Arrays, first: list[Block], second: list[Block]) -> None:
    """Add the pairs between a replicate's two halves."""
    if not (first and second):
        return
    one, other = (Weighted.joined([block.event for block in half]) for half in (first, second))
    counts = [sum(block.draws for block in half) for half in (first, second)]
    sums["gini"] += (_signed(one, other) + _signed(other, one)) * sum(counts) / np.prod(counts)
    sums["gini_draws"] += sum(counts)


def term(sums: Arrays, tail: float, missing: Floats, above_plane: Floats) -> Floats:
    """The term at the true VaR, which takes in `missing` probability at the bottom of the tail.

    `above_plane` is each position's mean in the tail, less its mean on the plane.
    """
    pairs = ratio(sums["gini"], sums["gini_draws"][..., None])
    return (pairs + 2 * missing * tail * above_plane) / tail**2


def _signed(points: Weighted, others: Weighted) -> Floats:
    """Σ w w′ X sign(S − S′)."""
    totals, other_totals = points.losses.sum(axis=1), others.losses.sum(axis=1)
    order = np.argsort(other_totals)
    below = np.r_[0, np.cumsum(others.weights[order])]
    balance = 2 * below[np.searchsorted(other_totals[order], totals)] - below[-1]
    return (points.weights * balance) @ points.losses
