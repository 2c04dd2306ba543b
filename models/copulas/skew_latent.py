"""One coordinate of the skew-t vector of Azzalini and Capitanio (2003), exact in both tails."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats
from ..margins import StudentT

_NODES, _WEIGHTS = special.roots_sh_legendre(24)
_DECAY = 30.0  # an integrand that has fallen by this much, in logs, adds nothing more
_SMALLEST = 1e-308
_BLOCK = 2048


@dataclass(frozen=True)
class SkewLatent:
    """N/√V given Z > 0, where `skew` is the correlation of the normals N and Z.

    `skew` may be an array, for a law in each place along the arguments' last axis.
    """

    df: float
    skew: Floats | float

    def log_density(self, points: Floats) -> Floats:
        """The log density: that of Student's t, plus `log_tilt`."""
        own = StudentT(self.df).log_density(points)
        return own + log_tilt(self._slant * points, points**2, self.df, 1)

    def score(self, points: Floats) -> Floats:
        """The derivative of the log density."""
        along, outward = tilt_slopes(self._slant * points, points**2, self.df, 1)
        return StudentT(self.df).score(points) + along * self._slant + outward * points

    def logit(self, points: Floats) -> Floats:
        """The logit of the distribution function."""
        sides = np.where(points < 0, -1.0, 1.0)
        sizes, skews = np.broadcast_arrays(np.abs(points), sides * self.skew)
        tails = _upper_tail(sizes, skews, self.df)
        return -sides * special.logit(np.maximum(tails, _SMALLEST))

    def at_logit(self, logit: Floats) -> Floats:
        """The quantile at this logit, by Newton's method in asinh of the point."""
        logit = np.clip(logit, math.log(_SMALLEST) + 1, -math.log(_SMALLEST) - 1)
        thin = np.where(logit * self.skew < 0, np.sqrt(1 - np.square(self.skew)), 1)
        places = np.arcsinh(StudentT(self.df).at_logit(logit) * thin + 0.7 * self.skew)
        for _ in range(60):
            points = np.sinh(places := places.clip(-345, 345))
            here = self.logit(points)
            log_density = self.log_density(points)
            log_rates = log_density - special.log_expit(here) - special.log_expit(-here)
            steps = (logit - here) / np.maximum(np.exp(log_rates) * np.cosh(places), 1e-3)
            places = places + np.clip(steps, -1, 1)
            if not np.abs(steps).max(initial=0) > 1e-7:
                break
        return np.sinh(places)

    @property
    def _slant(self) -> Floats | float:
        return self.skew / np.sqrt(1 - np.square(self.skew))


def log_tilt(along: Floats, squares: Floats, df: float, size: int) -> Floats:
    """The log of the skew-t density over the t density, from αᵀy and yᵀP⁻¹y."""
    reading = along * np.sqrt((df + size) / (df + squares))
    return np.log(2 * np.maximum(special.stdtr(df + size, reading), _SMALLEST))


def tilt_slopes(along: Floats, squares: Floats, df: float, size: int) -> tuple[Floats, Floats]:
    """The gradient of `log_tilt` in y, as multiples of α and of P⁻¹y."""
    stretch = np.sqrt((df + size) / (df + squares))
    log_density = StudentT(df + size).log_density(along * stretch)
    rates = 2 * np.exp(log_density - log_tilt(along, squares, df, size)) * stretch
    return rates, -rates * along / (df + squares)


def _upper_tail(points: Floats, skews: Floats, df: float) -> Floats:
    """P(Y > y) for y ≥ 0, which is the integral of (1 + y²/(df sin²φ))^(−df/2)/π to acos(−skew).

    Up to π/2 that is the t law's tail. Where taking the rest off it would lose digits, the
    integral is taken directly.
    """
    shape, points, skews = points.shape, points.ravel(), skews.ravel()
    ends, plain = np.arccos(-skews), special.stdtr(df, -points)
    tails = plain + _integral(points, ends, ends - math.pi / 2, df)
    thin = tails < 1e-3 * plain
    points, ends = points[thin], ends[thin]
    rates = df / np.tan(ends) / (1 + df * (np.sin(ends) / points) ** 2)
    tails[thin] = _integral(points, ends, np.minimum(_DECAY / rates, ends), df)
    return tails.reshape(shape)


def _integral(points: Floats, ends: Floats, lengths: Floats, df: float) -> Floats:
    totals, ratios = np.empty(len(points)), np.minimum(points, 1e150) ** 2 / df
    for start in range(0, len(points), _BLOCK):
        rows = slice(start, start + _BLOCK)
        sines = np.sin(ends[rows, None] - _NODES * lengths[rows, None])
        totals[rows] = (1 + ratios[rows, None] / sines**2) ** (-df / 2) @ _WEIGHTS
    return totals * lengths / math.pi
