"""A table of holdings, with its columns found by what they mean."""

import math
import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...models.arrays import Floats
from ..files import headings
from ..files.cells import as_text, spelling
from ..files.headings import folded
from ..files.numbers import Numbers
from ..files.table import Table

AMOUNTS = {
    "money": (
        *("exposure", "netexposure", "marketvalue", "mktvalue", "mv", "positionvalue"),
        *("currentvalue", "value", "mktval", "marketval", "totalvalue", "fairvalue", "valuation"),
        *("holdingvalue", "endingvalue", "netvalue", "netmarketvalue", "marktwert", "kurswert"),
        *("wert", "valeur", "valorisation", "waarde", "controvalore", "notional", "notionalvalue"),
    ),
    "weight": ("weight", "weights", "weighting", "portfolioweight", "gewicht", "gewichtung"),
    "quantity": (
        *("quantity", "qty", "shares", "sharesheld", "units", "anzahl", "stuck", "unitsheld"),
        *(
            "contracts",
            "numberofshares",
            "sharespar",
            "parvalue",
            "facevalue",
            "faceamount",
            "face",
        ),
        *("par", "nominal", "shrsorprnamt"),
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
    "rate": "(fx|exchange|conversion)rate(tobase)?|fx(tobase)?|ratetobase|devisenkurs",
    "kind": "(asset|security|sec|instrument|investment|product|quantity|holding|position)?"
    "(type|class|category)|kind|shprn|instrument|product",
    "title": "(security|instrument|investment|company|issuer|holding|asset)?(name|description)"
    "|nameofissuer|issuer|company|product|security|bezeichnung",
    "identifier": "isin|cusip|sedol|figi",
    "side": "(position)?(side|direction|longshort|longorshort|ls|buysell|bs)"
    "(indicator|ind|flag|code)?|(is)?short(flag|indicator|ind|position)?|sign",
    "right": "(putcall|cp)(flag|indicator)?|callput|putorcall|option(type|right)|right|pc",
    "strike": "strike(price)?|exerciseprice",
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


class Statement:
    """`rows` leaves out the lines that have neither a name nor an amount."""

    def __init__(self, table: Table, named: int, amount: int, places: str | None) -> None:
        self.table, self.named, self.amount, self._places = table, named, amount, places
        self.source, self.reading, self.header = table.source, table.reading, table.header
        self.rows = [
            (line, row)
            for line, row in table.rows
            if row[named] != "" or re.search(r"\d", as_text(row[amount]))
        ]
        self.numbers = Numbers(table)
        self.understood = {named, amount}

    @cached_property
    def _folded(self) -> list[set[str]]:
        return [{folded(heading), folded(bare(heading))} for heading in self.header]

    def columns(self, meaning: str) -> list[int]:
        """Those with a known meaning, or whose folded heading fits a pattern."""
        pattern = re.compile(_MEANINGS.get(meaning, meaning))
        return [
            at
            for at, names in enumerate(self._folded)
            if at != self.named and any(map(pattern.fullmatch, names))
        ]

    def column(self, meaning: str) -> int | None:
        """The first of them, which then counts as understood."""
        found = self.columns(meaning)
        self.understood.update(found[:1])
        return found[0] if found else None

    def texts(self, *columns: int | None) -> list[str]:
        """Each row's cells in those columns, as one text."""
        kept = [at for at in columns if at is not None]
        return [" | ".join(filter(None, (as_text(row[k]) for k in kept))) for _, row in self.rows]

    def marked(self, meaning: str, pattern: str) -> np.ndarray:
        """The rows with such words in a column of that meaning."""
        texts = self.texts(*self.columns(meaning))
        return np.array([bool(re.search(pattern, text, re.IGNORECASE)) for text in texts], bool)

    def read(self, columns: Sequence[int]) -> Floats:
        """The columns that the amounts rest on, which must hold numbers where the first does."""
        counted = [bool(spelling(row[columns[0]])) for _, row in self.rows]
        values = np.full((len(self.rows), len(columns)), np.nan)
        values[counted] = self.numbers.read(
            [row for row, own in zip(self.rows, counted, strict=True) if own], columns
        )
        return values

    def figures(self, column: int | None) -> Floats:
        """Any other column, with NaN for what is no number."""
        found = [None if column is None else spelling(row[column]) for _, row in self.rows]
        comma = self.numbers.mark == ","
        pairs = [((x.comma, x.point) if comma else (x.point, x.comma)) if x else () for x in found]
        return np.array([next((x for x in pair if x is not None), math.nan) for pair in pairs])

    def place(self, row: int) -> str:
        """Where a row is, for messages."""
        return self._places or self.table.place(self.rows[row][0])

    def names(self, rows: np.ndarray) -> list[str]:
        """The distinct names of the rows in a mask."""
        names = self.texts(self.named)
        return list(dict.fromkeys(names[k] for k in np.flatnonzero(rows).tolist()))

    def note(self, text: str) -> None:
        """Keep something that the result must say about the file."""
        self.reading.note(f"{self.source}: {text}")
