"""The gamma margin."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats
from .base import Margin


@dataclass(frozen=True)
class Gamma(Margin):
    """The gamma law, with a density proportional to x^(shape − 1) exp(−rate × x).

    Parameters
    ----------
    shape, rate : float
        Both are above 0. The mean is their ratio.

    Examples
    --------
    >>> print(Gamma(3, rate=2).mean)
    1.5
    """

    shape: float
    rate: float = 1.0

    family = "gamma"
    positive = ("shape", "rate")

    def cdf(self, loss: Floats) -> Floats:
        return special.gammainc(self.shape, self.rate * np.maximum(loss, 0))

    def survival(self, loss: Floats) -> Floats:
        return special.gammaincc(self.shape, self.rate * np.maximum(loss, 0))

    def quantile(self, probability: Floats) -> Floats:
        return special.gammaincinv(self.shape, probability) / self.rate

    def upper_quantile(self, probability: Floats) -> Floats:
        return special.gammainccinv(self.shape, probability) / self.rate

    def log_density(self, loss: Floats) -> Floats:
        standard = self.rate * np.maximum(loss, 0)
        constant = math.log(self.rate) - math.lgamma(self.shape)
        inside = special.xlogy(self.shape - 1, standard) - standard + constant
        return np.where(loss >= 0, inside, -np.inf)

    def score(self, loss: Floats) -> Floats:
        return (self.shape - 1) / loss - self.rate

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def mean(self) -> float:
        return self.shape / self.rate
