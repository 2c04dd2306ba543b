"""The skew-t margin of Fernández and Steel (1998)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats
from .base import Margin
from .student_t import StudentT


@dataclass(frozen=True)
class SkewT(Margin):
    """A t law stretched by `skew` above its mode `loc`, and shrunk by it below.

    The density is 2/(γ + 1/γ) × t(x/γ) for x ≥ 0 and t(γx) for x < 0. Koike and Minami (2019) print
    t(x) for the first branch in their (25), which does not integrate to one. The law is not
    standardised.

    Parameters
    ----------
    df : float
        The degrees of freedom. Fewer give heavier tails.
    skew : float
        γ. Above 1, losses are larger than gains.
    loc : float
        The mode.
    scale : float
        The unit of the loss. It is above 0.

    References
    ----------
    Fernández and Steel (1998).

    Examples
    --------
    >>> print(SkewT(5, skew=2).survival(0.0).round(3))
    0.8
    """

    df: float
    skew: float
    loc: float = 0.0
    scale: float = 1.0

    family = "skew_t"
    positive = ("df", "skew", "scale")

    def cdf(self, loss: Floats) -> Floats:
        return _cdf(self.df, self.skew, (loss - self.loc) / self.scale)

    def survival(self, loss: Floats) -> Floats:
        return _cdf(self.df, 1 / self.skew, (self.loc - loss) / self.scale)

    def quantile(self, probability: Floats) -> Floats:
        return self.loc + self.scale * _quantile(self.df, self.skew, probability)

    def upper_quantile(self, probability: Floats) -> Floats:
        return self.loc - self.scale * _quantile(self.df, 1 / self.skew, probability)

    def log_density(self, loss: Floats) -> Floats:
        standard = (loss - self.loc) / self.scale
        symmetric = standard * np.where(standard < 0, self.skew, 1 / self.skew)
        constant = math.log(2 / (self.skew + 1 / self.skew) / self.scale)
        return StudentT(self.df).log_density(symmetric) + constant

    def score(self, loss: Floats) -> Floats:
        stretch = np.where(loss < self.loc, self.skew, 1 / self.skew) / self.scale
        return stretch * StudentT(self.df).score(stretch * (loss - self.loc))

    @property
    def mean(self) -> float:
        if self.df <= 1:
            return math.nan
        mean_absolute = 2 * math.sqrt(self.df) / (self.df - 1) / special.beta(0.5, self.df / 2)
        return self.loc + self.scale * float(mean_absolute) * (self.skew - 1 / self.skew)

    @property
    def known_variance(self) -> float | None:
        if self.df <= 2:
            return None
        square = self.df / (self.df - 2) * (self.skew**2 - 1 + self.skew**-2)
        return self.scale**2 * square - (self.mean - self.loc) ** 2

    @property
    def tail_indices(self) -> tuple[float, float]:
        return self.df, self.df


def _cdf(df: float, skew: float, standard: Floats) -> Floats:
    mass_below = 1 / (1 + skew**2)
    below = standard < 0
    tail = 2 * special.stdtr(df, np.where(below, standard * skew, -standard / skew))
    return np.where(below, mass_below * tail, 1 - (1 - mass_below) * tail)


def _quantile(df: float, skew: float, probability: Floats) -> Floats:
    mass_below = 1 / (1 + skew**2)
    below = probability < mass_below
    tail = np.where(below, probability / mass_below, (1 - probability) / (1 - mass_below))
    return special.stdtrit(df, tail / 2) * np.where(below, 1 / skew, -skew)
