"""How an implied volatility moves where there is no history of it.

It rises as the price falls, and after a large move either way, and it has a random part of its own:
its noise. The figures are rounded from regressions of the daily changes of 30-day volatilities, on
American stocks, their index and a Chinese index fund.
"""

import math
from typing import Any

import numpy as np

from ..arrays import Floats
from ..margins import StudentT

USUAL_TENOR, USUAL_SIZE = 30 / 365, 0.075  # in years, and the deviation of a day's change in logs
#: In units of that size: the response to the price's score, to that score's size, and to noise.
ON_SCORE, ON_SIZE, ON_NOISE = 0.65, 0.22, 0.78
CORNER, USUAL_SCORE = 0.5, 0.88  # a size is hypot(score, CORNER), and the second is its mean
NOISE, NOISE_CORRELATION = StudentT(4, 0, math.sqrt(0.5)), 0.43  # between any two underlyings
_TERM_POWER, _SHORTEST = -0.44, 9 / 365
_SUFFIX = " volatility noise"


def term_scale(expiry: float, tenor: float) -> float:
    """How much an implied volatility moves at one expiry, over how much it does at `tenor`."""
    return (max(expiry, _SHORTEST) / max(tenor, _SHORTEST)) ** _TERM_POWER


def noise_factor(asset: str) -> str:
    """The name of the risk factor that is the noise in an asset's implied volatility."""
    return asset + _SUFFIX


def is_noise(factor: str) -> bool:
    """Whether a risk factor is such noise, which no history shows and no fit has."""
    return factor.endswith(_SUFFIX)


def prior_growth(size: Any, score: Floats, periods: Any, noise: Any) -> Floats:
    """The volatility after some periods, over today's. It is positive, and grows only linearly.

    `score` is the asset's loss over its implied deviation, and `noise` the sum of the periods'.
    """
    response = ON_SCORE * score + ON_SIZE * (np.hypot(score, CORNER) - USUAL_SCORE)
    return np.exp(np.arcsinh(size * (np.sqrt(periods) * response - ON_NOISE * noise)))


def noise_draws(factor: str, count: int, periods: int = 1, block: int = 0) -> Floats:
    """Fixed draws of a noise factor over some periods, to go with rows of past returns."""
    shared, own = np.random.default_rng(block), np.random.default_rng([block, *factor.encode()])
    normals = math.sqrt(NOISE_CORRELATION) * shared.standard_normal(count)
    normals += math.sqrt(1 - NOISE_CORRELATION) * own.standard_normal(count)
    df = 2 + (NOISE.df - 2) * periods  # a sum of several has lighter tails
    return normals * np.sqrt(periods * (df - 2) / shared.chisquare(df, count))
