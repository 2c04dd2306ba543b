"""Kendall's tau-b between blocks of series, each pair on the days that both have.

For a day s, let B(s) be the set of days on which a series was lower than on s. Two series have
Σ_s |B_x(s) ∩ B_y(s)| concordant pairs, and with the sets packed into bits that is a population
count. A missing day is in no set and has an empty one. The discordant pairs follow from the
number of ties.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...models.arrays import Floats, Integers
from ..compiled import inlined, kernel


@dataclass(frozen=True)
class Ranked:
    """A block of series, one to a row."""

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
    concordant = _concordant(first.order, first.ranks, second.order, second.ranks)
    first_ties, both_ties = _ties(first.order, first.ranks, first.tied, second.ranks)
    second_ties = _ties(second.order, second.ranks, second.tied, first.ranks)[0].T
    pairs = shared * (shared - 1) // 2
    discordant = pairs - first_ties - second_ties + both_ties - concordant
    scale = np.sqrt((pairs - first_ties).astype(float) * (pairs - second_ties))
    tau = np.divide(
        concordant - discordant, scale, out=np.full(scale.shape, np.nan), where=scale > 0
    )
    return tau, shared


@kernel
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


@inlined
def _population(word: np.uint64) -> np.uint64:
    # LLVM recognises this sequence and emits the processor's own instruction.
    u = np.uint64
    word = word - ((word >> u(1)) & u(0x5555555555555555))
    word = (word & u(0x3333333333333333)) + ((word >> u(2)) & u(0x3333333333333333))
    word = (word + (word >> u(4))) & u(0x0F0F0F0F0F0F0F0F)
    return (word * u(0x0101010101010101)) >> u(56)


@kernel
def _pack(order: Integers, ranks: Integers, stripe: int, words: NDArray[np.uint64]) -> None:
    """Set words[i, s] to the part of B(s) that lies in one stripe of 64 days."""
    for i in range(len(order)):
        lower = seen = np.uint64(0)
        previous = -1
        for day in order[i]:
            if ranks[i, day] < 0:
                break
            if ranks[i, day] != previous:
                lower, previous = seen, ranks[i, day]
            words[i, day] = lower
            if day >> 6 == stripe:
                seen |= np.uint64(1) << np.uint64(day & 63)


@kernel
def _concordant(
    order: Integers, ranks: Integers, other_order: Integers, other_ranks: Integers
) -> Integers:
    days = ranks.shape[1]
    padded = (len(ranks) + 3) // 4 * 4
    words = np.zeros((padded, days), np.uint64)
    other_words = np.zeros((len(other_ranks), days), np.uint64)
    counts = np.zeros((padded, len(other_ranks)), np.int64)
    for stripe in range((days + 63) // 64):
        _pack(order, ranks, stripe, words)
        _pack(other_order, other_ranks, stripe, other_words)
        for i in range(0, padded, 4):  # four rows at once, since memory is the bottleneck
            for j in range(len(other_ranks)):
                a = b = c = d = np.uint64(0)
                for day in range(days):
                    word = other_words[j, day]
                    a += _population(words[i, day] & word)
                    b += _population(words[i + 1, day] & word)
                    c += _population(words[i + 2, day] & word)
                    d += _population(words[i + 3, day] & word)
                counts[i, j] += np.int64(a)
                counts[i + 1, j] += np.int64(b)
                counts[i + 2, j] += np.int64(c)
                counts[i + 3, j] += np.int64(d)
    return counts[: len(ranks)]


@kernel
def _ties(
    order: Integers, ranks: Integers, tied: NDArray[np.bool_], other_ranks: Integers
) -> tuple[Integers, Integers]:
    """Pairs of shared days that are tied in the first series, and those tied in both."""
    days = ranks.shape[1]
    own = np.zeros((len(ranks), len(other_ranks)), np.int64)
    both = np.zeros((len(ranks), len(other_ranks)), np.int64)
    seen = np.zeros(days, np.int64)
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
    return own, both
