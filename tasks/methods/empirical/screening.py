"""Find the rows that matter in two passes, with only one block of the rest in memory at a time.

The first pass gives a few order statistics of each block, and from them cutoffs that are sure to
leave enough rows above. The second keeps those rows. Columns are the positions, and then their sum.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ....models.arrays import Floats, Integers
from ...question import Question
from ...tally.blocks import Weighted
from ..smoothing import KERNEL_REACH, bandwidth
from .local_mean import deepest_tail
from .ranking import neighbourhood

_RANKS = 48
_MANY_TIES = 1000

Blocks = Callable[[], Iterable[Weighted]]  # a piece of the rows, as the positions' losses


@dataclass(frozen=True)
class Summary:
    """Moments and order statistics of some rows, whose weights may have any unit."""

    rows: int
    weight: float
    square: float  # the sum of the weights' squares
    means: Floats
    squares: Floats  # (2, column): sums of centred products with itself, and with the sum
    highest: Floats  # (rank, column)
    steps: Floats  # (2, rank, column): the further weight, and square, at least as high as each

    @staticmethod
    def of(block: Weighted) -> "Summary":
        """The summary of one block."""
        columns, weights = with_total(block.losses), block.weights
        ranks = np.unique(np.geomspace(1, len(columns), _RANKS).round().astype(int))
        if (weights == 1).all():
            means = columns.mean(axis=0)
            highest = np.array([np.sort(column)[-ranks] for column in columns.T]).T
            reached = np.broadcast_to(1.0 * ranks[:, None], (2, *highest.shape))
            columns -= means
        else:
            means, order = weights @ columns / weights.sum(), np.argsort(-columns, axis=0)
            highest = np.take_along_axis(columns, order[ranks - 1], 0)
            reached = np.array(
                [np.cumsum(x[order], axis=0)[ranks - 1] for x in (weights, weights**2)]
            )
            columns = (columns - means) * np.sqrt(weights)[:, None]
        squares = np.array([np.einsum("ij,ij->j", columns, columns), columns[:, -1] @ columns])
        sums = len(weights), float(weights.sum()), float(weights @ weights)
        return Summary(*sums, means, squares, highest, np.diff(reached, axis=1, prepend=0))

    @staticmethod
    def pooled(parts: Sequence["Summary"]) -> "Summary":
        """The summary of all the blocks together."""
        weights, means = np.array([p.weight for p in parts]), np.array([p.means for p in parts])
        mean = weights @ means / weights.sum()
        gaps = means - mean
        squares = np.sum([p.squares for p in parts], axis=0) + weights @ np.array(
            [gaps**2, gaps * gaps[:, -1:]]
        )
        highest = np.vstack([p.highest for p in parts])
        steps = np.concatenate([p.steps for p in parts], axis=1)
        sums = sum(p.rows for p in parts), float(weights.sum()), sum(p.square for p in parts)
        return Summary(*sums, mean, squares, highest, steps)

    def unit(self, column: int, tail: float) -> float:
        """The weight that is typical of the rows in the column's tail."""
        _, place, reached = self._reaching(column, tail * self.weight)
        return float(reached[1, place] / reached[0, place])

    def cutoff(self, column: int, tail: float, unit: float) -> float:
        """A value that the tail, and the neighbours of its edge, all reach."""
        count = tail * self.weight / unit
        order, place, _ = self._reaching(column, (count + neighbourhood(count) + 2) * unit)
        return float(self.highest[order[place], column])

    def _reaching(self, column: int, weight: float) -> tuple[Integers, int, Floats]:
        order = np.argsort(-self.highest[:, column])
        reached = np.cumsum(self.steps[:, order, column], axis=1)
        return order, min(int(np.searchsorted(reached[0], weight)), len(order) - 1), reached


@dataclass(frozen=True)
class Kept:
    """What the second pass keeps of some rows. Their weights are in the screen's unit."""

    losses: Floats
    counts: Floats  # the weights. Equal rows may be merged
    squares: Floats  # the sums of the squares of those that were
    own_tails: list[Floats]  # each position's values above its own cutoff, beside their weights
    influence: Floats  # the product matrix of the rows' influences on a deviation, or on the means

    @staticmethod
    def joined(parts: Sequence["Kept"]) -> "Kept":
        """The kept rows of all the parts together."""
        return Kept(
            np.vstack([part.losses for part in parts]),
            np.concatenate([part.counts for part in parts]),
            np.concatenate([part.squares for part in parts]),
            [np.concatenate(tails) for tails in zip(*(p.own_tails for p in parts), strict=True)],
            np.sum([part.influence for part in parts], axis=0),
        )


