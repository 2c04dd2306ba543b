"""The weights of a crisis event on draws or scenarios, from the ranks of their totals."""

import numpy as np

from ...models.arrays import Floats, Integers
from ..question import Question

_VAR_WIDTH = 0.25  # of the tail probability, on each side of VaR
_EDGE = 0.05  # the share of the event that makes up for any that the rows lack


class RankedRows:
    """The rows that lie in or near a level's event. Those that tie share their weight.

    Rows that were confined to a rough threshold may fall a little short of the event. What they
    lack lies at its edge, so the rows there count for more.
    """

    def __init__(self, question: Question, totals: Floats, chances: Floats) -> None:
        """`chances` are the rows' probabilities."""
        tails = question.tails
        if question.kind == "var":
            tails = tails[0] * (1 + _VAR_WIDTH * np.array([1, -1]))
        self._band = float(tails[0]), float(tails[1:].sum())
        order = np.argsort(totals)[::-1]
        last = np.searchsorted(np.cumsum(chances[order]), 1.5 * self._band[0]) + 8
        least = totals[order[min(int(last), len(order) - 1)]]
        tie = 1e-9 * float(np.abs(totals[order[: last + 1]]).mean()) + 1e-300
        #: Their places among all the rows, in rising order.
        self.rows: Integers = np.flatnonzero((totals >= least - tie) & (chances > 0))
        self._ties = np.unique(-np.round(totals[self.rows] / tie), return_inverse=True)[1]

    def weights(self, chances: Floats) -> Floats:
        """The weight of each of `rows`, if these are their probabilities."""
        masses, (outer, inner) = np.bincount(self._ties, chances), self._band
        reached = np.cumsum(masses)
        if (lacking := outer - reached[-1]) > 0:
            reached += lacking * np.clip((reached / reached[-1] - 1) / _EDGE + 1, 0, 1)
        inside = np.diff(reached.clip(inner, outer), prepend=inner)
        return (inside / np.maximum(masses, 1e-300))[self._ties] * chances
