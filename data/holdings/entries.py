"""From rows that are positions to holdings: name them, and sum those that are one."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ...models.errors import InputError, suggestion
from ...models.holdings import NO_LABEL, Holdings
from ...models.positions import Position


class Entry(NamedTuple):
    """A row as a position, whose name is empty unless the user gave one."""

    place: str
    position: Position
    labels: Sequence[str]
    value: float
    usual_name: str
    quantity: float = math.nan
    expected_profit: float = math.nan


def merged(
    entries: Sequence[Entry], columns: Sequence[str], groups: tuple[str, ...], apart: Sequence[str]
) -> Holdings:
    """Sum the rows of each position. Unnamed ones differ by asset, and in the columns `apart`."""
    spellings: list[dict[str, str]] = [{} for _ in columns]
    labels = [
        [
            seen.setdefault(x.casefold(), x or NO_LABEL)
            for seen, x in zip(spellings, e.labels, strict=True)
        ]
        for e in entries
    ]
    variety: dict[tuple[str, int], set[str]] = defaultdict(set)
    splitting = [at for at, column in enumerate(columns) if column in apart]
    for entry, own in zip(entries, labels, strict=True):
        for at in () if entry.position.position else splitting:
            variety[entry.usual_name, at].add(own[at])
    positions: dict[str, Position] = {}
    first: dict[str, list[str]] = {}
    kept, quantities, profits = list(columns), defaultdict(float), defaultdict(float)
    for (place, position, _, _, usual, quantity, profit), own in zip(entries, labels, strict=True):
        marks = ", ".join(own[at] for at in splitting if len(variety[usual, at]) > 1)
        name = stem = position.position or usual + f" ({marks})" * bool(marks)
        for number in itertools.count(2):
            if name not in positions or _alike(positions[name], position):
                break
            if position.position:
                raise InputError(
                    f"{place}: there is already a position {name!r}. Name each its own."
                )
            name = f"{stem} #{number}"
        total = position.size + (positions[name].size if name in positions else 0.0)
        positions[name] = replace(position, position=name).sized(total)
        quantities[name] += quantity
        if not math.isnan(profit):
            profits[name] += profit
        for column, label, before in zip(columns, own, first.setdefault(name, own), strict=True):
            if label != before and column in apart:
                raise InputError(
                    f"{place}: {name!r} has the {column} {label!r} here, but {before!r} on an "
                    f"earlier row. Give each position one {column}."
                )
            if label != before and column in kept:  # it describes trades
                kept.remove(column)
    by_column = {
        c: tuple(own[at] for own in first.values()) for at, c in enumerate(columns) if c in kept
    }
    return Holdings(
        tuple(positions.values()),
        by_column,
        groups,
        value=sum(e.value for e in entries),
        quantities={name: x for name, x in quantities.items() if math.isfinite(x)},
        expected_profits=dict(profits),
    )


def _alike(one: Position, other: Position) -> bool:
    return replace(one, position=other.position).sized(other.size) == other


def grouping(source: str, name: str, columns: Sequence[str]) -> str:
    """The column of that name, in any letter case."""
    for column in sorted(columns, key=lambda column: column != name):
        if column.casefold() == name.strip().casefold():
            return column
    hint = suggestion(name, columns) if columns else "Add it to a holdings file."
    raise InputError(f"{source}: there is no column {name!r} to group by. {hint}")
