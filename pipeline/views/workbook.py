"""Sections as an xlsx file. A cell shows few digits, and holds them all."""

import math
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.styles import Alignment, Font, PatternFill

from ...models.errors import InputError
from ..results.export import FORMULA_STARTS, flat
from ..text import printable
from .briefing import Briefing
from .sections import Section, Table, sheets_of

_MOST_ROWS, _MOST_COLUMNS = 2**20, 2**14
_LONGEST_CELL, _WIDEST = 32_767, 60
#: The sheets that come first, if they are there. Others follow in the order of their sections.
_LEADING = ("forecasts", "tests", "league", "contributions", "totals", "groups", "factors")
_LEADING += ("limits", "stress")


def write_workbook(
    briefing: Briefing | None, sections: Sequence[Section], warnings: Sequence[str], path: Path
) -> None:
    """Write any briefing as a summary, the sections' sheets, and a sheet of the warnings."""
    book, sheets = Workbook(), sheets_of(sections)
    book.remove(book.worksheets[0])
    if briefing is not None:
        _write_summary(book.create_sheet("summary"), briefing)
    frames = {name: flat(sheets[name]) for name in (*_LEADING, *sheets) if name in sheets}
    frames["warnings"] = pd.DataFrame({"warning": warnings})
    for name, frame in frames.items():
        if len(frame) >= _MOST_ROWS or frame.shape[1] > _MOST_COLUMNS:
            raise InputError(
                f"the sheet {name!r} would have {len(frame):,} rows and {frame.shape[1]:,} "
                f"columns, and a workbook holds {_MOST_ROWS - 1:,} by {_MOST_COLUMNS:,}. Export "
                "it as .parquet, .csv or .json."
            )
    percentages = _percentages(table for section in sections for table in section.tables)
    for name, frame in frames.items():
        sheet = book.create_sheet(name)
        _write_rows(sheet, 1, frame, percentages, 2 * _WIDEST if name == "warnings" else _WIDEST)
        sheet.freeze_panes, sheet.auto_filter.ref = "A2", sheet.dimensions
    book.save(path)


def _percentages(tables: Iterable[Table]) -> set[str]:
    """The fields that any of the tables shows as percentages."""
    return {x for table in tables for own in table.columns if own.kind.percent for x in own.fields}


def _write_summary(sheet: Any, briefing: Briefing) -> None:
    lines = briefing.facts() | {
        name: f"{own.headline}. {own.detail}" for name, own in briefing.statuses().items()
    }
    _fill(sheet.cell(1, 1), "Risk summary. A loss is positive.").font = Font(bold=True, size=14)
    for row, (name, text) in enumerate(lines.items(), start=3):
        _fill(sheet.cell(row, 1), name).font = Font(bold=True)
        _fill(sheet.cell(row, 2), text)
    row, sheet.column_dimensions["A"].width = len(lines) + 4, 24
    for table in (table for table in briefing.tables() if len(table.frame)):
        _fill(sheet.cell(row, 1), table.caption).font = Font(bold=True, size=12)
        headings = {own.fields[0]: own.heading or own.fields[0] for own in table.columns}
        frame = flat(table.frame.filter(list(headings)).rename(columns=headings))
        percent = [x.heading for x in table.columns if x.kind.percent or briefing.scale.relative]
        _write_rows(sheet, row + 1, frame, percent, _WIDEST)
        row += len(frame) + 3
    sheet.sheet_view.showGridLines, sheet.sheet_properties.pageSetUpPr.fitToPage = False, True
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0


def _write_rows(
    sheet: Any, top: int, frame: pd.DataFrame, percentages: Collection[str], widest: int
) -> None:
    for column, heading in enumerate(frame.columns, start=1):
        values, numeric = frame[heading].tolist(), frame[heading].dtype.kind in "fiu"
        style = _number_format(values, heading in percentages) if numeric else None
        for row, value in enumerate(values, start=top + 1):
            cell = _fill(sheet.cell(row, column), value)
            if style:
                cell.number_format = style
        head = _fill(sheet.cell(top, column), heading)
        head.font, head.fill = Font(bold=True), PatternFill("solid", fgColor="EEF3F8")
        head.alignment = Alignment(horizontal="right" if numeric else "left")
        texts = [f"{x:,.0f}.000000" if numeric else str(x) for x in values[:1000]]
        spills = top > 1 and column == len(frame.columns) and not numeric  # into the empty cells
        width = min(max(map(len, [f"{heading}  ", *([] if spills else texts)])) + 2, widest)
        own = sheet.column_dimensions[head.column_letter]
        own.width = max(own.width or 0, width)


def _number_format(values: Sequence[float], percent: bool) -> str:
    """Enough decimals for four digits of the median, and none for whole numbers."""
    sizes = sorted(abs(x) for x in values if x and math.isfinite(x))
    if percent:
        return "0.00%" if not sizes or sizes[len(sizes) // 2] > 0.001 else "0.0000%"
    if all(float(x).is_integer() for x in sizes):
        return "#,##0"
    decimals = 3 - math.floor(math.log10(sizes[len(sizes) // 2]))
    if decimals > 9:
        return "0.00E+00"
    return f"#,##0.{'0' * decimals}" if decimals > 0 else "#,##0"


def _fill(cell: Any, value: Any) -> Any:
    """openpyxl would round a number to 16 digits, and take text that starts with = as a formula."""
    if type(value) in (int, float) and math.isfinite(value):
        cell.value, cell.data_type = repr(value), "n"
    elif not pd.isna(value):
        cell.value, cell.data_type = printable(str(value))[:_LONGEST_CELL], "s"
        cell.quotePrefix = cell.value.startswith(FORMULA_STARTS)  # so that an edit keeps it text
    return cell
