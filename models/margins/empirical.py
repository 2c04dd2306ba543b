"""Margins that take finitely many values, such as another program's simulated losses."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, fingerprint
from ..errors import InputError
from .base import MarginWithAtoms

_ROUNDING = 1e-9  # relative: a probability this near a step's is that step's


@dataclass(frozen=True, eq=False)
class Discrete(MarginWithAtoms):
    """A law with finitely many `steps`. Two with the same `identity` are equal."""

    @property
    @abstractmethod
    def steps(self) -> tuple[Floats, Floats]:
        """The losses in rising order, and their probabilities."""

    @property
    @abstractmethod
    def identity(self) -> str:
        """A digest of all that fixes the law."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def cdf(self, loss: Floats) -> Floats:
        return self._below[np.searchsorted(self.atoms, loss, "right")]

    def survival(self, loss: Floats) -> Floats:
        return self._above[::-1][np.searchsorted(self.atoms, loss, "right")]

    def quantile(self, probability: Floats) -> Floats:
        return self.atoms[np.searchsorted(self._below[1:-1], probability * (1 - _ROUNDING))]

    def upper_quantile(self, probability: Floats) -> Floats:
        passed = np.searchsorted(self._above[1:-1], probability * (1 + _ROUNDING), "right")
        return self.atoms[-1 - passed]

    @property
    def support(self) -> tuple[float, float]:
        return self.atoms.item(0), self.atoms.item(-1)

    @property
    def mean(self) -> float:
        return float(np.dot(*self.steps))

    @property
    def atoms(self) -> Floats:
        return self.steps[0]

    @cached_property
    def _below(self) -> Floats:
        """The probability of the k least losses, from k = 0."""
        return np.r_[0, np.cumsum(self.steps[1])[:-1].clip(max=1), 1]

    @cached_property
    def _above(self) -> Floats:
        return np.r_[0, np.cumsum(self.steps[1][::-1])[:-1].clip(max=1), 1]


@dataclass(frozen=True, eq=False, repr=False)
class Empirical(Discrete):
    """The law of a sample, such as a reserve's bootstrap. It has no loss beyond the largest.

    Parameters
    ----------
    losses : array
        The simulated losses.
    probabilities : array, optional
        Their probabilities, or any multiple of them. By default they are equal.

    Examples
    --------
    >>> print(Empirical([0, 10, 40], [0.7, 0.2, 0.1]).quantile(0.95))
    40.0
    """

    losses: Any
    probabilities: Any = None

    family = "empirical"

    def __post_init__(self) -> None:
        losses = _numbers("losses", self.losses)
        given = self.probabilities
        weights = np.ones(len(losses)) if given is None else _numbers("probabilities", given)
        if weights.shape != losses.shape or weights.min() < 0 or not weights.any():
            raise InputError("probabilities must have one number of 0 or more for each loss.")
        values, places = np.unique(losses[weights > 0], return_inverse=True)
        object.__setattr__(self, "losses", values)
        object.__setattr__(self, "probabilities", np.bincount(places, weights[weights > 0]))

    @cached_property
    def steps(self) -> tuple[Floats, Floats]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.losses, self.probabilities / self.probabilities.sum()

    @cached_property
    def identity(self) -> str:  # pyright: ignore[reportIncompatibleMethodOverride]
        return fingerprint(self.losses, self.probabilities)

    def __repr__(self) -> str:
        return f"<Empirical: {len(self.losses):,} losses with mean {self.mean:.6g}>"


def _numbers(name: str, given: Any) -> Floats:
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(f"{name} must be a list of finite numbers.")
    return values
