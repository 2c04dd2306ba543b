"""Student's t margin."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats
from .base import Margin


@dataclass(frozen=True)
class StudentT(Margin):
    """The law of `loc` + `scale` × T, where T has Student's t law with `df` degrees of freedom.

    Parameters
    ----------
    df : float
        The degrees of freedom. Fewer give heavier tails.
    loc : float
        The centre.
    scale : float
        The unit of T. It is not the standard deviation.

    Examples
    --------
    >>> print(StudentT(4).quantile(0.975).round(3))
    2.776
    """

    df: float
    loc: float = 0.0
    scale: float = 1.0

    family = "student_t"
    positive = ("df", "scale")

    def cdf(self, loss: Floats) -> Floats:
        return special.stdtr(self.df, (loss - self.loc) / self.scale)

    def survival(self, loss: Floats) -> Floats:
        return special.stdtr(self.df, (self.loc - loss) / self.scale)

    def quantile(self, probability: Floats) -> Floats:
        return self.loc + self.scale * special.stdtrit(self.df, probability)

    def upper_quantile(self, probability: Floats) -> Floats:
        return self.loc - self.scale * special.stdtrit(self.df, probability)

    def log_density(self, loss: Floats) -> Floats:
        standard = (loss - self.loc) / self.scale
        constant = special.betaln(0.5, self.df / 2) + math.log(self.scale * math.sqrt(self.df))
        return -(self.df + 1) / 2 * np.log1p(standard**2 / self.df) - constant

    def score(self, loss: Floats) -> Floats:
        offset = loss - self.loc
        return -(self.df + 1) * offset / (self.df * self.scale**2 + offset**2)

    @property
    def mean(self) -> float:
        return self.loc if self.df > 1 else math.nan

    @property
    def tail_indices(self) -> tuple[float, float]:
        return self.df, self.df
