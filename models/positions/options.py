"""Calls and puts, revalued at the moved price and the moved implied volatility."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .base import TRADING_DAY, Position, optional
from .pricing import Contract
from .risk_classes import VOLATILITY
from .volatility_prior import noise_factor, prior_growth

_VOLATILITIES = 1e-4, 20.0
_ROUNDING = 0.05  # of a period, by which a typed expiry such as 0.004 may pass that period's end
_STEP = 1e-6  # relative, for a sensitivity


class OptionTerms(NamedTuple):
    """All that an option's loss rests on. For many options at once, each field is an array."""

    amount: Any  # in units of the asset
    premium: Any
    price: Any
    volatility: Any
    power: Any
    prior: Any
    periods: Any
    usual_move: Any  # the asset's implied deviation over those periods
    later: Contract

    def loss(self, asset_loss: Any, volatility_loss: Any, noise: Any, *, early: bool) -> Floats:
        """The loss, given those of the three factors. With `early`, the exercise is American."""
        volatilities = self.volatility * np.maximum(1 - volatility_loss, 0) ** self.power
        if np.any(self.prior):
            scores = asset_loss / self.usual_move
            volatilities = volatilities * prior_growth(self.prior, scores, self.periods, noise)
        worth = self.later.american if early else self.later.european
        prices = self.price * np.maximum(1 - asset_loss, 0)
        return self.amount * (self.premium - worth(prices, volatilities))


