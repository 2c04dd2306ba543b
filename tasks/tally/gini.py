"""The tail-Gini term of the Gini shortfall allocation (Koike and Hofert 2020, remark 2).

With G the rank of S within the tail, and (X′, S′) an independent draw from it,

    4/(1 − level) × Cov(X, F(S) | tail) = 4 Cov(X, G | tail) = E[(X − X′) sign(S − S′)].

Each replicate is drawn as two independent halves, and every draw of one is paired with every draw
of the other. So the term is unbiased, however the draws within a half depend on one another.
"""

import numpy as np

from ...models.arrays import Floats
from .blocks import Block, Weighted, ratio
from .sums import Sums


def add(sums: Sums, first: list[Block], second: list[Block], tie: float) -> None:
    """Add the pairs between a replicate's two halves. Totals within `tie` are one atom."""
    if not (first and second):
        return
    one, other = (Weighted.joined([block.event for block in half]) for half in (first, second))
    counts = [sum(block.draws for block in half) for half in (first, second)]
    pairs = _signed_sum(one, other, tie) + _signed_sum(other, one, tie)
    sums.gini[...] += pairs * sum(counts) / np.prod(counts)
    sums.gini_draws[...] += sum(counts)


def term(sums: Sums, tail: float, above: Floats) -> Floats:
    """The term at the true VaR, which takes in some probability at the bottom of the tail.

    `above` is that probability, times how far each position's mean in the tail exceeds its mean
    there.
    """
    pairs = ratio(sums.gini, sums.gini_draws[..., None])
    return (pairs + 2 * tail * above) / tail**2


def _signed_sum(points: Weighted, others: Weighted, tie: float) -> Floats:
    """Σ w w′ X sign(S − S′), where the sign of a tie is 0."""
    totals, other_totals = points.losses.sum(axis=1), others.losses.sum(axis=1)
    order = np.argsort(other_totals)
    below = np.r_[0, np.cumsum(others.weights[order])]
    lower, upper = np.searchsorted(other_totals[order], [totals - tie, totals + tie])
    balance = below[lower] + below[upper] - below[-1]
    return (points.weights * balance) @ points.losses
