"""From Kendall's tau to a correlation matrix (Demarta and McNeil 2005): invert, fill, repair."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...models.arrays import Floats, Integers

FEWEST_SHARED = 20
EIGENVALUE_FLOOR = 1e-3


@dataclass(frozen=True)
class Correlation:
    """A positive definite matrix, and how it was reached."""

    matrix: Floats
    unrepaired: Floats
    measured: NDArray[np.bool_]  # False for a pair that had to be filled in
    smallest_eigenvalue: float  # before any repair
    repaired: bool


def from_tau(tau: Floats, shared: Integers) -> Correlation:
    """The matrix sin(πτ/2), given how many days each pair shares."""
    counts = np.diag(shared)
    measured = np.isfinite(tau) & (shared >= min(FEWEST_SHARED, counts.max()))
    unrepaired = _filled(np.sin(np.pi / 2 * np.where(measured, tau, 0)), measured)
    values, vectors = np.linalg.eigh(unrepaired)
    if values[0] > 1e-10:
        return Correlation(unrepaired, unrepaired, measured, float(values[0]), False)
    # Above the edge of Marchenko and Pastur's law, an eigenvalue is not sampling noise.
    strong = values > (1 + np.sqrt(len(values) / counts.max())) ** 2
    loadings = (vectors[:, strong] * np.sqrt(values[strong]))[:, ::-1]
    matrix = _repaired(unrepaired, loadings, np.maximum(counts / counts.max(), 0.02))
    return Correlation(matrix, unrepaired, measured, float(values[0]), True)


def _filled(matrix: Floats, measured: NDArray[np.bool_]) -> Floats:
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


def _repaired(matrix: Floats, loadings: Floats, trust: Floats) -> Floats:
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
