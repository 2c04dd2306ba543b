"""The copula's degrees of freedom and skew, from the moments of normal scores, and the copula."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ....models.arrays import Floats
from ..correlation import factor_form
from ..resample import WHOLE, Resample

_USUAL_INVERSE_DF, _INVERSE_DF_SPREAD = 1 / 20, 0.04
_FEWEST_DF, _MOST_DF = 4.0, 60.0
_USUAL_SKEWNESS, _SKEWNESS_WORTH, _MOST_SKEWNESS = 0.3, 1000, 0.35  # the second is in periods
_SKEWNESS_SD = 0.24  # in the usual one, so that a tenth of refits take it as 0 or less
_HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
_MOST_SHIFT = 1.6  # of shiftsᵀ R⁻¹ shifts. No skew-normal law reaches 1.75
_EASING = 0.9


@dataclass(frozen=True)
class Dependence:
    """One period's copula. Its skew was reduced `eased` times, to fit the correlations."""

    corr: Floats
    skew: Floats
    loadings: Floats | None
    eased: int


@dataclass(frozen=True)
class Tails:
    """The copula's df and skew. `shifts` are the skewed normals' means over their deviations."""

    df: float
    shifts: Floats

    @staticmethod
    def fit(
        devolatilised: Floats, market: Floats, resample: Resample = WHOLE, *, skewed: bool
    ) -> "Tails":
        """Fit by moments. `market` is each asset's correlation with the first factor."""
        kept, moves = resample.of(devolatilised), resample.perturbation("tails", 2).tolist()
        seen, scores = np.isfinite(kept), _normal_scores(kept)
        losses = -market @ scores / np.sqrt(np.maximum(market**2 @ seen, 1e-12))
        losses = losses[seen.any(axis=0)]
        sample = np.sum(losses**3) / max(np.mean(losses**2), 1e-12) ** 1.5
        usual = _USUAL_SKEWNESS + _SKEWNESS_SD * moves[0]
        worth = _SKEWNESS_WORTH / resample.weight
        skewness = (sample + worth * usual * alignment(market)) / (len(losses) + worth)
        shift = np.cbrt(np.clip(skewness, -_MOST_SKEWNESS, _MOST_SKEWNESS) / (2 - math.pi / 2))
        return Tails(_df(scores, seen, resample.weight, moves[1]), shift * market * skewed)

    def dependence(self, correlation: Floats, factors: int | None = None) -> Dependence:
        """The copula whose normals, once skewed, have these correlations."""
        loadings = None
        if factors is not None and factors < len(correlation):
            correlation, loadings = factor_form(correlation, factors)
        if not self.shifts.any():
            return Dependence(correlation, self.shifts, loadings, 0)
        lower = np.linalg.cholesky(correlation)
        white = linalg.solve_triangular(lower, self.shifts, lower=True, check_finite=False)
        eased = max(math.ceil(math.log(_MOST_SHIFT / (white @ white), _EASING) / 2), 0)
        shifts = self.shifts * _EASING**eased
        scales = 1 / np.hypot(1, shifts)
        corr = (correlation + np.outer(shifts, shifts)) * np.outer(scales, scales)
        np.fill_diagonal(corr, 1)
        if loadings is not None:
            loadings = np.column_stack([loadings, shifts]) * scales[:, None]
        return Dependence(corr, shifts * scales / _HALF_NORMAL_MEAN, loadings, eased)


def alignment(market: Floats) -> float:
    """1 if every asset rises with the first factor, as shares do, and 0 if as many fall."""
    return float(market.sum() / max(np.abs(market).sum(), 1e-12)) ** 2


def _normal_scores(values: Floats) -> Floats:
    """Each row's normal scores, with unit variance. Ties share a rank, and a gap is 0."""
    scores, order = np.zeros(values.shape), np.argsort(values, axis=1)
    plain = (np.diff(np.take_along_axis(values, order, 1)) > 0).all(axis=1) & (order.shape[1] > 1)
    if plain.any():  # with no tie or gap, all rows have the same scores in another order
        usual = special.ndtri((np.arange(order.shape[1]) + 0.5) / order.shape[1])
        np.put_along_axis(scores, order, np.outer(plain, usual / np.sqrt(np.mean(usual**2))), 1)
    for row, out in ((values[k], scores[k]) for k in np.flatnonzero(~plain)):
        seen = np.isfinite(row)
        _, places, counts = np.unique(row[seen], return_inverse=True, return_counts=True)
        if len(counts) > 1:
            own = special.ndtri((np.cumsum(counts) - counts / 2) / counts.sum())[places]
            out[seen] = own / np.sqrt(np.mean(own**2))
    return scores


def _df(scores: Floats, seen: np.ndarray, weight: int, perturbation: float) -> float:
    """Estimate df by moments: for normal scores, E[x²y²] − 1 − 2ρ² is about 2(1 − ρ²)/df."""
    present, rows = seen.astype(np.float32), scores.astype(np.float32)
    present = present[:, :1] if (whole := seen.all()) else present
    squares = (
        rows @ rows.T / (seen.shape[1] if whole else np.maximum(present @ present.T, 1))
    ) ** 2
    np.fill_diagonal(squares, 0)
    counts, related = seen.sum(axis=0), np.sum(present * (squares @ present), axis=0, dtype=float)
    pairs, own = counts * (counts - 1.0), np.sum(scores**2, axis=0)
    # Each score's own square is taken off, which has no effect on the mean and much on the noise.
    products = (own - counts) ** 2 - np.sum((scores**2 - seen) ** 2, axis=0)
    excess, room = products - 2 * related, 2 * np.sum(pairs - related)
    if not room > 1e-6 * len(pairs):
        return 1 / _USUAL_INVERSE_DF
    noise = len(excess) * np.var(excess) / room**2 / weight
    trust = _INVERSE_DF_SPREAD**2 / (_INVERSE_DF_SPREAD**2 + noise)
    usual = _USUAL_INVERSE_DF + _INVERSE_DF_SPREAD * perturbation
    inverse = trust * excess.sum() / room + (1 - trust) * usual
    return float(1 / np.clip(inverse, 1 / _MOST_DF, 1 / _FEWEST_DF))
