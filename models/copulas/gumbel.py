"""The Gumbel copula."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from . import stable
from .frailty import Archimedean, log_polynomial
from .logs import LOGIT_GRID, draw_columns, log_expm1_exp, log_softplus


@dataclass(frozen=True, eq=False)
class GumbelCopula(Archimedean):
    """The Archimedean copula with ψ(t) = exp(−t^(1/θ)). Large losses come together.

    Parameters
    ----------
    theta : float
        θ, from 1 up, where 1 is independence.
    survival : bool
        Swap the two tails.

    References
    ----------
    Targino, Peters and Shevchenko (2015), section 7.2.

    Examples
    --------
    Kendall's tau is 1 − 1/θ:

    >>> from scipy.stats import kendalltau
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(), "B": Normal()}, GumbelCopula(2))
    >>> print(f"{kendalltau(*model.sample(20_000, rng=0).T).statistic:.1f}")
    0.5
    """

    family = "gumbel"
    dependent_tail = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.theta < 1:
            raise InputError(
                f"theta must be at least 1, which is independence, not {self.theta:g}."
            )

    @property
    def pulls(self) -> tuple[bool, bool]:
        return self._alpha < 1, self._alpha < 1

    def log_argument(self, logit: Floats) -> Floats:
        return log_softplus(-logit) / self._alpha

    def logit_at(self, log_t: Floats) -> Floats:
        return -log_expm1_exp(log_t * self._alpha)

    def log_derivative(self, log_t: Floats, order: int) -> Floats:
        log_power = self._alpha * log_t
        if not order:
            return -np.exp(log_power)
        series = log_polynomial(stable.derivative_coefficients(self._alpha, order), log_power)
        return series - np.exp(log_power) - order * log_t

    def far_growth(self, log_t: float) -> tuple[float, float]:
        return self._alpha, 0.0

    def draw_frailty(self, rng: np.random.Generator, count: int) -> Floats:
        return stable.draw_stable(rng, self._alpha, count)

    def draw_frailty_given(self, rng: np.random.Generator, log_t: Floats, order: int) -> Floats:
        alpha, powers = self._alpha, np.arange(order + 1)
        coefficients = stable.derivative_coefficients(alpha, order)
        jumps = draw_columns(rng, coefficients + np.outer(alpha * log_t, powers))
        return stable.draw_with_jumps(rng, alpha, alpha * log_t, order, jumps) - log_t

    def frailty_at(self, logit: Floats) -> Floats:
        return np.interp(logit, LOGIT_GRID, stable.quantile_table(self._alpha))

    @property
    def _alpha(self) -> float:
        """Within 1e-8 of independence, the stable law's formulas have no digits left."""
        return 1.0 if math.isclose(self.theta, 1, rel_tol=1e-8) else 1 / self.theta
