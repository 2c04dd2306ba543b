"""Decide which columns of a history hold the dates, the assets' names and the values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from ...models.errors import InputError, name_list
from ..files import vocabulary
from ..files.cells import Kind, is_missing
from ..files.dates import unix_times
from ..files.headings import column_headed, field_named, folded, refuse_duplicates
from ..files.table import Table

_LONG_VALUES = ("value", "prc", "dlyprc", "dlyclose", "mthprc", "nav", "level")
_NO_ASSETS = vocabulary.REMARKS | {"currency", "ccy", "exchange"}


@dataclass(frozen=True)
class Layout:
    """A history's columns. A long table has an `asset` and one value, and a wide one `names`."""

    time: int | None
    values: list[int]
    names: list[str]
    asset: int | None = None
    fields: tuple[str, ...] = ()  # the headings that were chosen among a vendor's


def layout_of(table: Table, kind: str, own_name: str) -> Layout:
    """The roles of a table's columns. `own_name` is for a vendor's file, which names no asset."""
    time = _time_column(table)
    others = [
        k
        for k, name in enumerate(table.header)
        if k != time
        and not (k < (time or 0) and folded(name) in vocabulary.TIME)
        and not (folded(name) in _NO_ASSETS and table.kind(k) is not Kind.NUMBER)
        and (name or table.kind(k) is not Kind.MISSING or (table.upper and table.upper[k]))
    ]
    usage = f"The header must name the date column and then each asset, with its {kind} below."
    if not others:
        raise InputError(f"{table.source}: there is no column of {kind}. {usage}")
    if pairs := _two_levels(table, others):
        return _vendor_layout(table, kind, time, pairs)
    asset = None if time is None else _asset_column(table, others)
    if asset is not None:
        value = _long_value(table, kind, [k for k in others if k != asset])
        chosen = (table.header[value],) if len(others) > 2 and kind == "prices" else ()
        return Layout(time, [value], [], asset, chosen)
    if _is_quotes([table.header[k] for k in others]):
        return _vendor_layout(table, kind, time, {k: (own_name, table.header[k]) for k in others})
    names = [table.header[k] for k in others]
    if "" in names:
        column = others[names.index("")] + 1
        raise InputError(f"{table.source}: column {column} has no name. {usage}")
    if sum(bool(re.match(r"\d{4}-\d\d-\d\d", name)) for name in names) > len(names) / 2:
        raise InputError(f"{table.source}: the dates run across, not down. Transpose the table.")
    refuse_duplicates(table.source, names)
    return Layout(time, others, names)


def _time_column(table: Table) -> int | None:
    if table.date_column is not None:
        return table.date_column
    used = [k for k, name in enumerate(table.header) if name or table.kind(k) is not Kind.MISSING]
    for k in used:
        if folded(table.header[k]) in vocabulary.DATE:
            return k
    if not used or folded(table.header[used[0]]) in vocabulary.TIME:
        return next(iter(used), None)
    first = used[0]
    cells = [str(row[first]).strip().removesuffix(".0") for _, row in table.sample]
    if table.kind(first) is Kind.TEXT:
        return first  # so that the error speaks of dates
    if (
        len(used) > 1
        and re.search("(?i)time|stamp|^ts?(_|$)", table.header[first])
        and unix_times(cells)
    ):
        return first
    if len(used) > 1 and all(cell.isascii() and cell.isdigit() for cell in cells):
        numbers = [int(cell) for cell in cells]
        if numbers in (sorted(set(numbers)), sorted(set(numbers), reverse=True)):
            table.note(
                f"the column {table.header[first]!r} holds whole numbers in order, "
                "and was taken for the dates. If it is an asset, put a date column before it."
            )
            return first
    return None


