"""Read positions from a file, a pandas object or a mapping, in the unit that they are given in."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...models.errors import InputError, name_list, suggestion
from ..files import headings
from ..files.cells import as_text
from ..files.headings import column_headed, folded
from ..files.reading import Reading
from ..files.sources import file_table, pandas_table
from ..files.table import Table
from .statement import AMOUNTS, Statement, bare
from .statement_contracts import Terms, contract_rows, underlying_names
from .statement_rows import cash_rows, check_repeats, keep_holdings
from .statement_terms import exposures, future_rows, price_factors, row_currencies

_NAMES = (*headings.ASSET, "underlying", "underlyingsymbol")


@dataclass(frozen=True)
class Row:
    """One row. The amount is NaN where the row has none, as in a footer."""

    place: str
    name: str
    amount: float
    typed: str = ""
    price: float = math.nan
    labels: tuple[str, ...] = ()
    listed: float = math.nan  # the amount before any sign, multiplier or rate
    cash: tuple[str, ...] = ()  # the cells that call it so
    terms: Terms | None = None  # unless it is a plain amount
    currency: str = ""  # of its prices, as typed
    paid_in: str = ""  # the currency of its amount, or "base", if the file says
    factor: float = 1.0  # by which the file itself converts its prices
    underlying: str = ""
    units: float = math.nan  # its quantity times its multiplier
    local_value: float = math.nan  # those times its price
    future: bool = False
    profit: float = math.nan  # that is expected of it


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
    summary: str = ""
    apart: Sequence[str] = ()  # the columns in which an asset's rows are separate positions


def read_holding_rows(
    source: Any,
    reading: Reading | None = None,
    *,
    column: str | None = None,
    unit: str | None = None,
    name: str = "holdings",
    convertible: bool = False,
) -> HoldingRows:
    """`column` holds the amounts. By default that is money if there is any, else weights."""
    reading = reading or Reading("portfolio")

    def is_header(header: list[str]) -> bool:
        named = column_headed(header, _NAMES) is not None
        return _amount_column(header, column, unit) is not None and (named or not header[0])

    table = (
        file_table(source, reading, is_header)
        if isinstance(source, Path)
        else pandas_table(name, _as_frame(source, name), reading)
    )
    header, (named, amount, found) = table.header, _columns(table, column, unit)
    statement = Statement(table, named, amount, None if isinstance(source, Path) else name)
    keep_holdings(statement)
    price = _price_column(statement) if (unit or found) == "quantity" else None
    values = statement.read([amount] if price is None else [amount, price])
    listed, prices = values[:, 0], values[:, 1] if price is not None else values[:, 0] * math.nan
    terms, cash = contract_rows(statement, np.isnan(listed)), cash_rows(statement)
    contracts = np.array([own is not None for own in terms], bool)
    check_repeats(statement, np.where(contracts, np.nan, listed))
    quantities, sizes, quotes = (
        statement.figures(statement.column(x)) for x in ("quantity", "multiplier", "price")
    )
    units = quantities * np.where(sizes > 0, sizes, 1)
    stand_ins = np.where(contracts & np.isnan(listed), np.nan_to_num(units), listed)
    amounts = exposures(
        statement,
        stand_ins,
        unit or found,
        column is not None,
        convertible=convertible,
        contracts=contracts,
    )
    units = np.where((amounts < 0) & ~(quotes < 0), -np.abs(units), units)
    currencies, futures = row_currencies(statement, convertible=convertible), future_rows(statement)
    factors, underlyings = (
        price_factors(statement, convertible=convertible),
        underlying_names(statement),
    )
    profits = _expected_profits(statement)
    labelled = [k for k, heading in enumerate(header) if heading and k not in (named, amount)]
    positions = [
        Row(
            statement.place(k),
            as_text(row[named]),
            float(amounts[k]),
            as_text(row[amount]),
            float(prices[k]),
            tuple(as_text(row[at]) for at in labelled),
            float(listed[k]),
            cash[k],
            terms[k],
            *currencies[k],
            float(factors[k]),
            underlyings[k] * bool(futures[k]),
            float(units[k]),
            float(units[k] * quotes[k]),
            bool(futures[k]),
            profits[k],
        )
        for k, (_, row) in enumerate(statement.rows)
    ]
    if statement.numbers.percent_signs:
        found, unit = "weight", "weight" if unit in (None, "percent") else unit
    elif found == "weight" and re.search(r"%|percent|pct", header[amount], re.IGNORECASE):
        unit = unit or "percent"
    columns = [header[k] for k in labelled]
    times = "" if price is None else f" times {header[price]!r}"
    summary = f"assets under {header[named]!r}, {unit or found} under {header[amount]!r}{times}"
    heading = header[amount].casefold()
    return HoldingRows(
        table.source, positions, reading, unit or found, unit is None, heading, columns, summary
    )


def _expected_profits(statement: Statement) -> list[float]:
    """A column that is not all amounts is no more than a label."""
    at = next(iter(statement.columns("expectedprofits?")), None)
    figures, texts = statement.figures(at).tolist(), statement.texts(at)
    for row, (figure, text) in enumerate(zip(figures, texts, strict=True)):
        if "%" in text or (math.isnan(figure) and re.search(r"\w", text)):
            statement.reading.note(
                f"{statement.place(row)}: the expected profit {text!r:.40} is not an amount, so "
                "there is no return on capital. Give money, or leave the cell empty for none."
            )
            return [math.nan] * len(figures)
    return figures


def _price_column(statement: Statement) -> int | None:
    at = column_headed(statement.header, headings.CLOSE)
    return statement.column("price") if at is None else at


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
    at = column_headed(names, _NAMES)
    if at is None or (folded(names[at]) == "name" and source.index.dtype.kind not in "iu"):
        return source.rename_axis("asset") if source.index.nlevels == 1 else source
    return source


def _amount_column(
    header: Sequence[str], column: str | None, unit: str | None
) -> tuple[int, str] | None:
    """The column, and the unit that its heading suggests."""
    short = [bare(heading) for heading in header]
    if column is not None:
        names = [name.casefold() for name in header]
        if as_text(column).casefold() not in names:
            return None
        at = names.index(as_text(column).casefold())
        return at, next((u for u, words in AMOUNTS.items() if folded(short[at]) in words), "money")
    first = "weight" if unit == "percent" else unit
    for found in sorted(AMOUNTS, key=lambda known: known != first):
        if (at := column_headed(short, AMOUNTS[found])) is not None:
            alike = [k for k, heading in enumerate(short) if folded(heading) in AMOUNTS[found]]
            base = [k for k in alike if re.search("base|reporting", header[k], re.IGNORECASE)]
            others = [k for k in alike if "local" not in header[k].casefold()]
            local = "local" in header[at].casefold() or (
                "exposure" not in folded(header[at]) and base
            )
            return (base or others or alike)[0] if local else at, found
    return None if (at := column_headed(short, ("profits",))) is None else (at, "money")


def _columns(table: Table, column: str | None, unit: str | None) -> tuple[int, int, str]:
    header, reading = table.header, table.reading
    names = [name.casefold() for name in header if name]
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"{table.source}: the header has a duplicate name, {name!r}. Rename one."
            )
    named, amount = column_headed(header, _NAMES), _amount_column(header, column, unit)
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
