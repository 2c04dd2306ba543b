"""The normal margin."""

import math
from dataclasses import dataclass

from scipy import special

from ..arrays import Floats
from .base import Margin


@dataclass(frozen=True)
class Normal(Margin):
    """The normal law.

    Parameters
    ----------
    loc : float
        The mean.
    scale : float
        The standard deviation.

    Examples
    --------
    >>> print(Normal(0, 2).quantile(0.975).round(3))
    3.92
    """

    loc: float = 0.0
    scale: float = 1.0

    family = "normal"
    positive = ("scale",)

    def cdf(self, loss: Floats) -> Floats:
        return special.ndtr((loss - self.loc) / self.scale)

    def survival(self, loss: Floats) -> Floats:
        return special.ndtr((self.loc - loss) / self.scale)

    def quantile(self, probability: Floats) -> Floats:
        return self.loc + self.scale * special.ndtri(probability)

    def upper_quantile(self, probability: Floats) -> Floats:
        return self.loc - self.scale * special.ndtri(probability)

    def log_density(self, loss: Floats) -> Floats:
        standard = (loss - self.loc) / self.scale
        return -0.5 * standard**2 - math.log(self.scale * math.sqrt(2 * math.pi))

    def score(self, loss: Floats) -> Floats:
        return (self.loc - loss) / self.scale**2

    @property
    def mean(self) -> float:
        return self.loc
