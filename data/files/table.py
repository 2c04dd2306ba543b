"""A header and the rows under it, wherever they came from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from ...models.errors import InputError
from .cells import Kind, Row, kind_of
from .grid import EPOCH
from .reading import Reading

SAMPLE_ROWS = 100


@dataclass(frozen=True)
class Table:
    """A header, and rows that are as wide as it. `rows` can be gone through once."""

    source: str
    header: list[str]
    rows: Iterator[Row]
    sample: list[Row]  # the first few rows again
    reading: Reading
    upper: list[str] | None = None  # the row above the header, which may be part of it
    unit: str = "row"
    semicolons: bool = False
    epoch: str = EPOCH  # the day from which a spreadsheet's serial dates count
    headless: bool = False  # whether the header was made up, for a file that has none

    def place(self, line: int, column: int | None = None) -> str:
        """Where a row or a cell is, for messages."""
        row = f"{self.source}, {self.unit} {line}"
        return row if column is None else f"{row}, column {self.header[column]!r}"

    def kind(self, column: int) -> Kind:
        """What the column mostly holds."""
        return usual_kind(self.sample, column)

    @cached_property
    def date_column(self) -> int | None:
        """The first of the leading columns that holds dates in words or with separators."""
        return dates_in(self.sample, len(self.header))

    def all_rows(self, what: str) -> list[Row]:
        """The rows as a list. There must be some, and `what` says what they would hold."""
        if not self.sample:
            raise self.no_rows(what)
        return list(self.rows)

    def note(self, text: str) -> None:
        """Keep something that the result must say about the table."""
        self.reading.note(f"{self.source}: {text}")

    def quiet(self) -> "Table":
        """The table with a list of notes of its own, which the result does not show."""
        return replace(self, reading=replace(self.reading, notes=[]))

    def empty_cell(self, line: int, column: int) -> InputError:
        """The error for a cell that must be filled."""
        return InputError(f"{self.place(line, column)}: it is empty. Fill it in.")

    def no_rows(self, what: str) -> InputError:
        """The error for a table that has only its header."""
        return InputError(f"{self.source}: there is a header but no {what}. Add a row for each.")


def usual_kind(rows: list[Row], column: int) -> Kind:
    """What a column mostly holds, where it holds anything."""
    kinds = [kind_of(row[column]) for _, row in rows if column < len(row)]
    most = max((Kind.DATE, Kind.NUMBER, Kind.TEXT), key=kinds.count)
    return most if most in kinds else Kind.MISSING


def dates_in(rows: list[Row], width: int) -> int | None:
    """The first of the leading columns that mostly holds dates."""
    return next((k for k in range(min(width, 8)) if usual_kind(rows, k) is Kind.DATE), None)
