"""Read prices or returns, in any layout, as a row for each date and a column for each asset."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...models.arrays import Floats, Integers
from ...models.errors import InputError, name_list
from ..files import headings, limits, vocabulary
from ..files.cells import Row, as_text
from ..files.dates import read_times, time_labels
from ..files.framing import no_header
from ..files.numbers import Numbers
from ..files.reading import Reading
from ..files.sources import dated_tables, pandas_table
from ..files.table import Table
from ..files.vocabulary import DASHES
from . import vendors
from .layouts import Layout, layout_of
from .quality import Finding

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".parquet", ".pq")
_PACKED = (".gz", ".zip", ".bz2", ".xz")
FILE_ENDINGS = _SUFFIXES + _PACKED


@dataclass(frozen=True)
class Panel:
    """Values by row, oldest first, with NaN where one is missing."""

    source: str
    assets: tuple[str, ...]
    times: np.ndarray  # dates, or floats that count periods
    values: Floats
    place: Callable[[int, int], str]  # where a cell is, for messages
    repeats: tuple[Finding, ...] = ()
    fields: tuple[str, ...] = ()  # the headings that were chosen among a vendor's
    percent_signs: bool = False


def read_panel(source: Any, kind: str, reading: Reading) -> Panel:
    """The panel in a file, a folder or a pandas object. `kind` is "prices" or "returns"."""
    if isinstance(source, Path):
        panel = (_from_folder if source.is_dir() else _from_file)(source, kind, reading)
    elif isinstance(source, pd.DataFrame | pd.Series):
        table = pandas_table(f"the {kind} table", pd.DataFrame(source), reading)
        panel = _from_table(table, kind, "asset", in_order=True)
    else:
        raise InputError(
            f"{kind} must be a path or a pandas DataFrame, not {type(source).__name__}."
        )
    if panel.fields:
        plain = any(headings.folded(field) in (*vocabulary.CLOSE, "prc") for field in panel.fields)
        note = f"{panel.source}: the {kind} are those under {' or '.join(map(repr, panel.fields))}."
        caveat = "Without an adjusted close, dividends and splits may count as losses."
        reading.note(f"{note} {caveat}" if plain else note)
    return panel


def _from_file(path: Path, kind: str, reading: Reading) -> Panel:
    tables = dated_tables(path, reading)
    if len(tables) == 1:
        return _from_table(tables[0][1], kind, _stem(path))
    parts = [(name, _from_table(table, kind, name or _stem(path))) for name, table in tables]
    named = [replace(x, assets=(name,)) if name and len(x.assets) == 1 else x for name, x in parts]
    headings.refuse_duplicates(str(path), (asset for part in named for asset in part.assets))
    return _joined(path, named)


def _stem(path: Path) -> str:
    """The asset that a file is named after: BRK.B.csv.gz holds BRK.B."""
    path = path.with_suffix("") if path.suffix.casefold() in _PACKED else path
    return as_text(path.stem if path.suffix.casefold() in _SUFFIXES else path.name)


def _from_table(table: Table, kind: str, own_name: str, *, in_order: bool = False) -> Panel:
    if not table.sample:
        raise table.no_rows(kind)
    layout = layout_of(table, kind, own_name)
    heading = "" if layout.asset is None else table.header[layout.values[0]]
    numbers = Numbers(table, missing=DASHES | vendors.missing_codes(heading))
    numbers.prices = set(layout.values if kind == "prices" else ())
    limits.check_shape(table.source, 1, len(layout.values))
    beside = {} if layout.asset is None else vendors.side_columns(table, layout.asset)
    texts: dict[Any, list[str]] = {
        k: [] for k in (layout.time, layout.asset, *beside.values()) if k is not None
    }
    columns = [*layout.values, *vendors.factor_columns(table, heading)]
    read = numbers.read(_rows_keeping_texts(table, layout, texts), columns)
    values, factors = np.hsplit(read, [len(layout.values)])
    labels, names = texts.get(layout.time, []), texts.get(layout.asset, [])
    others = {name: texts[k] for name, k in beside.items()}
    values = vendors.without_crsp_marks(table, heading, values, factors)
    lines = numbers.lines
    codes, assets = (None, layout.names) if layout.asset is None else _asset_codes(names)
    if codes is not None and "" in assets:
        line = lines[int(np.argmax(codes == assets.index("")))]
        raise InputError(f"{table.place(line)}: the asset has no name. Name it, or remove the row.")
    if layout.time is None:
        times = np.arange(1.0, len(values) + 1)
        if not in_order:
            table.note("there is no date column, so the rows were taken as oldest first.")
    else:
        cells = codes[:, None] if codes is not None else np.arange(values.shape[1])
        series = np.where(np.isfinite(values), cells, -1)
        times = read_times(labels, lambda row: table.place(lines[row]), table, series)
    if codes is not None:
        kept = vendors.of_latest_securities(table, assets, codes, times, values, others)
        times, codes, values, lines = (np.asarray(x)[kept] for x in (times, codes, values, lines))
    panel = _by_time(table.source, assets, times, codes, values, lambda k: table.place(lines[k]))
    panel = replace(panel, fields=layout.fields, percent_signs=bool(numbers.in_percent))
    return panel if codes is not None or layout.fields else _one_asset(table, panel, kind, own_name)


def _one_asset(table: Table, panel: Panel, kind: str, own_name: str) -> Panel:
    """The panel cut to one asset, if its columns are that asset's quotes or are unnamed."""
    close = vendors.close_among_quotes(panel.values) if kind == "prices" else None
    if (
        close is None
        and kind == "prices"
        and (sizes := vendors.counts_and_sizes(panel.values)).any()
    ):
        table.note(
            f"{name_list([*compress(panel.assets, sizes)])}: these behave as volumes or "
            "capitalisations, not as prices, and were left out."
        )
        panel = _with_columns(panel, np.flatnonzero(~sizes).tolist())
        if len(panel.assets) == 1 and headings.field_named(panel.assets[0]) in vocabulary.QUOTES:
            return replace(panel, assets=(own_name,))
    if close is not None:
        table.note(
            f"the columns behave as one asset's open, high, low and close, so "
            f"{panel.assets[close]!r} was taken for its close. Dividends and splits may count as "
            "losses."
        )
    elif not table.headless:
        return panel
    elif len(panel.assets) > 1:
        raise no_header(table.source)
    return replace(_with_columns(panel, [close or 0]), assets=(own_name,))


