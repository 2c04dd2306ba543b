"""Maximum likelihood for GARCH(1,1) or GJR-GARCH on one series."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...models.arrays import Floats, Integers
from . import garch_search
from .garch_likelihood import objective, variances_in, workspace
from .resample import WHOLE, Resample

FREE_PARAMETERS = {"normal": 4, "student_t": 5, "skew_t": 6}
LOWEST_DF, HIGHEST_DF = 2.05, 500.0

# In the likelihood's coordinates, for a series of unit variance.
_BOX = np.array(
    [
        [-10.0, 1e-9, 0.0, 0.0, 1 / HIGHEST_DF, -math.log(10), -1.0],
        [10.0, 100.0, 1 - 1e-8, 1.0, 1 / LOWEST_DF, math.log(10), 1.0],
    ]
)
# The likelihood often has one peak with a short memory and another with a long one: (α, β).
_STARTS = ((0.1, 0.83), (0.02, 0.975), (0.25, 0.25))
_NEAR_STEPS = 2
EVERY_PERIOD = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Terms:
    """GARCH parameters in the units of the series. `df` is infinite for normal innovations."""

    mu: float
    omega: float
    alpha: float
    beta: float
    gamma: float
    df: float
    skew: float


@dataclass(frozen=True)
class Garch(Terms):
    """A GARCH fit: its parameters, likelihood, residuals and variances."""

    log_likelihood: float
    converged: bool
    residuals: Floats
    lowest_variance: float
    next_variance: float

    def over_spans(self, returns: Floats, spans: Integers) -> "Garch":
        """The fit with its next variance found anew, counting each return for its span."""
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


def fit_garch(
    returns: Floats,
    innovations: str,
    *,
    asymmetric: bool = False,
    resample: Resample = WHOLE,
    main: Terms | None = None,
) -> Garch:
    """Fit a series that has no gaps and is not constant. A refit starts from the `main` fit."""
    centre, unit = float(returns.mean()), float(returns.std())
    scaled = (returns - centre) / unit
    count, box = FREE_PARAMETERS[innovations], _BOX.copy()
    box[:, count:6] = 0
    box[:, 6] *= asymmetric

    best, best_value = np.array([0, 0, 0, 0, min(0.2, box[1, 4]), 0, 0], float), math.inf
    kept = EVERY_PERIOD if resample.kept is None else np.flatnonzero(resample.kept)
    work, starts = workspace(scaled, kept), _STARTS
    minimise = partial(garch_search.minimise, work, len(scaled), kept)
    if main is not None:
        best = np.clip(_coordinates(main, centre, unit), *box)
        best_value, _ = minimise(best, box, 1e-2)
        # It stands in for the nearest start. The others may find a peak that is now higher.
        starts = sorted(_STARTS, key=lambda start: abs(start[1] - main.beta))[1:]
    for alpha, beta in starts:
        point = best.copy()
        point[1:4] = 1 - alpha - beta, alpha + beta, alpha / (alpha + beta)
        value, _ = minimise(point, box, 1e-2)
        if value < best_value:
            best, best_value = point, value
    _, converged = minimise(best, box, 1e-8)
    value = objective(work, len(scaled), kept, best, np.zeros(7))

    mu, omega, persistence, share, inverse_df, log_skew, lean = best.tolist()
    alpha, beta = persistence * share * (1 - lean), persistence * (1 - share)
    gamma = 2 * persistence * share * lean
    variances, shocks = variances_in(work, len(scaled), kept), scaled - mu
    news = (alpha + gamma * (shocks[-1] < 0)) * shocks[-1] ** 2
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
        next_variance=unit**2 * float(omega + news + beta * variances[-1]),
    )


def _coordinates(fit: Terms, centre: float, unit: float) -> list[float]:
    news = fit.alpha + fit.gamma / 2
    share, lean = news / max(news + fit.beta, 1e-12), fit.gamma / 2 / max(news, 1e-12)
    shape = 1 / fit.df, math.log(fit.skew)
    return [(fit.mu - centre) / unit, fit.omega / unit**2, news + fit.beta, share, *shape, lean]


class ShapeSearch:
    """The fit of innovations of constant variance. The df is at least 3, so that it means much."""

    def __init__(self, series: Floats, innovations: str) -> None:
        self._count, self._box = len(series), _SHAPE_BOXES[innovations].copy()
        centred = series - series.sum() / self._count
        self._unit = math.sqrt(centred @ centred / self._count)
        self._work = workspace(centred / self._unit, EVERY_PERIOD)
        self._point, self._steps = np.array([0, 1, 0, 0, 0.2, 0, 0]), garch_search.MOST_STEPS

    def best_shape(self, start: Floats | None = None) -> tuple[float, float]:
        """1/df and log skew. From a `start` that is near, a few steps are enough (Andrews 2002)."""
        if start is not None:
            self._point[4:6], self._steps = start, _NEAR_STEPS
        self._minimise()
        return self._point.item(4), self._point.item(5)

    def fit_at(self, inverse_df: float, log_skew: float) -> tuple[float, float, float, float]:
        """The deviation, df, skew and log-likelihood, given that shape where the family has one."""
        lowest, highest = self._box[:, 4:6]
        lowest[:] = highest[:] = np.minimum(np.maximum((inverse_df, log_skew), lowest), highest)
        value = self._minimise() + self._count * math.log(self._unit)
        _, variance, _, _, inverse_df, log_skew, _ = self._point.tolist()
        df = 1 / inverse_df if inverse_df else math.inf
        return self._unit * math.sqrt(variance), df, math.exp(log_skew), -value

    def _minimise(self) -> float:
        np.minimum(np.maximum(self._point, self._box[0]), self._box[1], out=self._point)
        data = self._work, self._count, EVERY_PERIOD
        return garch_search.minimise(*data, self._point, self._box, 1e-4, self._steps)[0]


def _shape_box(count: int) -> Floats:
    box = _BOX.copy()
    box[1, 2:5] = 0, 0, 1 / 3
    box[:, count:] = 0
    return box


_SHAPE_BOXES = {name: _shape_box(count) for name, count in FREE_PARAMETERS.items()}