@dataclass(frozen=True)
class Option(Position):
    """An option on an asset at `price`. Its `expiry` and the `period` that passes are in years.

    Its volatility moves by the relative change of any `volatility_factor`, to `volatility_power`.
    It also follows the prior, if `volatility_prior` gives the size of one period's change.
    """

    side: ClassVar[float]  # 1 if it gains as the price rises

    quantity: float
    price: float
    strike: float
    expiry: float
    volatility: float
    multiplier: float = 1.0
    rate: float = 0.0
    period: float = TRADING_DAY
    dividend_yield: float = optional(0.0)
    exercise: str = optional("european")
    volatility_factor: str = optional("")
    volatility_power: float = optional(1.0)
    volatility_prior: float = optional(0.0)
    periods: int = optional(1)  # that `period` spans, which only the prior needs

    def __post_init__(self) -> None:
        self._check("quantity", "expiry", "volatility_prior")
        self._check("price", "strike", "volatility", "multiplier", "period", positive=True)
        self._check("volatility_power", positive=True)
        self._check_fractions("rate", "dividend_yield")
        if self.exercise not in ("european", "american"):
            raise InputError(f"exercise must be 'european' or 'american', not {self.exercise!r}.")
        if self.volatility_factor == self.asset:
            raise InputError("volatility_factor is the option's own asset. Name its volatility.")
        if self.expiry <= 0:
            raise InputError(
                f"the option has expired: expiry is {self.expiry:.4g} years from now. Remove it, "
                "or correct expiry."
            )

    @cached_property
    def slots(self) -> tuple[str, str, str]:
        """The factors for its price, its volatility and its noise. One that it lacks is empty."""
        if self.expiry <= self.period:
            return self.asset, "", ""
        noise = noise_factor(self.asset) if self.volatility_prior else ""
        return self.asset, self.volatility_factor, noise

    @cached_property
    def factors(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return tuple(filter(None, self.slots))

    @property
    def compounding_factors(self) -> tuple[str, ...]:
        return tuple(filter(None, self.slots[:2]))

    @property
    def factor_classes(self) -> dict[str, str]:
        return dict.fromkeys(filter(None, self.slots[1:]), VOLATILITY)

    @cached_property
    def terms(self) -> OptionTerms:
        """The numbers that its loss rests on."""
        return OptionTerms(
            self.quantity * self.multiplier,
            self.premium,
            self.price,
            self.volatility,
            self.volatility_power,
            self.volatility_prior,
            self.periods,
            self.volatility * math.sqrt(self.period),
            self._contract(max(self.expiry - self.period, 0)),
        )

    def loss(self, *factor_losses: Floats) -> Floats:
        given = iter(factor_losses)
        moves = (next(given) if factor else 0.0 for factor in self.slots)
        return self.terms.loss(*moves, early=self.exercised_early)

    @property
    def exercised_early(self) -> bool:
        """Whether it is American, and exercise before expiry can pay."""
        paid, received = (self.rate, self.dividend_yield)[:: int(self.side)]
        return self.exercise == "american" and (received > 0 or paid < 0)

    @cached_property
    def premium(self) -> float:
        """Today's value, for one unit of the asset."""
        return float(self._worth(self.price, self.volatility))

    @property
    def value(self) -> float:
        return self.quantity * self.multiplier * self.premium

    @property
    def deltas(self) -> tuple[float, ...]:
        by_price, by_volatility = self._slopes
        slopes = by_price, by_volatility * self.volatility_power, 0.0
        return tuple(x for x, factor in zip(slopes, self.slots, strict=True) if factor)

    @property
    def delta_exposure(self) -> float:
        return self._slopes[0]

    @property
    def sensitivities(self) -> dict[str, float]:
        return {"delta": self._slopes[0], "vega": self._slopes[1] / self.volatility / 100}

    @property
    def risk_stages(self) -> list[tuple[str, Position]]:
        if len(self.factors) == 1:
            return [("", self)]
        return [("", self._fixed), (VOLATILITY, self)]

    @property
    def smoothly_monotone(self) -> bool:
        return self.expiry > 1.5 * self.period and not self.exercised_early

    @property
    def monotone(self) -> bool:
        return self.expiry > 1.5 * self.period

    @property
    def kinks(self) -> Floats:
        return np.array([1 - self.strike / self.price, 1.0])

    def converted(self, rate: float) -> Self:
        if rate == 1:
            return self
        return dataclasses.replace(self, price=self.price * rate, strike=self.strike * rate)

    def over(self, periods: int) -> Self:
        if periods == 1:
            return self
        counted = periods if self.volatility_prior else 1
        return dataclasses.replace(self, period=periods * self.period, periods=counted)

    def lifetime(self, periods: int) -> int:
        """It pays out on the price at the end of the period in which it expires."""
        return min(max(math.ceil(periods * self.expiry / self.period - _ROUNDING), 1), periods)

    @property
    def least_premium(self) -> float:
        """Its value with no volatility."""
        return float(self._worth(self.price, _VOLATILITIES[0])) + 0.0

    def implied(self, premium: float) -> Self:
        """A copy with the volatility at which it is worth that premium."""
        from scipy.optimize import brentq  # slow to import

        def worth(volatility: float) -> float:
            return float(self._worth(self.price, volatility))

        least, most = self.least_premium, worth(_VOLATILITIES[1])
        if not least < premium < most:
            raise InputError(
                f"no volatility gives the option's price of {premium:g}: with the asset at "
                f"{self.price:g}, it must lie between {least:.4g} and {most:.4g}. Correct either "
                "price, or give its volatility."
            )
        found = brentq(lambda x: worth(x) - premium, *_VOLATILITIES, xtol=1e-12)
        return dataclasses.replace(self, volatility=found)

    @cached_property
    def _fixed(self) -> Self:
        return dataclasses.replace(self, volatility_factor="", volatility_prior=0.0)

    @cached_property
    def _slopes(self) -> tuple[float, float]:
        """The derivatives of today's value in the logs of the price and of the volatility."""
        moves = 1 + _STEP * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
        values = self._worth(self.price * moves[0], self.volatility * moves[1])
        slopes = self.quantity * self.multiplier * (values[::2] - values[1::2]) / (2 * _STEP)
        return slopes.item(0), slopes.item(1)

    def _contract(self, years: float) -> Contract:
        return Contract(self.side, self.strike, years, self.rate, self.dividend_yield)

    def _worth(self, prices: Any, volatilities: Any) -> Floats:
        today = self._contract(self.expiry)
        return (today.american if self.exercised_early else today.european)(prices, volatilities)


class Call(Option):
    """The right to buy at the strike."""

    kind, side = "call", 1.0


class Put(Option):
    """The right to sell at the strike."""

    kind, side = "put", -1.0
