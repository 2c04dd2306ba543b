"""Write a result as CSV, xlsx, JSON or Parquet. A number is the same in each, and text is text."""

import json
import math
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...models.errors import InputError
from .text import printable

if TYPE_CHECKING:
    from ..results.tabular import Tabular

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_LONGEST_CELL = 32_767


def write_export(content: "Tabular", path: Path, suffix: str | None = None) -> None:
    """The format is that of the `suffix`, which defaults to the path's."""
    writer = writer_for(path, suffix)
    with replacing(path) as draft:
        writer(content, draft)


def writer_for(path: Path, suffix: str | None = None) -> Callable[["Tabular", Path], None]:
    """Refuses an unknown format."""
    writers = {".csv": _csv, ".xlsx": _xlsx, ".json": _json, ".parquet": _parquet}
    if (suffix or path.suffix.casefold()) not in writers:
        raise InputError(f"{path}: the name must end in one of {', '.join(writers)}.")
    return writers[suffix or path.suffix.casefold()]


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


def _csv(content: "Tabular", path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe."""
    _flat(content.to_frame()).map(_guarded).rename(columns=_guarded).to_csv(path, index=False)


def _guarded(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def _json(content: "Tabular", path: Path) -> None:
    path.write_text(json.dumps(content.to_dict(), allow_nan=False) + "\n", encoding="utf-8")


def _parquet(content: "Tabular", path: Path) -> None:
    _flat(content.to_frame()).to_parquet(path, index=False)


def _xlsx(content: "Tabular", path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    book, sheets = Workbook(), {name: _flat(frame) for name, frame in content._sheets().items()}
    book.remove(book.worksheets[0])
    sheets["warnings"] = pd.DataFrame({"warning": content.all_warnings()})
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