def _with_columns(panel: Panel, kept: Sequence[int]) -> Panel:
    assets, values = tuple(panel.assets[k] for k in kept), panel.values[:, kept]
    return replace(
        panel, assets=assets, values=values, place=lambda row, k: panel.place(row, kept[k])
    )


def _rows_keeping_texts(table: Table, layout: Layout, texts: dict[int, list[str]]) -> Iterator[Row]:
    """The rows, of which some columns are kept on the way. A long table repeats few cells."""
    text_of = cache(as_text)
    for count, (line, row) in enumerate(table.rows):
        if not count % 1000:
            limits.check_shape(table.source, count, len(layout.values))
        for column, found in texts.items():
            found.append(text_of(row[column]))
        yield line, row


def _asset_codes(names: Sequence[str]) -> tuple[Integers, list[str]]:
    """A code for each row's asset, and the assets, each in the letter case that came first."""
    codes, typed = pd.factorize(np.array(names, dtype=object))
    merged, _ = pd.factorize(np.array([name.casefold() for name in typed], dtype=object))
    return merged[codes], [str(typed[k]) for k in np.unique(merged, return_index=True)[1]]


def _by_time(
    source: str,
    assets: Sequence[str],
    times: np.ndarray,
    codes: Integers | None,
    values: Floats,
    place: Callable[[int], str],
) -> Panel:
    """A row for each time. Each given row has all the assets, or the one that `codes` says."""
    distinct, first, rows = np.unique(times, return_index=True, return_inverse=True)
    limits.check_shape(source, len(distinct), len(assets))
    labels, table = time_labels(distinct), np.full((len(distinct), len(assets)), np.nan)
    slots = table if codes is None else table.reshape(-1, 1)
    keys = rows if codes is None else rows * len(assets) + codes
    again = pd.Index(keys).duplicated()
    slots[keys[~again]] = values[~again]
    repeats = []
    for row in np.flatnonzero(again).tolist():
        old, new = slots[keys[row]], values[row]
        clash = np.flatnonzero(np.abs(old - new) > 0)
        if len(clash):
            asset = assets[clash[0] if codes is None else codes[row]]
            raise InputError(
                f"{place(row)}: the date {labels[rows[row]]} comes twice, and {asset} has both "
                f"{old[clash[0]]:g} and {new[clash[0]]:g}. Remove the wrong row."
            )
        np.copyto(old, new, where=np.isnan(old))
        repeats.append(
            Finding("repeat", "" if codes is None else assets[int(codes[row])], labels[rows[row]])
        )

    def cell(row: int, column: int) -> str:
        if codes is None:
            return f"{place(first[row])}, column {assets[column]!r}"
        return f"{place(int(np.argmax(keys == row * len(assets) + column)))}, {assets[column]!r}"

    return Panel(source, tuple(assets), distinct, table, cell, tuple(dict.fromkeys(repeats)))


