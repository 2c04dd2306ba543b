"""What the dynamic model fits to each asset alone: its own variance, and later its tails."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ..garch import ShapeSearch
from ..margins import FALLBACK_DF, FEWEST_FOR_VOLATILITY, Status, is_constant, is_stale, per_period
from ..resample import WHOLE, Resample
from .gaps import without_gaps
from .variances import Prior, Variances

_ASSET = Prior((3.3, -2.3, 0.6), (0.3, 0.3, 1.0), df=5.0)
_SURE = 3.0  # standard errors from 0, before any of a mean is believed
_USUAL_INVERSE_DF, _USUAL_WORTH = 1 / 6, 150  # the second is in periods
_MOVING_ODDS = 1.5  # in logs, before the history is seen, that variances move
_ROUNDING = 1e-24  # a variance below this share of the squared mean
_SLOPES = np.array([0.5, 1.0])  # of a shock's size in its usual forecast, if they do
_FALLBACK_SD = 0.5  # of log(df − 2), about its spread among fitted shares
_FIRST_FACTORS_SHARPE, _SHARPE_SD = 0.03, 0.02  # in each period


@dataclass(frozen=True)
class Assets:
    """Each asset's mean and own variance. A mean that noise could explain is taken as 0."""

    centres: Floats
    variances: Variances

    @staticmethod
    def concatenate(parts: "list[Assets]") -> "Assets":
        """The assets of several blocks, in order."""
        centres = np.concatenate([part.centres for part in parts])
        return Assets(centres, Variances.concatenate([part.variances for part in parts]))

    def select(self, rows: Integers) -> "Assets":
        """The assets in these rows."""
        return Assets(self.centres[rows], self.variances.select(rows))

    def run(self, returns: Floats, spans: Integers | None) -> tuple[Floats, Floats, "Assets"]:
        """Each period's standardised shock and variance, and the assets after the last."""
        shocks = per_period(returns, spans) - self.centres[:, None]
        path, after = self.variances.run(shocks**2, shocks < 0, spans)
        return shocks / np.sqrt(path), path, Assets(self.centres, after)

    def probability_of_clustering(self, returns: Floats, spans: Integers | None) -> float:
        """The probability that the assets' variances move at all.

        If they do, a shock's size rises with the volatility that a usual recursion forecasts. That
        slope is tested against 0. Each period is one observation, as the shocks come together.
        """
        usual = Assets(self.centres, Variances.usual(self.variances.unit, _ASSET))
        shocks, path, _ = usual.run(returns, spans)
        seen = np.isfinite(shocks)
        counts = np.maximum(seen.sum(axis=1, keepdims=True), 1)
        forecasts = np.log(path, where=seen, out=np.zeros(path.shape)) / 2
        forecasts = (forecasts - forecasts.sum(axis=1, keepdims=True) / counts) * seen
        sizes = np.abs(without_gaps(shocks * np.sqrt(path)))
        sizes /= np.maximum(sizes.sum(axis=1, keepdims=True) / counts, 1e-300)
        scores, squares = np.sum(forecasts * (sizes - 1), axis=0), np.sum(forecasts**2, axis=0)
        total = max(squares.sum(), 1e-300)
        slope = scores.sum() / total
        variance = max(np.sum((scores - slope * squares) ** 2) / total / total, 1e-12)
        logs = _SLOPES * (slope - _SLOPES / 2) / variance
        evidence = np.logaddexp.reduce(logs) - math.log(len(logs))
        return float(special.expit(_MOVING_ODDS + evidence)) if squares.any() else 1.0

    def means(self, correlations: Floats, resample: Resample) -> Floats:
        """Each asset's own mean, or else a premium for its correlation with the first factor."""
        sharpe = _FIRST_FACTORS_SHARPE + _SHARPE_SD * resample.perturbation("premium")
        premiums = sharpe * correlations * np.sqrt(self.variances.unit)
        return np.where(self.centres != 0, self.centres, premiums)


