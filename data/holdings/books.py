"""Books that change: for each, the exposures that it holds from each of its dates."""

import hashlib
import json
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...models.arrays import Floats, Integers
from ...models.errors import InputError, blamed_on, name_list
from ...models.holdings import NO_LABEL, Holdings
from ...models.positions import Foreign, Linear
from ..files import vocabulary
from ..files.cells import as_text
from ..files.dates import read_times, time_labels
from ..files.headings import column_headed, folded
from ..files.numbers import Numbers
from ..files.reading import Reading
from ..files.sources import open_table
from ..files.table import Table
from ..market.asset_names import AssetNames
from ..market.history import History, place_of_date
from .benchmark import Benchmark

_COLUMNS = {
    "date": ("date",),
    "book": ("book",),
    "asset": vocabulary.ASSET,
    "exposure": ("exposure",),
}


@dataclass(frozen=True)
class Book:
    """A book over time. `holdings` has every position that it ever holds, at its last exposure."""

    name: str | None
    holdings: Holdings
    starts: Integers  # the period from which each row of `exposures` holds
    exposures: Floats

    @staticmethod
    def constant(holdings: Holdings) -> "Book":
        """A job's one portfolio, less its cash. Its positions' sizes stand for exposures."""
        return Book(None, holdings.risky, np.zeros(1, int), holdings.risky.sizes[None])

    def less(self, benchmark: Benchmark, value: float | None) -> "Book":
        """The active book: on each date, less the benchmark at `value` or at the book's own."""
        dated = (replace(self.holdings.resized(row), value=row.sum()) for row in self.exposures)
        active = [benchmark.active(holdings, value).risky for holdings in dated]
        return Book(self.name, active[-1], self.starts, np.array([own.sizes for own in active]))

    def during(self, periods: range) -> Floats:
        """The exposures by period and position, which are 0 before the book's first date."""
        rows = np.searchsorted(self.starts, periods, "right") - 1
        return self.exposures[rows] * (rows >= 0)[:, None]


def books_digest(books: Sequence[Book]) -> str:
    """A hash that identifies the books' content."""
    digest = hashlib.sha256()
    for book in books:
        described = [book.name, book.holdings.names, book.holdings.labels, book.starts.tolist()]
        described += [
            position.to_table() for position in book.holdings.positions if not position.linear
        ]
        digest.update(json.dumps(described).encode() + book.exposures.astype("<f8").tobytes())
    return digest.hexdigest()


def read_books(
    source: Any, history: History, reading: Reading, group_by: Sequence[str], labelled: Holdings
) -> list[Book]:
    """The books in a table. A column of `group_by` that it lacks is taken from `labelled`."""
    table = _table(source, reading)
    columns, rows = _columns(table), table.all_rows("books")
    texts = {name: [as_text(row[k]) for _, row in rows] for name, k in columns.items()}
    for name, column in columns.items():
        if "" in texts[name]:
            raise table.empty_cell(rows[texts[name].index("")][0], column)
    amounts = Numbers(table).read_filled(rows, [columns["exposure"]])[:, 0]
    spellings: dict[str, str] = {}
    for name in dict.fromkeys(texts["book"]):
        plain = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if (first := spellings.setdefault(plain, name)) != name:
            raise InputError(
                f"{table.place(rows[texts['book'].index(name)][0])}: book {name!r} differs from "
                f"{first!r} only in its spelling. Spell one book alike throughout, or rename one."
            )
    times = read_times(texts["date"], lambda k: table.place(rows[k][0], columns["date"]), table)
    frame = pd.DataFrame({"time": times, "book": texts["book"], "exposure": amounts})
    names, assets = AssetNames(history.assets), {}
    for (line, _), name in zip(rows, texts["asset"], strict=True):
        if name not in assets:
            fault = f"{table.place(line)}: {name!r} has no history in {history.source}"
            assets[name] = names.find(name, fault)
    frame["asset"] = [assets[name] for name in texts["asset"]]
    groups = {}
    for number, name in enumerate(dict.fromkeys(group_by)):
        if (at := column_headed(table.header, (folded(name),))) is not None:
            heading, labels = table.header[at], [as_text(row[at]) or NO_LABEL for _, row in rows]
        elif labelled.labels:
            heading = labelled.column(name)
            known = dict(zip(labelled.assets, labelled.labels[heading], strict=True))
            labels = [known.get(asset, NO_LABEL) for asset in frame["asset"]]
        else:
            raise InputError(f"{table.source}: there is no column {name!r} to group by. Add it.")
        groups[heading], frame[number] = number, labels
    with blamed_on(table.source):
        return [
            _book(str(name), own, groups, history, table.source)
            for name, own in frame.groupby("book", sort=False)
        ]


def _table(source: Any, reading: Reading) -> Table:
    source = source.to_frame("exposure") if isinstance(source, pd.Series) else source
    if not isinstance(source, Path | pd.DataFrame):
        raise InputError(f"books must be a path or a pandas object, not {type(source).__name__}.")
    return open_table(source, "the books", reading, lambda row: None not in _places(row).values())


def _places(header: Sequence[str]) -> dict[str, int | None]:
    return {name: column_headed(header, choices) for name, choices in _COLUMNS.items()}


def _columns(table: Table) -> dict[str, int]:
    places = _places(table.header)
    if lacking := [name for name, place in places.items() if place is None]:
        raise InputError(
            f"{table.source}: the header needs the columns date, book, asset and exposure, and "
            f"lacks {name_list(lacking)}. Add or rename them."
        )
    return {name: place or 0 for name, place in places.items()}


def _book(name: str, rows: Any, groups: dict[str, int], history: History, source: str) -> Book:
    """The book that these rows hold. Rows with the same date, asset and labels are summed."""
    times, when = np.unique(rows["time"].to_numpy(), return_inverse=True)
    days = [label.removeprefix("period ")[:10] for label in time_labels(times)]
    starts = np.array([place_of_date(history.dates, day) for day in days])
    if starts[0] >= len(history.dates):
        raise InputError(
            f"book {name!r} starts on {days[0]}, after the history ends on {history.dates[-1]}."
        )
    keys = list(zip(*(rows[column] for column in ("asset", *groups.values())), strict=True))
    places = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    exposures = np.zeros((len(times), len(places)))
    cells = when * len(places) + [places[key] for key in keys]
    np.add.at(exposures.reshape(-1), cells, rows["exposure"].to_numpy())
    shared = pd.Index([asset for asset, *_ in places]).duplicated(keep=False)
    foreign = {x: code for x, code in history.conversion.currencies.items() if x != code}
    positions = tuple(
        Foreign.of(
            Linear(f"{asset} ({', '.join(labels)})" if several else asset, asset, last),
            foreign.get(asset, ""),
            asset in history.levels,
        )
        for (asset, *labels), several, last in zip(
            places, shared, exposures[-1].tolist(), strict=True
        )
    )
    labels = {heading: tuple(key[k + 1] for key in places) for k, heading in enumerate(groups)}
    holdings = Holdings(positions, labels, tuple(groups), source, currency_factors=foreign)
    return Book(name, holdings, starts, exposures)
