"""What every margin provides."""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..arrays import Floats
from ..families import checked_number


@dataclass(frozen=True)
class Margin(ABC):
    """The law of one asset's loss per unit of exposure.

    Each tail has its own pair of functions, because 1 − p loses a small p to rounding.
    """

    family: ClassVar[str]
    positive: ClassVar[tuple[str, ...]] = ()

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
        """The inverse of `cdf`."""

    @abstractmethod
    def upper_quantile(self, probability: Floats) -> Floats:
        """The inverse of `survival`."""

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
        """The inverse of `logit`."""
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
    @abstractmethod
    def mean(self) -> float:
        """E[X], or NaN where there is none."""

    @property
    def tail_indices(self) -> tuple[float, float]:
        """The orders from which moments of the lower and the upper tail are infinite."""
        return math.inf, math.inf

    def to_table(self) -> dict[str, Any]:
        """The margin as a job states it."""
        return {"family": self.family, **dataclasses.asdict(self)}
