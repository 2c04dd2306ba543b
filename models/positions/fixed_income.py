"""Bonds, floating-rate notes and swaps: cash flows that are discounted on a moving yield curve."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .base import TRADING_DAY, Position, optional
from .risk_classes import RATES, SPREADS
from .yield_curve import YieldCurve

FREQUENCIES = 1, 2, 3, 4, 6, 12
SPREAD_MOVES = -20.0, 500.0  # the least and the greatest change of a spread, in percent
_HIGHEST_COUPON, _LONGEST = 0.5, 110
_SPREADS = -0.2, 5.0  # within which a price must be met
_STEP = 1e-4  # in percent


class Flows(NamedTuple):
    """Amounts, each discounted on the curve up to its time, and by the spread `delays` longer.

    A floating coupon is worth a unit at its start, less one at its end, where it is paid.
    """

    times: Floats
    amounts: Floats
    delays: Floats

    def nearer(self, years: float) -> "Flows":
        """The flows once that time has passed. One that has been paid keeps its amount."""
        times = np.maximum(self.times - years, 0)
        return Flows(times, self.amounts, np.maximum(self.times + self.delays - years, 0) - times)


@dataclass(frozen=True, kw_only=True)
class FixedIncome(Position):
    """Cash flows on a `curve`, up to a `maturity` in years. Results list it under the curve's name.

    `payments` are the times of the coupons, from the last one that has been paid. Without them,
    the coupons count back from the maturity.
    """

    curve: YieldCurve
    maturity: float
    frequency: int = 2
    period: float = TRADING_DAY
    payments: tuple[float, ...] = optional(())
    spread: float = optional(0.0)  # constant, over the zero rates, as a fraction
    spread_factor: str = optional("")

    def __post_init__(self) -> None:
        if isinstance(stated := self.curve, Mapping):
            object.__setattr__(self, "curve", YieldCurve(**stated))
        self._check(self.size_key, "maturity", "spread")
        self._check("period", positive=True)
        if self.frequency not in FREQUENCIES:
            raise InputError(
                f"frequency is {self.frequency!r:.20}. Give the coupons in a year: 1, 2, 4 or 12."
            )
        object.__setattr__(self, "frequency", int(self.frequency))
        object.__setattr__(self, "payments", tuple(self.payments))
        if self.maturity <= 0:
            raise InputError(
                f"the {self.kind} has matured: maturity is {self.maturity:.4g} years from now. "
                "Remove it, or correct maturity."
            )
        if self.maturity > _LONGEST:
            raise InputError(
                f"maturity is {self.maturity:g} years. Give the years from now, or a date such as "
                "2034-02-15."
            )
        if self.spread_factor in self.curve.factors:
            raise InputError(f"{self.spread_factor} is a tenor of the curve. Name a spread.")

    @property
    @abstractmethod
    def flows(self) -> Flows:
        """The cash flows of a unit of its size."""

    @cached_property
    def factors(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.tenors + (self.spread_factor,) * bool(self.spread_factor)

    @cached_property
    def tenors(self) -> tuple[str, ...]:
        """The curve's factors that its value rests on."""
        return self.curve.factors_up_to(self.maturity)

    @property
    def proportional_factors(self) -> tuple[str, ...]:
        return self.factors

    @property
    def factor_classes(self) -> dict[str, str]:
        return {x: SPREADS if x == self.spread_factor else RATES for x in self.factors}

    @property
    def risk_stages(self) -> list[tuple[str, Position]]:
        if not self.spread_factor:
            return [(RATES, self)]
        return [(RATES, self._on_curve_alone), (SPREADS, self)]

    def loss(self, *factor_losses: Floats) -> Floats:
        falls = np.stack(np.broadcast_arrays(*factor_losses), axis=-1)
        count = len(self.tenors)
        narrowing = falls[..., count:] if self.spread_factor else np.zeros(1)
        return self.value - self._worth(self.period, falls[..., :count], narrowing)

    @cached_property
    def value(self) -> float:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.size * self._price_at(self.spread)

    @property
    def deltas(self) -> tuple[float, ...]:
        return tuple(self._slopes[: len(self.factors)].tolist())

    @property
    def delta_exposure(self) -> float:
        return self.value

    @property
    def sensitivities(self) -> dict[str, float]:
        by_curve, by_spread = float(self._slopes[:-1].sum()) / -100, self._slopes.item(-1) / -100
        return {"dv01": by_curve} | ({"spread_dv01": by_spread} if self.spread_factor else {})

    def over(self, periods: int) -> Self:
        return self if periods == 1 else dataclasses.replace(self, period=periods * self.period)

    @property
    def accrued(self) -> float:
        """The interest on a unit since the last coupon."""
        last, following = self._schedule[:2]
        return self._next_coupon * -last / (following - last)

    def priced(self, clean_price: float) -> Self:
        """A copy with the constant spread at which a unit is worth that, beside its `accrued`."""
        from scipy.optimize import brentq  # slow to import

        wanted = clean_price + self.accrued
        if not self._price_at(_SPREADS[1]) < wanted < self._price_at(_SPREADS[0]):
            raise InputError(
                f"no spread over the curve gives a price of {100 * clean_price:g}. Give the clean "
                "price per 100 of face amount, or leave it out."
            )
        found = brentq(lambda spread: self._price_at(spread) - wanted, *_SPREADS, xtol=1e-14)
        return dataclasses.replace(self, spread=found)

    @property
    @abstractmethod
    def _next_coupon(self) -> float:
        """The amount of the next coupon on a unit."""

    @cached_property
    def _schedule(self) -> Floats:
        """The times of the last coupon, which is not above 0, and of all to come."""
        if self.payments:
            return np.array(self.payments)
        count = max(math.ceil(self.maturity * self.frequency - 1e-6), 1)
        return self.maturity - np.arange(count, -1, -1) / self.frequency

    def _fixed_flows(self, rate: float) -> Flows:
        """Coupons at that yearly rate, and a unit at the maturity."""
        times = self._schedule[1:]
        return Flows(times, rate / self.frequency + (times == times[-1]), 0 * times)

    def _floating_coupon(self, fixing: float | None) -> float:
        """The next coupon, at its `fixing`, or else at the curve's rate up to its payment."""
        if fixing is not None:
            return fixing / self.frequency
        last, following = self._schedule[:2]
        return self.curve.discounts(np.array([following])).item() ** (last / following - 1) - 1

    @cached_property
    def _on_curve_alone(self) -> Self:
        return dataclasses.replace(self, spread_factor="")

    @cached_property
    def _slopes(self) -> Floats:
        """The derivatives of today's value in each tenor, and then in the spread, per percent."""
        steps = _STEP * np.eye(len(self.tenors) + 1)
        values = self._worth(0, *np.hsplit(np.vstack([-steps, steps]), [-1]))
        return np.subtract(*values.reshape(2, -1)) / (2 * _STEP)

    def _price_at(self, spread: float) -> float:
        times, amounts, delays = self.flows
        return float(amounts @ (self.curve.discounts(times) * np.exp(-spread * (times + delays))))

    def _worth(self, years: float, falls: Floats, narrowing: Floats) -> Floats:
        times, amounts, delays = self.flows.nearer(years)
        spreads = self.spread + np.clip(-narrowing, *SPREAD_MOVES) / 100
        logs = self.curve.zero_rates(falls) @ self.curve.log_discounting(times)
        return self.size * (np.exp(logs - spreads * (times + delays)) @ amounts)


