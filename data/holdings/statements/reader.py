"""Entries from a table of holdings: a file, a pandas object, or a mapping from asset to amount."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ....models.errors import InputError, name_list, suggestion
from ...files import vocabulary
from ...files.cells import as_text
from ...files.headings import column_headed, folded, refuse_duplicates
from ...files.numbers import Numbers
from ...files.reading import Reading
from ...files.sources import first_rows, open_table
from ...files.table import Table
from ...files.vocabulary import AMOUNTS
from ..entries import Entry, Figures, Listing
from .amounts import exposures, future_rows, price_factors, row_currencies
from .layout import with_whole_quantities, without_repeats
from .rows import cash_cells, check_repeats, without_double_counts
from .table import Statement, bare
from .terms import NO_CONTRACT, YES, row_contracts

_NAMES = (*vocabulary.ASSET, "underlying", "underlyingsymbol")
_OF_BONDS = "position", "description", "bond", "issuer", "curve"


def read_statement(
    source: Any,
    name: str,
    reading: Reading,
    column: str | None = None,
    unit: str | None = None,
    *,
    convertible: bool = False,
    has_own_series: Callable[[str], bool] = lambda name: False,
) -> Listing:
    """An entry for each row, totals and footers included.

    `column` holds the amounts. By default those are money if there is any, else weights. A bond
    that `has_own_series` is an amount of that, and is not valued on a curve.
    """
    in_file, is_header = isinstance(source, Path), partial(_is_header, column=column, unit=unit)
    table = open_table(source if in_file else _as_frame(source, name), name, reading, is_header)
    table = without_repeats(table)
    header, (named, amount, headed_unit) = table.header, _columns(table, column, unit)
    sizes = {amount, *(column_headed(header, (key,)) or amount for key in ("face", "notional"))}
    rows = [
        (line, row)
        for line, row in table.rows
        if row[named] != "" or any(re.search(r"\d", as_text(row[at])) for at in sizes)
    ]
    statement = without_double_counts(
        Statement(table, rows, named, amount, Numbers(table), in_file)
    )
    guessed, unit = unit is None, unit or headed_unit
    price = _price_column(statement) if unit == "quantity" else None
    statement.numbers.prices = {*statement.columns("price"), price or -1}
    if unit == "quantity":
        statement.read([amount])  # which settles the decimal mark
        statement = with_whole_quantities(statement)
    labelled = [k for k, heading in enumerate(header) if heading and k not in (named, amount)]
    chosen = column is not None
    entries = list(_entries(statement, price, labelled, unit, chosen, convertible, has_own_series))
    if amount in statement.numbers.in_percent:
        guessed, unit = False, "weight" if guessed or unit == "percent" else unit
    elif (
        guessed and unit == "weight" and re.search(r"%|percent|pct", header[amount], re.IGNORECASE)
    ):
        unit = "percent"
    times = "" if price is None else f" times {header[price]!r}"
    return Listing(
        table.source,
        entries,
        reading,
        _numbered([header[k] for k in labelled]),
        unit=unit,
        unit_guessed=guessed,
        heading=header[amount].casefold(),
        summary=f"assets under {header[named]!r}, {unit} under {header[amount]!r}{times}",
    )


def has_holdings(path: Path, reading: Reading) -> bool:
    """Whether a file has the headings of holdings, whatever is wrong with its rows."""
    return any(_is_header(list(map(as_text, row))) for _, row in first_rows(path, reading))


def _is_header(header: list[str], column: str | None = None, unit: str | None = None) -> bool:
    named = _name_column(header) is not None
    return _amount_column(header, column, unit) is not None and (named or not header[0])


def _entries(
    statement: Statement,
    price: int | None,
    labelled: Sequence[int],
    unit: str,
    chosen: bool,
    convertible: bool,
    has_own_series: Callable[[str], bool],
) -> Iterator[Entry]:
    """Each row's entry. `price` is the column that values quantities, if there is one."""
    values = statement.read([statement.amount] if price is None else [statement.amount, price])
    listed = values[:, 0]
    contracts = row_contracts(statement, np.isnan(listed), has_own_series)
    cash, hedged = cash_cells(statement), statement.marked("(currency|fx)hedged", YES)
    is_contract = np.array([contract is not NO_CONTRACT for contract in contracts], bool)
    check_repeats(statement, np.where(is_contract, np.nan, listed))
    quantities, sizes, quotes = map(statement.figures, ("quantity", "multiplier", "price"))
    units = quantities * np.where(sizes > 0, sizes, 1)
    stand_ins = np.where(is_contract & np.isnan(listed), np.nan_to_num(units), listed)
    amounts = exposures(
        statement, stand_ins, unit, chosen, convertible=convertible, contracts=is_contract
    )
    units = np.where((amounts < 0) & ~(quotes < 0), -np.abs(units), units)
    currencies, futures = row_currencies(statement, convertible=convertible), future_rows(statement)
    factors = price_factors(statement, convertible=convertible)
    underlyings, profits = statement.cells("underlying"), _expected_profits(statement)
    for k, ((_, row), contract) in enumerate(zip(statement.rows, contracts, strict=True)):
        name, (currency, paid_in) = statement.names[k], currencies[k]
        figures = Figures(
            name,
            amount=float(amounts[k]),
            listed=float(listed[k]),
            typed=as_text(row[statement.amount]),
            paid_in=paid_in,
            price=math.nan if price is None else float(values[k, 1]),
            units=float(units[k]),
            local_value=float(units[k] * quotes[k]),
            cash_cells=cash[k],
            future=bool(futures[k]),
            hedged=bool(hedged[k]),
            native=contract.native,
            usual_multiplier=contract.usual_multiplier,
            fault=contract.fault,
        )
        yield Entry(
            statement.place(k),
            contract.underlying or name,
            contract.kind,
            contract.terms,
            symbol=name if contract.underlying not in ("", name) else "",
            underlying=underlyings[k] if futures[k] else "",
            labels=tuple(as_text(row[at]) for at in labelled),
            currency=currency,
            factor=float(factors[k]),
            quantity=figures.amount if unit == "quantity" else figures.units,
            expected_profit=profits[k],
            figures=figures,
        )


