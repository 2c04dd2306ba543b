"""A loss that is often zero."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..families import checked_number
from .base import Margin, MarginWithAtoms
from .scipy_law import checked_margin


@dataclass(frozen=True)
class ZeroInflated(MarginWithAtoms):
    """A loss that is often 0. In a job, any margin may add the key `zero` for this.

    Parameters
    ----------
    margin : margin
        The law of the loss when there is one.
    zero : float
        The probability of none.

    Examples
    --------
    >>> from riskalloc.models import Exponential
    >>> print(ZeroInflated(Exponential(), zero=0.75).mean)
    0.25
    """

    margin: Margin
    zero: float

    family = "zero_inflated"

    def __post_init__(self) -> None:
        object.__setattr__(self, "zero", checked_number("zero", self.zero))
        if not 0 < self.zero < 1:
            raise InputError(f"zero must be a probability between 0 and 1, not {self.zero:g}.")
        object.__setattr__(self, "margin", checked_margin("margin", self.margin))
        if "zero" in self.margin.to_table():
            raise InputError("the margin has a `zero` already. Give one probability.")

    def cdf(self, loss: Floats) -> Floats:
        return (1 - self.zero) * self.margin.cdf(loss) + self.zero * (loss >= 0)

    def survival(self, loss: Floats) -> Floats:
        return (1 - self.zero) * self.margin.survival(loss) + self.zero * (loss < 0)

    def quantile(self, probability: Floats) -> Floats:
        return self._loss_at(probability, 1 - probability)

    def upper_quantile(self, probability: Floats) -> Floats:
        return self._loss_at(1 - probability, probability)

    def _loss_at(self, below: Floats, above: Floats) -> Floats:
        """The loss with these probabilities on its two sides."""
        below, above = (np.asarray(x / (1 - self.zero)) for x in (below, above))
        gains = below < self.margin.cdf(np.nextafter(np.zeros(()), -1))
        losing, losses = above < self.margin.survival(np.zeros(())), np.zeros(below.shape)
        losses[gains] = self.margin.quantile(below[gains])
        losses[losing] = self.margin.upper_quantile(above[losing])
        return losses

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.margin.support
        return min(low, 0.0), max(high, 0.0)

    @property
    def mean(self) -> float:
        return (1 - self.zero) * self.margin.mean

    @property
    def tail_indices(self) -> tuple[float, float]:
        return self.margin.tail_indices

    @property
    def atoms(self) -> Floats:
        return np.union1d(self.margin.atoms, 0.0)

    @property
    def bends(self) -> Floats:
        return np.r_[super().bends, self.logit(self.margin.at_logit(self.margin.bends))]

    @property
    def numerical_error(self) -> float:
        return self.margin.numerical_error

    @property
    def parts(self) -> tuple[Margin, ...]:
        return self.margin.parts

    def to_table(self) -> dict[str, Any]:
        return self.margin.to_table() | {"zero": self.zero}