@dataclass(frozen=True)
class Screen:
    """Which rows a question needs.

    Weights count in a `unit` that is typical of the tail, so that rules for equal rows still hold.
    """

    question: Question
    listed: int  # the number of rows
    unit: float
    rows: float  # their weight
    square: float
    means: Floats
    moments: Floats  # (2, column): variances, and covariances with the sum
    columns: Integers  # a row is kept if any of these reaches its cutoff
    cutoffs: Floats
    own_cutoffs: Floats

    @staticmethod
    def of(question: Question, summary: Summary, depth: float = 1) -> "Screen":
        """The screen that the first pass leads to. It keeps tails `depth` times as large."""
        tails, size = question.tails, len(summary.means) - 1
        ranked = [(size, float(tails[0]))] if tails.size else _beyond(question)
        unit = summary.unit(*(ranked[0] if ranked else (size, 1.0)))
        moments, rows = summary.squares / summary.weight, summary.weight / unit
        if is_smoothed(question):
            ranked = [(k, deepest_tail(tail, rows)) for k, tail in ranked]
        cutoffs = np.array([summary.cutoff(k, depth * tail, unit) for k, tail in ranked])
        deviation = float(np.sqrt(moments[0, -1]))
        # Sums may tie but for rounding.
        cutoffs -= 1e-12 * (np.abs(cutoffs) + np.sqrt(moments[0]).sum())
        if question.method == "kernel":
            cutoffs -= KERNEL_REACH * bandwidth(question, deviation, round(rows))
        own = [
            summary.cutoff(k, tails[0], unit)
            for k in range(size if tails.size and wants_standalone(question) else 0)
        ]
        columns = np.array([column for column, _ in ranked], int)
        sizes = summary.rows, unit, rows, summary.square / unit**2
        return Screen(question, *sizes, summary.means, moments, columns, cutoffs, np.array(own))

    @property
    def kernel(self) -> bool:
        """Whether VaR contributions come from a normal kernel with a given bandwidth."""
        return self.question.method == "kernel"

    def needs(self, losses: Floats, columns: Floats | None = None) -> np.ndarray:
        """Which rows matter. `columns` saves adding the total again."""
        question = self.question
        if question.kind in ("std", "distortion"):
            return np.ones(len(losses), bool)
        if question.event is not None and not len(self.columns):
            return question.event.contains_rows(losses) | bool(question.event.beyond)
        columns = with_total(losses) if columns is None else columns
        return np.asarray((columns[:, self.columns] >= self.cutoffs).any(axis=1))

    def keep(self, block: Weighted) -> Kept:
        """The second pass over one block."""
        question, losses, weights = self.question, block.losses, block.weights / self.unit
        columns, influence = with_total(losses), np.zeros(())
        above = (
            column > cutoff for column, cutoff in zip(losses.T, self.own_cutoffs, strict=False)
        )
        own = [np.column_stack([losses[x, k], weights[x]]) for k, x in enumerate(above)]
        if question.kind == "std":
            influence = self._influence(columns - self.means, weights)
            return Kept(losses[:0].copy(), np.zeros(0), np.zeros(0), own, influence)
        if question.net_of_mean:
            centred = (losses - self.means[:-1]) * weights[:, None]
            influence = centred.T @ centred
        needed = self.needs(losses, columns)
        rows, counts = losses[needed], weights[needed]
        totals, squares = np.sort(rows.sum(axis=1)), counts**2
        if (totals[_MANY_TIES:] == totals[:-_MANY_TIES]).any():
            rows, places = np.unique(rows, axis=0, return_inverse=True)
            counts, squares = (np.bincount(places, x).astype(float) for x in (counts, squares))
        return Kept(rows, counts, squares, own, influence)

    def _influence(self, centred: Floats, weights: Floats) -> Floats:
        """Each row's influence on Cov(X, S)/sd(S), times sd(S)."""
        covariances, variance, totals = self.moments[1, :-1], self.moments[1, -1], centred[:, -1:]
        relative = totals**2 / variance if variance else 1.0
        influence = centred[:, :-1] * totals - covariances * (1 + relative) / 2
        influence *= weights[:, None]
        return influence.T @ influence


def summarise(piece: Blocks) -> list[Summary]:
    """The first pass over a piece's blocks. It has none if all of its rows are impossible."""
    parts = [Summary.of(block) for block in piece()]
    return [Summary.pooled(parts)] if parts else []


def summary_of(pieces: Sequence[list[Summary]]) -> Summary:
    """The summary of all the pieces together."""
    return Summary.pooled([part for piece in pieces for part in piece])


def _beyond(question: Question) -> list[tuple[int, float]]:
    """The columns that must be in their own tails. A sum of several is ranked on all rows."""
    tails = question.event.beyond if question.event else ()
    if any(len(columns) > 1 for columns, _ in tails):
        return []
    return [(columns[0], tail) for columns, tail in tails]


def is_smoothed(question: Question) -> bool:
    """Whether the question asks for VaR contributions by a method that takes a local mean."""
    plain = question.kind == "var" and not question.statistics and question.horizon.periods == 1
    return plain and question.method in ("auto", "smoothed", "fhs", "historical")


def wants_standalone(question: Question) -> bool:
    """Whether each position's risk by itself goes with the answer."""
    return question.event is None and not question.statistics and question.standalone


def with_total(losses: Floats) -> Floats:
    """The positions' losses, and their sum as a last column."""
    return np.column_stack([losses, losses.sum(axis=1)])
