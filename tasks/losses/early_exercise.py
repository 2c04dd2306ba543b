"""`Contract.american`'s call with a flat boundary, for a loop that the compiler vectorises."""

import math

from ..compiled import inlined
from .series import exp, log, scaled_tail

_HIGHEST_BOUNDARY = 1e8  # over the strike. Beyond it, exercise adds nothing


@inlined
def early_call(moneyness: float, deviation: float, interest: float, payout: float) -> float:
    """The value at a strike of 1 and the log price `moneyness`, or 0 where it is exercised now."""
    variance, carry = deviation * deviation, interest - payout
    drift = carry / variance - 0.5
    beta = math.sqrt(drift * drift + 2 * interest / variance) - drift
    first, last = max(1.0, interest / payout), beta / (beta - 1)
    reach = max(carry + 2 * deviation, 0.0) * first / (last - first)
    height = log(min(last - (last - first) * exp(-reach), _HIGHEST_BOUNDARY))
    boundary, below = exp(height), min(moneyness - height, 0.0)
    terms = below, deviation, drift, carry, interest
    value = (boundary - 1) * (exp(beta * below) - _unexercised(terms, beta, 0.0))
    value += boundary * (_unexercised(terms, 1.0, 0.0) - _unexercised(terms, 1.0, -height))
    value -= _unexercised(terms, 0.0, 0.0) - _unexercised(terms, 0.0, -height)
    return value if below < 0 else 0.0


@inlined
def _unexercised(terms: tuple[float, ...], power: float, level: float) -> float:
    """The value of (S/boundary)^power at expiry, if its log ends below `level` and never met 0."""
    below, deviation, drift, carry, interest = terms
    size = power * (carry + (power - 1) * deviation * deviation / 2 + below) - interest
    score = (level - below) / deviation - (drift + power) * deviation
    mirrored = _normal(score + 2 * below / deviation, size - 2 * (drift + power) * below)
    return _normal(score, size) - mirrored


@inlined
def _normal(score: float, size: float) -> float:
    """Φ(score) times exp(size), where either alone could overflow."""
    tail = exp(size - score * score / 2) * scaled_tail(score)
    return exp(size) - tail if score > 0 else tail
