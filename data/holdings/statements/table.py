"""A table of holdings, with its columns found by what they mean."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....models.arrays import Floats
from ....models.errors import name_list
from ...files.cells import Cell, Row, as_text, in_32nds, spelling
from ...files.headings import folded, refuse_duplicates
from ...files.numbers import Numbers
from ...files.table import Table
from ...files.vocabulary import MEANINGS, RIGHTS

_ASIDE = re.compile(
    r"[(\[].*?[)\]]|[ _-](in )?(USD|EUR|GBP|CHF|JPY|CAD|AUD|SEK|NOK|DKK|pct|percent)$"
    r"|(^|[ _-]|(?<=[a-z]))(in ?)?(base|local|reporting)( ?(currency|ccy))?([ _-]|$|(?=[A-Z]))",
    re.IGNORECASE,
)


def bare(heading: str) -> str:
    """A heading without its unit, its currency, or what it has in brackets."""
    return _ASIDE.sub("", heading)


@dataclass(frozen=True)
class Statement:
    """The rows of a table of holdings, with the columns of their names and of their amounts."""

    table: Table
    rows: Sequence[Row]
    named: int
    amount: int
    numbers: Numbers  # whose decimal mark is settled by `read`
    in_file: bool  # so that a row's place has its line

    @property
    def header(self) -> list[str]:
        """The heading of each column."""
        return self.table.header

    @property
    def heading(self) -> str:
        """The heading of the amounts."""
        return self.header[self.amount]

    @cached_property
    def names(self) -> list[str]:
        """Each row's cell in the column of assets."""
        return self.texts(self.named)

    @cached_property
    def _folded(self) -> list[set[str]]:
        return [{folded(heading), folded(bare(heading))} for heading in self.header]

    def columns(self, meaning: str) -> list[int]:
        """The columns that have a known meaning, or whose folded headings fit a pattern."""
        pattern = re.compile(MEANINGS.get(meaning, meaning))
        return [
            at
            for at, names in enumerate(self._folded)
            if at != self.named and any(map(pattern.fullmatch, names))
        ]

    def column(self, meaning: str) -> int | None:
        """The first column with that meaning, if there is one. No other may have its heading."""
        headed = [self.header[at].casefold() for at in self.columns(meaning)]
        refuse_duplicates(self.table.source, [x for x in headed if x == headed[0]])
        return next(iter(self.columns(meaning)), None)

    @cached_property
    def rights(self) -> list[int]:
        """The columns that say call or put: by heading, or beside a strike by their cells."""
        if (headed := self.columns("right")) or not self.columns("strike"):
            return headed
        cells = {at: {*map(str.casefold, self.texts(at))} for at in range(len(self.header))}
        words = {at: own - {"", "-", "xx"} for at, own in cells.items() if at != self.named}
        return [at for at, own in words.items() if own and own <= RIGHTS.keys()]

    def texts(self, *columns: int | None) -> list[str]:
        """Each row's cells in those columns, as one text."""
        kept = [at for at in columns if at is not None]
        return [" | ".join(filter(None, (as_text(row[k]) for k in kept))) for _, row in self.rows]

    def cells(self, meaning: str) -> list[str]:
        """Each row's cell in the first column with that meaning. Without one, all are empty."""
        return self.texts(self.column(meaning))

    def marked(self, meaning: str, pattern: str) -> np.ndarray:
        """A mask of the rows with such words in a column of that meaning."""
        return self.marked_in(self.columns(meaning), pattern)

    def marked_in(self, columns: Sequence[int | None], pattern: str) -> np.ndarray:
        """A mask of the rows with such words in one of those columns."""
        texts = self.texts(*columns)
        return np.array([bool(re.search(pattern, text, re.IGNORECASE)) for text in texts], bool)

    def read(self, columns: Sequence[int]) -> Floats:
        """The columns that the amounts rest on, which must hold numbers where the first does."""
        del self.numbers.lines[:]
        counted = [bool(spelling(row[columns[0]])) for _, row in self.rows]
        values = np.full((len(self.rows), len(columns)), np.nan)
        values[counted] = self.numbers.read(
            [row for row, own in zip(self.rows, counted, strict=True) if own], columns
        )
        return values

    def figure(self, cell: Cell) -> float:
        """The cell's number, under the amounts' decimal mark if it can be. NaN if it is none."""
        if (found := spelling(cell)) is None:
            return math.nan
        usual = found.comma if self.numbers.mark == "," else found.point
        return next(x for x in (usual, found.point, found.comma) if x is not None)

    def figures(self, meaning: str | int | None) -> Floats:
        """The numbers in a column, or in the first with a meaning. NaN where there is none."""
        at = self.column(meaning) if isinstance(meaning, str) else meaning
        cells = ["" if at is None else row[at] for _, row in self.rows]
        if at in self.numbers.prices:
            cells = [found.point or 0.0 if (found := in_32nds(x)) else x for x in cells]
        return np.array(list(map(self.figure, cells)))

    def place(self, row: int) -> str:
        """Where a row is, for messages."""
        return self.table.place(self.rows[row][0]) if self.in_file else self.table.source

    def note_rows(self, mask: np.ndarray, text: str) -> None:
        """If the mask has any rows, note a sentence that starts with their names."""
        if names := list(dict.fromkeys(self.names[k] for k in np.flatnonzero(mask).tolist())):
            self.table.note(f"{name_list(names)} {text}")
