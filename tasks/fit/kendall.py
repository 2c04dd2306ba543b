"""Kendall's tau-b between blocks of series, each pair on the days that both have.

The discordant pairs follow from the concordant ones and the number of ties.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...models.arrays import Floats, Integers
from ..compiled import lean_kernel
from .concordance import by_sets, by_tree

_LONG = 2400  # days, from which the tree is faster


@dataclass(frozen=True)
class Ranked:
    """The ranks of a block of series, one to a row."""

    order: Integers  # the days from lowest to highest value, missing days last
    ranks: Integers  # each day's count of strictly lower days, or −1 if it is missing
    counts: Integers
    tied: NDArray[np.bool_]
    uniforms: Floats  # mid-rank/(count + 1), or NaN


def rank(series: Floats) -> Ranked:
    """Rank each row of `series`, in which NaN marks a missing day."""
    order = np.argsort(series, axis=1).astype(np.int32)
    counts = np.isfinite(series).sum(axis=1)
    ranks, uniforms = np.full(series.shape, -1, np.int32), np.full(series.shape, np.nan)
    tied = np.zeros(len(series), bool)
    _fill_ranks(np.ascontiguousarray(series), order, counts, ranks, uniforms, tied)
    return Ranked(order, ranks, counts, tied, uniforms)


def kendall_block(first: Ranked, second: Ranked) -> tuple[Floats, Integers]:
    """Tau-b (NaN where undefined) and the number of shared days, for each pair of rows."""
    shared = ((first.ranks >= 0).astype(np.float32) @ (second.ranks >= 0).T).astype(np.int64)
    if first.ranks.shape[1] < _LONG:
        concordant = by_sets(first.order, first.ranks, second.order, second.ranks, first is second)
    else:
        own = first.order, first.ranks, first.counts, first.tied
        concordant = by_tree(*own, second.order, second.ranks, first is second)
    first_ties, both_ties = _ties(first, second)
    second_ties = _ties(second, first)[0].T
    pairs = shared * (shared - 1) // 2
    discordant = pairs - first_ties - second_ties + both_ties - concordant
    scale = np.sqrt((pairs - first_ties).astype(float) * (pairs - second_ties))
    tau = np.full(scale.shape, np.nan)
    np.divide(concordant - discordant, scale, out=tau, where=scale > 0)
    return tau, shared


@lean_kernel
def _fill_ranks(
    series: Floats,
    order: Integers,
    counts: Integers,
    ranks: Integers,
    uniforms: Floats,
    tied: NDArray[np.bool_],
) -> None:
    for i in range(len(series)):
        start = 0
        while start < counts[i]:
            stop = start + 1
            while stop < counts[i] and series[i, order[i, stop]] == series[i, order[i, start]]:
                stop += 1
                tied[i] = True
            for k in range(start, stop):
                ranks[i, order[i, k]] = start
                uniforms[i, order[i, k]] = (start + stop + 1) / (2 * (counts[i] + 1))
            start = stop


def _ties(own: Ranked, other: Ranked) -> Integers:
    """Pairs of shared days that are tied in the first series, and those tied in both."""
    counts = np.zeros((2, len(own.ranks), len(other.ranks)), np.int64)
    if own.tied.any():
        seen = np.zeros(own.ranks.shape[1], np.int64)
        _count_ties(own.order, own.ranks, own.tied, other.ranks, counts[0], counts[1], seen)
    return counts


@lean_kernel
def _count_ties(
    order: Integers, ranks: Integers, tied: NDArray[np.bool_], other_ranks: Integers,
    own: Integers, both: Integers, seen: Integers,
) -> None:  # fmt: skip
    days = ranks.shape[1]
    for i in range(len(ranks)):
        start = 0
        while tied[i] and start < days and ranks[i, order[i, start]] >= 0:
            stop = start + 1
            while stop < days and ranks[i, order[i, stop]] == start:
                stop += 1
            for j in range(len(other_ranks) if stop > start + 1 else 0):
                present = 0
                for k in range(start, stop):
                    other = other_ranks[j, order[i, k]]
                    if other >= 0:
                        own[i, j] += present
                        both[i, j] += seen[other]
                        present += 1
                        seen[other] += 1
                for k in range(start, stop):
                    seen[max(other_ranks[j, order[i, k]], 0)] = 0
            start = stop
