"""The generalised Pareto margin, and the Lomax and exponential laws that are cases of it."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Floats
from .base import Margin


@dataclass(frozen=True)
class _ParetoType(Margin):
    """Survival function (1 + ξx/β)^(−1/ξ) on x ≥ 0, which ends at −β/ξ if ξ < 0.

    The loss is x plus its `_start`.
    """

    @property
    def _start(self) -> float:
        return 0.0

    @property
    @abstractmethod
    def _xi_beta(self) -> tuple[float, float]: ...

    def _log_survival(self, loss: Floats) -> Floats:
        xi, beta = self._xi_beta
        standard = np.maximum(loss - self._start, 0) / beta
        return -special.log1p(np.maximum(xi * standard, -1)) / xi if xi else -standard

    def _loss_at(self, log_survival: Floats) -> Floats:
        xi, beta = self._xi_beta
        return self._start + beta * (np.expm1(-xi * log_survival) / xi if xi else -log_survival)

    def cdf(self, loss: Floats) -> Floats:
        return -np.expm1(self._log_survival(loss))

    def survival(self, loss: Floats) -> Floats:
        return np.exp(self._log_survival(loss))

    def quantile(self, probability: Floats) -> Floats:
        return self._loss_at(np.log1p(-probability))

    def upper_quantile(self, probability: Floats) -> Floats:
        return self._loss_at(np.log(probability))

    def log_density(self, loss: Floats) -> Floats:
        xi, beta = self._xi_beta
        inside = (loss >= self._start) & (xi * (loss - self._start) > -beta)
        log_survival = self._log_survival(np.where(inside, loss, self._start))
        return np.where(inside, (1 + xi) * log_survival - math.log(beta), -np.inf)

    def score(self, loss: Floats) -> Floats:
        xi, beta = self._xi_beta
        return -(1 + xi) / (beta + xi * (loss - self._start))

    @property
    def support(self) -> tuple[float, float]:
        xi, beta = self._xi_beta
        return self._start, self._start - beta / xi if xi < 0 else math.inf

    @property
    def mean(self) -> float:
        xi, beta = self._xi_beta
        return self._start + beta / (1 - xi) if xi < 1 else math.nan

    @property
    def tail_indices(self) -> tuple[float, float]:
        xi, _ = self._xi_beta
        return math.inf, 1 / xi if xi > 0 else math.inf


@dataclass(frozen=True)
class GeneralisedPareto(_ParetoType):
    """The law of excesses over a high threshold: P(X > x) = (1 + shape × x/scale)^(−1/shape).

    Parameters
    ----------
    shape : float
        One over the tail index. From 0.5 up there is no variance, and from 1 up no mean.
    scale : float
        The unit of the loss. It is above 0.
    loc : float
        The threshold, which is added to x.

    Examples
    --------
    >>> print(GeneralisedPareto(0.5).quantile(0.99).round(3))
    18.0
    """

    shape: float
    scale: float = 1.0
    loc: float = 0.0

    family = "gpd"
    positive = ("scale",)

    def to_table(self) -> dict[str, Any]:
        return {key: x for key, x in super().to_table().items() if key != "loc" or x}

    @property
    def _start(self) -> float:
        return self.loc

    @property
    def _xi_beta(self) -> tuple[float, float]:
        return self.shape, self.scale


@dataclass(frozen=True)
class Pareto(_ParetoType):
    """The Lomax law: P(X > x) = (1 + x/scale)^(−shape).

    Parameters
    ----------
    shape : float
        The tail index: moments of this order and above are infinite.
    scale : float
        The unit of the loss. It is above 0.

    Examples
    --------
    >>> print(Pareto(2).quantile(0.99).round(3))
    9.0
    """

    shape: float
    scale: float = 1.0

    family = "pareto"
    positive = ("shape", "scale")

    @property
    def _xi_beta(self) -> tuple[float, float]:
        return 1 / self.shape, self.scale / self.shape


@dataclass(frozen=True)
class Exponential(_ParetoType):
    """The exponential law: P(X > x) = exp(−rate × x).

    Parameters
    ----------
    rate : float
        One over the mean.

    Examples
    --------
    >>> print(Exponential(4).mean)
    0.25
    """

    rate: float = 1.0

    family = "exponential"
    positive = ("rate",)

    @property
    def _xi_beta(self) -> tuple[float, float]:
        return 0.0, 1 / self.rate
