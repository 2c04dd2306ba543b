"""Two signs that a book's weights were chosen on the data that the model is fitted to.

Such weights have fitted the noise, so the book looks safer than it is. Every resample of the rows
holds the same noise, so no refit shows this.
"""

import numpy as np
from scipy import special

from ...models.arrays import Floats
from .dynamic.target import FOLDS, Sample, shrunk_target, variances_left_out

_BY_CHANCE = 1e-3


def optimism(residuals: Floats, sizes: Floats) -> float:
    """By what share the book's volatility rises, once the eigenvalues are cross-validated.

    An optimiser seeks out the directions in which the sample's variance is too small. A book that
    was chosen without the data has as much in those where it is too large, and gives about 0.
    """
    centred = residuals - np.nanmean(residuals, axis=1, keepdims=True)
    scores = centred / np.nanstd(residuals, axis=1, keepdims=True)
    sample = Sample.of(np.zeros(scores.shape), scores, np.ones(len(scores)))
    shrunk = shrunk_target(sample, [variances_left_out(sample, fold) for fold in range(FOLDS)])
    variance = max(sizes @ sample.matrix() @ sizes, 1e-4 * (sizes @ sizes))
    return float(np.sqrt(sizes @ shrunk @ sizes / variance)) - 1


def is_minimum_variance(returns: Floats, exposures: Floats) -> bool:
    """Whether the book is nearer to its assets' least variance than chance allows.

    Even the true minimum misses the sample's, by the F statistic of Britten-Jones (1999). This
    also finds a long-only optimum, whose few assets have sound eigenvalues.
    """
    complete = returns[:, np.isfinite(returns).all(axis=0)]
    count, spare = len(complete), complete.shape[1] - len(complete)
    if count < 3 or spare < 2 or abs(exposures.sum()) < 1e-6 * np.abs(exposures).sum():
        return False
    covariance, weights = np.cov(complete), exposures / exposures.sum()
    precision = np.linalg.lstsq(covariance, np.ones(count))[0].sum()
    statistic = (weights @ covariance @ weights * precision - 1) * spare / (count - 1)
    chance = special.fdtr(count - 1, spare, max(statistic, 0))
    return bool(statistic > -1e-6 and chance < _BY_CHANCE)
