"""A file of loans, as columns of numbers and of labels under the headings that banks use."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...models.arrays import Floats
from ...models.errors import InputError, name_list
from ..files.cells import Row, as_text, is_missing
from ..files.headings import folded, refuse_duplicates
from ..files.numbers import Numbers
from ..files.reading import Reading
from ..files.sources import open_table
from ..files.table import Table
from ..files.vocabulary import CURRENCY_CODES

MOST_LOANS = 500_000
_ID = "(id|no|number|name|code)?"
# Each meaning's headings, the likeliest first.
_MEANINGS = {
    "loan": (f"loan{_ID}", f"(facility|position|contract|account){_ID}", "id"),
    "obligor": (f"obligor{_ID}", f"(borrower|counterparty|customer|client|issuer){_ID}"),
    "sector": ("sector", "industry"),
    "rating": ("rating", "(credit|internal)?(rating|grade)"),
    "exposure": ("exposure", "ead|exposureatdefault", "balance|outstanding|amount"),
    "pd": ("pd", "(1y|oneyear)?(pd|probabilityofdefault|defaultprobability)(1y)?"),
    "lgd": ("lgd", "lossgivendefault"),
    "lgd_sd": ("lgd(sd|std|stdev|stddev)|sdlgd",),
    "correlation": ("(asset)?(correlation|corr)|rho",),
    "spread": ("spread|margin",),
    "expected_profit": ("expectedprofit",),
}
_NUMBERS = ("exposure", "pd", "lgd", "lgd_sd", "correlation", "spread", "expected_profit")
_UNIT = re.compile(rf"[(\[].*?[)\]]|%|([ _]in)?[ _](?i:pct|percent|bps?|{CURRENCY_CODES})$")
_PERCENT, _POINTS = re.compile(r"%|(?i:pct|percent)"), re.compile(r"(?i:(?<![a-z])bps?(?![a-z]))")
_TOTAL = re.compile(r"(grand |sub-? ?)?totals?:?|sum", re.IGNORECASE)


def column_for(meaning: str, header: Sequence[Any]) -> int | None:
    """The column with that meaning, if there is one."""
    names = [folded(_UNIT.sub("", as_text(name))) for name in header]
    found = (k for x in _MEANINGS[meaning] for k, own in enumerate(names) if re.fullmatch(x, own))
    return next(found, None)


def lists_loans(header: Sequence[Any]) -> bool:
    """Whether these are the headings of a file of loans."""
    known = {meaning for meaning in _MEANINGS if column_for(meaning, header) is not None}
    named = {"rating", "loan"} <= known or {"rating", "lgd"} <= known
    return "exposure" in known and ("pd" in known or named)


@dataclass(frozen=True)
class LoanFile:
    """The rows of loans, without any of totals."""

    table: Table
    rows: list[Row]

    @staticmethod
    def read(source: Any, name: str, reading: Reading) -> "LoanFile":
        """The loans in a file, a DataFrame or a list of tables. `name` is for messages."""
        if isinstance(source, list | tuple):
            source = pd.DataFrame(source)
        if not isinstance(source, Path | pd.DataFrame):
            raise InputError(f"{name} must be a file or a table, with a row for each loan.")
        table = open_table(
            source, name, reading, lambda row: column_for("exposure", row) is not None
        )
        refuse_duplicates(table.source, filter(None, table.header))
        if column_for("exposure", table.header) is None:
            raise InputError(
                f"{table.source}: loans need the column 'exposure', but the header has "
                f"{name_list(table.header, 12)}. Rename one."
            )
        rows = table.all_rows("loans")
        if len(rows) > MOST_LOANS:
            raise InputError(
                f"{table.source}: there are {len(rows):,} loans, and the limit is {MOST_LOANS:,}."
            )
        found = LoanFile(table, rows)
        totals = [
            k
            for k, (_, row) in enumerate(rows)
            if isinstance(row[0], str) and _TOTAL.fullmatch(row[0].strip())
        ]
        named = column_for("loan", table.header) or column_for("obligor", table.header) or 0
        totals += [len(rows) - 1] * (
            not as_text(rows[-1][1][named]) or bool(_TOTAL.fullmatch(as_text(rows[-1][1][named])))
        )
        # An obligor may be called Total, but then it has a probability of default too.
        risks = [k for k in map(found.column, ("pd", "rating")) if k is not None]
        dropped = {
            k
            for k in totals
            if len(rows) > 1 and risks and all(is_missing(rows[k][1][at]) for at in risks)
        }
        dropped |= {
            k for k in totals if k == len(rows) - 1 and len(rows) > 2 and found._sums_the_rest()
        }
        return LoanFile(table, [row for k, row in enumerate(rows) if k not in dropped])

    def column(self, meaning: str) -> int | None:
        """The column with that meaning, if there is one."""
        return column_for(meaning, self.table.header)

    def texts(self, meaning: str) -> list[str]:
        """The column's cells, which are empty if there is no such column."""
        at = self.column(meaning)
        return [""] * len(self.rows) if at is None else self._texts(at)

    def numbers(self, meaning: str) -> Floats:
        """The column's numbers, as fractions if its heading has a unit. A missing one is NaN."""
        if (at := self.column(meaning)) is None:
            return np.full(len(self.rows), np.nan)
        heading, reader = self.table.header[at], Numbers(self.table)
        values = reader.read(self.rows, [at])[:, 0]
        if meaning in ("exposure", "expected_profit"):
            return values
        unit = 1e4 if _POINTS.search(heading) else 100 if _PERCENT.search(heading) else 1
        signed = ["%" in str(row[at]) for _, row in self.rows] if reader.in_percent else False
        return np.where(signed, values, values / unit)

    @cached_property
    def labels(self) -> dict[str, list[str]]:
        """The columns but for terms and loans' names. Known ones have their usual headings."""
        usual = {self.column(x): x for x in ("obligor", "sector", "rating")}
        skipped = set(map(self.column, ("loan", *_NUMBERS)))
        header = enumerate(self.table.header)
        return {usual.get(k, x): self._texts(k) for k, x in header if x and k not in skipped}

    def refuse(self, wrong: Any, fault: Any) -> None:
        """Raise an error for the first row that is `wrong`, with the `fault` of its number."""
        for row in np.flatnonzero(wrong)[:1].tolist():
            raise InputError(f"{self.table.place(self.rows[row][0])}: {fault(row)}")

    def _texts(self, at: int) -> list[str]:
        codes, cells = pd.factorize(
            np.array([row[at] for _, row in self.rows], object), use_na_sentinel=False
        )
        return np.array([*map(as_text, cells)], object)[codes].tolist()

    def _sums_the_rest(self) -> bool:
        exposures = self.numbers("exposure")
        return bool(np.isclose(np.nansum(exposures[:-1]), exposures[-1], 1e-6))
