"""The cells of the right sheet of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from ...models.errors import InputError, name_list, suggestion
from . import limits
from .cells import UNCALCULATED, Cell, HeaderTest, Kind, Row, as_cell, as_text, kind_of
from .reading import Reading

_ROWS_SEEN = 200


def read_sheet(
    path: Path, content: bytes, reading: Reading, is_header: HeaderTest | None
) -> tuple[Iterator[Row], str]:
    """The sheet's rows that are not blank, and the day from which the workbook counts dates."""
    with _readable(path):
        book = _open(content, values=True)
        sheet = _sheet(path, book.worksheets, reading, is_header)
        stale = _uncalculated_cells(content, sheet)
    return _rows(path, sheet, stale), book.epoch.date().isoformat()


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(
            f"{path}: this is not a readable xlsx workbook ({error}). Save it again, or as CSV."
        ) from None


def _open(content: bytes, *, values: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        book: Any = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the stated ones are often wrong
    return book


def _rows(path: Path, sheet: Any, stale: set[tuple[int, int]]) -> Iterator[Row]:
    with _readable(path):
        for line, cells in enumerate(sheet.iter_rows(), start=1):
            limits.check_shape(path, line, len(cells))
            row = [UNCALCULATED if (line, k) in stale else _cell(x) for k, x in enumerate(cells)]
            if any(not isinstance(cell, str) or cell.strip() for cell in row):
                yield line, row


def _sheet(path: Path, sheets: list[Any], reading: Reading, is_header: HeaderTest | None) -> Any:
    """The sheet that is named, or else the first that holds a table of the wanted kind."""
    if reading.sheet is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == reading.sheet.strip().casefold():
                return sheet
        hint = suggestion(reading.sheet, [sheet.title for sheet in sheets])
        raise InputError(f"{path}: there is no sheet {reading.sheet!r}. {hint}")

    def size(sheet: Any) -> int:
        rows = [
            list(map(as_cell, row[:50]))
            for row in islice(sheet.iter_rows(values_only=True), _ROWS_SEEN)
        ]
        if is_header is not None:
            return any(row and is_header(list(map(as_text, row))) for row in rows)
        return sum(Kind.NUMBER in map(kind_of, row) for row in rows)

    sizes = {sheet: size(sheet) for sheet in sheets if sheet.sheet_state == "visible"}
    tables = [sheet for sheet, own in sizes.items() if own and 4 * own >= max(sizes.values())]
    chosen, used = [*tables, *sizes, *sheets][0], [sheet for sheet, own in sizes.items() if own]
    if len(used) > 1:
        reading.note(
            f"{path}: of the sheets {name_list([repr(sheet.title) for sheet in used])}, "
            f"{chosen.title!r} was read. Choose one with {reading.option('sheet')}."
        )
    return chosen


def _uncalculated_cells(content: bytes, sheet: Any) -> set[tuple[int, int]]:
    """The formulas' places, if a library wrote them with no result, or with 0 in place of one."""
    with zipfile.ZipFile(io.BytesIO(content)) as parts:
        names = parts.namelist()
        sheets = (parts.read(name) for name in names if name.startswith("xl/worksheets/"))
        if not any(re.search(rb"<(\w+:)?f[ >]", text) for text in sheets):
            return set()
    formulas, places = _open(content, values=False)[sheet.title], {}
    rows = zip(formulas.iter_rows(), sheet.iter_rows(values_only=True), strict=False)
    for line, (cells, values) in enumerate(rows, start=1):
        places |= {(line, k): values[k] for k, cell in enumerate(cells) if cell.data_type == "f"}
    by_spreadsheet = "xl/calcChain.xml" in names and any(x is not None for x in places.values())
    return set() if by_spreadsheet or any(places.values()) else set(places)


def _cell(cell: Any) -> Cell:
    value = cell.value
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # a ticker that is shown as 0700
    return as_cell(value)
