"""The report's tables, as text for the page and numbers to sort by."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..results.text import decimals_for, figure, printable

_HEADINGS = {
    "standalone": "stand-alone",
    "standalone_se": "stand-alone se",
    "p_value": "p-value",
    "low": "95% from",
    "high": "95% to",
}
_IN_LOSS_UNITS = ("contribution", "se", "low", "high", "standalone", "diversification")
_SEARCHED_FROM = 15


@dataclass(frozen=True)
class Sheet:
    """Each cell is its text, and its value if it is a number."""

    caption: str
    headings: list[str]
    numeric: list[bool]
    rows: list[list[tuple[str, str]]]

    @property
    def long(self) -> bool:
        """Whether it needs a filter and a scroll bar."""
        return len(self.rows) >= _SEARCHED_FROM


def sheet_of(frame: pd.DataFrame, caption: str = "") -> Sheet:
    """The index comes first."""
    flat = frame.reset_index(allow_duplicates=True)
    columns = [flat.iloc[:, k] for k in range(flat.shape[1])]
    cells = [_cells(column, frame) for column in columns]
    return Sheet(
        caption,
        [printable(_HEADINGS.get(name, name)) for name in map(str, flat.columns)],
        [column.dtype.kind in "fiu" for column in columns],
        [list(row) for row in zip(*cells, strict=True)],
    )


def contribution_sheet(frame: pd.DataFrame, caption: str) -> Sheet:
    """An allocation's rows, largest first, with their intervals."""
    rows: Any = frame.sort_values("contribution", key=abs, ascending=False, kind="stable")
    for place, (name, sign) in enumerate((("low", -1), ("high", 1)), start=3):
        rows.insert(place, name, rows["contribution"] + sign * 1.96 * rows["se"], True)
    return sheet_of(rows if rows["share"].count() else rows.drop(columns="share"), caption)


def _cells(column: Any, frame: Any) -> list[tuple[str, str]]:
    values = column.tolist()
    if column.dtype.kind not in "fiu":
        return [("" if pd.isna(value) else printable(str(value)), "") for value in values]
    if column.name == "share":
        texts = [f"{value:.2%}" for value in values]
    elif column.name in _IN_LOSS_UNITS and "se" in frame:
        error = frame["se"].where(frame["se"] > 0).median()
        decimals = decimals_for(frame["contribution"].abs().max(), error)
        texts = [
            figure(value, decimals) if math.isfinite(value) else str(value) for value in values
        ]
    else:
        texts = [f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}" for value in values]
    return [
        ("–", "") if math.isnan(value) else (text, repr(value))
        for text, value in zip(texts, values, strict=True)
    ]
