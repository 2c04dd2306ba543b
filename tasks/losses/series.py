"""Functions for kernels whose loops must vectorise, which a call to the library would prevent."""

import math

import numpy as np
from scipy import special

from ...models.arrays import Floats
from ..compiled import inlined

_TAYLOR = tuple(1 / math.factorial(power) for power in range(10, -1, -1))
_ATANH = tuple(1 / power for power in range(13, 0, -2))
_KNEE = 4.0


def _tail_coefficients() -> tuple[float, ...]:
    def scaled(inverses: Floats) -> Floats:
        return special.erfcx((1 / inverses - _KNEE) / math.sqrt(2)) / 2 / inverses

    series = np.polynomial.Chebyshev.interpolate(scaled, 14, [0, 1 / _KNEE])
    return tuple(series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())


_TAIL = _tail_coefficients()


@inlined
def horner(coefficients: tuple[float, ...], x: float) -> float:
    """The polynomial with these coefficients, the highest power first."""
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@inlined
def exp(x: float) -> float:
    """The exponential within ±40, to about 12 digits, by squaring."""
    root = horner(_TAYLOR, min(max(x, -40.0), 40.0) / 128)
    for _ in range(7):
        root *= root
    return root


@inlined
def log(x: float) -> float:
    """The logarithm, to about 8 digits within a factor of 10,000 of 1."""
    root = math.sqrt(math.sqrt(math.sqrt(math.sqrt(x))))
    ratio = (root - 1) / (root + 1)
    return 32 * ratio * horner(_ATANH, ratio * ratio)


@inlined
def scaled_tail(score: float) -> float:
    """Φ(−|score|) times exp(score²/2), to about 10 digits."""
    inverse = 1 / (_KNEE + abs(score))
    return inverse * horner(_TAIL, inverse)
