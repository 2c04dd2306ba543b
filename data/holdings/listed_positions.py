"""Entries from the positions that a job lists as tables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...models.errors import InputError, blamed_on, name_list
from ...models.families import checked_number
from ...models.positions import JointFunction
from ..files.reading import Reading
from ..files.vocabulary import HUNDREDTHS
from ..market.asset_names import AssetNames
from ..market.currencies import currency_code
from ..market.universe import NEEDS_RATES
from .bond_contracts import FIXED_INCOME
from .contracts import keys_of
from .entries import Entry, Listing
from .option_symbols import option_symbol

Tables = Sequence[Mapping[str, Any]]


def read_listed(
    tables: Tables, source: str, reading: Reading, names: AssetNames, *, convertible: bool
) -> Listing:
    """An entry for each table. A key that the position's kind lacks is a label."""
    labelled = []
    for number, table in enumerate(tables, start=1):
        name = f" {table['position']!r:.40}," if table.get("position") else ""
        with blamed_on(place := f"{source},{name} position {number}"):
            labelled.append(_entry(place, table, names))
    columns = list(dict.fromkeys(key for _, labels in labelled for key in labels))
    entries = [
        replace(entry, labels=tuple(labels.get(column, "") for column in columns))
        for entry, labels in labelled
    ]
    codes = sorted({currency_code(entry.currency) for entry in entries} - {""})
    if len(codes) > 1 and not convertible:
        raise InputError(
            f"{source}: the positions are in {name_list(codes)}, and there are no rates. "
            f"{NEEDS_RATES}"
        )
    return Listing(source, entries, reading, columns, apart=columns)


def _entry(place: str, table: Mapping[str, Any], names: AssetNames) -> tuple[Entry, dict[str, str]]:
    """A position's entry, and its labels by column."""
    stated, symbol, written = dict(table), "", table.get("asset")
    if isinstance(written, str) and not names.match(written) and (option := option_symbol(written)):
        named, symbol = {"asset": option.pop("root"), "kind": option.pop("right")}, written
        stated = option | stated | named
    kind = str(stated.pop("kind", "function" if "function" in stated else "linear")).casefold()
    if kind == "function" and "assets" in stated:
        kind, stated["asset"] = JointFunction.kind, _several(stated)
    elif kind == "layer" and "assets" in stated:
        stated |= _lines(stated.pop("assets"), stated)
    keys, profit = keys_of(kind), math.nan
    if not isinstance(stated.get("expected_profit", ""), str):
        profit = checked_number("expected_profit", stated.pop("expected_profit"))
    terms = {key: stated.pop(key) for key in list(stated) if key in keys}
    for key, value in stated.items():
        if not isinstance(value, str):
            raise InputError(
                f"{key} must be text, not {value!r:.40}: a {kind} position has no such number. "
                f"Its keys are {', '.join(sorted({'asset', 'position', *keys}))}. Correct the key "
                "or `kind`, or put a label in quotes."
            )
    if kind not in ("cash", *FIXED_INCOME) and "asset" not in stated:
        raise InputError(f"{kind} needs the parameter 'asset'. Add it.")
    currency = stated.get("currency", "").strip()
    entry = Entry(
        place,
        stated.pop("asset", ""),
        kind,
        terms,
        name=stated.pop("position", ""),
        symbol=symbol,
        currency=currency,
        factor=0.01 if currency in HUNDREDTHS else 1,
        quantity=terms.get("quantity", math.nan),
        expected_profit=profit,
    )
    return entry, stated


def _several(table: Mapping[str, Any]) -> str:
    """The names of a function's `assets`, as one text."""
    assets = table["assets"]
    listed = isinstance(assets, list | tuple) and all(isinstance(name, str) for name in assets)
    if not listed or len(assets) < 2 or "asset" in table:
        raise InputError(
            'give either `asset`, or `assets` as a list of two or more names such as ["A", "B"].'
        )
    return ", ".join(assets)


def _lines(given: Any, table: Mapping[str, Any]) -> dict[str, Any]:
    """A cover's `asset`, and its `assets` if there are several."""
    lines = [given] if isinstance(given, str) else given
    named = isinstance(lines, list | tuple) and all(isinstance(name, str) for name in lines)
    if not (named and lines) or "asset" in table:
        raise InputError('give either `asset`, or `assets` as a list such as ["A", "B"] or "all".')
    return {"asset": ", ".join(lines), "assets": list(lines)}
