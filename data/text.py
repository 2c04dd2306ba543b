"""Open a user's text file, and split a delimited one into rows."""

import codecs
import csv
import gzip
import io
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from ..models.errors import InputError

MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", "#n/a", "#n/a n/a"})

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file's text. It may be gzipped, and is UTF-8 unless a byte-order mark says otherwise."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Give a readable file."
        ) from None
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                f"{path}: the gzip data is damaged ({error}). Copy it again."
            ) from None
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not UTF-8 text. Save it as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{path}: this is not UTF-8 text. Save it as UTF-8.")
    if not text.strip():
        raise InputError(f"{path}: the file is empty. Check that it was saved or copied in full.")
    return text


def read_table(path: Path) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The header, and then each row that is not blank with its line number.

    Cells are separated by commas or tabs, and every row must have as many as the header.
    """
    text = read_text(path)
    first_line = re.split(r"[\r\n]", text.lstrip(" \r\n"), maxsplit=1)[0]
    delimiter = max(",\t;", key=first_line.count)
    if delimiter == ";":
        raise InputError(
            f"{path}: the cells are separated by semicolons, so 1.234 and 1,234 are ambiguous. "
            "Save it with commas between cells and a decimal point."
        )
    rows = _rows(path, text, delimiter)
    first = next(rows, None)
    if first is None:
        raise InputError(f"{path}: the file has only empty cells. Check that it was saved in full.")
    return [" ".join(name.split()) for name in first[1]], rows


def parse_number(cell: str) -> float | None:
    """The cell's value: NaN if it is marked as missing, and None if it is not a plain number."""
    cell = cell.strip()
    if cell.casefold() in MISSING:
        return math.nan
    return float(cell) if _NUMBER.fullmatch(cell) and math.isfinite(float(cell)) else None


def _rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    width = 0
    try:
        for row in reader:
            if not any(cell.strip() for cell in row):
                continue
            width = width or len(row)
            if len(row) != width:
                raise InputError(
                    f"{path}, line {reader.line_num}: it has {len(row)} cells, but the header has "
                    f"{width}. The header must come first, with no title or footer, and a missing "
                    "value needs an empty cell."
                )
            yield reader.line_num, row
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None
