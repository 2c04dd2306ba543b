"""Limits on a portfolio's risk, and on its groups' contributions or their risks by themselves."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ...models.errors import InputError, blamed_on, name_list, suggestion
from ...models.holdings import Holdings
from ..files.cells import as_text
from ..files.headings import column_headed, folded, in_any_case
from ..files.numbers import Numbers
from ..files.reading import Reading
from ..files.sources import open_table
from ..files.table import Table

CONTRIBUTION, STANDALONE, RELATIVE = _SUBJECTS = "contribution", "standalone", "relative"
_COLUMNS = ("allocation", "column", "label", "limit")
_LARGEST_RATIO = 20
_WHOLE = ("", "total", "portfolio", "all", "*", "-")


class Limit(NamedTuple):
    """A limit on a group, or with no column and no label on the total."""

    column: str
    label: str
    limit: float
    #: Its share of the book's value, or 0 if it is an amount. An archive may not have recorded it.
    share: float | None = None
    on: str = CONTRIBUTION  # or the group's risk by itself, or the total's ratio to a reference
    #: Once it is known: that risk by itself, its se, and any estimation error and interval.
    alone: Sequence[float | None] = ()

    def for_value(self, value: float) -> "Limit":
        """The limit for a book that is worth so much."""
        return self._replace(limit=self.share * max(value, 0)) if self.share else self


def read_limits(
    source: Any, reading: Reading, allocations: Mapping[str, bool], holdings: Holdings
) -> dict[str, list[Limit]]:
    """The limits of each allocation. `allocations` says of each whether it adds up over groups."""
    table = _table(source, reading)
    places = {name: column_headed(table.header, (name, f"{name}s")) for name in _COLUMNS}
    amounts = places["limit"]
    if amounts is None or (places["column"] is None) != (places["label"] is None):
        raise InputError(
            f"{table.source}: limits need the columns {name_list(_COLUMNS)}, but the header has "
            f"{name_list(table.header)}. Leave column and label empty for a limit on the total."
        )
    rows, limits, subjects = table.all_rows("limits"), {}, column_headed(table.header, ("on",))
    for (line, row), amount in zip(rows, Numbers(table).read(rows, [amounts])[:, 0], strict=True):
        name, column, label, typed = ("" if k is None else as_text(row[k]) for k in places.values())
        with blamed_on(table.place(line)):
            name = _allocation(name, list(allocations))
            group = _group(column, label, holdings)
            on = _subject("" if subjects is None else as_text(row[subjects]), bool(group[0]))
            limit = Limit(*group, *_amount(float(amount), typed, on, holdings), on)
            if limit.column and not allocations[name]:
                raise InputError(f"{name} does not add up over groups. Limit its total instead.")
            if any((*group, on) == (*x[:2], x.on) for x in limits.get(name, ())):
                raise InputError(f"{name} has a limit on {label or 'the total'} already. Keep one.")
        limits.setdefault(name, []).append(limit)
    return limits


def _table(source: Any, reading: Reading) -> Table:
    def is_header(row: list[str]) -> bool:
        return len(row) > 1 and column_headed(row, ("limit",)) is not None

    if isinstance(source, list) and all(isinstance(row, Mapping) for row in source):
        source = pd.DataFrame(source)
    if not isinstance(source, Path | pd.DataFrame):
        raise InputError(
            f"limits must be a path, a DataFrame or a list of tables, not {type(source).__name__}."
        )
    return open_table(source, "the limits", reading, is_header)


def _allocation(name: str, known: Sequence[str]) -> str:
    found = known[0] if not name and len(known) == 1 else in_any_case(name, known)
    if found is None:
        raise InputError(f"the job has no allocation {name!r}. {suggestion(name, known)}")
    return found


def _group(column: str, label: str, holdings: Holdings) -> tuple[str, str]:
    known = [*holdings.labels, "position", "asset"]
    if (own := in_any_case(column, known)) is None:
        if column.casefold() in _WHOLE and label.casefold() in _WHOLE:
            return "", ""
        raise InputError(f"the holdings have no column {column!r}. {suggestion(column, known)}")
    labels = sorted(set(holdings.labels_in(own)))
    if (found := in_any_case(label, labels)) is None:
        raise InputError(f"no position has the {own} {label!r}. {suggestion(label, labels)}")
    return own, found


def _subject(typed: str, grouped: bool) -> str:
    on = folded(typed) or CONTRIBUTION
    if on not in _SUBJECTS and (grouped or on != "total"):
        raise InputError(f"a limit cannot be on {typed!r}. {suggestion(typed, _SUBJECTS)}")
    if grouped and on == RELATIVE:
        raise InputError("a relative limit is on the total. Leave column and label empty.")
    return on if grouped or on == RELATIVE else CONTRIBUTION


def _amount(amount: float, typed: str, on: str, holdings: Holdings) -> tuple[float, float]:
    """The limit, and the share of the book's value that it was stated as, or 0."""
    if not 0 <= amount < math.inf:
        raise InputError(f"a limit must be a loss of 0 or more, not {typed!r}. A loss is positive.")
    if on == RELATIVE and amount > _LARGEST_RATIO:
        raise InputError(f"a relative limit is a ratio, such as 2 or 200%, and not {typed}.")
    if "%" not in typed or holdings.relative or on == RELATIVE:
        return amount, 0.0
    if not holdings.value > 0:
        raise InputError(f"the book has no net value for {typed} to be a share of. Give money.")
    return amount * holdings.value, amount
