"""Turn a table's cells into numbers, under one decimal mark for the whole table."""

import math
from array import array
from collections.abc import Collection, Iterable, Sequence
from itertools import islice

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError
from .cells import UNCALCULATED, Cell, as_text, in_32nds, is_missing, spelling
from .table import Row, Table

_MOST_COLUMNS = 64  # that are searched for a decimal mark

_CELLS_AT_ONCE = 8192


class Numbers:
    """A reader of numbers. The first with one reading, such as 1,5, settles the decimal mark.

    If the columns that are read have none, the table's other columns may.
    """

    def __init__(self, table: Table, *, missing: Collection[str] = (), advice: str = "") -> None:
        self.table, self.missing, self.advice = table, missing, advice
        self.mark = table.reading.decimal
        self.lines = array("q")
        self.currencies: set[str] = set()
        self.in_percent: set[int] = set()  # the columns that have percent signs
        self.prices: Collection[int] = ()  # the columns that may be in 32nds
        self._reason = f"{table.reading.option('decimal')}, says so"

    def read(self, rows: Iterable[Row], columns: Sequence[int]) -> Floats:
        """The numbers in some columns of the rows, with NaN where a value is missing."""
        values = array("d")
        waiting: list[Row] = []
        rows, step = iter(rows), _CELLS_AT_ONCE // max(len(columns), 1) + 1
        while some := list(islice(rows, step)):
            self.lines.extend(line for line, _ in some)
            cells = [row[column] for _, row in some for column in columns]
            if not waiting and (numbers := self._at_once(cells)):
                values.extend(numbers)
                continue
            for line, row in some:
                waiting.append((line, [row[column] for column in columns]))
                if self.mark is None and self._settle(*waiting[-1]) and len(waiting) == 1:
                    values.extend(self._row(*waiting.pop(), columns))
                elif self.mark is not None:
                    for held in waiting:
                        values.extend(self._row(*held, columns))
                    waiting.clear()
        if self.mark is None:
            self._settle_by_all_columns()
        if waiting and self.mark is None:
            self._default_to_point(waiting, columns)
        for held in waiting:
            values.extend(self._row(*held, columns))
        return np.array(values).reshape(len(self.lines), len(columns))

    def read_filled(self, rows: Sequence[Row], columns: Sequence[int]) -> Floats:
        """The numbers in some columns of the rows, of which none may be missing."""
        values = self.read(rows, columns)
        for row, k in np.argwhere(np.isnan(values))[:1].tolist():
            raise self.table.empty_cell(rows[row][0], columns[k])
        return values

    def _settle(self, line: int, cells: Sequence[Cell]) -> bool:
        """Set the mark if these cells decide it. Returns whether they can do without one."""
        free = True
        for cell in cells:
            found = isinstance(cell, str) and not cell.isdigit() and spelling(cell)
            if found and (found.point is None or found.comma is None):
                self.mark = "," if found.point is None else "."
                self._reason = f"{self.table.unit} {line} has {as_text(cell)!r}"
                return False
            free = free and (not found or found.point == found.comma)
        return free

    def _settle_by_all_columns(self) -> None:
        """Set the mark if the first rows' numbers show only one."""
        spelt = (
            spelling(cell)
            for _, row in self.table.sample
            for cell in row[:_MOST_COLUMNS]
            if isinstance(cell, str) and ("," in cell or "." in cell)
        )
        marks = {"," if x.point is None else "." for x in spelt if x and None in (x.point, x.comma)}
        if len(marks) == 1:
            self.mark, self._reason = marks.pop(), "the other columns have that mark"

    def _default_to_point(self, rows: Sequence[Row], columns: Sequence[int]) -> None:
        """1.234 is a fraction, except where semicolons hint at decimal commas. 1,234 is open."""
        for line, cells in rows:
            for cell, column in zip(cells, columns, strict=True):
                if not isinstance(cell, str) or not ("," in cell or self.table.semicolons):
                    continue
                if (found := spelling(cell)) and found.point != found.comma:
                    raise InputError(
                        f"{self.table.place(line, column)}: {as_text(cell)!r} could be "
                        f"{found.point:g} or {found.comma:g}, and no other number shows whether "
                        f"the decimal mark is a point or a comma. Set "
                        f"{self.table.reading.option('decimal')}, to '.' or ','."
                    )

    def _row(self, line: int, cells: list, columns: Sequence[int]) -> list[float]:
        numbers = self._usual(cells)
        return numbers or [self._cell(line, *pair) for pair in zip(cells, columns, strict=True)]

    def _at_once(self, cells: list) -> list[float] | None:
        """The numbers of many rows, unless they may yet decide the decimal mark."""
        undecided = self.mark is None and cells and isinstance(cells[0], str)
        return None if undecided or not cells else self._usual(cells)

    def _usual(self, cells: list) -> list[float] | None:
        """The numbers, at speed, if all are plainly written."""
        try:
            numbers = self._plain(cells)
        except (TypeError, ValueError):
            return None
        finite = math.isfinite(sum(numbers)) or not (math.inf in numbers or -math.inf in numbers)
        return numbers if finite else None

    def _plain(self, cells: list) -> list[float]:
        if not isinstance(cells[0], str):
            return array("d", cells).tolist()
        text = "".join(cells)
        if "_" in text or (self.mark == "," and "." in text):
            raise ValueError(text)
        if self.mark == ",":
            return [float(cell.replace(",", ".") or "nan") for cell in cells]
        return list(map(float, cells if all(cells) else [cell or "nan" for cell in cells]))

    def _cell(self, line: int, cell: Cell, column: int) -> float:
        found = spelling(cell) or (in_32nds(cell) if column in self.prices else None)
        if found is None:
            if is_missing(cell) or as_text(cell) in self.missing:
                return math.nan
            if cell == UNCALCULATED:
                raise InputError(
                    f"{self.table.place(line, column)}: this is {cell}. Open the workbook in a "
                    "spreadsheet, and save it again."
                )
            advice = f" {self.advice}" if self.advice and line == self.lines[0] else ""
            raise InputError(
                f"{self.table.place(line, column)}: {as_text(cell)!r:.60} is not a number. Write a "
                f"plain number such as 1234.5, or leave the cell empty.{advice}"
            )
        value = found.comma if self.mark == "," else found.point
        if value is None:
            raise InputError(
                f"{self.table.place(line, column)}: {as_text(cell)!r} is not a number if the "
                f"decimal mark is {self.mark!r}, and {self._reason}. Use one mark throughout."
            )
        if found.currency:
            self.currencies.add(found.currency)
        if found.percent:
            self.in_percent.add(column)
        # Where everything is said to be in percent, the caller divides everything.
        return 100 * value if found.percent and self.table.reading.percent else value
