"""One coordinate of the skew-t vector of Azzalini and Capitanio (2003), exact in both tails."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from ..arrays import Floats, Integers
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
        if (found := self._interpolated(SkewLatent.log_density, points)) is not None:
            return found
        own = StudentT(self.df).log_density(points)
        return own + log_tilt(self._slant * points, points**2, self.df, 1)

    def score(self, points: Floats) -> Floats:
        """The derivative of the log density."""
        along, outward = tilt_slopes(self._slant * points, points**2, self.df, 1)
        return StudentT(self.df).score(points) + along * self._slant + outward * points

    def logit(self, points: Floats) -> Floats:
        """The logit of the distribution function."""
        if (found := self._interpolated(SkewLatent.logit, points)) is not None:
            return found
        skews = np.ravel(self.skew)
        points, laws = np.broadcast_arrays(
            points, np.arange(len(skews)).reshape(np.shape(self.skew))
        )
        below = points < 0  # a lower tail is the upper one under the opposite skew
        laws = laws + len(skews) * below
        tails = _upper_tail(np.abs(points).ravel(), np.r_[skews, -skews], laws.ravel(), self.df)
        logits = special.logit(np.maximum(tails, _SMALLEST)).reshape(points.shape)
        return np.where(below, logits, -logits)

    def at_logit(self, logit: Floats) -> Floats:
        """The quantile at this logit, by Newton's method in asinh of the point."""
        places = self._interpolated(SkewLatent._asinh_at, logit)
        return np.sinh(self._asinh_at(logit) if places is None else places)

    def _asinh_at(self, logit: Floats) -> Floats:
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
        return places

    def _interpolated(
        self, function: "Callable[[SkewLatent, Floats], Floats]", shared: Floats
    ) -> Floats | None:
        """A function of arguments that many laws share, by Chebyshev's series in atanh(skew).

        It is None if that would save little, or if the series has not settled to nine digits.
        """
        if np.ndim(self.skew) != 1 or np.shape(shared)[-1:] != (1,):
            return None
        places = np.arctanh(self.skew)
        low, width = places.min(), np.ptp(places) + 1e-6
        if 2 * (count := 10 + math.ceil(8 * width)) > len(places):
            return None
        nodes = chebyshev.chebpts1(count)
        values = function(SkewLatent(self.df, np.tanh(low + width * (nodes + 1) / 2)), shared)
        terms = values @ np.linalg.inv(chebyshev.chebvander(nodes, count - 1)).T
        if not np.abs(terms[..., -1]).max(initial=0) < 1e-9:
            return None
        return terms @ chebyshev.chebvander(2 * (places - low) / width - 1, count - 1).T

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


def _upper_tail(points: Floats, skews: Floats, laws: Integers, df: float) -> Floats:
    """P(Y > y) for y ≥ 0, which is the integral of (1 + y²/(df sin²φ))^(−df/2)/π to acos(−skew).

    Up to π/2 that is the t law's tail. Where taking the rest off it would lose digits, the
    integral is taken directly. `laws` has the place in `skews` of each point's law.
    """
    distinct, places = np.unique(points, return_inverse=True)  # a table's laws share their points
    ends, plain = np.arccos(-skews), special.stdtr(df, -distinct)[places]
    tails = plain + _integral(points, ends, ends - math.pi / 2, laws, df)
    thin = tails < 1e-3 * plain
    points, ends = points[thin], ends[laws[thin]]
    rates = df / np.tan(ends) / (1 + df * (np.sin(ends) / points) ** 2)
    lengths = np.minimum(_DECAY / rates, ends)
    tails[thin] = _integral(points, ends, lengths, np.arange(len(points)), df)
    return tails


def _integral(points: Floats, ends: Floats, lengths: Floats, ranges: Integers, df: float) -> Floats:
    """Each point's integral over the range of angles whose place it has in `ranges`."""
    totals, ratios = np.empty(len(points)), np.minimum(points, 1e150) ** 2 / df
    squared_sines = np.sin(ends[:, None] - _NODES * lengths[:, None]) ** 2
    for start in range(0, len(points), _BLOCK):
        rows = slice(start, start + _BLOCK)
        bases = 1 + ratios[rows, None] / squared_sines[ranges[rows]]
        totals[rows] = bases ** (-df / 2) @ _WEIGHTS
    return totals * lengths[ranges] / math.pi
