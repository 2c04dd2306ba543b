"""Losses over several periods: how volatility moves, and how the periods' losses combine."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from .arrays import Floats
from .errors import InputError, suggestion
from .families import checked_number


@dataclass(frozen=True)
class Volatility:
    """After a shock e to the return, variance becomes ω + (α + γ × [e < 0]) e² + β × variance.

    The margin is the loss at this `variance`. At another, it is stretched about its mean.
    """

    variance: float
    omega: float
    alpha: float
    beta: float
    gamma: float = 0.0

    def __post_init__(self) -> None:
        for name in PARAMETERS:
            value = checked_number(name, getattr(self, name), positive=name == "variance")
            object.__setattr__(self, name, value)
        if min(self.omega, self.alpha, self.beta, self.alpha + self.gamma) < -1e-12:
            raise InputError("omega, alpha, beta and alpha + gamma must not be negative.")
        if self.alpha + self.gamma / 2 + self.beta > 1 + 1e-9:
            raise InputError("alpha + gamma/2 + beta is above 1, so the variance would explode.")

    @staticmethod
    def of(stated: Any) -> "Volatility":
        """The one that a job's table states."""
        if isinstance(stated, Volatility):
            return stated
        if not isinstance(stated, Mapping) or not stated.keys() >= set(PARAMETERS[:4]):
            raise InputError("it must be a table of variance, omega, alpha and beta.")
        for key in stated.keys() - set(PARAMETERS):
            raise InputError(f"unknown key {key!r}. {suggestion(str(key), PARAMETERS)}")
        return Volatility(**stated)


PARAMETERS = tuple(field.name for field in fields(Volatility))


@dataclass(frozen=True)
class Horizon:
    """The periods' losses are summed. With a `bound` on each return, the returns are compounded."""

    periods: int = 1
    bound: float | None = None

    def mean(self, means: Floats) -> Floats:
        """The loss per unit of exposure, if it is `means` in every period."""
        if self.bound is None:
            return self.periods * means
        return 1 - (1 - means.clip(-self.bound, self.bound)) ** self.periods


ONE_PERIOD = Horizon()
