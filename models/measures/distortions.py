"""Distortions g of the survival function, whose risk is ∫ g(P(S > x)) dx (Wang 1996).

All are concave, so the measure is coherent. A position's Euler contribution is the mean of its loss
under the weights g′(P(S > s)) (Tsanakas and Barnett 2003).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from ..arrays import Floats
from ..errors import InputError


@dataclass(frozen=True)
class Distortion(ABC):
    """A distortion function g with one `parameter`, which a job states under the name `key`."""

    name: ClassVar[str]
    title: ClassVar[str]
    key: ClassVar[str] = "power"
    rule: ClassVar[str]  # for the parameter, in words

    parameter: float

    def __post_init__(self) -> None:
        if not self._allowed():
            raise InputError(f"{self.name} needs a {self.key} {self.rule}, not {self.parameter:g}.")

    @abstractmethod
    def _allowed(self) -> bool: ...

    @abstractmethod
    def at(self, beyond: Floats) -> Floats:
        """g(p), for tail probabilities p from 0 to 1."""

    @abstractmethod
    def slope(self, beyond: Floats) -> Floats:
        """g′(p), for tail probabilities p above 0."""

    @property
    def order(self) -> float:
        """The power by which g falls to 0. The risk is finite if the tail index exceeds 1/order."""
        return 1.0


class Wang(Distortion):
    """g(p) = Φ(Φ⁻¹(p) + loading) (Wang 2000). A normal mean gains that many standard deviations."""

    name, title, key, rule = "wang", "Wang transform", "loading", "from 0 to 4, such as 1"

    def _allowed(self) -> bool:
        return 0 <= self.parameter <= 4

    def at(self, beyond: Floats) -> Floats:
        return special.ndtr(special.ndtri(beyond) + self.parameter)

    def slope(self, beyond: Floats) -> Floats:
        scores = special.ndtri(np.minimum(beyond, 1 - 1e-16))
        return np.exp(-self.parameter * (scores + self.parameter / 2))


class ProportionalHazard(Distortion):
    """g(p) = p^power (Wang 1995)."""

    name, title, rule = "proportional_hazard", "proportional hazard", "from 0.1 to 1, such as 0.6"

    def _allowed(self) -> bool:
        return 0.1 <= self.parameter <= 1

    def at(self, beyond: Floats) -> Floats:
        return beyond**self.parameter

    def slope(self, beyond: Floats) -> Floats:
        return self.parameter * beyond ** (self.parameter - 1)

    @property
    def order(self) -> float:
        return self.parameter


class DualPower(Distortion):
    """g(p) = 1 − (1 − p)^power. For a whole power n, the risk is the mean worst of n outcomes."""

    name, title, rule = "dual_power", "dual power", "of 1 or more, such as 10"

    def _allowed(self) -> bool:
        return self.parameter >= 1

    def at(self, beyond: Floats) -> Floats:
        return -np.expm1(special.xlog1py(self.parameter, -beyond))

    def slope(self, beyond: Floats) -> Floats:
        return self.parameter * np.exp(special.xlog1py(self.parameter - 1, -beyond))


DISTORTIONS: dict[str, type[Distortion]] = {
    own.name: own for own in (Wang, ProportionalHazard, DualPower)
}
