"""The margin of a riskless asset."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .base import Margin


@dataclass(frozen=True)
class Constant(Margin):
    """A loss that is certain.

    Parameters
    ----------
    value : float
        The loss.

    Examples
    --------
    >>> print(Constant(2).mean)
    2.0
    """

    value: float = 0.0

    family = "constant"

    def cdf(self, loss: Floats) -> Floats:
        return np.where(loss >= self.value, 1.0, 0.0)

    def survival(self, loss: Floats) -> Floats:
        return np.where(loss < self.value, 1.0, 0.0)

    def quantile(self, probability: Floats) -> Floats:
        return np.full(np.shape(probability), self.value)

    def upper_quantile(self, probability: Floats) -> Floats:
        return self.quantile(probability)

    def log_density(self, loss: Floats) -> Floats:
        return np.where(loss == self.value, np.inf, -np.inf)

    def score(self, loss: Floats) -> Floats:
        return np.zeros(np.shape(loss))

    @property
    def support(self) -> tuple[float, float]:
        return self.value, self.value

    @property
    def atoms(self) -> Floats:
        return np.array([self.value])

    @property
    def mean(self) -> float:
        return self.value
