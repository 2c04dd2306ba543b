"""The cells of a text file or a worksheet, row by row, before anything is made of them."""

import csv
import datetime
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from ...models.errors import InputError, name_list, suggestion
from . import limits
from .cells import Cell
from .reading import Reading
from .text import ZIP_MARK, decoded

Row = tuple[int, list[Cell]]  # with its line number

_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_DELIMITERS = "\t;|,"  # a comma comes last, since numbers and titles have commas too


@dataclass(frozen=True)
class Grid:
    """The rows that are not blank. A worksheet has no `delimiter`."""

    rows: Iterator[Row]
    delimiter: str = ""


def read_grid(path: Path, content: bytes, reading: Reading) -> Grid:
    """The content decides what kind of file it is, whatever its name."""
    if content.startswith(_OLD_EXCEL_MARK):
        raise InputError(
            f"{path}: this is an old .xls workbook, or one with a password. Save it as .xlsx or "
            "CSV, with none."
        )
    if content.startswith(ZIP_MARK):
        return Grid(_sheet_rows(path, content, reading))
    text = decoded(path, content, reading)
    stated = re.match(r'"?sep=([^\w\r\n"])"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE)
    delimiter = stated[1] if stated else _delimiter(text)
    return Grid(_text_rows(path, text[stated.end() :] if stated else text, delimiter), delimiter)


def as_cell(value: Any) -> Cell:
    """A value from a workbook or a pandas object."""
    if isinstance(value, str | float):
        return value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int) and abs(value) >= 10**15:
        return str(value)
    try:
        return "" if value is None else float(value)
    except (TypeError, ValueError):
        return str(value)


def _delimiter(text: str) -> str:
    """The one that cuts the most lines into equally many cells."""
    lines = (found[0][:100_000] for found in _LINE.finditer(text) if not found[0].isspace())
    bare = [re.sub(r'"[^"]*"', "", line).rstrip("\r\n") for line in islice(lines, 100)]
    bare = [re.sub(r"(?<=[,;])\t+|\t(?=[,;])", "", line) for line in bare]
    scores = {}
    for mark in _DELIMITERS:
        counts = Counter(line.count(mark) for line in bare if mark in line.strip())
        having = sum(counts.values())
        scores[mark] = (max(counts.values(), default=0) + having) * (0.5 if mark == "," else 1)
    best = max(_DELIMITERS, key=scores.__getitem__)
    return best if scores[best] else ","


def _text_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    stream = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8")
    reader, ended = csv.reader(stream, delimiter=delimiter, skipinitialspace=True), 0
    del text
    try:
        for row in reader:
            if reader.line_num > ended + 1 and _swallows_rows(row, delimiter):
                raise csv.Error("a quote is opened and not closed")
            line, ended = ended + 1, reader.line_num
            if len(row) > limits.MOST_COLUMNS:
                limits.check_shape(path, 1, len(row))
            if any(cell.strip() for cell in row):
                yield line, list(row)
    except csv.Error as error:
        raise InputError(f"{path}, line {ended + 1}: {error}. Check its quotes.") from None


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """A cell may have line breaks, but then its further lines do not look like rows of numbers."""
    mark = re.escape(delimiter)
    return any(re.search(rf"\n[^\n]*{mark} ?[-+$(]?[\d.]+ ?({mark}|\n|$)", cell) for cell in row)


def _sheet_rows(path: Path, content: bytes, reading: Reading) -> Iterator[Row]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheet: Any = _sheet(path, book.worksheets, reading)
        sheet.reset_dimensions()  # the stated ones are often wrong
        for line, cells in enumerate(sheet.iter_rows(), start=1):
            limits.check_shape(path, line, len(cells))
            row = [_sheet_cell(cell) for cell in cells]
            if any(not isinstance(cell, str) or cell.strip() for cell in row):
                yield line, row
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(
            f"{path}: this is not a readable xlsx workbook ({error}). Save it again, or as CSV."
        ) from None


def _sheet(path: Path, sheets: list[Any], reading: Reading) -> Any:
    if reading.sheet is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == reading.sheet.strip().casefold():
                return sheet
        hint = suggestion(reading.sheet, [sheet.title for sheet in sheets])
        raise InputError(f"{path}: there is no sheet {reading.sheet!r}. {hint}")
    used = [
        sheet
        for sheet in sheets
        if sheet.sheet_state == "visible"
        and any(any(row) for row in islice(sheet.iter_rows(values_only=True), 200))
    ] or sheets[:1]
    if len(used) > 1:
        reading.note(
            f"{path}: of the sheets {name_list([repr(sheet.title) for sheet in used])}, the first "
            f"was read. Choose one with {reading.option('sheet')}."
        )
    return used[0]


def _sheet_cell(cell: Any) -> Cell:
    value = cell.value
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # a ticker that is shown as 0700
    return as_cell(value)
