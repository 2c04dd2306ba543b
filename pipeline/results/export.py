"""Write a result as a file. A number is the same in every format, and text is text."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ...models.errors import InputError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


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


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its index as columns, and no heading twice."""
    rows = frame.reset_index(allow_duplicates=True)
    again = rows.columns.duplicated()
    names = [f"{x}_label" if repeat else str(x) for x, repeat in zip(rows, again, strict=True)]
    return rows.set_axis(names, axis=1)


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write the rows. Text that a spreadsheet would run as a formula gets an apostrophe."""
    flat(frame).map(_guarded).rename(columns=_guarded).to_csv(path, index=False)


def _guarded(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell
