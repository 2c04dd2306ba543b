"""A statement's repeated headings, and quantities that it splits over several columns."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from ....models.errors import name_list
from ...files.cells import as_text
from ...files.headings import folded
from ...files.table import Table
from ...files.vocabulary import COUNTS, MEANINGS, SET_ASIDE
from .table import Statement


def without_repeats(table: Table) -> Table:
    """The table less the headings of columns that only repeat another.

    Where a currency follows each amount and they differ, each is named after its amount.
    """
    header, places = list(table.header), defaultdict(list)
    for at, heading in enumerate(header):
        places[heading.casefold()].append(at)
    repeated = [own for heading, own in places.items() if heading and len(own) > 1]
    if not repeated:
        return table
    rows = list(table.rows)
    for own in repeated:
        if all(len({as_text(row[at]) for at in own} - {""}) < 2 for _, row in rows):
            for _, row in rows:
                row[own[0]] = next((row[at] for at in own if as_text(row[at])), "")
            header = ["" if at in own[1:] else heading for at, heading in enumerate(header)]
        elif re.fullmatch(MEANINGS["currency"], folded(header[own[0]])):
            for at in filter(None, own):
                is_price = re.fullmatch(MEANINGS["price"], folded(table.header[at - 1]))
                header[at] = f"{'price' if is_price else table.header[at - 1]} currency"
    return replace(table, header=header, rows=iter(rows))


def with_whole_quantities(statement: Statement) -> Statement:
    """The statement with shares that are pledged or unsettled added to the free ones.

    Most brokers list those as a part of the quantity. They cannot be if they exceed it.
    """
    names = [folded(heading) for heading in statement.header]
    others = [
        at for at, name in enumerate(names) if SET_ASIDE.search(name) and at != statement.amount
    ]
    others = [at for at in others if not re.search("value|price|amount|date|%", names[at])]
    parts = {at: np.nan_to_num(statement.figures(at)) for at in others}
    parts = {
        at: x
        for at, x in parts.items()
        if x.any() and (COUNTS.search(names[at]) or not (x % 1).any())
    }
    if not parts or names[statement.amount].startswith("total"):
        return statement
    free, listed = (
        statement.figures(statement.amount),
        name_list([statement.header[at] for at in parts]),
    )
    exceeded = any((np.abs(x) > np.abs(free)).any() for x in parts.values())
    if not (exceeded or re.match("free|available", names[statement.amount])):
        statement.table.note(
            f"{listed}: these shares were taken to be part of {statement.heading!r}. If they are "
            "not, add them to it."
        )
        return statement
    statement.table.note(
        f"{listed}: these shares are owned too, and were added to {statement.heading!r}."
    )
    rows = [(line, list(row)) for line, row in statement.rows]
    for (_, row), whole in zip(rows, (free + sum(parts.values())).tolist(), strict=True):
        row[statement.amount] = whole if np.isfinite(whole) else row[statement.amount]
    return replace(statement, rows=rows)
