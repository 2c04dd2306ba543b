"""The Frank copula."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from scipy import special

from ..arrays import Floats
from ..errors import InputError
from .frailty import Archimedean, log_polynomial
from .logs import LOGIT_GRID, draw_columns, log_expm1_exp, log_softplus

_COUNTED = 4096  # beyond this the frailty is treated as continuous, which errs by 1e-8


@dataclass(frozen=True, eq=False)
class FrankCopula(Archimedean):
    """The Archimedean copula with ψ(t) = −log(1 − q e⁻ᵗ)/θ, where q = 1 − exp(−θ).

    Its frailty is logarithmic, and neither tail is dependent.

    Parameters
    ----------
    theta : float
        θ, above 0. Two assets may have θ < 0, which is the copula of −θ with one coordinate
        flipped.
    survival : bool
        Swap the two tails.

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> copula = FrankCopula(5)
    >>> Model({"A": Normal(), "B": Normal()}, copula).sample(1000, rng=0).shape
    (1000, 2)
    """

    family = "frank"

    def __post_init__(self) -> None:
        super().__post_init__()
        if abs(self.theta) < 1e-8:
            raise InputError("theta must not be 0. For that limit, use the independence copula.")

    def for_assets(self, assets: tuple[str, ...]) -> Self:
        if self.theta < 0 and len(assets) > 2:
            raise InputError(f"theta must be above 0 for more than two assets, not {self.theta:g}.")
        return self

    def flips(self, size: int) -> Floats:
        return super().flips(size) * np.sign(self.theta) ** np.arange(size)

    def log_argument(self, logit: Floats) -> Floats:
        # eᵗ − 1 = (1 − exp(−θ(1 − u)))/(exp(θu) − 1)
        log_lower, log_upper = (
            math.log(self._strength) + special.log_expit(x) for x in (logit, -logit)
        )
        return log_softplus(log_expm1_exp(log_upper) - np.exp(log_upper) - log_expm1_exp(log_lower))

    def logit_at(self, log_t: Floats) -> Floats:
        log_gap = log_expm1_exp(np.minimum(log_t, 4)) - np.exp(np.minimum(log_t, 4))  # 1 − e⁻ᵗ
        above = log_softplus(math.log(math.expm1(self._strength)) + log_gap)
        return log_softplus(self._log_odds(log_t)) - above

    def log_derivative(self, log_t: Floats, order: int) -> Floats:
        odds = self._log_odds(log_t)
        series = log_polynomial(_coefficients(order), odds) if order else log_softplus(odds)
        return series - math.log(self._strength)

    def far_growth(self, log_t: float) -> tuple[float, float]:
        return 1.0, 0.0

    def draw_frailty(self, rng: np.random.Generator, count: int) -> Floats:
        # A logarithmic variate is geometric, with a random ratio.
        rates = _rate(self._strength * (1 - rng.random(count)))
        return np.log1p(np.floor(rng.standard_exponential(count) / rates))

    def draw_frailty_given(self, rng: np.random.Generator, log_t: Floats, order: int) -> Floats:
        # Each power of the odds in the derivative stands for a negative binomial law.
        odds = self._log_odds(log_t)
        powers = draw_columns(rng, _coefficients(order) + np.outer(odds, np.arange(order + 1)))
        rates = rng.standard_gamma(powers) * np.exp(odds)
        return np.log(powers + np.where(rates < 1e15, rng.poisson(np.minimum(rates, 1e15)), rates))

    def frailty_at(self, logit: Floats) -> Floats:
        tails, (survivals, softened, logs) = special.expit(-logit), self._frailty_table
        values = np.searchsorted(-survivals, -tails) + 1
        wanted = log_expm1_exp(math.log(self._strength) + special.log_expit(-logit))
        return np.where(values > _COUNTED, np.interp(-wanted, -softened, logs), np.log(values))

    @property
    def _strength(self) -> float:
        return abs(self.theta)

    def _log_odds(self, log_t: Floats) -> Floats:
        """The logit of q e⁻ᵗ."""
        return -log_expm1_exp(np.logaddexp(log_t, np.log(_rate(self._strength))))

    @cached_property
    def _frailty_table(self) -> tuple[Floats, Floats, Floats]:
        """P(V > k) for small k. For large k it is E₁(k × rate)/θ, which is tabulated."""
        rate, values = float(_rate(self._strength)), np.arange(2, _COUNTED + 1)
        masses = np.r_[np.exp(-rate * values) / values, special.exp1(rate * (_COUNTED + 0.5))]
        logs = LOGIT_GRID[LOGIT_GRID < 6.5]
        softened = log_expm1_exp(np.log(special.exp1(np.exp(logs))))
        return np.cumsum(masses[::-1])[::-1] / self._strength, softened, logs - math.log(rate)


def _rate(strength: Floats | float) -> Floats:
    """−log q."""
    return np.log1p(1 / np.expm1(strength))


@lru_cache(maxsize=64)
def _coefficients(order: int) -> Floats:
    """The log coefficients of θ|ψ⁽ⁿ⁾| as a polynomial in the odds w, from dw/dt = −w(1 + w)."""
    logs = np.array([-np.inf, 0.0])
    for _ in range(order - 1):
        scaled = logs + np.log(np.maximum(np.arange(len(logs)), 1))
        logs = np.logaddexp(np.r_[scaled, -np.inf], np.r_[-np.inf, scaled])
    return logs
