"""A risk measure of one position by itself, from its quantile function."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from .arrays import Floats
from .margins import Constant
from .measures import RiskMeasure

# Gauss–Legendre panels in the logarithm of the tail probability.
_EDGES = np.array([0, 0.5, 1, 2, 4, 7, 11, 16, 23, 32, 45, 64])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)

Quantiles = Callable[[Floats], Floats]


class Law(Protocol):
    """What is needed of a margin."""

    def quantile(self, probability: Floats) -> Floats: ...

    def upper_quantile(self, probability: Floats) -> Floats: ...

    @property
    def mean(self) -> float: ...

    @property
    def tail_indices(self) -> tuple[float, float]: ...


def risk_of(margin: Law, exposure: float, measure: RiskMeasure) -> float:
    """The measure of exposure × margin: infinite or NaN if it does not exist."""
    if not exposure or isinstance(margin, Constant):
        return 0.0 if not exposure or measure.name == "std" else exposure * margin.mean
    if measure.name == "mean":
        return exposure * margin.mean
    if measure.name == "std":
        return abs(exposure) * _deviation(margin)
    losing = margin.upper_quantile if exposure > 0 else margin.quantile
    tails, index = measure.tails, margin.tail_indices[exposure > 0]
    if measure.name == "var":
        return exposure * float(losing(tails)[0])
    if measure.name == "rvar":
        edges = np.linspace(0, math.log(tails[0] / tails[1]), 9)
        return exposure * float(_panels(losing, tails[0], edges).sum() / (tails[0] - tails[1]))

    def weighted(chances: Floats) -> Floats:
        return exposure * losing(chances) * (1 + measure.loading * (2 - 4 * chances / tails[0]))

    return _tail_integral(weighted, tails[0], index) / float(tails[0])


def mean_of(law: Law) -> float:
    """From its quantiles alone: NaN if there is none."""
    halves = zip((law.quantile, law.upper_quantile), law.tail_indices, strict=True)
    mean = sum(_tail_integral(quantile, 0.5, index) for quantile, index in halves)
    return mean if math.isfinite(mean) else math.nan


def _deviation(margin: Law) -> float:
    def half(quantile: Quantiles, index: float) -> float:
        return _tail_integral(lambda p: (quantile(p) - margin.mean) ** 2, 0.5, index / 2)

    return math.sqrt(sum(map(half, (margin.quantile, margin.upper_quantile), margin.tail_indices)))


def _tail_integral(function: Quantiles, tail: float, index: float) -> float:
    """The integral from 0 to `tail` of a function that ends up growing like p^(−1/index)."""
    if index <= 1:
        return math.inf
    with np.errstate(all="ignore"):  # some of SciPy's quantile functions give out at 1e-16
        parts, chances = _panels(function, tail, _EDGES), tail * np.exp(-_EDGES)
        ends = function(chances) * chances
    usable = int(np.isfinite(np.cumsum(parts) + ends[1:]).sum())
    return float(parts[:usable].sum() + ends[usable] / (1 - 1 / index))


def _panels(function: Quantiles, tail: float, edges: Floats) -> Floats:
    halves = np.diff(edges) / 2
    chances = tail * np.exp(-edges[:-1, None] - halves[:, None] * (1 + _NODES))
    return (function(chances) * chances) @ _WEIGHTS * halves
