"""Guess what a user's file holds, by trying the readers on it."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from ..models.errors import InputError
from .credit.loan_file import column_for, lists_loans
from .files.cells import Kind, kind_of
from .files.headings import column_headed, folded
from .files.reading import Reading
from .files.sources import file_table, first_rows
from .holdings.entries import Listing
from .holdings.statements.reader import has_holdings, read_statement
from .market.panel import Panel, read_panel
from .market.quotations import code_in, likely_base, pair_in
from .market.yields import is_yield_heading, plain_yields, tenor_in
from .scenarios.stores import open_store
from .scenarios.weight_columns import weight_column

Read = TypeVar("Read")

_FEWEST_PERIODS, _FEWEST_SCENARIOS = 20, 5000
_NAMED = {"scenarios": "scenario|simulat|pnl", "returns": "return", "losses": "loss|claim"}
_OF_YIELDS = r"(?<!high)(?<!high[ _-])yield|spread|(zero|par|swap|yield)[ _-]?(curve|rate)"
_OF_VOLATILITIES = r"implied|(?<![a-z])(ivs?|ivols?|vols?|vix)(?![a-z])|volatilit"
_GROUPS = re.compile(
    r"(gics)?(sector|industry)|desk|strategy|book|fund|country|region|assetclass|(business)?unit"
    r"|(business)?line|lob|segment|member|group|team"
)


@dataclass(frozen=True)
class Content:
    """What a file holds: `kind` is the job's key for it, or empty, and `reason` says why."""

    path: Path
    kind: str
    reason: str
    names: tuple[str, ...] = ()  # the assets of data, or the columns that group holdings
    probability: str | None = None
    restlessness: float = 0.0  # of a history of levels
    base: str = ""  # the currency that exchange rates are mostly against
    prose: bool = False  # whether it has no number at all, and so cannot be holdings


def content_of(path: Path) -> Content:
    """What the file or folder seems to hold."""
    if loans := not path.is_dir() and _attempt(lambda reading: _of_loans(path, reading)):
        return loans
    panel = _attempt(lambda reading: read_panel(path, "prices", reading))
    if panel and _is_history(panel):
        return _of_history(path, panel)
    if not path.is_dir():
        if _attempt(lambda reading: _has_limits(path, reading)):
            return Content(path, "limits", "it has a column of limits, by allocation")
        if listing := _attempt(lambda reading: read_statement(path, "", reading, convertible=True)):
            kind = "benchmark" if re.search("bench|index", folded(path.name)) else "holdings"
            return Content(path, kind, f"it has {listing.summary}", _groupings(listing))
        if _attempt(lambda reading: has_holdings(path, reading)):
            return Content(path, "holdings", "it has the headings of holdings")
    try:
        return _of_rows(path)
    except InputError as error:
        reason = str(error).removeprefix(f"{path}: ").rstrip(".")
        rows = None if path.is_dir() else _attempt(lambda reading: first_rows(path, reading))
        numbers = (kind_of(cell) is Kind.NUMBER for _, row in rows or () for cell in row)
        return Content(path, "", reason, prose=rows is not None and not any(numbers))


def _attempt(read: Callable[[Reading], Read]) -> Read | None:
    """What a reader finds, or None. What the file leaves open does not matter for a guess."""
    for reading in (Reading(), *(Reading(decimal=mark, day_first=True) for mark in ".,")):
        with suppress(InputError):
            return read(reading)
    return None


def _is_history(panel: Panel) -> bool:
    periods = np.isfinite(panel.values).sum(axis=0).max(initial=0)
    dated = panel.times.dtype.kind == "M"
    if periods < _FEWEST_PERIODS:  # a short download, or else holdings that have dates
        return dated and periods >= _FEWEST_PERIODS // 2 and _wanders(panel)
    return dated or _wanders(panel)


def _wanders(panel: Panel) -> bool:
    """Whether most columns stay near their last value, as prices do and losses do not."""
    frame = pd.DataFrame(panel.values)
    steps = frame.ffill().diff()
    moving = steps.nunique() > 1
    return bool((steps.var() < frame.var() / 2)[moving].mean() > 0.5)


