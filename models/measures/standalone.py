"""A risk measure of one position by itself, from its quantile function."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from ..arrays import Floats
from .risk import RiskMeasure

# Gauss–Legendre panels in the logarithm of the tail probability.
_EDGES = np.array([0, 0.5, 1, 2, 4, 7, 11, 16, 23, 32, 45, 64])
_FINE_EDGES, _FEW_BENDS = np.arange(0, 32, 1 / 16), 20  # for a law that has corners
_NEAR_BENDS = np.outer([-1, 1], 4.0 ** -np.arange(3, 12)).ravel()
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)

Quantiles = Callable[[Floats], Floats]


class Law(Protocol):
    """The members of a margin that its stand-alone risk needs."""

    def quantile(self, probability: Floats) -> Floats: ...

    def upper_quantile(self, probability: Floats) -> Floats: ...

    @property
    def mean(self) -> float: ...

    @property
    def tail_indices(self) -> tuple[float, float]: ...

    @property
    def bends(self) -> Floats: ...

    @property
    def support(self) -> tuple[float, float]: ...


def risk_of(margin: Law, exposure: float, measure: RiskMeasure) -> float:
    """The measure of exposure × margin: infinite or NaN if it does not exist."""
    if not exposure or margin.support[0] == margin.support[1]:
        return 0.0 if not exposure or measure.name == "std" else exposure * margin.mean
    if measure.name == "mean":
        return exposure * margin.mean
    if measure.name == "std":
        return abs(exposure) * _deviation(margin)
    below, above = _sides(margin)
    losing, gaining = (above, below) if exposure > 0 else (below, above)
    if distortion := measure.distortion:
        growth = 1 / losing.tail_index + 1 - distortion.order
        heavier = losing._replace(tail_index=1 / growth if growth else math.inf)
        upper = heavier.integral(lambda p: exposure * losing.quantile(p) * distortion.slope(p), 0.5)
        return upper + gaining.integral(
            lambda p: exposure * gaining.quantile(p) * distortion.slope(1 - p), 0.5
        )
    tails = measure.tails
    if measure.name == "var":
        return exposure * float(losing.quantile(tails)[0])
    if measure.name == "rvar":
        edges = losing.edges(np.linspace(0, math.log(tails[0] / tails[1]), 9), tails[0])
        parts = _panels(losing.quantile, tails[0], edges)
        return exposure * float(parts.sum() / (tails[0] - tails[1]))

    def weighted(chances: Floats) -> Floats:
        gini = 1 + measure.loading * (2 - 4 * chances / tails[0])
        return exposure * losing.quantile(chances) * gini

    return losing.integral(weighted, tails[0]) / float(tails[0])


def mean_of(law: Law) -> float:
    """A law's mean, by integrating its quantile function. NaN if it has none."""
    mean = sum(side.integral(side.quantile, 0.5) for side in _sides(law))
    return mean if math.isfinite(mean) else math.nan


def _deviation(margin: Law) -> float:
    def half(side: _Side) -> float:
        squared = side._replace(tail_index=side.tail_index / 2)
        return squared.integral(lambda p: (side.quantile(p) - mean) ** 2, 0.5)

    mean = margin.mean
    return math.sqrt(sum(map(half, _sides(margin))))


class _Side(NamedTuple):
    """One tail of a law, by the probability that lies beyond."""

    quantile: Quantiles
    tail_index: float
    log_bends: Floats

    def edges(self, usual: Floats, tail: float) -> Floats:
        """The edges of the quadrature's panels: the `usual` ones, and more near any corners."""
        if not len(self.log_bends):
            return usual
        bends = math.log(tail) - self.log_bends
        near = np.add.outer(bends if len(bends) <= _FEW_BENDS else [], _NEAR_BENDS)
        more = np.r_[_FINE_EDGES, bends, near.ravel()]
        return np.union1d(usual, more[(more > 0) & (more < usual[-1])])

    def integral(self, function: Quantiles, tail: float) -> float:
        """The integral from 0 to `tail` of a function that grows like p^(−1/tail_index) at 0."""
        if self.tail_index <= 1:
            return math.inf
        edges = self.edges(_EDGES, tail)
        with np.errstate(all="ignore"):  # some of SciPy's quantile functions give out at 1e-16
            parts, chances = _panels(function, tail, edges), tail * np.exp(-edges)
            ends = function(chances) * chances
        usable = int(np.isfinite(np.cumsum(parts) + ends[1:]).sum())
        return float(parts[:usable].sum() + ends[usable] / (1 - 1 / self.tail_index))


def _sides(law: Law) -> tuple[_Side, _Side]:
    """The lower tail and the upper tail."""
    (lower, upper), bends = law.tail_indices, law.bends
    return (
        _Side(law.quantile, lower, special.log_expit(bends)),
        _Side(law.upper_quantile, upper, special.log_expit(-bends)),
    )


def _panels(function: Quantiles, tail: float, edges: Floats) -> Floats:
    halves = np.diff(edges) / 2
    chances = tail * np.exp(-edges[:-1, None] - halves[:, None] * (1 + _NODES))
    return (function(chances) * chances) @ _WEIGHTS * halves
