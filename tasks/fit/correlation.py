"""From Kendall's tau to a correlation matrix (Demarta and McNeil 2005): invert, fill, repair."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...models.arrays import Floats, Integers

FEWEST_SHARED = 20
EIGENVALUE_FLOOR = 1e-3


@dataclass(frozen=True)
class Correlation:
    """A positive definite correlation matrix, and how it was filled in and repaired."""

    matrix: Floats
    unrepaired: Floats
    measured: NDArray[np.bool_]  # False for a pair that had to be filled in
    smallest_eigenvalue: float  # before any repair
    repaired: bool
    loadings: Floats | None = None  # if it has been given a factor form


def from_tau(tau: Floats, shared: Integers, factors: int | None = None) -> Correlation:
    """The matrix sin(πτ/2), given how many days each pair shares; or its form with `factors`."""
    counts = np.diag(shared)
    measured = np.isfinite(tau) & (shared >= min(FEWEST_SHARED, counts.max()))
    unrepaired = _fill_unmeasured(np.sin(np.pi / 2 * np.where(measured, tau, 0)), measured)
    if factors is not None and factors < len(unrepaired):
        matrix, loadings = factor_form(unrepaired, factors)
        return Correlation(matrix, unrepaired, measured, np.nan, True, loadings)
    values, vectors = np.linalg.eigh(unrepaired)
    if values[0] > 1e-10:
        return Correlation(unrepaired, unrepaired, measured, float(values[0]), False)
    # Above the edge of Marchenko and Pastur's law, an eigenvalue is not sampling noise.
    strong = values > (1 + np.sqrt(len(values) / counts.max())) ** 2
    loadings = (vectors[:, strong] * np.sqrt(values[strong]))[:, ::-1]
    matrix = _repair(unrepaired, loadings, np.maximum(counts / counts.max(), 0.02))
    return Correlation(matrix, unrepaired, measured, float(values[0]), True)


def factor_form(matrix: Floats, count: int) -> tuple[Floats, Floats]:
    """The correlations of `count` factors that fit the matrix, and their loadings.

    The fit is by least squares off the diagonal, through subspace iteration.
    """
    size = len(matrix)
    basis = np.random.default_rng(0).standard_normal((size, min(2 * count + 5, size)))
    own, loadings = np.zeros((size, 1)), basis
    for step in range(30):
        basis = np.linalg.qr(basis)[0]
        image = matrix @ basis - own * basis
        values, vectors = np.linalg.eigh(basis.T @ image)
        loadings = basis @ vectors[:, -count:] * np.sqrt(np.maximum(values[-count:], 0))
        explained = np.sum(loadings**2, axis=1, keepdims=True)
        loadings *= np.sqrt((1 - EIGENVALUE_FLOOR) / np.maximum(explained, 1 - EIGENVALUE_FLOOR))
        own, basis = np.maximum(1 - explained, EIGENVALUE_FLOOR) * (step > 2), image + basis
    loadings = loadings[:, ::-1]
    implied = loadings @ loadings.T
    np.fill_diagonal(implied, 1)
    return implied, loadings


def _fill_unmeasured(matrix: Floats, measured: NDArray[np.bool_]) -> Floats:
    """Give unmeasured pairs the correlation that one common factor would imply."""
    others = measured & ~np.eye(len(matrix), dtype=bool)
    known = others.sum(axis=1)
    overall = float(matrix[others].mean()) if others.any() else 0.0
    loadings = np.zeros(len(matrix))
    if overall > 0:
        averages = np.where(known, (matrix * others).sum(axis=1) / np.maximum(known, 1), overall)
        loadings = np.clip(averages / np.sqrt(overall), -0.95, 0.95)
    filled = np.where(measured, matrix, np.outer(loadings, loadings))
    np.fill_diagonal(filled, 1)
    return filled


def _repair(matrix: Floats, loadings: Floats, trust: Floats) -> Floats:
    """Raise the low eigenvalues to the floor, and restore the diagonal.

    The common factors are set aside first, or restoring the diagonal would dilute them and
    understate a long book's risk. The rest is scaled by `trust`, so that the change falls on the
    short histories, whose noise causes most of it, and not on well-measured hedges.
    """
    # Noise can make the factors explain more than all of an asset's variance: trim the weakest.
    explained = np.minimum(np.cumsum(loadings**2, axis=1), 1 - EIGENVALUE_FLOOR)
    loadings = np.sign(loadings) * np.sqrt(np.diff(explained, axis=1, prepend=0))
    common = loadings @ loadings.T
    own, scale = matrix - common, np.outer(trust, trust)
    values, vectors = np.linalg.eigh((own - EIGENVALUE_FLOOR * np.eye(len(own))) * scale)
    low = values < 0
    raised = own - (vectors[:, low] * values[low]) @ vectors[:, low].T / scale
    shrink = np.sqrt(np.diag(own) / np.diag(raised))
    repaired = common + raised * np.outer(shrink, shrink)
    repaired = (repaired + repaired.T) / 2
    np.fill_diagonal(repaired, 1)
    return repaired