def _two_levels(table: Table, columns: list[int]) -> dict[int, tuple[str, str]]:
    """Each column's asset and field, as yfinance gives them in two rows and quantmod in one."""
    lower = [table.header[k] for k in columns]
    if table.upper is not None:
        upper = list(accumulate((table.upper[k] for k in columns), lambda last, x: x or last))
        options = [list(zip(upper, lower, strict=True)), list(zip(lower, upper, strict=True))]
    elif {*map(field_named, lower)} <= vocabulary.QUOTES and _value_heading(
        lower, "prices"
    ) is not None:
        return {}  # one asset's, with their units
    else:
        patterns = (
            r"(?P<a>.+?)[._ ](?P<f>(adj[._ ]?)?[a-z]+)",
            r"(?P<f>(adj[._ ]?)?[a-z]+)[._ ](?P<a>.+)",
        )
        matches = [[re.fullmatch(p, name, re.IGNORECASE) for name in lower] for p in patterns]
        options = [[(m["a"], m["f"]) for m in found if m] for found in matches if all(found)]

    def known(pairs: list[tuple[str, str]]) -> tuple[int, bool]:
        fields = [field_named(field) for _, field in pairs]
        closes = not set(fields).isdisjoint((*vocabulary.ADJUSTED, *vocabulary.CLOSE))
        return closes, sum(field in vocabulary.QUOTES for field in fields) > len(fields) / 2

    best = max(options, key=known, default=[])
    if table.upper is not None and len(lower) > 1 and len(set(lower)) == 1:
        best = options[0]  # one field, whatever it is called, under each asset's name
        if len({asset for asset, _ in best} - {""}) == len(best):
            return dict(zip(columns, best, strict=True))
    if not known(best)[1] or not all(asset for asset, _ in best):
        return {}
    if table.upper is None and (len(best) < 2 or len({field for _, field in best}) < 2):
        return {}
    return dict(zip(columns, best, strict=True))


def _is_quotes(names: Sequence[str]) -> bool:
    """LOW and OPEN are tickers too, so a few such headings among many prove nothing."""
    fields = [field for field in map(field_named, names) if field in vocabulary.QUOTES]
    closes = not vocabulary.OTHER_QUOTES.issuperset(fields)
    enough = min(3, len(names) / 2) if closes else 4
    return len(names) > 1 and len(fields) >= enough and len(set(fields)) >= min(len(fields), 2)


def _vendor_layout(
    table: Table, kind: str, time: int | None, pairs: dict[int, tuple[str, str]]
) -> Layout:
    by_asset: dict[str, list[int]] = {}
    for column, (asset, _) in pairs.items():
        by_asset.setdefault(asset, []).append(column)
    chosen = {}
    for asset, columns in by_asset.items():
        fields = [pairs[k][1] for k in columns]
        # yfinance adds an empty adjusted close for a ticker that it could not fetch.
        filled = [k for k in columns if not all(is_missing(row[k]) for _, row in table.sample)]
        filled = filled or columns
        at = _value_heading([pairs[k][1] for k in filled], kind)
        if at is None and len(columns) == 1 and field_named(fields[0]) not in vocabulary.QUOTES:
            at = 0
        if at is None:
            hint = "Keep the adjusted close." if kind == "prices" else "Give it as `prices`."
            wanted = "close" if kind == "prices" else "return"
            raise InputError(
                f"{table.source}: the columns {name_list(fields)} are a vendor's quotes for one "
                f"asset, and none of them is its {wanted}. {hint}"
            )
        chosen[asset] = filled[at]
        same = [field for field in fields if field == pairs[filled[at]][1]]
        refuse_duplicates(table.source, [f"{asset} {field}" for field in same])
    fields = tuple(dict.fromkeys(pairs[k][1] for k in chosen.values()))
    return Layout(time, list(chosen.values()), list(chosen), fields=fields)


def _value_heading(names: Sequence[str], kind: str) -> int | None:
    wanted = (*vocabulary.ADJUSTED, *vocabulary.CLOSE) if kind == "prices" else vocabulary.RETURN
    at = column_headed(names, wanted)
    return column_headed([*map(field_named, names)], wanted) if at is None else at


def _asset_column(table: Table, columns: list[int]) -> int | None:
    names = [table.header[k] for k in columns]
    at = column_headed(names, vocabulary.ASSET)
    valued = column_headed(
        [*map(field_named, names)],
        (*vocabulary.QUOTES - {"low", "open"}, *vocabulary.RETURN, "value"),
    )
    texts = [k for k in columns if table.kind(k) is Kind.TEXT] if len(columns) == 2 else []
    named = at is not None and (valued is not None or table.kind(columns[at]) is Kind.TEXT)
    if at is not None and named and len(columns) > 1:
        return columns[at]
    return texts[0] if len(texts) == 1 else None


def _long_value(table: Table, kind: str, columns: list[int]) -> int:
    names = [table.header[k] for k in columns]
    at = _value_heading(names, kind)
    at = column_headed(names, _LONG_VALUES) if at is None else at
    numbers = [k for k in columns if table.kind(k) is not Kind.TEXT]
    if at is None and (
        len(numbers) != 1 or folded(table.header[numbers[0]]) in vocabulary.OTHER_QUOTES
    ):
        raise InputError(
            f"{table.source}: there is a row for each date and asset, but which of "
            f"{name_list(names)} holds the {kind}? Head that column {kind[:-1]!r}."
        )
    return numbers[0] if at is None else columns[at]
