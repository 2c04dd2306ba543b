"""The convex, rising functions of one variable that loss functions are made of.

`smooth` rounds a kink off over that half-width. A second derivative is averaged over ±`window`,
since at a kink it is a point mass: that is the density term of the expected Hessian.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...arrays import Floats
from ...errors import InputError

Width = Floats | float


class Curve(ABC):
    """A convex, rising function of one variable. Arguments have the assets on their last axis."""

    orders: ClassVar[tuple[float, float]]  # the powers by which it grows, downwards and upwards
    linear: ClassVar[float] = 0.0  # the slope of a part of it that is linear

    @abstractmethod
    def at(self, x: Floats, smooth: Width, window: Width) -> tuple[Floats, Floats]:
        """The curve's value and slope. At a kink, the slope is the one on the right."""

    @abstractmethod
    def bend(self, x: Floats, window: Width) -> Floats:
        """The second derivative, averaged over ±`window`. With no window, it omits the kink."""

    @property
    def kink(self) -> float:
        """The jump of the slope at 0."""
        return 0.0


@dataclass(frozen=True)
class Hinge(Curve):
    """β x⁺."""

    beta: float = 1.0

    orders = (0, 1)

    def at(self, x: Floats, smooth: Width, window: Width) -> tuple[Floats, Floats]:
        if not np.any(smooth):
            return self.beta * np.maximum(x, 0), self.beta * (x >= 0)
        share = np.clip((x + smooth) / (2 * smooth), 0, 1)
        return self.beta * (smooth * share**2 + np.maximum(x - smooth, 0)), self.beta * share

    def bend(self, x: Floats, window: Width) -> Floats:
        return self.beta * (np.abs(x) < window) / np.maximum(2 * window, 1e-300)

    @property
    def kink(self) -> float:
        return self.beta


@dataclass(frozen=True)
class Asymmetric(Curve):
    """x⁺ − gain × x⁻."""

    gain: float

    orders = (1, 1)

    def at(self, x: Floats, smooth: Width, window: Width) -> tuple[Floats, Floats]:
        excess, slope = Hinge(self.kink).at(x, smooth, window)
        return self.gain * x + excess, self.gain + slope

    def bend(self, x: Floats, window: Width) -> Floats:
        return Hinge(self.kink).bend(x, window)

    @property
    def kink(self) -> float:
        return 1 - self.gain


@dataclass(frozen=True)
class Quadratic(Curve):
    """x + (x⁺)²/2."""

    orders = (1, 2)
    linear = 1.0

    def at(self, x: Floats, smooth: Width, window: Width) -> tuple[Floats, Floats]:
        excess, slope = Hinge().at(x, smooth, window)
        return x + excess**2 / 2, 1 + excess * slope

    def bend(self, x: Floats, window: Width) -> Floats:
        excess, slope = Hinge().at(x, window, window)
        return slope**2 + excess * Hinge().bend(x, window)


@dataclass(frozen=True)
class Growth(Curve):
    """exp(rate × x)."""

    rate: float = 1.0

    orders = (0, math.inf)

    def at(self, x: Floats, smooth: Width, window: Width) -> tuple[Floats, Floats]:
        value = np.exp(self.rate * x)
        return value, self.rate * value

    def bend(self, x: Floats, window: Width) -> Floats:
        return self.rate**2 * np.exp(self.rate * x)


@dataclass(frozen=True)
class OwnCurve(Curve):
    """A curve that the user gives as a function, differentiated numerically."""

    function: Callable[[Floats], Floats]

    orders = (0, 0)  # unknown: only quadrature can tell whether its mean is finite

    def at(self, x: Floats, smooth: Width, window: Width) -> tuple[Floats, Floats]:
        step = 1e-5 * window + 1e-7 * np.abs(x)
        return self._value(x), (self._value(x + step) - self._value(x - step)) / (2 * step)

    def bend(self, x: Floats, window: Width) -> Floats:
        return (self._value(x + window) - 2 * self._value(x) + self._value(x - window)) / window**2

    def _value(self, x: Floats) -> Floats:
        return checked_call(self.function, x, x.shape, "h must return a value for each element")


def checked_call(
    function: Callable[[Floats], Floats], x: Floats, shape: tuple[int, ...], rule: str
) -> Floats:
    """Call a user's function, and refuse a result that does not have this shape."""
    values = np.asarray(function(x), float)
    if values.shape != shape:
        raise InputError(
            f"loss: {rule} of its array, but for shape {x.shape} it returned {values.shape}."
        )
    return values
