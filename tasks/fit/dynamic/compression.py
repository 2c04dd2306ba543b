"""The assets' correlations with the market revert to their mean, as Blume (1971) found of betas.

An asset that has lately had little to do with the market is unlikely to keep so aloof, least of all
in a fall. An optimiser seeks such assets out, so its book would look safer than it is.
"""

from dataclasses import dataclass

import numpy as np

from ....models.arrays import Floats
from ..resample import Resample
from .gaps import without_gaps

_YEAR, _MOST_YEARS = 250, 8  # the first is in periods
_USUAL_SLOPE, _LEAST_SLOPE = 0.75, 0.6  # of a year's correlations on those of the year before
_POWER = 0.85  # of that slope, for the next period at the market's usual variance
_WILDEST = 3.0  # times that variance
# The assets that revert to one mean: their least correlation, and its distance from the median.
_LEAST_MARKET, _ALIKE, _FEWEST = 0.15, 0.35, 10
_RATE_SD = 0.5  # in logs


@dataclass(frozen=True)
class Compression:
    """By asset: minus the log of the share of its distance from the mean that it usually keeps."""

    rates: Floats

    @staticmethod
    def fit(scores: Floats, market: Floats, belief: float, resample: Resample) -> "Compression":
        """From how well each year foretold the next. `belief` is that correlations move at all.

        `market` is each asset's correlation with the first factor. Those of another kind than
        most, such as bonds among shares, keep their own.
        """
        alike = (market > _LEAST_MARKET) & (np.abs(market - np.median(market)) < _ALIKE)
        if alike.sum() < _FEWEST:
            return Compression(np.zeros(len(market)))
        doubt = np.exp(_RATE_SD * resample.perturbation("compression"))
        slope = _yearly_slope(scores[alike], market[alike])
        return Compression(-_POWER * np.log(slope) * belief * doubt * alike)

    def loadings(self, correlations: Floats, variance: float = 1.0) -> Floats:
        """The correlations with the market that are expected, at this multiple of its variance."""
        if not self.rates.any():
            return correlations
        mean = correlations[self.rates > 0].mean()
        return mean + (correlations - mean) * np.exp(-self.rates * min(variance, _WILDEST))

    def covariance(self, matrix: Floats, market: Floats, variance: float) -> Floats:
        """The matrix with those `loadings` on the portfolio `market`, and the same diagonal."""
        if not self.rates.any():
            return matrix
        sizes, shared = np.sqrt(np.diag(matrix)), matrix @ market
        before = shared / np.sqrt(market @ shared) / sizes
        after = self.loadings(before, variance)
        own = np.sqrt(np.maximum(1 - after**2, 1e-12) / np.maximum(1 - before**2, 1e-12))
        parts = np.column_stack([after, before * own]) * sizes[:, None]
        found = matrix * own
        found *= own[:, None]
        found += parts @ (parts * [1, -1]).T
        return found


def _yearly_slope(scores: Floats, market: Floats) -> float:
    """The slope of the assets' correlations with the market on those of the year before."""
    years = min(scores.shape[1] // _YEAR, _MOST_YEARS)
    if years < 2:
        return _USUAL_SLOPE
    scores = scores[:, -years * _YEAR :].reshape(len(scores), years, _YEAR)
    seen, scores = np.isfinite(scores), without_gaps(scores)
    factor = np.tensordot(market, scores, 1)
    squares = np.sum(scores**2, axis=2) * np.einsum("iyt,yt->iy", seen, factor**2)
    found = np.einsum("iyt,yt->iy", scores, factor) / np.sqrt(np.maximum(squares, 1e-300))
    known = seen.mean(axis=2) > 0.8
    pairs = known[:, 1:] & known[:, :-1]
    earlier, later = (
        (x - np.sum(x * pairs, axis=0) / np.maximum(pairs.sum(axis=0), 1)) * pairs
        for x in (found[:, :-1], found[:, 1:])
    )
    if pairs.sum() < _FEWEST or not earlier.any():
        return _USUAL_SLOPE
    return float(np.clip(np.sum(earlier * later) / np.sum(earlier**2), _LEAST_SLOPE, 1))
