"""Count the pairs of days on which two series are in the same strict order, in two ways.

`by_sets`: for a day s, let B(s) be the set of days on which a series was lower than on s. The count
is Σ_s |B_x(s) ∩ B_y(s)|, a population count once the sets are packed into bits. That takes n²/64
steps, and is the faster way for short series. A missing day is in no set and has an empty one.

`by_tree`: go through the days from the first series' lowest value up, and count the earlier ones
that are lower in the second. The tree has 64 ranks to a leaf, as bits, and four 16-bit running
counts to a word above that. That takes n log n steps.
"""

import numpy as np
from numpy.typing import NDArray

from ...models.arrays import Integers
from ..compiled import inlined, kernel

_LEVELS, _BLOCK_BITS = 5, 14  # a tree spans 2¹⁴ ranks, and longer series have several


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
def by_sets(
    order: Integers, ranks: Integers, other_order: Integers, other_ranks: Integers, same: bool
) -> Integers:
    """If the blocks are the `same`, each pair is counted once and entered twice."""
    days = ranks.shape[1]
    padded = (len(ranks) + 3) // 4 * 4
    words = np.zeros((padded, days), np.uint64)
    other_words = np.zeros((len(other_ranks), days), np.uint64)
    counts = np.zeros((padded, len(other_ranks)), np.int64)
    for stripe in range((days + 63) // 64):
        _pack(order, ranks, stripe, words)
        _pack(other_order, other_ranks, stripe, other_words)
        for i in range(0, padded, 4):  # four rows at once, since memory is the bottleneck
            for j in range(i if same else 0, len(other_ranks)):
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
    for i in range(len(ranks) if same else 0):
        for j in range(i):
            counts[i, j] = counts[j, i]
    return counts[: len(ranks)]


@inlined
def _lower(tree: NDArray[np.uint64], blocks: Integers, rank: np.uint64) -> np.uint64:
    """How many places below this rank have been entered."""
    u = np.uint64
    count = _population(tree[0, rank >> u(6)] & ((u(1) << (rank & u(63))) - u(1)))
    for level in range(1, _LEVELS):
        node = rank >> u(4 + 2 * level)
        count += (tree[level, node >> u(2)] >> ((node & u(3)) << u(4))) & u(0xFFFF)
    return count + u(blocks[rank >> u(_BLOCK_BITS)])


@inlined
def _enter(tree: NDArray[np.uint64], blocks: Integers, place: np.uint64) -> None:
    u = np.uint64
    tree[0, place >> u(6)] |= u(1) << (place & u(63))
    for level in range(1, _LEVELS):
        node = place >> u(4 + 2 * level)
        tree[level, node >> u(2)] += u(0x0001000100010000) << ((node & u(3)) << u(4))
    if len(blocks) > 1:
        for block in range(np.int64(place >> u(_BLOCK_BITS)) + 1, len(blocks)):
            blocks[block] += 1


@kernel
def by_tree(
    order: Integers,
    ranks: Integers,
    present: Integers,
    ties: NDArray[np.bool_],
    other_order: Integers,
    other_ranks: Integers,
    same: bool,
) -> Integers:
    """If the blocks are the `same`, each pair is counted once and entered twice."""
    days = ranks.shape[1]
    counts, places = np.zeros((len(ranks), len(other_ranks)), np.int64), np.empty(days, np.int32)
    tree = np.zeros((_LEVELS, (days >> 6) + 1), np.uint64)
    blocks = np.zeros((days >> _BLOCK_BITS) + 1, np.int64)
    for j in range(len(other_ranks)):
        other, tied = other_ranks[j], False
        for place in range(days):  # unlike ranks, no two places are equal
            day = other_order[j, place]
            places[day] = place if other[day] >= 0 else -1
            tied |= places[day] != other[day]
        for i in range(j + 1 if same else len(ranks)):
            tree[:], blocks[:] = 0, 0
            own, sequence, count, entered = ranks[i], order[i], np.uint64(0), 0
            if not (tied or ties[i]):
                for k in range(present[i]):
                    rank = other[np.uint32(sequence[k])]
                    if rank >= 0:
                        count += _lower(tree, blocks, np.uint64(rank))
                        _enter(tree, blocks, np.uint64(rank))
            else:
                for k in range(present[i]):
                    day = np.uint32(sequence[k])
                    while entered < own[day]:
                        place = places[np.uint32(sequence[entered])]
                        if place >= 0:
                            _enter(tree, blocks, np.uint64(place))
                        entered += 1
                    if other[day] >= 0:
                        count += _lower(tree, blocks, np.uint64(other[day]))
            counts[i, j] = count
            if same:
                counts[j, i] = count
    return counts
