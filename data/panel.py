"""Read a table with a row for each date and a column of numbers for each asset."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..models.arrays import Floats
from ..models.errors import InputError
from .dates import time_order
from .text import parse_number, read_table

TIME_HEADINGS = frozenset(
    {"", "date", "dates", "datetime", "day", "index", "month", "period", "row", "time", "timestamp"}
    | {"unnamed: 0", "week", "year"}
)
_QUOTE_HEADINGS = frozenset({"open", "high", "low", "close", "adj close", "volume"})


@dataclass(frozen=True)
class Panel:
    """Values by row, oldest first, with NaN where one is missing."""

    source: str
    assets: tuple[str, ...]
    values: Floats
    places: tuple[str, ...]  # where each row is, for messages
    warnings: tuple[str, ...] = ()

    def place(self, row: int, column: int) -> str:
        """Where a cell is, for messages."""
        return f"{self.places[row]}, column {self.assets[column]!r}"


def read_panel(source: Any, kind: str) -> Panel:
    """The panel in a file or a pandas object. `kind` says what it holds, for messages."""
    if isinstance(source, Path):
        name, (header, labels, values, places) = str(source), _from_file(source)
    elif isinstance(source, pd.DataFrame | pd.Series):
        name = f"the {kind} table"
        header, labels, values, places = _from_frame(pd.DataFrame(source), name)
    else:
        raise InputError(
            f"{kind} must be a path or a pandas DataFrame, not {type(source).__name__}."
        )
    if not labels:
        raise InputError(f"{name}: there is a header but no {kind}. Add a row for each date.")
    panel = _dated(Panel(name, tuple(header[1:]), values, tuple(places)), header[0], labels)
    return _with_checked_names(panel, kind)


def _from_file(path: Path) -> tuple[list[str], list[str], Floats, list[str]]:
    header, rows = read_table(path)
    labels, values, places = [], [], []
    for line, row in rows:
        labels.append(row[0].strip())
        places.append(f"{path}, line {line}")
        values.append(row_numbers(row[1:], header[1:], places[-1]))
    return header, labels, np.array(values), places


def row_numbers(cells: list[str], names: list[str], place: str) -> Floats:
    """The cells as numbers, with NaN for a missing one."""
    try:  # the usual row, at speed
        numbers = np.array([float(cell or "nan") for cell in cells])
        if not np.isinf(numbers).any() and "_" not in "".join(cells):
            return numbers
    except ValueError:
        pass
    parsed = [parse_number(cell) for cell in cells]
    if None in parsed:
        column = parsed.index(None)
        raise InputError(
            f"{place}, column {names[column]!r}: {cells[column]!r} is not a number. Write a plain "
            "number such as 1234.5, or leave the cell empty."
        )
    return np.array(parsed, dtype=float)


def _from_frame(frame: pd.DataFrame, name: str) -> tuple[list[str], list[str], Floats, list[str]]:
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(f"{name}: the columns have several levels. Select one, such as ['Close'].")
    if frame.shape[1] and (
        str(frame.columns[0]).casefold() in TIME_HEADINGS or frame.dtypes.iloc[0].kind == "M"
    ):
        frame = frame.set_index(frame.columns[0])
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    names = [" ".join(str(column).split()) for column in frame.columns]
    labels = [str(label) for label in frame.index]
    places = [f"{name}, row {label}" for label in labels]
    if all(dtype.kind in "fiu" for dtype in frame.dtypes):
        values = frame.to_numpy(dtype=float, na_value=np.nan)
        if not np.isinf(values).any():
            return ["", *names], labels, values, places
    cells = [["" if pd.isna(cell) else str(cell) for cell in row] for row in frame.to_numpy(object)]
    values = np.array([row_numbers(row, names, at) for row, at in zip(cells, places, strict=True)])
    return ["", *names], labels, values, places


def _dated(panel: Panel, heading: str, labels: list[str]) -> Panel:
    """Sort by the first column, unless it turns out to be an asset."""
    if heading.casefold() not in TIME_HEADINGS:
        numbers = np.array([parse_number(label) for label in labels], dtype=float)
        if np.isfinite(numbers).sum() > len(numbers) / 4:
            steps = np.diff(numbers)
            if not ((numbers % 1 == 0).all() and ((steps > 0).all() or (steps < 0).all())):
                return _undated(panel, heading, labels)
            warning = (
                f"{panel.source}: the column {heading!r} holds whole numbers in order, and was "
                "taken for the dates. If it is an asset, put a date column before it."
            )
            panel = replace(panel, warnings=(warning,))
    order = time_order(labels, panel.places)
    return replace(panel, values=panel.values[order], places=tuple(panel.places[i] for i in order))


def _undated(panel: Panel, heading: str, cells: list[str]) -> Panel:
    first = [
        row_numbers([cell], [heading], at) for cell, at in zip(cells, panel.places, strict=True)
    ]
    warning = f"{panel.source}: there is no date column, so the rows were taken as oldest first."
    values = np.hstack([np.array(first), panel.values])
    return Panel(panel.source, (heading, *panel.assets), values, panel.places, (warning,))


def _with_checked_names(panel: Panel, kind: str) -> Panel:
    used = [
        i for i, name in enumerate(panel.assets) if name or np.isfinite(panel.values[:, i]).any()
    ]
    assets = tuple(panel.assets[i] for i in used)
    layout = f"The header must name the date column and then each asset, with its {kind} below."
    if not assets:
        raise InputError(f"{panel.source}: there is no column of {kind}. {layout}")
    if "" in assets:
        column = used[assets.index("")] + 2
        raise InputError(f"{panel.source}: column {column} has no name. {layout}")
    if all("." in name and parse_number(name) is not None for name in assets):
        raise InputError(f"{panel.source}: the first row holds numbers, not names. {layout}")
    for name, count in Counter(assets).items():
        if count > 1:
            raise InputError(
                f"{panel.source}: the header has a duplicate name, {name!r}. Rename or remove one "
                "of its columns."
            )
    if len(_QUOTE_HEADINGS & {name.casefold() for name in assets}) >= 3:
        raise InputError(
            f"{panel.source}: the columns are one asset's open, high, low and close. Keep the "
            "adjusted close alone, under the asset's name."
        )
    return replace(panel, assets=assets, values=panel.values[:, used])
