"""The presample: plain draws that give every allocation a first idea of its threshold."""

import numpy as np
from scipy import special

from ...models.arrays import Floats
from ..tally.sketch import Sketch
from .sampler import Sampler, Simulator


def presample(
    sampler: Simulator, draws: int, rng: np.random.Generator, keep: int
) -> tuple[Sketch, Floats]:
    """One batch's sketch, and the positions' losses in its first `keep` draws."""
    totals, kept, start = np.empty(draws), np.empty((keep, sampler.size)), 0
    for count in sampler.blocks(draws, sampler.size):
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
