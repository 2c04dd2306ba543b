"""A yield curve: today's rates at some tenors, each of which is a risk factor."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..families import checked_number

#: In percent. Without a floor, a long bond's gain would have no mean under heavy tails.
LOWEST_RATE, HIGHEST_RATE = -5.0, 500.0
LEAST_DISCOUNT = 1e-12  # par yields that rise steeply enough imply a negative one


@dataclass(frozen=True)
class YieldCurve:
    """Rates in percent for the `factors`, whose tenors in `years` rise.

    Zero rates are continuously compounded, linear between the `nodes` and flat beyond them. Par
    yields are linear between the tenors, and are bootstrapped at each of their coupon dates.
    """

    name: str
    factors: tuple[str, ...]
    years: tuple[float, ...]
    rates: tuple[float, ...]
    kind: str = "zero"
    frequency: int = 2  # of a par bond's coupons
    currency: str = ""  # unless it is the base

    def __post_init__(self) -> None:
        for key in ("factors", "years", "rates"):
            object.__setattr__(self, key, tuple(getattr(self, key)))
        if len(self.years) < 2:
            raise InputError(f"the curve {self.name!r} has fewer than two tenors. Add another.")
        if self.years[0] <= 0 or min(np.diff(self.years)) <= 0:
            raise InputError(
                f"the tenors of {self.name!r} must be above 0, and differ. Correct them."
            )
        for factor, rate in zip(self.factors, self.rates, strict=True):
            if not LOWEST_RATE < checked_number(f"the rate of {factor}", rate) < 200:
                raise InputError(f"the rate of {factor} is {rate:g}. Give it in percent, as 4.25.")

    def to_table(self) -> dict[str, Any]:
        """The fields, as JSON data."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def factors_up_to(self, years: float) -> tuple[str, ...]:
        """The factors that a discount factor up to that time rests on: at least two."""
        if self.kind == "par":
            years = math.ceil(years * self.frequency - 1e-9) / self.frequency
        return self.factors[: max(int(np.searchsorted(self.years, years - 1e-9)) + 1, 2)]

    @cached_property
    def nodes(self) -> Floats:
        """The times between which the zero rate is linear."""
        if self.kind == "zero":
            return np.array(self.years)
        coupons = np.arange(1, math.ceil(self.years[-1] * self.frequency - 1e-9) + 1)
        short = [years for years in self.years if years * self.frequency < 1 - 1e-9]
        return np.r_[short, coupons / self.frequency]

    def zero_rates(self, falls: Floats | None = None) -> Floats:
        """The zero rates at the nodes, as fractions, once the first tenors have fallen so far.

        The tenors lie along the last axis, and the falls are in percent.
        """
        falls = np.zeros(0) if falls is None else falls
        levels = np.tile(self.rates, (*falls.shape[:-1], 1)).astype(float)
        levels[..., : falls.shape[-1]] -= falls
        levels = levels.clip(LOWEST_RATE, HIGHEST_RATE) / 100
        if self.kind == "zero":
            return levels
        growth = 1 + levels @ self.to_nodes / self.frequency
        short = self.short_nodes
        # A par bond's annuity is that of the one before it, plus 1, over its own growth.
        grown = np.cumprod(growth[..., short:], axis=-1)
        annuities = np.cumsum(grown / growth[..., short:], axis=-1) / grown
        discounts = np.maximum(np.diff(annuities, prepend=0), LEAST_DISCOUNT)
        parts = (
            self.frequency * np.log(growth[..., :short]),
            np.log(discounts) / -self.nodes[short:],
        )
        return np.concatenate(parts, axis=-1)

    def log_discounting(self, times: Floats) -> Floats:
        """The matrix that takes zero rates at the nodes to log discount factors at these times."""
        return -times * _interpolation(self.nodes, times)

    def discounts(self, times: Floats) -> Floats:
        """Today's discount factors."""
        return np.exp(-times * np.interp(times, self.nodes, self._today))

    @cached_property
    def _today(self) -> Floats:
        return self.zero_rates()

    @cached_property
    def short_nodes(self) -> int:
        """How many nodes come before a par bond's first coupon."""
        return int(np.searchsorted(self.nodes * self.frequency, 1 - 1e-9))

    @cached_property
    def to_nodes(self) -> Floats:
        """The matrix that takes rates at the tenors to the nodes."""
        return _interpolation(np.array(self.years), self.nodes)


def _interpolation(known: Floats, wanted: Floats) -> Floats:
    """The matrix that takes values at `known` to `wanted`, linearly, and flat beyond the ends."""
    places = np.interp(wanted, known, np.arange(len(known)))
    return np.maximum(1 - np.abs(places - np.arange(len(known))[:, None]), 0)