@dataclass(frozen=True, kw_only=True)
class Bond(FixedIncome):
    """A bond with a fixed yearly `coupon`, as a fraction of its `face` amount."""

    kind, size_key = "bond", "face"

    face: float
    coupon: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_fractions("coupon", most=_HIGHEST_COUPON)

    @cached_property
    def flows(self) -> Flows:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self._fixed_flows(self.coupon)

    @property
    def _next_coupon(self) -> float:
        return self.coupon / self.frequency


@dataclass(frozen=True, kw_only=True)
class Floater(FixedIncome):
    """A note that pays the curve's rate plus a `margin`. `fixing` is that rate for this coupon."""

    kind, size_key = "floater", "face"

    face: float
    margin: float = 0.0
    frequency: int = 4
    fixing: float | None = optional(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        keys = ("margin",) if self.fixing is None else ("margin", "fixing")
        self._check_fractions(*keys, most=_HIGHEST_COUPON)

    @cached_property
    def flows(self) -> Flows:  # pyright: ignore[reportIncompatibleMethodOverride]
        times, amounts, delays = self._fixed_flows(self.margin)
        amounts[0] += self._floating_coupon(self.fixing)
        amounts[1:] -= 1
        starts = times[:-1], np.ones(len(times) - 1), np.diff(times)
        return Flows(*map(np.concatenate, zip((times, amounts, delays), starts, strict=True)))

    @property
    def _next_coupon(self) -> float:
        return self._floating_coupon(self.fixing) + self.margin / self.frequency


@dataclass(frozen=True, kw_only=True)
class Swap(FixedIncome):
    """An interest rate swap. A positive `notional` receives the `fixed_rate`, and pays floating."""

    kind, size_key = "swap", "notional"

    notional: float
    fixed_rate: float
    fixing: float | None = optional(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        keys: Any = ("fixed_rate",) if self.fixing is None else ("fixed_rate", "fixing")
        self._check_fractions(*keys, most=_HIGHEST_COUPON)

    @cached_property
    def flows(self) -> Flows:  # pyright: ignore[reportIncompatibleMethodOverride]
        flows = self._fixed_flows(self.fixed_rate)
        # After its next coupon, the floating leg is worth par.
        flows.amounts[0] -= 1 + self._floating_coupon(self.fixing)
        return flows

    @property
    def delta_exposure(self) -> float:
        return self.notional

    @property
    def _next_coupon(self) -> float:
        return self.fixed_rate / self.frequency - self._floating_coupon(self.fixing)
