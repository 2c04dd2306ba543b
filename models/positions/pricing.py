"""The values of options. Any argument may be an array. A call's `side` is 1, and a put's −1."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..arrays import Floats

LEAST_DEVIATION = 1e-12  # stands for none, at expiry or with no volatility
LEAST_EARLY_DEVIATION = 1e-4  # below it, rounding would set the boundary of exercise


class Contract(NamedTuple):
    """What an option's value rests on, beside its asset's price and its volatility."""

    side: Any
    strike: Any
    years: Any
    rate: Any
    dividend_yield: Any

    def european(self, prices: Any, volatilities: Any) -> Floats:
        """The value by Black and Scholes (1973), with a yield on the asset."""
        side, deviation = self.side, self._deviation(volatilities)
        held = prices * np.exp(-self.dividend_yield * self.years)
        paid = self.strike * np.exp(-self.rate * self.years)
        with np.errstate(divide="ignore"):
            upper = np.log(held / paid) / deviation + deviation / 2
        shares, cash = special.ndtr(side * upper), special.ndtr(side * (upper - deviation))
        return side * (held * shares - paid * cash)

    def american(self, prices: Any, volatilities: Any) -> Floats:
        """The approximation of Bjerksund and Stensland (1993). A put is a call on the strike."""
        is_call, least = self.side > 0, np.maximum(prices, 1e-12 * self.strike)
        spot, strike = np.where(is_call, least, self.strike), np.where(is_call, self.strike, least)
        deviation = np.maximum(self._deviation(volatilities), LEAST_EARLY_DEVIATION)
        interest, payout = self.rates_as_call()
        with np.errstate(all="ignore"):
            found = _early_call(spot, strike, deviation, interest, payout)
        floor = np.maximum(self.european(prices, volatilities), self.side * (prices - self.strike))
        return np.where((payout > 0) & (found > floor) & (found < spot), found, floor)

    def rates_as_call(self) -> tuple[Floats, Floats]:
        """The interest and the payout over its life. For a put, they change places."""
        rates = np.multiply(self.rate, self.years), np.multiply(self.dividend_yield, self.years)
        return np.where(self.side > 0, *rates), np.where(self.side > 0, *rates[::-1])

    def _deviation(self, volatilities: Any) -> Floats:
        return np.maximum(volatilities * np.sqrt(self.years), LEAST_DEVIATION)


def _early_call(spot: Any, strike: Any, deviation: Any, interest: Any, payout: Any) -> Floats:
    """A call that is exercised at a flat boundary. The rates are over its whole life."""
    variance, carry = deviation**2, interest - payout
    drift = carry / variance - 0.5
    beta = np.sqrt(drift**2 + 2 * interest / variance) - drift
    first, last = strike * np.maximum(1, interest / payout), strike * beta / (beta - 1)
    reach = np.maximum(carry + 2 * deviation, 0) * first / (last - first)
    boundary = first - (last - first) * np.expm1(-reach)
    below = np.minimum(np.log(spot / boundary), 0)

    def unexercised(power: Any, level: Any) -> Floats:
        """The value of (S/boundary)^power at expiry, if S ends below `level` and never met it."""
        log = power * (carry + (power - 1) * variance / 2 + below) - interest
        score = (np.log(level / boundary) - below) / deviation - (drift + power) * deviation
        mirrored = special.log_ndtr(score + 2 * below / deviation) - 2 * (drift + power) * below
        return np.exp(log + special.log_ndtr(score)) - np.exp(log + mirrored)

    value = (boundary - strike) * (np.exp(beta * below) - unexercised(beta, boundary))
    value += boundary * (unexercised(1, boundary) - unexercised(1, strike))
    value -= strike * (unexercised(0, boundary) - unexercised(0, strike))
    return np.where(below < 0, value, spot - strike)
