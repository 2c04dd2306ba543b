"""Write a result as CSV, xlsx, JSON or Parquet. A number is the same in each, and text is text."""

import math
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ...models.errors import InputError
from .text import printable

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_LONGEST_CELL = 32_767


def checked_format(path: Path, suffix: str | None = None) -> str:
    """The `suffix`, which defaults to the path's, if it is that of a known format."""
    suffix, known = suffix or path.suffix.casefold(), (".csv", ".xlsx", ".json", ".parquet")
    if suffix not in known:
        raise InputError(f"{path}: the name must end in one of {', '.join(known)}.")
    return suffix


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft that takes the file's place once it is whole, so that a failure loses nothing."""
    target = path.resolve()
    in_place = target.exists() and not target.is_file()  # such as /dev/stdout
    draft = path if in_place else target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield draft
        if not in_place:
            os.replace(draft, target)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"{path}: cannot be written ({reason}). Choose another place.") from None
    finally:
        if not in_place and draft.is_file():
            draft.unlink()


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    flat = frame.reset_index(allow_duplicates=True)
    again = flat.columns.duplicated()
    return flat.set_axis(
        [f"{n}{'_label' * int(k)}" for n, k in zip(flat, again, strict=True)], axis=1
    )


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe."""
    _flat(frame).map(_guarded).rename(columns=_guarded).to_csv(path, index=False)


def _guarded(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def write_parquet(frame: pd.DataFrame, path: Path) -> None:
    """The index becomes columns."""
    _flat(frame).to_parquet(path, index=False)


def write_workbook(tables: Mapping[str, pd.DataFrame], warnings: Sequence[str], path: Path) -> None:
    """A sheet for each table, and one of the warnings."""
    from openpyxl import Workbook
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    book, sheets = Workbook(), {name: _flat(frame) for name, frame in tables.items()}
    book.remove(book.worksheets[0])
    sheets["warnings"] = pd.DataFrame({"warning": warnings})
    for name, frame in sheets.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for column, heading in enumerate(frame.columns, start=1):
            for row, value in enumerate([heading, *frame[heading].tolist()], start=1):
                _fill(sheet.cell(row, column), value)
            sheet.cell(1, column).font = Font(bold=True)
            sheet.column_dimensions[get_column_letter(column)].width = 16
    book.save(path)


def _fill(cell: Any, value: Any) -> None:
    """openpyxl would round a number to 16 digits, and take text that starts with = as a formula."""
    if pd.isna(value):
        return
    if type(value) in (int, float) and math.isfinite(value):
        cell.value, cell.data_type = repr(value), "n"
    else:
        cell.value, cell.data_type = printable(str(value))[:_LONGEST_CELL], "s"
        cell.quotePrefix = cell.value.startswith(_FORMULA_STARTS)  # so that an edit keeps it text
