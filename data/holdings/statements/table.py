"""A table of holdings, with its columns found by what they mean."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....models.arrays import Floats
from ....models.errors import name_list
from ...files import headings
from ...files.cells import Cell, Row, as_text, spelling
from ...files.headings import folded, words
from ...files.numbers import Numbers
from ...files.table import Table

AMOUNTS = {
    "money": words(
        "exposure netexposure marketvalue mktvalue mv positionvalue currentvalue value mktval "
        "marketval totalvalue fairvalue valuation holdingvalue endingvalue netvalue netmarketvalue "
        "marktwert kurswert wert valeur valorisation waarde controvalore notional notionalvalue"
    ),
    "weight": words("weight weights weighting portfolioweight gewicht gewichtung"),
    "quantity": words(
        "quantity qty shares sharesheld units anzahl stuck unitsheld contracts numberofshares "
        "sharespar parvalue facevalue faceamount face par nominal shrsorprnamt"
    ),
}
_MEANINGS = {
    "quantity": "|".join(AMOUNTS["quantity"]),
    "price": "|".join(headings.CLOSE)
    + "|(share|mark|market|mkt|unit|current|latest|clean|settle|settlement)price|closing|mark",
    "notional": "notional(value|amount|exposure|marketvalue)?|(economic|market)?exposure(value)?",
    "multiplier": "(contract|price|point)?(multiplier|mult)|contractsize|(big)?pointvalue"
    "|pric(e|ing)factor|valueperpoint|kontraktgrosse",
    "currency": "(local|price|quote|trading|trade|security|instrument)?(currency|ccy|curr?|crncy)"
    "(primary|code)?|wahrung|devise",
    "market currency": "(market|listing|exposure)(currency|ccy)",
    "exchange rate": "(fx|exchange|conversion)rate(tobase)?|fx(tobase)?|ratetobase|devisenkurs",
    "kind": "(asset|security|sec|instrument|investment|product|quantity|holding|position)?"
    "(type|class|category)|kind|shprn|instrument|product",
    "title": "(security|instrument|investment|company|issuer|holding|asset)?(name|description)"
    "|nameofissuer|issuer|company|product|security|bezeichnung",
    "identifier": "isin|cusip|sedol|figi",
    "side": "(position)?(side|direction|longshort|longorshort|ls|buysell|bs)"
    "(indicator|ind|flag|code)?|(is)?short(flag|indicator|ind|position)?|sign",
    "right": "(putcall|cp)(flag|indicator)?|callput|putorcall|option(type|right)|right|pc",
    "strike": "strike(price)?|exerciseprice",
    "expiry": "(expiry|expiration|exp|maturity)(date)?|expires|lasttrading(day|date)",
    "maturity": "(final)?mat(urity)?(date|dt)?|due(date)?|falligkeit|echeance",
    "underlying": "(underlying|underlier|und)(symbol|ticker|asset|security)?|root(symbol)?",
    "attachment": "attachment(point)?",
    "account": "(client)?(account|acct|portfolio|fund)(id|number|no|name)?|broker|custodian",
}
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
        pattern = re.compile(_MEANINGS.get(meaning, meaning))
        return [
            at
            for at, names in enumerate(self._folded)
            if at != self.named and any(map(pattern.fullmatch, names))
        ]

    def column(self, meaning: str) -> int | None:
        """The first column with that meaning, if there is one."""
        return next(iter(self.columns(meaning)), None)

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

    def marked_in(self, columns: Sequence[int], pattern: str) -> np.ndarray:
        """A mask of the rows with such words in one of those columns."""
        texts = self.texts(*columns)
        return np.array([bool(re.search(pattern, text, re.IGNORECASE)) for text in texts], bool)

    def read(self, columns: Sequence[int]) -> Floats:
        """The columns that the amounts rest on, which must hold numbers where the first does."""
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
        return np.array([math.nan if at is None else self.figure(row[at]) for _, row in self.rows])

    def place(self, row: int) -> str:
        """Where a row is, for messages."""
        return self.table.place(self.rows[row][0]) if self.in_file else self.table.source

    def note_rows(self, mask: np.ndarray, text: str) -> None:
        """If the mask has any rows, note a sentence that starts with their names."""
        if names := list(dict.fromkeys(self.names[k] for k in np.flatnonzero(mask).tolist())):
            self.table.note(f"{name_list(names)} {text}")
