"""Write tables as CSV."""

from pathlib import Path
from typing import Any

import pandas as pd

from ..models.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Every number in full. Text that a spreadsheet would run as a formula gets an apostrophe."""
    safe = frame.reset_index(allow_duplicates=True).map(_as_text).rename(columns=_as_text)
    try:
        safe.to_csv(path, index=False)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error}). Choose another --csv.") from None


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
