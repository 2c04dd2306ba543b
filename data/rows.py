"""Read a table with a column of losses for each asset: observations to fit, or scenarios."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..models.arrays import Floats
from ..models.errors import InputError, name_list
from .columns import (
    CHOOSE,
    column_warnings,
    hold_profits,
    refuse_total_row,
    refuse_weights,
    risk_columns,
)
from .files import limits
from .files.cells import spelling
from .files.numbers import Numbers
from .files.reading import Reading
from .files.sources import file_table
from .pieces import Piece, Turned
from .stores import default_names, open_store

_ROWS_CHECKED = 2000


@dataclass(frozen=True)
class Rows:
    """The table: in memory as `values`, or else on disk as `pieces`."""

    source: str
    assets: tuple[str, ...]
    digest: str
    values: Floats | None
    pieces: Sequence[Piece] = ()
    warnings: tuple[str, ...] = ()
    profits: bool = False  # whether the source has a loss as negative

    def summary(self) -> str:
        """How it was read, in one line."""
        rows = "rows" if self.values is None else f"{len(self.values):,} rows"
        sign = "negative" if self.profits else "positive"
        return f"{self.source}: {rows} of {name_list(self.assets, 6)}, where a loss is {sign}"

    def whole(self) -> Floats:
        """All of it, in memory."""
        if self.values is not None:
            return self.values
        return np.vstack([block for piece in self.pieces for block in piece.blocks(self.assets)])


def read_rows(
    source: Any,
    kind: str,
    columns: Sequence[str] | None = None,
    reading: Reading | None = None,
    sign: str | None = None,
) -> Rows:
    """The "losses" or "scenarios" in a file, a Zarr store, or a pandas object.

    `sign` says what a positive number is: a "loss" or a "profit". By default the headings do.
    """
    reading = reading or Reading()
    name = str(source) if isinstance(source, Path) else f"the {kind} table"
    store, values = open_store(source) if isinstance(source, Path) else None, None
    if store is None:
        complete = kind == "scenarios"
        assets, values = (
            _from_file(source, reading, columns, complete)
            if isinstance(source, Path)
            else _from_frame(source, name, columns, complete)
        )
        first, content = values, hashlib.sha256((values + 0.0).astype("<f8").tobytes()).hexdigest()
    else:
        assets = risk_columns(name, store.header, columns, store.first_numbers)
        content = store.digest()
        for asset in assets:
            if asset not in store.numeric:
                raise InputError(f"{name}: the column {asset!r} does not hold numbers. {CHOOSE}")
        first = next(store.pieces[0].blocks(assets)) if store.pieces else np.empty((0, 0))
    limits.check_shape(name, 1, len(assets))
    if not len(first):
        raise InputError(f"{name}: there is a header but no {kind}. Add a row for each.")
    if values is not None:
        refuse_total_row(name, values)
    if columns is None and (values is not None or len(first) == (store and store.length)):
        refuse_weights(name, assets, first)
    pieces, profits = store.pieces if store else (), hold_profits(name, assets, sign, reading)
    if profits:
        values, pieces = None if values is None else 0.0 - values, [Turned(x) for x in pieces]
    reading.notes.extend(store.warnings if store else ())
    warnings = reading.notes + column_warnings(
        name, assets, first[:_ROWS_CHECKED], strict=kind == "losses"
    )
    digest = hashlib.sha256(
        json.dumps([kind, assets, content, *["profit"] * profits]).encode()
    ).hexdigest()
    return Rows(name, tuple(assets), digest, values, pieces, tuple(warnings), profits)


def complete_blocks(source: str, piece: Piece, assets: Sequence[str]) -> Iterator[Floats]:
    """A piece's blocks, none of which may have a gap."""
    start = piece.start
    for block in piece.blocks(assets):
        _check_finite(block, assets, lambda row, start=start: f"{source}, row {start + row + 1}")
        start += len(block)
        yield block


def _check_finite(values: Floats, assets: Sequence[str], place: Any) -> None:
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"{place(row)}, column {assets[column]!r}: the loss is missing or infinite. Fill it "
            "in, or remove the row."
        )


def _from_file(
    path: Path, reading: Reading, columns: Sequence[str] | None, complete: bool
) -> tuple[list[str], Floats]:
    table = file_table(path, reading)
    header, numbers = table.header, Numbers(table, advice=CHOOSE)
    limits.check_shape(path, 1, len(header))
    places = {name: k for k, name in enumerate(header)}

    def first(column: str) -> Floats:
        found = filter(None, (spelling(row[places[column]]) for _, row in table.sample))
        return np.array([x.comma if x.point is None else x.point for x in found], float)

    assets = risk_columns(str(path), header, columns, first)
    for line, row in table.sample if columns is None else ():
        if any(k and not name and row[k] != "" for k, name in enumerate(header)):
            raise InputError(
                f"{table.place(line)}: a value lies under no heading. Name its column."
            )
    values = numbers.read(table.rows, [places[asset] for asset in assets])
    if complete:
        _check_finite(values, assets, lambda row: table.place(numbers.lines[row]))
    return assets, values


def _from_frame(
    source: Any, name: str, columns: Sequence[str] | None, complete: bool
) -> tuple[list[str], Floats]:
    if isinstance(source, np.ndarray) and source.ndim == 2:
        source = pd.DataFrame(source, columns=default_names(source.shape[1]))
    if not isinstance(source, pd.DataFrame | pd.Series):
        raise InputError(
            f"{name} must be a path, a pandas DataFrame or a matrix, not {type(source).__name__}."
        )
    frame = pd.DataFrame(source).rename(columns=lambda column: " ".join(str(column).split()))
    floats = frame.head(50).select_dtypes("number")
    assets = risk_columns(
        name,
        list(frame.columns),
        columns,
        lambda column: floats.filter([column]).to_numpy(float, na_value=0),
    )
    for asset in assets:
        if frame[asset].dtype.kind not in "fiu":
            raise InputError(f"{name}: the column {asset!r} does not hold numbers. {CHOOSE}")
    values = frame[assets].to_numpy(dtype=float, na_value=np.nan)
    checked = values if complete else np.where(np.isnan(values), 0, values)
    _check_finite(checked, assets, lambda row: f"{name}, row {frame.index[row]}")
    return assets, values
