"""Find the rows that matter in two passes, with only one block of the rest in memory at a time.

The first pass gives a few order statistics of each block, and from them cutoffs that are sure to
leave enough rows above. The second keeps those rows. Columns are the positions, and then their sum.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ....models.arrays import Floats, Integers
from ...question import Question
from ..smoothing import KERNEL_REACH, bandwidth
from .ranking import neighbourhood

_RANKS = 48
_MANY_TIES = 1000


@dataclass(frozen=True)
class Summary:
    """Moments and order statistics of some rows."""

    rows: int
    means: Floats
    squares: Floats  # (2, column): sums of centred products with itself, and with the sum
    highest: Floats  # (rank, column)
    steps: Floats  # how many more rows are at least as high as each

    @staticmethod
    def of(losses: Floats) -> "Summary":
        """That of one block."""
        columns = with_total(losses)
        ranks = np.unique(np.geomspace(1, len(losses), _RANKS).round().astype(int))
        means = columns.mean(axis=0)
        highest = np.array([np.sort(column)[-ranks] for column in columns.T]).T
        columns -= means
        squares = np.array([np.einsum("ij,ij->j", columns, columns), columns[:, -1] @ columns])
        return Summary(len(losses), means, squares, highest, np.diff(ranks, prepend=0.0))

    @staticmethod
    def pooled(parts: Sequence["Summary"]) -> "Summary":
        """That of all the blocks together."""
        rows, means = np.array([p.rows for p in parts]), np.array([p.means for p in parts])
        mean = rows @ means / rows.sum()
        gaps = means - mean
        squares = np.sum([p.squares for p in parts], axis=0) + rows @ np.array(
            [gaps**2, gaps * gaps[:, -1:]]
        )
        highest = np.vstack([p.highest for p in parts])
        steps = np.concatenate([p.steps for p in parts])
        return Summary(int(rows.sum()), mean, squares, highest, steps)

    def cutoff(self, column: int, tail: float) -> float:
        """A value that the tail, and the neighbours of its edge, all reach."""
        needed = tail * self.rows + neighbourhood(tail * self.rows) + 2
        order = np.argsort(-self.highest[:, column])
        place = min(np.searchsorted(np.cumsum(self.steps[order]), needed), len(order) - 1)
        return float(self.highest[order[place], column])


@dataclass(frozen=True)
class Kept:
    """What the second pass keeps of some rows."""

    losses: Floats
    counts: Floats  # equal rows may be merged
    own_tails: list[Floats]  # each position's values above its own cutoff
    influence: Floats  # for the standard deviation: the product matrix of the rows' influences

    @staticmethod
    def joined(parts: Sequence["Kept"]) -> "Kept":
        """All the parts together."""
        return Kept(
            np.vstack([part.losses for part in parts]),
            np.concatenate([part.counts for part in parts]),
            [np.concatenate(tails) for tails in zip(*(p.own_tails for p in parts), strict=True)],
            np.sum([part.influence for part in parts], axis=0),
        )


@dataclass(frozen=True)
class Screen:
    """Which rows a question needs."""

    question: Question
    rows: int
    means: Floats
    moments: Floats  # (2, column): variances, and covariances with the sum
    columns: Integers  # a row is kept if any of these reaches its cutoff
    cutoffs: Floats
    own_cutoffs: Floats

    @staticmethod
    def of(question: Question, summary: Summary) -> "Screen":
        """The screen that the first pass leads to."""
        tails, size = question.tails, len(summary.means) - 1
        ranked = [(size, float(tails[0]))] if tails.size else _beyond(question)
        cutoffs = np.array([summary.cutoff(*pair) for pair in ranked])
        moments = summary.squares / summary.rows
        deviation = float(np.sqrt(moments[0, -1]))
        # Sums may tie but for rounding.
        cutoffs -= 1e-12 * (np.abs(cutoffs) + np.sqrt(moments[0]).sum())
        if question.method == "kernel":
            cutoffs -= KERNEL_REACH * bandwidth(question, deviation, summary.rows)
        own = [
            summary.cutoff(k, tails[0])
            for k in range(size if tails.size and _wants_standalone(question) else 0)
        ]
        columns = np.array([column for column, _ in ranked], int)
        return Screen(
            question, summary.rows, summary.means, moments, columns, cutoffs, np.array(own)
        )

    @property
    def kernel(self) -> bool:
        """Whether VaR contributions are smoothed over the rows around VaR."""
        return self.question.method == "kernel"

    def needs(self, losses: Floats, columns: Floats | None = None) -> np.ndarray:
        """Which rows matter. `columns` saves adding the total again."""
        question = self.question
        if question.kind == "std":
            return np.ones(len(losses), bool)
        if question.event is not None and not len(self.columns):
            return question.event.contains_rows(losses)
        columns = with_total(losses) if columns is None else columns
        return np.asarray((columns[:, self.columns] >= self.cutoffs).any(axis=1))

    def keep(self, losses: Floats) -> Kept:
        """The second pass over one block."""
        question, columns = self.question, with_total(losses)
        own = [
            column[column > cutoff]
            for column, cutoff in zip(losses.T, self.own_cutoffs, strict=False)
        ]
        if question.kind == "std":
            return Kept(losses[:0].copy(), np.zeros(0), own, self._influence(columns - self.means))
        rows = losses[self.needs(losses, columns)]
        totals, counts = np.sort(rows.sum(axis=1)), np.ones(len(rows))
        if (totals[_MANY_TIES:] == totals[:-_MANY_TIES]).any():
            rows, counts = np.unique(rows, axis=0, return_counts=True)
        return Kept(rows, counts.astype(float), own, np.zeros(()))

    def _influence(self, centred: Floats) -> Floats:
        """Of Cov(X, S)/sd(S), and times sd(S)."""
        covariances, variance, totals = self.moments[1, :-1], self.moments[1, -1], centred[:, -1:]
        relative = totals**2 / variance if variance else 1.0
        influence = centred[:, :-1] * totals - covariances * (1 + relative) / 2
        return influence.T @ influence


def summarise(piece: Callable[[], Iterable[Floats]]) -> Summary:
    """The first pass over a piece's blocks."""
    return Summary.pooled([Summary.of(block) for block in piece()])


def _beyond(question: Question) -> tuple[tuple[int, float], ...]:
    return question.event.beyond if question.event else ()


def _wants_standalone(question: Question) -> bool:
    return question.event is None and not question.statistics and question.standalone


def with_total(losses: Floats) -> Floats:
    """The positions' losses, and their sum as a last column."""
    return np.column_stack([losses, losses.sum(axis=1)])
