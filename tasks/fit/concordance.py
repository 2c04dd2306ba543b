"""Count the pairs of days on which two series are in the same strict order, in two ways.

`by_sets`: for a day s, let B(s) be the set of days on which a series was lower than on s. The count
is Σ_s |B_x(s) ∩ B_y(s)|, a population count once the sets are packed into bits. That takes n²/64
steps, and is the faster way for short series. A missing day is in no set and has an empty one.
With no ties and no gaps, B(s) need hold only earlier days: the later ones follow from the sizes.

`by_tree`: go through the days from the first series' lowest value up, and count the earlier ones
that are lower in the second. The tree has 64 ranks to a leaf, as bits, and four 16-bit running
counts to a word above that. That takes n log n steps.

If the two blocks of series are the `same`, each pair is counted once and entered twice.
"""

import numpy as np
from numpy.typing import NDArray

from ...models.arrays import Integers
from ..compiled import helper, inlined, kernel, lean_kernel

_TILE = 4
_LEVELS, _BLOCK_BITS = 5, 14  # a tree spans 2¹⁴ ranks, and longer series have several


@helper
def _population(word: np.uint64) -> np.uint64:
    # LLVM recognises this sequence and emits the processor's own instruction.
    u = np.uint64
    word = word - ((word >> u(1)) & u(0x5555555555555555))
    word = (word & u(0x3333333333333333)) + ((word >> u(2)) & u(0x3333333333333333))
    word = (word + (word >> u(4))) & u(0x0F0F0F0F0F0F0F0F)
    return (word * u(0x0101010101010101)) >> u(56)


@helper
def _pack(
    order: Integers, ranks: Integers, stripe: int, earlier: bool, words: NDArray[np.uint64],
    sizes: NDArray[np.uint64],
) -> None:  # fmt: skip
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
                bit = np.uint64(1) << np.uint64(day & 63)
                seen |= bit
                words[i, day] = lower & (bit - np.uint64(1)) if earlier else lower
        for day in range(64 * stripe, len(order[i]) if earlier else 0):
            sizes[i] += _population(words[i, np.uint64(day)])


def by_sets(
    order: Integers, ranks: Integers, other_order: Integers, other_ranks: Integers, same: bool
) -> Integers:
    """The concordant pairs of days between each row of one block and each of another."""
    days, both = ranks.shape[1], (ranks, other_ranks)
    pairs, shape = days * (days - 1) // 2, [-(-len(own) // _TILE) * _TILE for own in both]
    strict = all((own.sum(axis=1) == pairs).all() for own in both)
    words, others = (np.zeros((rows, days), np.uint64) for rows in shape)
    counts, sizes = np.zeros(shape, np.uint64), np.zeros((2, max(shape)), np.uint64)
    count_shared(order, ranks, other_order, other_ranks, same, strict, words, others, sizes, counts)
    if strict:
        counts = 2 * counts + np.uint64(pairs) - sizes[0, : shape[0], None] - sizes[1, : shape[1]]
    counts = counts[: len(ranks), : len(other_ranks)].astype(np.int64)
    return np.triu(counts) + np.triu(counts, 1).T if same else counts


@lean_kernel
def count_shared(
    order: Integers, ranks: Integers, other_order: Integers, other_ranks: Integers, same: bool,
    earlier: bool, words: NDArray[np.uint64], others: NDArray[np.uint64],
    sizes: NDArray[np.uint64], counts: NDArray[np.uint64],
) -> None:  # fmt: skip
    """Add Σ_s |B_x(s) ∩ B_y(s)| to `counts`, four rows against two at once to spare memory."""
    days = ranks.shape[1]
    for stripe in range((days + 63) // 64):
        _pack(order, ranks, stripe, earlier, words, sizes[0])
        _pack(other_order, other_ranks, stripe, earlier, others, sizes[1])
        for j in range(0, len(others), 2):
            for i in range(0, j + 1 if same else len(words), _TILE):
                a = b = c = d = e = f = g = h = np.uint64(0)
                for day in range(np.uint64(64 * stripe * earlier), np.uint64(days)):
                    first, second = others[j, day], others[j + 1, day]
                    a += _population(words[i, day] & first)
                    b += _population(words[i + 1, day] & first)
                    c += _population(words[i + 2, day] & first)
                    d += _population(words[i + 3, day] & first)
                    e += _population(words[i, day] & second)
                    f += _population(words[i + 1, day] & second)
                    g += _population(words[i + 2, day] & second)
                    h += _population(words[i + 3, day] & second)
                for k, count in enumerate((a, b, c, d, e, f, g, h)):
                    counts[i + k % _TILE, j + k // _TILE] += count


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
    """The concordant pairs of days between each row of one block and each of another."""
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
