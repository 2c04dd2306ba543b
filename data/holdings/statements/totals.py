"""Tell a table's holdings from its footers, totals and cash, given the assets that have data."""

import math
import re
from dataclasses import replace

import numpy as np

from ....models.errors import InputError
from ...files.vocabulary import CURRENCY_CODES, TOTAL
from ...market.asset_names import AssetNames
from ...market.currencies import currency_code
from ..bond_contracts import FIXED_INCOME
from ..entries import Entry, Listing
from .rows import named_as_option
from .terms import as_plain, is_plain

_CODE = re.compile(rf"(?<![A-Z])({CURRENCY_CODES})(?![A-Z])")
_ONE_WORD = re.compile(r"\S+[^\s:.]|\S")


def without_totals(listing: Listing, names: AssetNames) -> Listing:
    """The listing less its footers and rows of totals, and with its cash marked as such."""
    entries = [as_plain(x) if _has_own_series(x, names) else x for x in listing.entries]
    known = [entry.match(names) is not None for entry in entries]
    # A cell that a known asset shares, such as an account of the type "Cash", says nothing.
    shared = {c for x, own in zip(entries, known, strict=True) if own for c in x.figures.cash_cells}
    amounts = np.nan_to_num([[x.figures.amount, x.figures.listed] for x in entries])
    last = max((k for k, x in enumerate(entries) if not math.isnan(x.figures.amount)), default=-1)
    kept, whole, part = [], np.zeros(2), np.zeros(2)
    for number, (entry, own) in enumerate(zip(entries, amounts, strict=True)):
        figures, name, unknown = entry.figures, entry.figures.name, not known[number]
        called_total = unknown and any(TOTAL.search(text) for text in (name, *entry.labels))
        is_cash = unknown and is_plain(entry) and not shared.issuperset(figures.cash_cells)
        if math.isnan(figures.amount):
            is_footer = number > last and (called_total or not _ONE_WORD.fullmatch(name))
            if unknown and (is_footer or is_cash or not name or name.startswith("#")):
                continue
            raise InputError(
                f"{entry.place}: the {listing.heading} of {name!r:.40} is {figures.typed!r}, not a "
                "number. Write a plain number such as -1234.5, or 0."
            )
        if (called_total or (unknown and not name)) and entry.kind not in FIXED_INCOME:
            # A total sums the rows above it, or if it leads the table, those below.
            if sum(x.kind != "cash" for x in kept[:9]) >= (1 if called_total else 2):
                sums = [whole, part]
            else:
                sums = [amounts.sum(axis=0) - own] if called_total else []
            if any(np.isclose(own, total, rtol=0.005, atol=0).any() for total in sums):
                part = np.zeros(2)
                continue
        whole, part = whole + own, part + own
        kept.append(_as_cash(entry) if is_cash else entry)
    return replace(listing, entries=kept)


def _has_own_series(entry: Entry, names: AssetNames) -> bool:
    """True if the data has a column for the contract itself, so that it needs no revaluation."""
    if is_plain(entry) or not math.isfinite(entry.figures.listed):
        return False
    return named_as_option(names.match(entry.figures.name) or "")


def _as_cash(entry: Entry) -> Entry:
    """The row as cash, in the currency of its column or else of the words that call it cash."""
    named = _CODE.search(" ".join((entry.written, *entry.figures.cash_cells)).upper())
    currency = currency_code(entry.currency) or (named[1] if named else "")
    return replace(entry, kind="cash", written=entry.written or "cash", currency=currency)
