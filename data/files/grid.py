"""The cells of a text file or a worksheet, row by row, before anything is made of them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ...models.errors import InputError
from . import limits
from .cells import HeaderTest, Row
from .reading import Reading
from .text import ZIP_MARK, decode
from .workbooks import read_sheet

EPOCH = "1899-12-30"
_OTHER_FORMATS = {  # by the pattern that they start with
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or has a password. Save it as plain .xlsx or CSV",
    rb"RD[XA][23]\n|X\n\0\0\0": "an R data file. In R, write.csv() gives a table",
    rb"\x80([\x02\x03]|[\x04\x05]\x95)": "a pickle, which could run code. Save the table as CSV "
    "or Parquet",
    rb"ARROW1|FEA1": "a Feather file. Save the table as Parquet",
    rb"\x89HDF|MATLAB (5\.0|7)": "an HDF5 or MATLAB file. Save the table as CSV",
    rb"<stata_dta>": "a Stata file. Export the table as CSV",
    rb"SQLite format 3": "an SQLite database. Export the table as CSV",
    rb"%PDF-": "a PDF. Ask for the table as CSV or xlsx",
}
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_DELIMITERS = "\t;|,"  # a comma comes last, since numbers and titles have commas too


@dataclass(frozen=True)
class Grid:
    """The rows that are not blank. A worksheet has no `delimiter`."""

    rows: Iterator[Row]
    delimiter: str = ""
    epoch: str = EPOCH


def read_grid(path: Path, content: bytes, reading: Reading, is_header: HeaderTest | None) -> Grid:
    """A file's rows of cells. Its content decides what kind of file it is, whatever its name."""
    for start, what in _OTHER_FORMATS.items():
        if re.match(start, content):
            raise InputError(f"{path}: this is {what}.")
    if content.startswith(ZIP_MARK):
        rows, epoch = read_sheet(path, content, reading, is_header)
        return Grid(rows, epoch=epoch)
    text = decode(path, content, reading)
    stated = re.match(r'"?sep=([^\w\r\n"])"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE)
    delimiter = stated[1] if stated else _delimiter(text)
    return Grid(_text_rows(path, text[stated.end() :] if stated else text, delimiter), delimiter)


def _delimiter(text: str) -> str:
    """The delimiter that cuts the most lines into equally many cells."""
    lines = (found[0][:100_000] for found in _LINE.finditer(text) if not found[0].isspace())
    bare = [re.sub(r'"[^"]*"', "", line).rstrip("\r\n") for line in islice(lines, 100)]
    bare = [re.sub(r"(?<=[,;])\t+|\t(?=[,;])", "", x) if "\t" in x else x for x in bare]
    scores = {}
    for mark in _DELIMITERS:
        counts = Counter(line.count(mark) for line in bare if mark in line.strip())
        having = sum(counts.values())
        score = (max(counts.values(), default=0) + having) * (0.5 if mark == "," else 1)
        scores[mark] = score, having > 1  # in a tie, a mark on one line only is part of a cell
    best = max(_DELIMITERS, key=scores.__getitem__)
    return best if scores[best][0] else ","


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
