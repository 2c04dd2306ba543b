"""The report's tables, as text for the page and numbers to sort by."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..results.briefing import Briefing
from ..results.estimation import has_estimation
from ..text import decimals_for, figure, printable, rounded

_HEADINGS = {
    "standalone": "stand-alone",
    "standalone_se": "stand-alone se",
    "p_value": "p-value",
    "expected_profit": "expected profit",
    "return_on_capital": "return on capital",
    "stressed_loss": "stressed loss",
    "beyond_margin": "beyond margin",
    "marginal_es": "marginal ES",
    "delta_covar": "ΔCoVaR",
}
#: The columns that lead where there are refits: each one's heading, and the error that rounds it.
_ESTIMATED = {
    "exposure": ("exposure", None),
    "contribution": ("contribution", "estimation_se"),
    "estimation_se": ("estimation error", "estimation_se"),
    "interval_low": ("90% from", "estimation_se"),
    "interval_high": ("90% to", "estimation_se"),
    "share": ("share", "share_estimation_se"),
    "share_low": ("share from", "share_estimation_se"),
    "share_high": ("share to", "share_estimation_se"),
    "rank": ("rank", None),
    "rank_low": ("rank from", None),
    "rank_high": ("rank to", None),
    "rank_probability": ("chance of that rank", None),
    "standalone": ("stand-alone", "estimation_se"),
    "diversification": ("diversification", "estimation_se"),
    "se": ("simulation error", "se"),
}
_IN_LOSS_UNITS = ("contribution", "se", "expected_profit", "standalone", "diversification")
_SEARCHED_FROM = 15


@dataclass(frozen=True)
class Sheet:
    """Each cell is its text, and its value if it is a number."""

    caption: str
    headings: list[str]
    numeric: list[bool]
    rows: list[list[tuple[str, str]]]
    folded: bool = False

    @property
    def long(self) -> bool:
        """Whether it needs a filter and a scroll bar."""
        return len(self.rows) >= _SEARCHED_FROM


def sheet_of(frame: pd.DataFrame, caption: str = "") -> Sheet:
    """The index comes first."""
    flat = frame.reset_index(allow_duplicates=True)
    columns, headings = [flat.iloc[:, k] for k in range(flat.shape[1])], _HEADINGS
    if has_estimation(frame):
        columns = [column for column in columns if column.name != "share_estimation_se"]
        headings = headings | {name: heading for name, (heading, _) in _ESTIMATED.items()}
    cells = [_cells(column, frame) for column in columns]
    return Sheet(
        caption,
        [printable(headings.get(name, name)) for name in (str(column.name) for column in columns)],
        [column.dtype.kind in "fiu" for column in columns],
        [list(row) for row in zip(*cells, strict=True)],
    )


def amount_sheet(
    briefing: Briefing,
    frame: Any,
    caption: str,
    sized_by: str | None = None,
    *,
    folded: bool = False,
) -> Sheet:
    """Losses in the book's unit, to three digits of a typical one, and percentages."""
    sheet, numbers = sheet_of(frame, caption), frame.select_dtypes("number")
    sizes = abs(numbers[sized_by] if sized_by else numbers).to_numpy().ravel()
    size = float(np.median(sizes[sizes > 0])) / 30 if (sizes > 0).any() else None
    for place, name in enumerate(frame.columns, start=frame.index.nlevels):
        percent = bool(sized_by) and (name == "use" or name.startswith("percent of"))
        for row, value in zip(
            sheet.rows, frame[name].tolist() if name in numbers else (), strict=False
        ):
            text = f"{value:.1%}" if percent else briefing.amount(value, size)
            row[place] = text if math.isfinite(value) else "", row[place][1]
    return replace(sheet, folded=folded)


def contribution_sheet(frame: pd.DataFrame, caption: str) -> Sheet:
    """An allocation's rows, largest first."""
    rows: Any = frame.sort_values("contribution", key=abs, ascending=False, kind="stable")
    if has_estimation(rows):
        order = list(_ESTIMATED)
        places = [order.index(x) if x in order else len(order) * (x != "asset") - 1 for x in rows]
        rows = rows.iloc[:, sorted(range(len(places)), key=places.__getitem__)]
    rows = rows.drop(columns="return_on_capital_se", errors="ignore")
    return sheet_of(rows if rows["share"].count() else rows.drop(columns="share"), caption)


def _cells(column: Any, frame: Any) -> list[tuple[str, str]]:
    values = column.tolist()
    if column.dtype.kind not in "fiu":
        return [("" if pd.isna(value) else printable(str(value)), "") for value in values]
    rounding = _ESTIMATED.get(column.name, ("", None))[1] if has_estimation(frame) else None
    if rounding in frame:
        scale, sign = (100, "%") if rounding == "share_estimation_se" else (1, "")
        pairs = zip(values, frame[rounding], strict=True)
        texts = [rounded(scale * value, scale * error, sign) for value, error in pairs]
    elif column.name == "rank_probability":
        texts = [f"{value:.0%}" for value in values]
    elif column.name in ("share", "return_on_capital"):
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
