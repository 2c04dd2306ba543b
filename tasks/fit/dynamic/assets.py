"""What the dynamic model fits to each asset alone: its own variance, and later its tails."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ....models.arrays import Floats, Integers
from ..garch import fit_shape
from ..margins import FALLBACK_DF, FEWEST_FOR_VOLATILITY, Status, is_constant, is_stale, per_period
from ..resample import WHOLE, Resample
from .variances import Prior, Variances

_ASSET = Prior((3.3, -2.3, 0.6), (0.3, 0.3, 1.0), df=5.0)
_SURE = 3.0  # standard errors from 0, before any of a mean is believed
_USUAL_INVERSE_DF, _USUAL_WORTH = 1 / 6, 150  # the second is in periods
_MOVING_ODDS = 1.5  # in logs, before the history is seen, that variances move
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
        sizes = np.abs(np.nan_to_num(shocks * np.sqrt(path)))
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


def fit_assets(
    returns: Floats,
    spans: Integers | None,
    min_history: int,
    typical: float,
    longest: int,
    resample: Resample = WHOLE,
) -> tuple[list[Status], Assets]:
    """Each row's status, and its mean and variance recursion.

    The arguments are as for `fit_block`. A short history has the prior's terms, and a stale one a
    variance that does not react to its shocks.
    """
    returns, statuses = per_period(returns, spans), []
    centres, units = np.zeros(len(returns)), np.ones(len(returns))
    for k, row in enumerate(returns):
        seen = row[np.isfinite(row)]
        few = len(seen) < FEWEST_FOR_VOLATILITY
        if is_constant(seen, longest) or not (seen.any() or typical):
            statuses.append(Status.CONSTANT)
            centres[k] = seen.mean() if len(seen) else 0
            continue
        counted = resample.among(np.isfinite(row)).usable(seen)
        if not few and (doubt := _SURE**2 * seen.var() / len(seen)) < seen.mean() ** 2:
            centres[k] = counted.mean() - doubt / seen.mean()
        square = np.sum((counted - centres[k]) ** 2) / max(len(counted), 1)
        units[k] = max(square, typical**2) if few else square
        usable = Status.SHORT if len(seen) < min_history else Status.CONVERGED
        statuses.append(Status.STALE if not few and is_stale(seen) else usable)
    shocks, fitted = returns - centres[:, None], np.equal(statuses, Status.CONVERGED)
    variances = Variances.fit(shocks**2, shocks < 0, units, _ASSET, fitted * 1.0, resample)
    stale = np.equal(statuses, Status.STALE)
    variances.terms[stale, :3] = 0, 0, 1
    return statuses, Assets(centres, variances)


def fit_shapes(
    residuals: Floats, statuses: list[Status], innovations: str, resample: Resample
) -> Floats:
    """By asset: the residuals' standard deviation, df, skew and log-likelihood."""
    shapes = []
    stretch = math.exp(_FALLBACK_SD * float(resample.perturbation("fallback tail")))
    fallback_df = math.inf if innovations == "normal" else 2 + (FALLBACK_DF - 2) * stretch
    for row, status in zip(residuals, statuses, strict=True):
        seen = row[np.isfinite(row)]
        if status != Status.CONVERGED:
            shapes.append((1, fallback_df, 1, math.nan))
            continue
        counted = resample.among(np.isfinite(row)).usable(seen)
        _, df, skew, _ = fit_shape(counted, innovations)
        trust = len(seen) / (len(seen) + _USUAL_WORTH)
        shape = trust / df + (1 - trust) * _USUAL_INVERSE_DF, trust * math.log(skew)
        shapes.append(fit_shape(counted, innovations, shape))
    return np.array(shapes, float).reshape(-1, 4)