def _expected_profits(statement: Statement) -> list[float]:
    """Each row's expected profit. A column that is not all amounts is no more than a label."""
    at = statement.column("expectedprofits?")
    figures, texts = statement.figures(at).tolist(), statement.texts(at)
    for row, (figure, text) in enumerate(zip(figures, texts, strict=True)):
        if "%" in text or (math.isnan(figure) and re.search(r"\w", text)):
            statement.table.reading.note(
                f"{statement.place(row)}: the expected profit {text!r:.40} is not an amount, so "
                "there is no return on capital. Give money, or leave the cell empty for none."
            )
            return [math.nan] * len(figures)
    return figures


def _price_column(statement: Statement) -> int | None:
    at = column_headed(statement.header, vocabulary.CLOSE)
    return statement.column("price" if at is None else re.escape(folded(statement.header[at])))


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
    at = _name_column(names)
    if at is None or (folded(names[at]) == "name" and source.index.dtype.kind not in "iu"):
        return source.rename_axis("asset") if source.index.nlevels == 1 else source
    return source


def _amount_column(
    header: Sequence[str], column: str | None, unit: str | None
) -> tuple[int, str] | None:
    """The column of amounts, and the unit that its heading suggests."""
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
            if "local" in header[at].casefold() or (base and "exposure" not in folded(header[at])):
                at = (base or others or alike)[0]
            return at, found
    return None if (at := column_headed(short, ("profits",))) is None else (at, "money")


def _name_column(header: Sequence[str]) -> int | None:
    """The column of assets. Bonds and swaps need none, if they have positions' names."""
    on_curves = column_headed(header, ("maturity", "maturitydate")) is not None
    return column_headed(header, (*_NAMES, *_OF_BONDS * on_curves))


def _columns(table: Table, column: str | None, unit: str | None) -> tuple[int, int, str]:
    header, reading = table.header, table.reading
    named, amount = _name_column(header), _amount_column(header, column, unit)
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
    used = {header[named].casefold(), header[amount[0]].casefold()} - {""}
    refuse_duplicates(table.source, [x for x in map(str.casefold, header) if x in used])
    return named, *amount


def _numbered(labels: Sequence[str]) -> list[str]:
    """The headings, with a number after each that repeats an earlier one."""
    counts = [
        [x.casefold() for x in labels[:k]].count(own.casefold()) for k, own in enumerate(labels)
    ]
    return [f"{x} ({count + 1})" if count else x for x, count in zip(labels, counts, strict=True)]
