"""The correlations' long-run target: the sample's eigenvectors, with cross-validated eigenvalues.

The sample's small eigenvalues are too small, so a book that is built on them looks safer than it
is. Each is replaced by the variance that an eigenvector of its rank has on periods left out
(Bartz 2016). That is nonlinear shrinkage, which also holds with gaps and with more assets than
periods.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ....models.arrays import Floats
from .gaps import sums_of_squares, without_gaps

FOLDS = 5
_RUNS = 3  # of consecutive periods, in each fold
_OVERLAP_WORTH = 20  # periods. Two assets that share no more keep half their specific correlation
_FLOOR = 1e-5
_MANY_ASSETS, _VERY_MANY_ASSETS = 100, 1000
_WIDE, _ROUNDING = 1.2, 1e-6  # assets over periods, and an eigenvalue over the largest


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
        common, specific = (x.compress(periods, axis=1) for x in (common, specific))
        seen, specific, count = np.isfinite(specific), without_gaps(specific), max(periods.sum(), 1)
        filled = common + specific
        squares = sums_of_squares(filled, 1) + (count - seen.sum(axis=1)) * usual
        sizes = np.sqrt(np.maximum(squares / count, 1e-3))[:, None]
        return Sample(filled / sizes, specific / sizes, seen, sizes[:, 0])

    def matrix(self, periods: np.ndarray | slice = slice(None)) -> Floats:
        """The sample correlations over these periods."""
        filled, count = self.filled[:, periods], self.seen.shape[1]
        matrix = filled @ filled.T / max(filled.shape[1], 1)
        if not self.seen.all():
            seen, specific = self.seen.astype(np.float32), self.specific[:, periods]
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
    vectors = _spectrum(sample, ~left_out)[1]
    if not sample.seen.all():
        return np.einsum("ij,ij->j", vectors, sample.matrix(left_out) @ vectors) * left_out.mean()
    scores, empty = sample.filled[:, left_out], len(vectors) - vectors.shape[1]
    variances = np.sum((scores.T @ vectors) ** 2, axis=0)
    rest = (np.sum(scores**2) - variances.sum()) / max(empty, 1)
    return np.r_[np.full(empty, rest), variances] / count


def shrunk_target(sample: Sample, folds: Sequence[Floats]) -> Floats:
    """The correlation matrix with the eigenvalues of every fold's `variances_left_out`."""
    values, vectors = _spectrum(sample, rough=len(sample.filled) > _VERY_MANY_ASSETS)
    return _with_values(vectors, _rising(np.sum(folds, axis=0), values))


def shrinkage_of(sample: Sample) -> Floats | None:
    """What cross-validation adds to each eigenvalue, or None if the assets are few.

    Among many it is nearly the same for every sample of that length, so refits can share it.
    """
    if len(sample.filled) < _MANY_ASSETS:
        return None
    values, folds = _spectrum(sample)[0], [variances_left_out(sample, k) for k in range(FOLDS)]
    return _rising(np.sum(folds, axis=0), values) - values


def target_after(sample: Sample, shrinkage: Floats) -> Floats:
    """The correlation matrix with another sample's `shrinkage_of`."""
    values, vectors = _spectrum(sample)
    return _with_values(vectors, values + shrinkage)


def _spectrum(
    sample: Sample, periods: np.ndarray | slice = slice(None), *, rough: bool = True
) -> tuple[Floats, Floats]:
    """The rising eigenvalues over these periods, and the eigenvectors of the last so many.

    With more assets than periods and no gaps, they come from the smaller matrix by periods, and
    the eigenvalues of 0 have no vectors.
    """
    scores = sample.filled[:, periods]
    (size, count), rough = scores.shape, rough and len(scores) >= _MANY_ASSETS
    if size < max(_MANY_ASSETS, _WIDE * count) or not (count and sample.seen.all()):
        return _eigh(sample.matrix(periods), rough)
    scores = scores.astype(np.float32 if rough else float)
    values, vectors = _eigh(scores.T @ scores, rough)
    kept = values > _ROUNDING * values[-1]
    vectors = scores @ (vectors[:, kept] / np.sqrt(values[kept])).astype(scores.dtype)
    return np.r_[np.zeros(size - kept.sum()), values[kept] / count], vectors.astype(float)


def _eigh(matrix: Floats, rough: bool) -> tuple[Floats, Floats]:
    """If `rough`, in single precision, which takes half the time."""
    if not rough:
        return np.linalg.eigh(matrix)
    values, vectors = linalg.eigh(matrix.astype(np.float32), driver="evd", check_finite=False)
    return values.astype(float), vectors.astype(float)


def _rising(variances: Floats, values: Floats) -> Floats:
    """The nearest rising sequence, by the max-min formula. SciPy's takes longer to import."""
    sums = np.r_[0, np.cumsum(variances)]
    shrunk = np.full(len(variances), -np.inf)
    for start in range(len(variances)):
        means = (sums[start + 1 :] - sums[start]) / np.arange(1, len(sums) - start)
        np.maximum(shrunk[start:], np.minimum.accumulate(means[::-1])[::-1], out=shrunk[start:])
    if (empty := np.abs(values) < 1e-9).any():  # these eigenvectors come in no order
        shrunk[empty] = shrunk[empty].mean()
    return shrunk


def _with_values(vectors: Floats, values: Floats) -> Floats:
    values, empty = np.maximum(values, _FLOOR), len(vectors) - vectors.shape[1]
    rest = values[:empty].mean() if empty else 0.0
    vectors = vectors * np.sqrt(np.maximum(values[empty:] - rest, 0))
    vectors /= np.sqrt(np.sum(vectors**2, axis=1, keepdims=True) + rest)
    matrix = vectors @ vectors.T
    np.fill_diagonal(matrix, 1)
    return matrix
