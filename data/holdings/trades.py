"""A book after a list of trades."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...models.errors import InputError, name_list
from ...models.holdings import NO_LABEL, Holdings
from ...models.positions import Position
from .entries import numbered_names


def traded(book: Holdings, trades: Holdings) -> Holdings:
    """The book after the trades. Each adds to a position with its name and terms, or opens one."""
    positions, labels = list(book.positions), {c: list(own) for c, own in book.labels.items()}
    given = {column.casefold(): own for column, own in trades.labels.items()}
    warnings, notional = list(trades.warnings), defaultdict(float, book.notional)
    for number, trade in enumerate(trades.positions):
        stated = {c: given[c.casefold()][number] for c in labels if c.casefold() in given}
        stated = {column: label for column, label in stated.items() if label != NO_LABEL}
        named = _named_rows(trade, stated, book)
        alike = [row for row in named if not _other_terms(trade, book.positions[row])]
        if (row := _home(trade, alike, book)) is not None:
            size = positions[row].size + trade.size
            closed = abs(size) <= 1e-12 * abs(trade.size)
            positions[row] = positions[row].sized(0.0 if closed else size)
            notional[book.names[row]] += trades.notional.get(trade.position, 0)
            continue
        marks = ", ".join(stated[column] for column in book.group_by if column in stated)
        name = _unused_name(trade.position, marks, [position.position for position in positions])
        positions.append(replace(trade, position=name))
        notional[name] += trades.notional.get(trade.position, 0)
        for column, own in labels.items():
            own.append(stated.get(column, labels[column][named[0]] if named else NO_LABEL))
        warnings += [
            f"The trade {trade.position!r} differs from the position {book.names[row]!r} in its "
            f"{name_list(_other_terms(trade, book.positions[row]))}, so it is held as {name!r}."
            for row in named[:1]
        ]
    return replace(
        book,
        positions=tuple(positions),
        labels={column: tuple(own) for column, own in labels.items()},
        source=trades.source,
        summary=trades.summary,
        warnings=tuple(warnings),
        value=book.value + trades.value,
        quantities={},
        expected_profits={},
        notional={name: x for name, x in notional.items() if x},
    )


def _named_rows(trade: Position, stated: dict[str, str], book: Holdings) -> list[int]:
    """The positions that a trade could mean by its name, asset and groups, whatever their terms.

    A linear trade with no name of its own could mean any linear position in its asset.
    """
    # Contracts whose usual names coincide are told apart by a number, or by their groups.
    stem = re.sub(r" #\d+$", "", trade.position)
    names = re.compile(rf"{re.escape(stem)}( \(.*\))?( #\d+)?")
    return [
        row
        for row, held in enumerate(book.positions)
        if (held.kind, held.asset) == (trade.kind, trade.asset)
        and (
            trade.position in (held.position, trade.asset)
            if trade.outright
            else names.fullmatch(held.position)
        )
        and all(
            book.labels[column][row].casefold() == stated[column].casefold()
            for column in book.group_by
            if column in stated
        )
    ]


def _home(trade: Position, rows: Sequence[int], book: Holdings) -> int | None:
    """The position among `rows` that the trade adds to, if any."""
    exact = [row for row in rows if book.names[row] == trade.position]
    if len(exact or rows) > 1:
        raise InputError(
            f"a trade in {trade.asset} could belong to {name_list([book.names[k] for k in rows])}. "
            "Add a column 'position' that names one."
        )
    return next(iter(exact or rows), None)


def _other_terms(trade: Position, held: Position) -> list[str]:
    """The keys in which two positions of one kind differ, beside their names and sizes."""
    own, other = trade.to_table(), held.to_table()
    keys = [key for key in own | other if key not in ("position", "inuring", trade.size_key)]
    return [key for key in keys if not _equal(own.get(key), other.get(key))]


def _equal(one: Any, other: Any) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-12)
    return one == other


def _unused_name(name: str, marks: str, taken: Sequence[str]) -> str:
    choices = itertools.chain([name], numbered_names(f"{name} ({marks or 'new'})"))
    return next(choice for choice in choices if choice not in taken)