def _from_folder(folder: Path, kind: str, reading: Reading) -> Panel:
    """The panel of a folder's files. One with a single column is named after its asset."""
    tables = (path for path in folder.iterdir() if path.suffix.casefold() in FILE_ENDINGS)
    passed_over = (".", "~$", "readme")
    paths = sorted((x for x in tables if not x.name.casefold().startswith(passed_over)), key=_stem)
    if not paths:
        raise InputError(
            f"{folder}: this folder has no CSV, xlsx or Parquet files. Check the path."
        )
    limits.check_shape(folder, 1, len(paths))
    parts, owners = [], {}
    for path in paths:
        part = _from_file(path, kind, reading)
        parts.append(replace(part, assets=(_stem(path),)) if len(part.assets) == 1 else part)
        for asset in parts[-1].assets:
            if owners.setdefault(asset, path) != path:
                raise InputError(f"{path}: {asset!r} is in {owners[asset]} too. Keep one of them.")
    return _joined(folder, parts)


def _joined(source: Path, parts: Sequence[Panel]) -> Panel:
    """The panels of different assets, matched by their times."""
    for part in (part for part in parts if part.times.dtype != parts[0].times.dtype):
        pair = f"{part.assets[0]!r} and {parts[0].assets[0]!r}"
        raise InputError(f"{part.source}: of {pair}, only one has dates. Date them both.")
    assets = tuple(asset for part in parts for asset in part.assets)
    times = np.unique(np.concatenate([part.times for part in parts]))
    if times.dtype.kind != "M" and len({part.times[-1] for part in parts}) > 1:
        raise InputError(
            f"{source}: the files have no dates, and end on different rows. Date them."
        )
    limits.check_shape(source, len(times), len(assets))
    values = np.full((len(times), len(assets)), np.nan)
    columns = [(part, k) for part in parts for k in range(len(part.assets))]
    for column, (part, k) in enumerate(columns):
        values[np.searchsorted(times, part.times), column] = part.values[:, k]

    def place(row: int, column: int) -> str:
        part, k = columns[column]
        return part.place(int(np.searchsorted(part.times, times[row])), k)

    return Panel(
        str(source),
        assets,
        times,
        values,
        place,
        tuple(replace(r, asset=r.asset or p.assets[0]) for p in parts for r in p.repeats),
        tuple(dict.fromkeys(field for part in parts for field in part.fields)),
        all(part.percent_signs for part in parts),
    )
