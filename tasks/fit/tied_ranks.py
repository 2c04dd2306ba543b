"""The ranks of losses that have zeros or are censored, and so are known only to lie in intervals.

A mean rank would put all the zeros on one point, and bias the dependence. Instead a row's
likelihood is the copula's mean density over its intervals (Li et al. 2020), from a lattice of
points. That is taken for pairs of columns: each with the next, and the last with the first.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...models.arrays import Floats, Integers
from ...models.copulas import Copula, GaussianCopula, TCopula
from .claims import Claims
from .correlation import from_tau

_WIDE = 0.01  # a narrower interval counts as its middle
_LATTICES = ((1, 1), (34, 21), (610, 377))  # Fibonacci's, by the number of wide intervals
_LEAST_DF, _MOST_DF = 2.0, 60.0


class _Pair(NamedTuple):
    """Two columns as quadrature points, in a run for each distinct row that begins at `starts`."""

    logits: Floats
    weights: Floats  # which sum to 1 for each
    starts: Integers
    counts: Floats  # of the rows that are alike

    def log_likelihood(self, log_densities: Floats) -> float:
        means = np.add.reduceat(self.weights * np.exp(np.minimum(log_densities, 600)), self.starts)
        return float(self.counts @ np.log(np.maximum(means, 1e-300)))

    def fit_correlation(self, df: float) -> tuple[float, float]:
        """The likeliest correlation of an elliptical copula, and its log-likelihood."""
        logits, places = np.unique(self.logits, return_inverse=True)
        chances = special.expit(logits)
        scores = special.ndtri(chances) if math.isinf(df) else special.stdtrit(df, chances)
        one, other = scores[places.reshape(self.logits.shape)].T
        squares, products, own = one**2 + other**2, one * other, (one**2 + other**2) / 2
        if math.isfinite(df):
            own = (df + 1) / 2 * (np.log1p(one**2 / df) + np.log1p(other**2 / df))
            own += math.lgamma(df / 2 + 1) + math.lgamma(df / 2) - 2 * math.lgamma((df + 1) / 2)

        def cost(correlation: float) -> float:
            room = 1 - correlation**2
            distances = (squares - 2 * correlation * products) / room
            joint = distances / 2 if math.isinf(df) else (df / 2 + 1) * np.log1p(distances / df)
            return -self.log_likelihood(own - joint - math.log(room) / 2)

        correlation, least = minimise_between(cost, -0.995, 0.995, 1e-4)
        return correlation, -least


@dataclass(frozen=True)
class TiedRanks:
    """By row and column: the probabilities between which each loss lies."""

    lows: Floats
    highs: Floats

    @staticmethod
    def of(losses: Floats, censored: np.ndarray) -> "TiedRanks":
        """The rank intervals of losses that have no gaps."""
        lows, highs = np.empty(losses.shape), np.empty(losses.shape)
        for k, (column, flags) in enumerate(zip(losses.T, censored.T, strict=True)):
            values, below, reached = Claims.of(column, flags).distribution
            places = np.searchsorted(values, column)
            lows[:, k] = np.where(flags, reached[places], below[places])
            highs[:, k] = np.where(flags, 1, reached[places])
        return TiedRanks(lows, highs)

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.lows.shape[1]

    def select(self, columns: list[int]) -> "TiedRanks":
        """The ranks of these columns."""
        return TiedRanks(self.lows[:, columns], self.highs[:, columns])

    def log_likelihood(self, copula: Copula) -> float:
        """The copula's composite log-likelihood over pairs, in which each column counts once."""
        own = (
            pair.log_likelihood(copula.select(np.array(columns)).log_density(pair.logits))
            for columns, pair in self._pairs.items()
        )
        return sum(own) * self._weight

    def fit_elliptical(self, family: str) -> tuple[Copula, float, float]:
        """Fit a Gaussian or t copula. Return it, its log-likelihood and its parameter count."""

        def cost(log_df: float) -> float:
            return -sum(pair.fit_correlation(math.exp(log_df))[1] for pair in self._pairs.values())

        df, matrix = math.inf, np.eye(self.size)
        if family == "t":
            df = math.exp(minimise_between(cost, math.log(_LEAST_DF), math.log(_MOST_DF), 0.02)[0])
        for i, j in combinations(range(self.size), 2):
            matrix[i, j] = matrix[j, i] = self._pair(i, j).fit_correlation(df)[0]
        tau = np.arcsin(matrix) * 2 / np.pi
        matrix = from_tau(tau, np.full(matrix.shape, len(self.lows))).matrix
        copula = GaussianCopula(matrix) if family == "gaussian" else TCopula(matrix, df)
        parameters = len(self._pairs) * self._weight + (family == "t")
        return copula, -cost(math.log(df)) * self._weight, parameters

    def correlations(self, drawn: Floats) -> tuple[Floats, Floats]:
        """Spearman's correlations of the data, and of the `drawn` logits given the same ties."""
        chances = special.expit(drawn)
        for column, lows, highs in zip(chances.T, self.lows.T, self.highs.T, strict=True):
            ties, counts = np.unique([lows, highs], axis=1, return_counts=True)
            for low, high in ties.T[counts > _WIDE * len(lows)]:
                column[(column > low) & (column < high)] = (low + high) / 2
        observed, fitted = (np.asarray(np.corrcoef(x.T)) for x in (self.lows + self.highs, chances))
        return observed, fitted

    @property
    def _weight(self) -> float:
        return 1.0 if self.size == 2 else 0.5

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], _Pair]:
        columns = [(k, k + 1) for k in range(self.size - 1)] + [(0, self.size - 1)]
        return {pair: self._pair(*pair) for pair in dict.fromkeys(columns)}

    def _pair(self, i: int, j: int) -> _Pair:
        ends = np.column_stack([self.lows[:, [i, j]], self.highs[:, [i, j]]])
        ends, counts = np.unique(ends, axis=0, return_counts=True)
        lows, widths = ends[:, :2], ends[:, 2:] - ends[:, :2]
        wide, points, weights, sizes, order = widths > _WIDE, [], [], [], []
        for number, (size, step) in enumerate(_LATTICES):
            rows = np.flatnonzero(wide.sum(axis=1) == number)
            lattice = (np.outer(np.arange(size), [1, step]) % size + 0.5) / size
            # The points crowd towards the ends, where a density can be infinite.
            shares = np.where(wide[rows, None], lattice**2 * (3 - 2 * lattice), 0.5)
            own = np.where(wide[rows, None], lattice * (1 - lattice), 1).prod(axis=2)
            weights.append((own / own.sum(axis=1, keepdims=True)).ravel())
            points.append((lows[rows, None] + shares * widths[rows, None]).reshape(-1, 2))
            sizes += [size] * len(rows)
            order += rows.tolist()
        logits = special.logit(np.vstack(points).clip(1e-9, 1 - 1e-9))
        starts = np.cumsum([0, *sizes[:-1]])
        return _Pair(logits, np.concatenate(weights), starts, 1.0 * counts[order])


def minimise_between(
    cost: Callable[[float], float], low: float, high: float, step: float
) -> tuple[float, float]:
    """The minimiser of `cost` between `low` and `high`, to within `step`, and the minimum."""
    from scipy.optimize import minimize_scalar  # slow to import

    best: Any = minimize_scalar(cost, bounds=(low, high), method="bounded", options={"xatol": step})
    return float(best.x), float(best.fun)
