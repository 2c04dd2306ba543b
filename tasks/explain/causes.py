"""The change of a risk, split among its causes by Shapley's rule.

A corner is a choice of old (0) or new (1) for the quantities, the prices, the margins and the
dependence. The first two move together as the cause "positions", which Owen's rule then splits.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from ...models.arrays import Floats
from ...models.holdings import Holdings
from ...models.positions import Position
from ...models.positions.foreign import local_part
from ..estimate import Estimate

Corner = tuple[int, int, int, int]
OLD, NEW = (0, 0, 0, 0), (1, 1, 1, 1)
CAUSES, PARTS = ("positions", "margins", "dependence"), ("trades", "prices")


def corners(*, parted: bool) -> list[Corner]:
    """The corners that the causes need, and if `parted`, those that their parts need."""
    return [(q, p, m, d) for q, p, m, d in product((0, 1), repeat=4) if parted or q == p]


def effect(
    cause: str, keys: Mapping[Corner, Hashable], found: Mapping[Hashable, Estimate], *, paired: bool
) -> Estimate:
    """The effect of a cause, a part or the "whole". Corners of one key are equal, and cancel."""
    twelfths: Counter[Hashable] = Counter()
    for weight, before, after in _steps(cause):
        twelfths[keys[after]] += weight
        twelfths[keys[before]] -= weight
    terms = [(weight / 12, found[key]) for key, weight in twelfths.items() if weight]
    whole = found[keys[NEW]]
    nothing = Estimate.certain(0 * whole.values + 0.0, additive=whole.additive)
    return Estimate.combined(terms, paired=paired) if terms else nothing


def _steps(cause: str) -> Iterator[tuple[int, Corner, Corner]]:
    """Each move of a cause between two corners, with its Shapley weight in twelfths.

    Of the six orders, two have both other causes old when this one moves, and two both new.
    """
    if cause == "whole":
        yield 12, OLD, NEW
    for a, b in product((0, 1), repeat=2):
        weight = 4 if a == b else 2
        if cause == "positions":
            yield weight, (0, 0, a, b), (1, 1, a, b)
        elif cause == "margins":
            yield weight, (a, a, 0, b), (a, a, 1, b)
        elif cause == "dependence":
            yield weight, (a, a, b, 0), (a, a, b, 1)
        elif cause == "trades":
            yield from ((weight // 2, (0, k, a, b), (1, k, a, b)) for k in (0, 1))
        elif cause == "prices":
            yield from ((weight // 2, (k, 0, a, b), (k, 1, a, b)) for k in (0, 1))


def repriced(book: Holdings, other: Holdings, growth: Mapping[str, float]) -> Holdings | None:
    """The book's quantities at the other's prices, or None if some quantity is unknown.

    The two list the same positions. `growth` is each asset's price there over its price here.
    """
    positions: list[Position] = []
    for own, theirs in zip(book.positions, other.positions, strict=True):
        held, there = (side.quantities.get(own.position) for side in (book, other))
        if own.riskless or not own.size:
            positions.append(own)
        elif not local_part(own).linear:
            positions.append(theirs.sized(own.size) if theirs.size else own)
        elif not held or (theirs.size and not there):
            return None
        else:
            size = theirs.size * (held / there) if there else own.size * growth.get(own.asset, 1)
            positions.append(own if abs(size / own.size - 1) < 1e-12 else own.sized(size))
    return None if book.benchmark or other.benchmark else replace(book, positions=tuple(positions))


def reordered(margins: Sequence[Floats], ranked: Floats) -> Floats:
    """Scenarios with each column's law from `margins`, and with the ranks of those rows."""
    rows, count = np.empty(ranked.shape), len(ranked)
    for column, values in enumerate(margins):
        places = (np.arange(count) + 0.5) / count * len(values)
        rows[np.argsort(ranked[:, column], kind="stable"), column] = np.sort(values)[
            places.astype(int)
        ]
    return rows
