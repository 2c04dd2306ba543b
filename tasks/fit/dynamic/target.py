"""The correlations' long-run target: the sample's eigenvectors, with cross-validated eigenvalues.

The sample's small eigenvalues are too small, so a book that is built on them looks safer than it
is. Each is replaced by the variance that an eigenvector of its rank has on periods left out
(Bartz 2016). That is nonlinear shrinkage, which also holds with gaps and with more assets than
periods.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....models.arrays import Floats

FOLDS = 5
_RUNS = 3  # of consecutive periods, in each fold
_OVERLAP_WORTH = 20  # periods. Two assets that share no more keep half their specific correlation
_FLOOR = 1e-5


@dataclass(frozen=True)
class Sample:
    """Scores of unit variance, by asset and period. A missing one is filled by its common part."""

    filled: Floats
    specific: Floats  # 0 where it is missing
    seen: np.ndarray
    sizes: Floats  # what the scores were divided by

    @staticmethod
    def of(common: Floats, specific: Floats, usual: Floats) -> "Sample":
        """Join the scores' parts. `usual` is the specific variance to assume in a gap."""
        periods = np.isfinite(specific).any(axis=0)
        common, seen = common[:, periods], np.isfinite(specific[:, periods])
        specific, count = np.nan_to_num(specific[:, periods]), max(seen.shape[1], 1)
        squares = np.sum((common + specific) ** 2, axis=1) + (count - seen.sum(axis=1)) * usual
        sizes = np.sqrt(np.maximum(squares / count, 1e-3))[:, None]
        return Sample((common + specific) / sizes, specific / sizes, seen, sizes[:, 0])

    def matrix(self, periods: np.ndarray | slice = slice(None)) -> Floats:
        """The sample correlations over these periods."""
        filled, specific = self.filled[:, periods], self.specific[:, periods]
        count = self.seen.shape[1]
        matrix = filled @ filled.T / max(filled.shape[1], 1)
        if not self.seen.all():
            seen = self.seen.astype(np.float32)
            lifts = (count + _OVERLAP_WORTH) / (seen @ seen.T + _OVERLAP_WORTH) - 1
            lifts /= max(filled.shape[1], 1)
            np.fill_diagonal(lifts, 0)
            matrix += specific @ specific.T * lifts
            unseen = 1 - np.mean(self.filled**2, axis=1)
            matrix[np.diag_indices(len(matrix))] += unseen
        return matrix


def variances_left_out(sample: Sample, fold: int) -> Floats:
    """The variance in one fold along each eigenvector of the others, from the smallest up."""
    count = sample.seen.shape[1]
    left_out = np.arange(count) * FOLDS * _RUNS // max(count, 1) % FOLDS == fold
    vectors = np.linalg.eigh(sample.matrix(~left_out))[1]
    if sample.seen.all():
        return np.sum((sample.filled[:, left_out].T @ vectors) ** 2, axis=0) / count
    return np.einsum("ij,ij->j", vectors, sample.matrix(left_out) @ vectors) * left_out.mean()


def shrunk_target(sample: Sample, folds: Sequence[Floats]) -> Floats:
    """The correlation matrix with the eigenvalues of every fold's `variances_left_out`."""
    from scipy.optimize import isotonic_regression  # slow to import

    values, vectors = np.linalg.eigh(sample.matrix())
    shrunk = isotonic_regression(np.sum(folds, axis=0)).x
    if (empty := np.abs(values) < 1e-9).any():  # these eigenvectors come in no order
        shrunk[empty] = shrunk[empty].mean()
    vectors *= np.sqrt(np.maximum(shrunk, _FLOOR))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors @ vectors.T
