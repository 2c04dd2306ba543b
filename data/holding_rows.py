"""Read positions from a file, a pandas object or a mapping, in the unit that they are given in."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..models.errors import InputError, name_list, suggestion
from .files import headings
from .files.cells import as_text, spelling
from .files.headings import column_headed, folded
from .files.numbers import Numbers
from .files.reading import Reading
from .files.sources import file_table, pandas_table
from .files.table import Table

_AMOUNTS = {
    "money": (
        *("exposure", "netexposure", "marketvalue", "mktvalue", "mv", "positionvalue"),
        *("currentvalue", "value", "notional", "marktwert", "kurswert"),
    ),
    "weight": ("weight", "weights", "weighting", "portfolioweight", "gewicht", "gewichtung"),
    "quantity": ("quantity", "qty", "shares", "sharesheld", "units", "anzahl", "stuck"),
}
_SIDES = ("side", "direction", "longshort", "ls", "buysell", "position")


@dataclass(frozen=True)
class Row:
    """One row. The amount is NaN where the row has none, as in a footer."""

    place: str
    name: str
    amount: float
    typed: str = ""
    price: float = math.nan
    labels: tuple[str, ...] = ()


@dataclass(frozen=True)
class HoldingRows:
    """`unit` is "money", "weight", "percent" or "quantity". `columns` head the rows' labels."""

    source: str
    rows: Sequence[Row]
    reading: Reading
    unit: str = "money"
    guessed: bool = False
    heading: str = "exposure"
    columns: Sequence[str] = ()


def read_holding_rows(
    source: Any,
    reading: Reading | None = None,
    *,
    column: str | None = None,
    unit: str | None = None,
    name: str = "holdings",
) -> HoldingRows:
    """`column` holds the amounts. By default that is money if there is any, else weights."""
    reading = reading or Reading("portfolio")

    def is_header(header: list[str]) -> bool:
        named = column_headed(header, headings.ASSET) is not None
        return _amount_column(header, column, unit) is not None and (named or not header[0])

    table = (
        file_table(source, reading, is_header)
        if isinstance(source, Path)
        else pandas_table(name, _as_frame(source, name), reading)
    )
    header, (named, amount, found) = table.header, _columns(table, column, unit)
    price = column_headed(header, headings.CLOSE) if (unit or found) == "quantity" else None
    rows, numbers = list(table.rows), Numbers(table)
    wanted = [amount] if price is None else [amount, price]
    counted = [(line, row) for line, row in rows if spelling(row[amount])]
    values = dict(
        zip((line for line, _ in counted), numbers.read(counted, wanted).tolist(), strict=True)
    )
    labelled = [k for k, heading in enumerate(header) if heading and k not in (named, amount)]
    positions = [
        Row(
            table.place(line) if isinstance(source, Path) else name,
            as_text(row[named]),
            values.get(line, [math.nan])[0],
            as_text(row[amount]),
            values[line][1] if price is not None and line in values else math.nan,
            tuple(as_text(row[k]) for k in labelled),
        )
        for line, row in rows
        if line in values or row[named] != "" or re.search(r"\d", as_text(row[amount]))
    ]
    if numbers.percent_signs:
        found, unit = "weight", "weight" if unit in (None, "percent") else unit
    elif found == "weight" and re.search(r"%|percent|pct", header[amount], re.IGNORECASE):
        unit = unit or "percent"
    columns = [header[k] for k in labelled]
    result = HoldingRows(
        table.source,
        positions,
        reading,
        unit or found,
        unit is None,
        header[amount].casefold(),
        columns,
    )
    _check_sides(result)
    _check_currencies(result, numbers.currencies)
    return result


def _as_frame(source: Any, name: str) -> pd.DataFrame:
    if isinstance(source, Mapping):
        source = pd.Series(dict(source), dtype=object)
    if isinstance(source, pd.Series):
        known = isinstance(source.name, str) and _amount_column([source.name], None, None)
        source = source.to_frame(source.name if known else "exposure")
    if not isinstance(source, pd.DataFrame):
        raise InputError(
            f"{name} must be a path, a pandas object or a mapping from asset to exposure, not "
            f"{type(source).__name__}: assets are matched by name."
        )
    names = [str(label) for label in (*source.index.names, *source.columns)]
    at = column_headed(names, headings.ASSET)
    if at is None or (folded(names[at]) == "name" and source.index.dtype.kind not in "iu"):
        return source.rename_axis("asset") if source.index.nlevels == 1 else source
    return source


def _amount_column(
    header: Sequence[str], column: str | None, unit: str | None
) -> tuple[int, str] | None:
    """The column, and the unit that its heading suggests."""
    bare = [
        re.sub(r"[(\[].*?[)\]]|[ _](in )?(USD|EUR|GBP|CHF|JPY|pct|percent)$", "", h, flags=re.I)
        for h in header
    ]
    if column is not None:
        names = [name.casefold() for name in header]
        if as_text(column).casefold() not in names:
            return None
        at = names.index(as_text(column).casefold())
        return at, next((u for u, words in _AMOUNTS.items() if folded(bare[at]) in words), "money")
    first = "weight" if unit == "percent" else unit
    for found in sorted(_AMOUNTS, key=lambda known: known != first):
        if (at := column_headed(bare, _AMOUNTS[found])) is not None:
            return at, found
    return None


def _columns(table: Table, column: str | None, unit: str | None) -> tuple[int, int, str]:
    header, reading = table.header, table.reading
    names = [name.casefold() for name in header if name]
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"{table.source}: the header has a duplicate name, {name!r}. Rename one."
            )
    named, amount = column_headed(header, headings.ASSET), _amount_column(header, column, unit)
    named = 0 if named is None and header[:1] == [""] else named
    if column is not None and amount is None:
        raise InputError(
            f"{table.source}: there is no column {column!r}. {suggestion(column, header)}"
        )
    if named is None or amount is None:
        raise InputError(
            f"{table.source}: the header needs the columns 'asset' and 'exposure', 'weight' or "
            f"'quantity', but has {name_list([f'{name!r:.40}' for name in header])}. Rename them, "
            f"or name the amounts with {reading.option('column')}."
        )
    return named, *amount


def _check_sides(positions: HoldingRows) -> None:
    at = column_headed(positions.columns, _SIDES)
    for row in positions.rows if at is not None else ():
        if row.amount > 0 and row.labels[at or 0].casefold() in ("short", "s", "sell", "sold"):
            raise InputError(
                f"{row.place}: {row.name!r} is marked {row.labels[at or 0]!r}, but its "
                f"{positions.heading} is positive. Give short positions a minus sign."
            )


def _check_currencies(positions: HoldingRows, signs: set[str]) -> None:
    codes = {{"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP"}.get(sign, sign) for sign in signs}
    if len(codes) > 1:
        raise InputError(
            f"{positions.source}: the amounts are in {name_list(sorted(signs))}. Convert them to "
            "one currency."
        )
    at = column_headed(positions.columns, ("currency", "ccy", "localcurrency", "wahrung"))
    stated = {row.labels[at].upper() for row in positions.rows if at is not None} - {"", "-"}
    if len(stated) > 1 and positions.unit in ("money", "quantity"):
        positions.reading.note(
            f"{positions.source}: the positions are in {name_list(sorted(stated))}, and nothing is "
            "converted. Check that the amounts and prices are in one currency."
        )
