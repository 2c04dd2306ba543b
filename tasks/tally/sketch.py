"""A compact summary of the law of the portfolio's loss, from some draws of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...models.arrays import Floats

RANKS = 400  # a batch must have at least this many draws


@dataclass(frozen=True)
class Sketch:
    """Order statistics of the portfolio's loss, dense in the upper tail, and their weights."""

    values: Floats
    counts: Floats

    @staticmethod
    def of(totals: Floats) -> "Sketch":
        """Keep the largest totals exactly, and then one from each ever longer run of ranks."""
        geometric = np.geomspace(1, len(totals), RANKS).round().astype(int)
        edges = np.maximum(np.r_[0, geometric], np.arange(RANKS + 1))
        descending = np.sort(totals)[::-1]
        return Sketch(descending[(edges[:-1] + edges[1:] - 1) // 2], np.diff(edges).astype(float))

    @staticmethod
    def pooled(sketches: Sequence["Sketch"]) -> "Sketch":
        """The sketch of all the draws together."""
        values = np.concatenate([sketch.values for sketch in sketches])
        order = np.argsort(-values, kind="stable")
        return Sketch(values[order], np.concatenate([s.counts for s in sketches])[order])

    @property
    def draws(self) -> int:
        """The number of draws behind the sketch."""
        return int(self.counts.sum())

    def exceeded_with(self, probability: Floats | float) -> Floats:
        """The loss exceeded with this probability, or the largest seen."""
        beyond = (np.cumsum(self.counts) - self.counts / 2) / self.counts.sum()
        return np.asarray(np.interp(probability, beyond, self.values))