def _of_history(path: Path, panel: Panel) -> Content:
    values, names = panel.values[np.isfinite(panel.values)], panel.assets
    if _wanders(panel):
        if base := _base_currency(panel):
            return Content(path, "exchange_rates", "its columns are currencies", names, base=base)
        spreads = np.mean([is_yield_heading(name) and not tenor_in(name) for name in names]) > 0.5
        if (
            spreads
            or len(plain_yields(panel)) == len(names)
            or _is_named(path, panel, _OF_YIELDS, 15)
        ):
            return Content(path, "yields", "its columns are yields or spreads", names)
        if _is_named(path, panel, _OF_VOLATILITIES, 200):
            return Content(path, "implied_volatilities", "its name says so", names)
        return Content(
            path, "prices", "each value lies near the one before", names, None, _restlessness(panel)
        )
    losses = any("loss" in folded(name) for name in names)
    if np.mean(values < 0) > 0.1 and np.median(np.abs(values)) < 20 and not losses:
        return Content(path, "returns", "its dated values are small, and of both signs", names)
    return _by_length(path, names, len(panel.times), None)


def _base_currency(panel: Panel) -> str:
    """The currency that most of the columns quote, or else the last, if they are exchange rates."""
    if all(map(pair_in, panel.assets)):
        codes = [code for heading in panel.assets for code in (pair_in(heading) or ())[::-1]]
        return Counter(codes).most_common(1)[0][0]
    return likely_base(panel) if np.mean([bool(code_in(x)) for x in panel.assets]) > 0.6 else ""


def _is_named(path: Path, panel: Panel, words: str, highest: float) -> bool:
    """Whether the file's name has such words, and its values are small enough to bear them out."""
    return bool(re.search(words, path.name.casefold()) and np.nanmedian(panel.values) < highest)


def are_volatilities(one: Content, other: Content) -> bool:
    """Whether one history looks like the implied volatilities of another's assets.

    It has their headings, and moves more.
    """
    if other.kind != "prices" or not set(one.names) & set(other.names):
        return False
    return one.kind == "prices" and one.restlessness > 1.3 * other.restlessness


def _restlessness(panel: Panel) -> float:
    """The usual relative change of the values, over the root of the time between rows."""
    changes = pd.DataFrame(panel.values).pct_change().abs().median().fillna(0)
    steps = np.diff(panel.times) / (np.timedelta64(1, "D") if panel.times.dtype.kind == "M" else 1)
    return float(np.median(changes) / np.sqrt(np.median(steps)))


def _of_loans(path: Path, reading: Reading) -> Content | None:
    """Loans, with the terms that their columns give, or else a table of ratings."""
    for _, row in first_rows(path, reading):
        if lists_loans(row):
            given = tuple(x for x in ("pd", "lgd", "sector") if column_for(x, row) is not None)
            return Content(path, "loans", "it has exposures, and ratings or a pd", given)
        if len(row) == 2 and column_for("rating", row) == 0 and column_for("pd", row) == 1:
            return Content(path, "ratings", "it has a pd for each rating")
    return None


def _has_limits(path: Path, reading: Reading) -> bool:
    table = file_table(path, reading, lambda row: column_headed(row, ("limit",)) is not None)
    needed = ("limit",), ("allocation", "column")
    return all(column_headed(table.header, headings) is not None for headings in needed)


def _groupings(listing: Listing) -> tuple[str, ...]:
    labels = [entry.labels for entry in listing.entries]
    return tuple(
        column
        for at, column in enumerate(listing.columns)
        if _GROUPS.fullmatch(folded(column)) and len({own[at] for own in labels}) > 1
    )


def _of_rows(path: Path) -> Content:
    if store := open_store(path):
        header, count = [name for name in store.header if name in store.numeric], store.length
    else:
        table = file_table(path, Reading())
        if table.kind(0) is Kind.TEXT:
            raise InputError("its rows have names, but no heading such as 'asset' and 'exposure'")
        header = [name for k, name in enumerate(table.header) if table.kind(k) is Kind.NUMBER]
        count = sum(1 for _ in table.rows)
    if not header or count < _FEWEST_PERIODS:
        raise InputError(f"it has no column of {_FEWEST_PERIODS} numbers or more")
    return _by_length(path, tuple(header), count, weight_column(header))


def _by_length(path: Path, names: tuple[str, ...], count: int, weights: str | None) -> Content:
    if weights:
        return Content(path, "scenarios", f"its rows are weighted by {weights!r}", names, weights)
    for kind, words in _NAMED.items():
        if re.search(words, folded(path.name)):
            return Content(path, kind, "its name says so", names)
    if count >= _FEWEST_SCENARIOS:
        return Content(
            path, "scenarios", f"its {count:,} rows are enough to use as they are", names
        )
    return Content(path, "losses", f"its {count:,} rows are few enough to need a fit", names)
