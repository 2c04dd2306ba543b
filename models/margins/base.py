"""What every margin provides."""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..arrays import Floats
from ..errors import InputError
from ..families import checked_number, table_of
from ..measures.standalone import mean_of


@dataclass(frozen=True)
class Margin(ABC):
    """The law of one asset's loss per unit of exposure.

    Each tail has its own pair of functions, because 1 − p loses a small p to rounding.
    """

    family: ClassVar[str]
    positive: ClassVar[tuple[str, ...]] = ()
    smooth: ClassVar[bool] = True  # if not, its draws come through a `Carrier`

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            number = checked_number(field.name, value, positive=field.name in self.positive)
            object.__setattr__(self, field.name, number)

    @abstractmethod
    def cdf(self, loss: Floats) -> Floats:
        """P(X ≤ loss)."""

    @abstractmethod
    def survival(self, loss: Floats) -> Floats:
        """P(X > loss)."""

    @abstractmethod
    def quantile(self, probability: Floats) -> Floats:
        """The least loss x with P(X ≤ x) ≥ probability."""

    @abstractmethod
    def upper_quantile(self, probability: Floats) -> Floats:
        """The quantile at 1 − probability, exact for a small probability."""

    @abstractmethod
    def log_density(self, loss: Floats) -> Floats:
        """The log density, −∞ outside the support."""

    @abstractmethod
    def score(self, loss: Floats) -> Floats:
        """The derivative of `log_density`, inside the support."""

    def logit(self, loss: Floats) -> Floats:
        """log(cdf/survival), which keeps the precision of both tails in one number."""
        with np.errstate(divide="ignore"):
            return np.log(self.cdf(loss)) - np.log(self.survival(loss))

    def at_logit(self, logit: Floats) -> Floats:
        """The quantile at the probability that has this logit."""
        tails, upper = np.asarray(special.expit(-np.abs(logit))), np.asarray(logit > 0)
        losses = np.empty(tails.shape)
        losses[upper] = self.upper_quantile(tails[upper])
        losses[~upper] = self.quantile(tails[~upper])
        return losses

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest loss."""
        return -math.inf, math.inf

    @property
    def mean(self) -> float:
        """E[X], or NaN where there is none. By default it is integrated from the quantiles."""
        return self._integrated_mean

    @cached_property
    def _integrated_mean(self) -> float:
        return mean_of(self)

    @property
    def known_variance(self) -> float | None:
        """The variance, if it is finite and has a closed form."""
        return None

    @property
    def tail_indices(self) -> tuple[float, float]:
        """The orders from which moments of the lower and the upper tail are infinite."""
        return math.inf, math.inf

    @property
    def atoms(self) -> Floats:
        """The losses that have a probability of their own."""
        return np.zeros(0)

    @property
    def bends(self) -> Floats:
        """The logits at which the quantile function has a corner."""
        if self.smooth:
            return np.zeros(0)
        logits = self.logit(np.r_[np.nextafter(self.atoms, -np.inf), self.atoms])
        return logits[np.isfinite(logits)]

    @property
    def numerical_error(self) -> float:
        """The relative error of the margin's probabilities, if they have no closed form."""
        return 0.0

    @property
    def parts(self) -> "tuple[Margin, ...]":
        """The margins of listed families that this margin is made of."""
        return (self,)

    def to_table(self) -> dict[str, Any]:
        """The margin as a job states it."""
        return table_of(self)


@dataclass(frozen=True)
class MarginWithAtoms(Margin):
    """A margin with point masses, and so with no density."""

    smooth = False

    def log_density(self, loss: Floats) -> Floats:
        raise InputError("a margin with zeros, layers or claim counts has no density.")

    def score(self, loss: Floats) -> Floats:
        return self.log_density(loss)


@dataclass(frozen=True)
class MarginByLogits(Margin):
    """A margin that defines `logit` and `at_logit`, from which its other functions follow."""

    def cdf(self, loss: Floats) -> Floats:
        return special.expit(self.logit(loss))

    def survival(self, loss: Floats) -> Floats:
        return special.expit(-self.logit(loss))

    def quantile(self, probability: Floats) -> Floats:
        return self.at_logit(special.logit(probability))

    def upper_quantile(self, probability: Floats) -> Floats:
        return self.at_logit(-special.logit(probability))
