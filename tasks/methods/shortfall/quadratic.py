"""The expected loss (C4) from its one- and two-variable expectations, equations (5.2).

Each is a function of cuts in the positions' own losses. For a pair we keep the covariance
h − fⱼfₖ in place of h: it vanishes for independent losses, and draws estimate it better.
"""

from typing import Any, NamedTuple

import numpy as np

from ....models.arrays import Floats, Integers
from .evaluation import Evaluation, Means, sum_of_others


class Singles(NamedTuple):
    """The expectations of each position by itself, with x = X − cut."""

    squares: Floats  # E(x⁺)²
    excesses: Floats  # E x⁺
    chances: Floats  # P(x ≥ 0)
    densities: Floats
    square_errors: Floats
    excess_errors: Floats
    chance_errors: Floats


class Pairs(NamedTuple):
    """Cov(xⱼ⁺, xₖ⁺), by the order of its derivative in each cut."""

    first: Integers
    second: Integers
    covariances: Floats  # (pair, 3, 3)


def own_terms(
    alpha: float, allocation: Floats, factors: Floats, means: Floats, singles: Singles
) -> Evaluation:
    """All but the pairs' covariances."""
    excesses = factors * singles.excesses
    errors = singles.excess_errors
    linear = factors * means - allocation
    value = linear.sum() + factors**2 @ singles.squares / 2
    rounding = 1e-15 * (np.abs(allocation) @ (1 + excesses))
    floor = np.append(
        errors + 1e-15 + alpha * singles.chance_errors * sum_of_others(excesses),
        singles.square_errors.sum() / 2 + rounding,
    )
    own = Evaluation.of(value, 1 + excesses, np.diag(singles.chances), floor)
    return (
        own + Means(excesses, singles.chances, singles.densities / factors).products(errors) * alpha
    )


def pair_terms(alpha: float, factors: Floats, pairs: Pairs) -> Evaluation:
    """The terms of the expected loss that join two positions."""
    (first, second, covariances), size = pairs, len(factors)
    one, other = factors[first], factors[second]

    def by_position(order: int) -> Floats:
        own: Any = np.bincount(first, other * covariances[:, order, 0], size)
        return own + np.bincount(second, one * covariances[:, 0, order], size)

    hessian = np.diag(by_position(2) / factors)
    hessian[first, second] = hessian[second, first] = covariances[:, 1, 1]
    return (
        Evaluation.of(float(one * other @ covariances[:, 0, 0]), -1.0 * by_position(1), hessian)
        * alpha
    )
