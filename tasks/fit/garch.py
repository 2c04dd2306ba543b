"""Maximum likelihood for GARCH(1,1) or GJR-GARCH on one series."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...models.arrays import Floats, Integers
from . import garch_kernels

FREE_PARAMETERS = {"normal": 4, "student_t": 5, "skew_t": 6}
LOWEST_DF, HIGHEST_DF = 2.05, 500.0

# In the kernels' coordinates, for a series of unit variance.
_BOX = np.array(
    [
        [-10.0, 1e-9, 0.0, 0.0, 1 / HIGHEST_DF, -math.log(10), -1.0],
        [10.0, 100.0, 1 - 1e-8, 1.0, 1 / LOWEST_DF, math.log(10), 1.0],
    ]
)
# The likelihood often has one peak with a short memory and another with a long one: (α, β).
_STARTS = ((0.1, 0.83), (0.02, 0.975), (0.25, 0.25))


@dataclass(frozen=True)
class Garch:
    """A fit in the units of the series. `df` is infinite for normal innovations."""

    mu: float
    omega: float
    alpha: float
    beta: float
    gamma: float
    df: float
    skew: float
    log_likelihood: float
    converged: bool
    residuals: Floats
    lowest_variance: float
    next_variance: float

    def over_spans(self, returns: Floats, spans: Integers) -> "Garch":
        """With the next variance, once each of the `returns` has counted for its span."""
        if not (spans > 1).any():
            return self
        shocks = np.repeat(returns - self.mu, spans)
        news = self.omega + (self.alpha + self.gamma * (shocks < 0)) * shocks**2
        weights = self.beta ** np.arange(len(news), -1, -1)
        return replace(self, next_variance=float(weights @ np.r_[np.mean(shocks**2), news]))

    def variance_after(self, periods: int) -> float:
        """The expected variance once `periods` returns after the last one have gone unseen."""
        persistence = self.alpha + self.gamma / 2 + self.beta
        inflow = self.omega * float(np.sum(persistence ** np.arange(periods)))
        return inflow + persistence**periods * self.next_variance


def fit_garch(returns: Floats, innovations: str, *, asymmetric: bool = False) -> Garch:
    """Fit a series that has no gaps and is not constant."""
    centre, unit = float(returns.mean()), float(returns.std())
    scaled = (returns - centre) / unit
    count, box = FREE_PARAMETERS[innovations], _BOX.copy()
    box[:, count:6] = 0
    count = 7 if asymmetric else count
    work = garch_kernels.workspace(len(scaled))

    best, best_value = np.array([0, 0, 0, 0, min(0.2, box[1, 4]), 0, 0], float), math.inf
    for alpha, beta in _STARTS:
        point = best.copy()
        point[1:4] = 1 - alpha - beta, alpha + beta, alpha / (alpha + beta)
        value, _ = garch_kernels.minimise(scaled, point, count, box, 1e-2, work)
        if value < best_value:
            best, best_value = point, value
    _, converged = garch_kernels.minimise(scaled, best, count, box, 1e-8, work)
    value = garch_kernels.objective(scaled, best, np.zeros(7), work)

    mu, omega, persistence, share, inverse_df, log_skew, lean = best.tolist()
    alpha, beta = persistence * share * (1 - lean), persistence * (1 - share)
    gamma = 2 * persistence * share * lean
    variances, shocks = work[0, : len(scaled)], scaled - mu
    return Garch(
        mu=centre + unit * mu,
        omega=unit**2 * omega,
        alpha=alpha,
        beta=beta,
        gamma=gamma,
        df=math.inf if innovations == "normal" else 1 / inverse_df,
        skew=math.exp(log_skew),
        log_likelihood=-value - len(scaled) * math.log(unit),
        converged=converged and math.isfinite(value),
        residuals=shocks / np.sqrt(variances),
        lowest_variance=unit**2 * float(variances.min()),
        next_variance=unit**2
        * float(
            omega + (alpha + gamma * (shocks[-1] < 0)) * shocks[-1] ** 2 + beta * variances[-1]
        ),
    )


def fit_shape(
    series: Floats, innovations: str, shape: tuple[float, float] | None = None
) -> tuple[float, float, float, float]:
    """With a constant variance: its square root, df, skew, and the log-likelihood.

    `shape` fixes 1/df and log skew. Otherwise df is at least 3, so that the variance means much.
    """
    unit = float(series.std())
    scaled, count, box = (series - series.mean()) / unit, FREE_PARAMETERS[innovations], _BOX.copy()
    box[1, 2:5] = 0, 0, 1 / 3
    box[:, 4:6] = box[:, 4:6] if shape is None else shape
    box[:, count:] = 0
    point, work = np.clip([0, 1, 0, 0, 0.2, 0, 0], *box), garch_kernels.workspace(len(scaled))
    value, _ = garch_kernels.minimise(scaled, point, count, box, 1e-4, work)
    df = math.inf if innovations == "normal" else 1 / point[4]
    return unit * math.sqrt(point[1]), df, math.exp(point[5]), -value - len(scaled) * math.log(unit)
