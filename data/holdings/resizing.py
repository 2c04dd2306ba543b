"""Trades that only change the sizes of a book's positions, and so need none of their terms."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...models.arrays import Floats
from ...models.errors import InputError, counted, suggestion
from ...models.holdings import NO_LABEL, Holdings
from ..files.cells import as_text
from ..files.headings import column_headed
from ..files.numbers import Numbers
from ..files.reading import Reading
from ..files.sources import open_table
from ..market.asset_names import AssetNames
from ..market.universe import Universe

CHANGE = "size_change"


def read_resized(
    source: Any, reading: Reading, book: Holdings, market: Universe
) -> Holdings | None:
    """The book after a table of `position` and `size_change`, or None for any other source."""

    def is_header(row: list[str]) -> bool:
        return column_headed(row, ("sizechange",)) is not None

    try:
        listed = isinstance(source, Path | pd.DataFrame)
        table = open_table(source, "the trades", reading, is_header) if listed else None
    except InputError:  # the reader of other trades says what is wrong
        return None
    if table is None or not is_header(table.header):
        return None
    name, change = (column_headed(table.header, (x,)) for x in ("position", "sizechange"))
    if name is None or change is None:
        raise InputError(f"{table.source}: {CHANGE!r} needs the column 'position'. Add it.")
    rows, known, assets = table.all_rows("trades"), set(book.names), AssetNames(market.assets)
    names = []
    for line, row in rows:
        typed = as_text(row[name])
        found = next((x for x in (typed, typed.removeprefix("'")) if x in known), None)
        if not (found := found or (None if book.loans else assets.match(typed))):
            hint = suggestion(typed, known)
            raise InputError(f"{table.place(line)}: {typed!r} is no position or asset. {hint}")
        names.append(found)
    changes: Any = pd.Series(Numbers(table).read_filled(rows, [change])[:, 0]).groupby(names).sum()
    book = with_assets(book, [x for x in dict.fromkeys(names) if x not in known], market)
    sizes = book.sizes + changes.reindex(book.names, fill_value=0).to_numpy()
    sizes = np.where(np.abs(sizes) <= 1e-12 * np.abs(book.sizes), 0, sizes)
    if book.loans and (sizes < 0).any():
        raise InputError(f"{table.source}: it leaves {book.names[sizes.argmin()]} below 0.")
    return replace(
        with_sizes(book, sizes, market),
        source=table.source,
        summary=counted(len(rows), "trade"),
        warnings=(),
    )


def with_assets(book: Holdings, assets: Sequence[str], market: Universe) -> Holdings:
    """The book, and none of each of those assets, with the labels that its positions share."""
    if not assets:
        return book
    book = replace(book, currency_factors=market.currency_factors, risk_classes=market.risk_classes)
    labels = {}
    for column, own in book.labels.items():
        shared = ({x for x, y in zip(own, book.assets, strict=True) if y == a} for a in assets)
        labels[column] = (*own, *(x.pop() if len(x) == 1 else NO_LABEL for x in shared))
    added = (book.outright_in(asset, asset) for asset in assets)
    return replace(book, positions=(*book.positions, *added), labels=labels)


def unit_values(book: Holdings, market: Universe) -> Floats:
    """The market value of one unit of each position's size."""
    units = replace(book.resized(np.ones(len(book.sizes))), notional={}).values
    priced = [not (x.outright and x.asset in market.levels) for x in book.positions]
    return np.divide(book.values, book.sizes, units * priced, where=book.sizes != 0)


def with_sizes(book: Holdings, sizes: Floats, market: Universe) -> Holdings:
    """The book at those sizes, with its value and all else that follows them."""
    ratios = np.divide(sizes, book.sizes, np.zeros(len(sizes)), where=book.sizes != 0).tolist()
    by_name = dict(zip(book.names, ratios, strict=True))

    def scaled(amounts: Mapping[str, float]) -> dict[str, float]:
        return {name: x * by_name[name] for name, x in amounts.items() if name in by_name}

    return replace(
        book.resized(sizes),
        value=book.value + float(unit_values(book, market) @ (sizes - book.sizes)),
        quantities={},
        expected_profits=scaled(book.expected_profits),
        notional=scaled(book.notional),
    )
