"""European options, valued by Black and Scholes (1973) at a fixed implied volatility."""

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import special

from ..arrays import Floats
from ..errors import InputError
from .base import Position

TRADING_DAY = 1 / 252
_VOLATILITIES = 1e-4, 20.0
_ROUNDING = 0.05  # of a period, by which a typed expiry such as 0.004 may pass that period's end


@dataclass(frozen=True)
class Option(Position):
    """An option on an asset at `price`. Its `expiry` and the `period` that passes are in years."""

    side: ClassVar[float]  # 1 if it gains as the price rises
    follows_price = True

    quantity: float
    price: float
    strike: float
    expiry: float
    volatility: float
    multiplier: float = 1.0
    rate: float = 0.0
    period: float = TRADING_DAY

    def __post_init__(self) -> None:
        self._check("quantity", "expiry", "rate")
        self._check("price", "strike", "volatility", "multiplier", "period", positive=True)
        if abs(self.rate) >= 1:
            raise InputError(f"rate is {self.rate:g}. Give it as a fraction, such as 0.03.")
        if self.expiry <= 0:
            raise InputError(
                f"the option has expired: expiry is {self.expiry:.4g} years from now. Remove it, "
                "or correct expiry."
            )

    def loss(self, asset_loss: Floats) -> Floats:
        prices = self.price * np.maximum(1 - asset_loss, 0)
        later = self._worth(prices, max(self.expiry - self.period, 0))
        return self.quantity * self.multiplier * (self.premium - later)

    @property
    def premium(self) -> float:
        """Today's value, for one unit of the asset."""
        return float(self._worth(np.array(self.price), self.expiry))

    @property
    def deltas(self) -> tuple[float]:
        upper, _ = self._scores(np.array(self.price), self.expiry)
        delta = self.side * float(special.ndtr(self.side * upper))
        return (self.quantity * self.multiplier * self.price * delta,)

    @property
    def smoothly_monotone(self) -> bool:
        return self.expiry > 1.5 * self.period

    @property
    def kinks(self) -> Floats:
        return np.array([1 - self.strike / self.price, 1.0])

    def converted(self, rate: float) -> Self:
        return dataclasses.replace(self, price=self.price * rate, strike=self.strike * rate)

    def over(self, periods: int) -> Self:
        return dataclasses.replace(self, period=periods * self.period)

    def lifetime(self, periods: int) -> int:
        """It pays out on the price at the end of the period in which it expires."""
        return min(max(math.ceil(periods * self.expiry / self.period - _ROUNDING), 1), periods)

    @property
    def least_premium(self) -> float:
        """Its value with no volatility."""
        return dataclasses.replace(self, volatility=_VOLATILITIES[0]).premium + 0.0

    def implied(self, premium: float) -> Self:
        """A copy with the volatility at which it is worth that premium."""
        from scipy.optimize import brentq  # slow to import

        def worth(volatility: float) -> float:
            return dataclasses.replace(self, volatility=volatility).premium

        least, most = self.least_premium, worth(_VOLATILITIES[1])
        if not least < premium < most:
            raise InputError(
                f"no volatility gives the option's price of {premium:g}: with the asset at "
                f"{self.price:g}, it must lie between {least:.4g} and {most:.4g}. Correct either "
                "price, or give its volatility."
            )
        found = brentq(lambda x: worth(x) - premium, *_VOLATILITIES, xtol=1e-12)
        return dataclasses.replace(self, volatility=found)

    def _scores(self, prices: Floats, years: float) -> tuple[Floats, Floats]:
        deviation = self.volatility * math.sqrt(years)
        with np.errstate(divide="ignore"):
            middle = (np.log(prices / self.strike) + self.rate * years) / deviation
        return middle + deviation / 2, middle - deviation / 2

    def _worth(self, prices: Floats, years: float) -> Floats:
        side = self.side
        if years < 1e-12:
            return np.maximum(side * (prices - self.strike), 0)
        upper, lower = self._scores(prices, years)
        paid = self.strike * math.exp(-self.rate * years)
        return side * (prices * special.ndtr(side * upper) - paid * special.ndtr(side * lower))


class Call(Option):
    """The right to buy at the strike."""

    kind, side = "call", 1.0


class Put(Option):
    """The right to sell at the strike."""

    kind, side = "put", -1.0
