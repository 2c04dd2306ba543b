"""The Clayton copula."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Floats
from ..families import checked_number
from .frailty import Archimedean
from .logs import LOGIT_GRID, log_expm1_exp, log_gammas, log_softplus


@dataclass(frozen=True, eq=False)
class ClaytonCopula(Archimedean):
    """The Archimedean copula with ψ(t) = (1 + t)^(−1/θ). Small losses come together.

    Parameters
    ----------
    theta : float
        θ, above 0. A larger one binds more closely.
    survival : bool
        Swap the two tails, so that large losses come together.

    References
    ----------
    Targino, Peters and Shevchenko (2015), section 7.1.

    Examples
    --------
    Kendall's tau is θ/(θ + 2):

    >>> from scipy.stats import kendalltau
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(), "B": Normal()}, ClaytonCopula(2, survival=True))
    >>> print(f"{kendalltau(*model.sample(20_000, rng=0).T).statistic:.1f}")
    0.5
    """

    family = "clayton"
    dependent_tail = -1

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_number("theta", self.theta, positive=True)

    @property
    def pulls(self) -> tuple[bool, bool]:
        return True, False

    def log_argument(self, logit: Floats) -> Floats:
        return log_expm1_exp(log_softplus(-logit) + math.log(self.theta))

    def logit_at(self, log_t: Floats) -> Floats:
        return -log_expm1_exp(log_softplus(log_t) - math.log(self.theta))

    def log_derivative(self, log_t: Floats, order: int) -> Floats:
        shape = 1 / self.theta
        return np.log(shape + np.arange(order)).sum() - (shape + order) * np.logaddexp(0, log_t)

    def far_growth(self, log_t: float) -> tuple[float, float]:
        return 1.0, float(special.expit(log_t))

    def draw_frailty(self, rng: np.random.Generator, count: int) -> Floats:
        return log_gammas(rng, 1 / self.theta, count)

    def draw_frailty_given(self, rng: np.random.Generator, log_t: Floats, order: int) -> Floats:
        return log_gammas(rng, 1 / self.theta + order, len(log_t)) - np.logaddexp(0, log_t)

    def frailty_at(self, logit: Floats) -> Floats:
        return np.interp(logit, LOGIT_GRID, self._frailty_table)

    @cached_property
    def _frailty_table(self) -> Floats:
        shape, tails = 1 / self.theta, special.expit(-np.abs(LOGIT_GRID))
        lower = LOGIT_GRID < 0
        values = np.r_[
            special.gammaincinv(shape, tails[lower]), special.gammainccinv(shape, tails[~lower])
        ]
        near_zero = (special.log_expit(LOGIT_GRID) + math.lgamma(shape + 1)) / shape
        return np.where(near_zero < -40, near_zero, np.log(np.maximum(values, 1e-300)))
