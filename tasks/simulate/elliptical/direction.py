"""Choose the line: a direction along which no position's loss falls.

Along such a line S is monotone, so it meets the plane S = VaR at most once and never at a
tangent. There is no second root to miss, and no weight with infinite variance.

A direction is given by a vector a with aᵀPa = 1. Then z = aᵀN is standard normal, and
N = z × Pa + R with R independent of z.
"""

import numpy as np

from ....models.arrays import Floats
from ....models.copulas.elliptical import EllipticalCopula, upper_factor


def normalise(vectors: Floats, correlation: Floats) -> Floats:
    """Scale each row so that aᵀPa = 1, or to zero if it has no variance."""
    largest = np.abs(vectors).max(axis=-1, keepdims=True)
    vectors = vectors / np.where(largest > 0, largest, 1)
    variances = np.sum(vectors * (vectors @ correlation), axis=-1, keepdims=True)
    return np.where(variances > 1e-13, vectors / np.sqrt(np.maximum(variances, 1e-13)), 0)


def monotone_direction(
    gradient: Floats, signs: Floats, correlation: Floats, factor: Floats
) -> Floats:
    """The direction nearest to `gradient` in which each asset moves against its holder.

    The dual of that projection is non-negative least squares on the factor U of P = UᵀU, which
    needs no inverse of P. The result is zero if no such direction exists.
    """
    gradient = gradient / np.abs(gradient).max()
    if (signs * (correlation @ gradient) >= 0).all():
        return normalise(gradient, correlation)
    from scipy.optimize import nnls  # slow to import, and long-only books do without it

    extra, _ = nnls(factor * signs, -factor @ gradient, maxiter=30 * len(signs))
    projected = gradient + signs * extra
    if np.linalg.norm(factor @ projected) < 1e-4 * np.linalg.norm(factor @ gradient):
        return np.zeros(len(signs))
    return normalise(projected, correlation)


def has_monotone_direction(copula: EllipticalCopula, signs: Floats) -> bool:
    """Whether some direction raises the total and lowers no position's loss."""
    correlation = copula.correlation(len(signs))
    if not signs.any():
        return False
    if (signs * (correlation @ signs) > 1e-6)[signs != 0].all():
        return True
    factor = upper_factor(correlation)
    if np.abs(np.diag(factor)).min() > 1e-6:
        return True
    moves = np.linalg.norm(factor @ signs) > 1e-6
    return bool(moves and monotone_direction(signs, signs, correlation, factor).any())


def main_factors(
    sizes: Floats, correlation: Floats, rng: np.random.Generator, count: int = 3
) -> Floats:
    """Directions of the leading principal components of positions with these sizes."""
    sizes = sizes / sizes.max()
    basis = rng.standard_normal((len(sizes), min(count, len(sizes))))
    for _ in range(12):
        basis = np.linalg.qr(sizes[:, None] * (correlation @ (sizes[:, None] * basis)))[0]
    return normalise(basis.T * sizes, correlation)
