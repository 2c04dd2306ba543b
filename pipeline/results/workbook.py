"""A result as an xlsx file. A cell shows few digits, and holds them all."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..text import printable
from .briefing import Briefing
from .export import FORMULA_STARTS, flat

_LONGEST_CELL, _WIDEST = 32_767, 60
_PERCENTAGES = re.compile(r"share.*|percent of .*|use|return_on_capital.*|rank_probability")


def write_workbook(
    briefing: Briefing | None,
    tables: Mapping[str, pd.DataFrame],
    warnings: Sequence[str],
    path: Path,
) -> None:
    """Any summary, a sheet for each table, and one of the warnings."""
    from openpyxl import Workbook  # slow to import

    book, sheets = Workbook(), {name: flat(frame) for name, frame in tables.items()}
    book.remove(book.worksheets[0])
    if briefing is not None:
        _write_summary(book.create_sheet("summary"), briefing)
    sheets["warnings"] = pd.DataFrame({"warning": warnings})
    for name, frame in sheets.items():
        sheet = book.create_sheet(name)
        _write_table(sheet, 1, frame, 2 * _WIDEST if name == "warnings" else _WIDEST)
        sheet.freeze_panes, sheet.auto_filter.ref = "A2", sheet.dimensions
    book.save(path)


def _blocks(briefing: Briefing) -> Iterator[tuple[str, pd.DataFrame]]:
    title = briefing.lead.title
    yield "Risk", briefing.risks()
    for name, found in briefing.explanations.items():
        yield f"The change in {found.after.title}", briefing.changes(name)
    yield f"The largest contributors to {title}", briefing.leaders(1)
    yield f"The largest hedges of {title}", briefing.leaders(-1)
    yield "Limits", briefing.limits()
    yield "Stress tests", briefing.stresses()


def _write_summary(sheet: Any, briefing: Briefing) -> None:
    from openpyxl.styles import Font

    lines = briefing.facts() | {
        k: f"{x.headline}. {x.detail}" for k, x in briefing.statuses().items()
    }
    _fill(sheet.cell(1, 1), "Risk summary. A loss is positive.").font = Font(bold=True, size=14)
    for row, (name, text) in enumerate(lines.items(), start=3):
        _fill(sheet.cell(row, 1), name).font = Font(bold=True)
        _fill(sheet.cell(row, 2), text)
    row, sheet.column_dimensions["A"].width = len(lines) + 4, 24
    for heading, frame in _blocks(briefing):
        if len(frame):
            _fill(sheet.cell(row, 1), heading).font = Font(bold=True, size=12)
            _write_table(sheet, row + 1, flat(frame), _WIDEST, relative=briefing.relative)
            row += len(frame) + 3
    sheet.sheet_view.showGridLines, sheet.sheet_properties.pageSetUpPr.fitToPage = False, True
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0


def _write_table(
    sheet: Any, top: int, frame: pd.DataFrame, widest: int, *, relative: bool = False
) -> None:
    from openpyxl.styles import Alignment, Font, PatternFill

    for column, heading in enumerate(frame.columns, start=1):
        values, numeric = frame[heading].tolist(), frame[heading].dtype.kind in "fiu"
        style = _number_format(str(heading), values, relative) if numeric else None
        for row, value in enumerate(values, start=top + 1):
            cell = _fill(sheet.cell(row, column), value)
            if style:
                cell.number_format = style
        head = _fill(sheet.cell(top, column), heading)
        head.font, head.fill = Font(bold=True), PatternFill("solid", fgColor="EEF3F8")
        head.alignment = Alignment(horizontal="right" if numeric else "left")
        texts = [f"{x:,.0f}.000000" if numeric else str(x) for x in values[:1000]]
        spills = top > 1 and column == len(frame.columns) and not numeric  # into the empty cells
        width = min(max(map(len, [f"{heading}  ", *texts * (not spills)])) + 2, widest)
        own = sheet.column_dimensions[head.column_letter]
        own.width = max(own.width or 0, width)


def _number_format(heading: str, values: Sequence[float], relative: bool) -> str:
    """Enough decimals for four digits of the median, and none for whole numbers."""
    sizes = sorted(abs(x) for x in values if x and math.isfinite(x))
    if relative or _PERCENTAGES.fullmatch(heading):
        return "0.00%" if not sizes or sizes[len(sizes) // 2] > 0.001 else "0.0000%"
    if all(float(x).is_integer() for x in sizes):
        return "#,##0"
    decimals = 3 - math.floor(math.log10(sizes[len(sizes) // 2]))
    return "0.00E+00" if decimals > 9 else "#,##0" + ("." + "0" * decimals) * (decimals > 0)


def _fill(cell: Any, value: Any) -> Any:
    """openpyxl would round a number to 16 digits, and take text that starts with = as a formula."""
    if type(value) in (int, float) and math.isfinite(value):
        cell.value, cell.data_type = repr(value), "n"
    elif not pd.isna(value):
        cell.value, cell.data_type = printable(str(value))[:_LONGEST_CELL], "s"
        cell.quotePrefix = cell.value.startswith(FORMULA_STARTS)  # so that an edit keeps it text
    return cell
