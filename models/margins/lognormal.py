"""The lognormal margin."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .base import Margin
from .normal import Normal


@dataclass(frozen=True)
class Lognormal(Margin):
    """A loss whose logarithm is normal.

    Parameters
    ----------
    mu, sigma : float
        The logarithm's mean and standard deviation.

    Examples
    --------
    >>> print(Lognormal(1, 0.5).quantile(0.5).round(3))
    2.718
    """

    mu: float = 0.0
    sigma: float = 1.0

    family = "lognormal"
    positive = ("sigma",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if abs(self.mu) > 100:
            raise InputError(
                f"mu is {self.mu:g}, but it is the mean of the loss's logarithm. Give the "
                "logarithm of the median loss."
            )

    @property
    def _normal(self) -> Normal:
        return Normal(self.mu, self.sigma)

    def cdf(self, loss: Floats) -> Floats:
        return self._normal.cdf(_log(loss))

    def survival(self, loss: Floats) -> Floats:
        return self._normal.survival(_log(loss))

    def quantile(self, probability: Floats) -> Floats:
        return np.exp(self._normal.quantile(probability))

    def upper_quantile(self, probability: Floats) -> Floats:
        return np.exp(self._normal.upper_quantile(probability))

    def log_density(self, loss: Floats) -> Floats:
        logarithm = _log(loss)
        return self._normal.log_density(logarithm) - np.where(loss > 0, logarithm, 0)

    def score(self, loss: Floats) -> Floats:
        return (self._normal.score(np.log(loss)) - 1) / loss

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def mean(self) -> float:
        return math.exp(self.mu + self.sigma**2 / 2)


def _log(loss: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(loss, 0))