def classify(returns: Floats, min_history: int, typical: float, longest: int) -> list[Status]:
    """Each row's status. The returns are per period, and the rest is as for `fit_block`."""
    statuses = []
    for row in returns:
        seen = row[np.isfinite(row)]
        if is_constant(seen, longest) or not (seen.any() or typical):
            statuses.append(Status.CONSTANT)
        elif len(seen) >= FEWEST_FOR_VOLATILITY and is_stale(seen):
            statuses.append(Status.STALE)
        else:
            statuses.append(Status.SHORT if len(seen) < min_history else Status.CONVERGED)
    return statuses


def fit_assets(
    returns: Floats, statuses: Sequence[Status], typical: float, resample: Resample = WHOLE
) -> Assets:
    """Each row's mean and variance recursion. The returns are per period.

    A short history has the prior's terms, and a stale one a variance that does not react to its
    shocks. `typical` is the least deviation of a very short one.
    """
    constant, stale, fitted = (
        np.array([own == wanted for own in statuses])
        for wanted in (Status.CONSTANT, Status.STALE, Status.CONVERGED)
    )
    counts, means, variances = whole = _moments(returns)
    kept = _moments(resample.of(returns))
    _, own_means, own_variances = np.where(kept[2] > _ROUNDING * kept[1] ** 2, kept, whole)
    few, doubts = counts < FEWEST_FOR_VOLATILITY, _SURE**2 * variances / np.maximum(counts, 1)
    sure = ~few & (doubts < means**2)
    centres = np.where(constant, means, (own_means - doubts / np.where(sure, means, 1)) * sure)
    squares = own_variances + (own_means - centres) ** 2
    units = np.where(constant, 1, np.maximum(squares, few * typical**2))
    shocks = returns - centres[:, None]
    variances = Variances.fit(shocks**2, shocks < 0, units, _ASSET, fitted * 1.0, resample)
    variances.terms[stale, :3] = 0, 0, 1
    return Assets(centres + 0.0, variances)


def _moments(values: Floats) -> Floats:
    """Three rows: the count, the mean and the variance of each row of values that may have gaps."""
    counts = np.isfinite(values).sum(axis=1)
    means = without_gaps(values).sum(axis=1) / np.maximum(counts, 1)
    gaps = without_gaps(values - means[:, None])
    return np.array([counts, means, np.einsum("ij,ij->i", gaps, gaps) / np.maximum(counts, 1)])


def fit_shapes(
    residuals: Floats,
    statuses: Sequence[Status],
    innovations: str,
    resample: Resample,
    starts: Floats | None = None,
) -> Floats:
    """By asset: the residuals' standard deviation, df, skew and log-likelihood.

    A refit `starts` from the main fit's 1/df and log skew.
    """
    stretch = math.exp(_FALLBACK_SD * float(resample.perturbation("fallback tail")))
    fallback_df = math.inf if innovations == "normal" else 2 + (FALLBACK_DF - 2) * stretch
    shapes = np.tile([1, fallback_df, 1, math.nan], (len(residuals), 1))
    counts, kept = np.isfinite(residuals).sum(axis=1), resample.of(residuals)
    spread = np.fmax.reduce(kept, axis=1, initial=-np.inf) > np.fmin.reduce(kept, 1, initial=np.inf)
    for row in (k for k, status in enumerate(statuses) if status == Status.CONVERGED):
        series, trust = (
            (kept if spread[row] else residuals)[row],
            1 / (1 + _USUAL_WORTH / counts[row]),
        )
        search = ShapeSearch(series[np.isfinite(series)], innovations)
        inverse_df, log_skew = search.best_shape(None if starts is None else starts[row])
        shrunk = trust * inverse_df + (1 - trust) * _USUAL_INVERSE_DF, trust * log_skew
        shapes[row] = search.fit_at(*shrunk)
    return shapes
