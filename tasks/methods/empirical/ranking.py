"""Weighted rows, ranked by one value. Rows that tie form an atom, and share pro rata."""

import math

import numpy as np

from ....models.arrays import Floats
from ....models.measures.distortions import Distortion
from ....models.measures.risk import RiskMeasure


def neighbourhood(beyond: float) -> float:
    """How many rows on each side of a quantile stand for it, if this many lie beyond it."""
    return max(5, 2 * math.sqrt(beyond), 0.5 * beyond**0.8)


class Ranking:
    """The highest of `rows` rows, each of which stands for `counts` of them.

    Values that differ by no more than their `rounding` are taken as equal.
    """

    def __init__(
        self, values: Floats, counts: Floats, rows: float, rounding: Floats | None = None
    ) -> None:
        self.values, self.counts, self.rows = values, counts, rows
        self._order = np.argsort(-values, kind="stable")
        gaps = 0.0 if rounding is None else rounding[self._order][1:]
        self._atoms = np.empty(len(values), int)
        self._atoms[self._order] = np.r_[0, np.cumsum(-np.diff(values[self._order]) > gaps)]
        sizes = np.bincount(self._atoms, counts)
        self._above, self._sizes = (np.cumsum(sizes) - sizes)[self._atoms], sizes[self._atoms]
        self._distinct_sizes = sizes

    @property
    def atom_sizes(self) -> Floats:
        """For each row, the count of the rows that tie with it, and its own."""
        return self._sizes.astype(float)

    @property
    def usual_atom_size(self) -> float:
        """The median count of rows that share one value."""
        return float(np.median(self._distinct_sizes))

    def middles(self) -> Floats:
        """For each row, the count of all higher rows, and half of its own atom's."""
        return self._above + self._sizes / 2

    def offsets(self, tail: float) -> Floats:
        """Each row's value less VaR."""
        return np.where(self.tied_at(tail), 0, self.values - self.quantile(tail))

    def shares(self, tail: float) -> Floats:
        """The part of each row that lies in the tail with this probability."""
        return np.clip((self._count(tail) - self._above) / self._sizes, 0, 1)

    def tied_at(self, tail: float) -> np.ndarray:
        """Which rows equal VaR: the least value that no more than the tail exceeds."""
        return (
            self._atoms == self._atoms[self._above <= self._count(tail) * (1 + 1e-13) + 1e-9].max()
        )

    def quantile(self, tail: float) -> float:
        """The VaR with that tail probability."""
        return float(self.values[self.tied_at(tail)].max())

    def sparsity(self, tail: float) -> float:
        """The inverse of the density at VaR, from the rows within two standard errors of it."""
        reach = 2 * math.sqrt(tail * (1 - tail) / self.rows)
        low, high = max(tail - reach, 0), min(tail + reach, 1)
        return (self.quantile(low) - self.quantile(high)) / (high - low)

    def neighbours(self, tail: float) -> Floats:
        """The counts of the rows near VaR: of its own atom alone, if that is large."""
        tied, count = self.tied_at(tail), self._count(tail)
        reach = neighbourhood(count)
        near = (self._above < count + reach) & (self._above + self._sizes > count - reach)
        return self.counts * (tied if self.counts[tied].sum() >= reach else near)

    def weights(self, measure: RiskMeasure) -> Floats:
        """The weights under which the rows' mean is the measure."""
        tails = measure.tails
        if measure.name == "mean":
            return self.counts / self.rows
        if distortion := measure.distortion:
            rises = np.diff(distortion.at(self._edges()), axis=0)[0]
            return rises * self.counts / self._sizes
        if measure.name == "var":
            return self.counts * self.tied_at(tails[0]) / self._sizes
        shares = self.shares(tails[0]) - sum(map(self.shares, tails[1:]))
        middles = (self._above + shares * self._sizes / 2) / self._count(tails[0])
        weights = shares * self.counts
        return weights / weights.sum() * (1 + measure.loading * (2 - 4 * middles))

    def distorted_influence(self, distortion: Distortion, losses: Floats) -> Floats:
        """How the distorted means change with each row's probability, but for a constant."""
        weights, (above, reached) = (
            self.weights(RiskMeasure("", distortion=distortion)),
            self._edges(),
        )
        means = np.zeros((self._atoms.max() + 1, losses.shape[1]))
        np.add.at(means, self._atoms, losses * (self.counts / self._sizes)[:, None])
        means, slopes = means[self._atoms], distortion.slope(reached)
        turns = slopes - distortion.slope(np.where(above > 0, above, reached))
        pushed = means * (turns * self.counts / self._sizes)[:, None]
        own = (losses - means) * (weights / self.counts * self.rows)[:, None]
        return self.sums_below(pushed) + means * (slopes - turns / 2)[:, None] + own

    def _edges(self) -> Floats:
        """The probability above each row's atom, and that with the atom's own."""
        return np.minimum(np.array([self._above, self._above + self._sizes]) / self.rows, 1)

    def sums_below(self, amounts: Floats) -> Floats:
        """For each row, the sum of the amounts of all lower rows, and half of its own atom's."""
        by_atom = np.zeros((self._atoms.max() + 1, amounts.shape[1]))
        np.add.at(by_atom, self._atoms, amounts)
        return (by_atom.sum(axis=0) - np.cumsum(by_atom, axis=0) + by_atom / 2)[self._atoms]

    def _count(self, tail: float) -> float:
        """1 − level is not exact in binary, and a whole number of rows must stay whole."""
        count = tail * self.rows
        return (
            float(round(count))
            if round(count) and abs(count - round(count)) < 1e-14 * self.rows
            else count
        )
