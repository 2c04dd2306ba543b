"""The presample: plain draws that give every allocation a first idea of its threshold."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...models.arrays import Floats
from .revalued import RevaluedSampler
from .sampler import Sampler, blocks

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


def presample(
    sampler: Sampler | RevaluedSampler, draws: int, rng: np.random.Generator, keep: int
) -> tuple[Sketch, Floats]:
    """One batch's sketch, and the positions' losses in its first `keep` draws."""
    totals, kept, start = np.empty(draws), np.empty((keep, sampler.size)), 0
    for count in blocks(draws, sampler.size):
        losses, totals[start : start + count] = sampler.draw(rng, count)
        kept[start : start + count] = losses[: max(keep - start, 0)]
        start += count
    return Sketch.of(totals), kept


def first_thresholds(tails: Floats, sampler: Sampler, sketch: Sketch) -> Floats:
    """The sketch's quantiles, raised to the largest single jump where it saw too little."""
    medians, seen = sampler.losses.medians, sketch.exceeded_with(tails)
    signs = np.sign(sampler.portfolio.exposures)
    jumps = sampler.losses_at_logits(-special.logit(tails), signs) - medians
    deep = np.maximum(seen, medians.sum() + jumps.max(axis=1))
    return np.where(tails * sketch.draws < 3, deep, seen)
