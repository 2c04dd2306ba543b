"""The positions that a job lists as tables."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...models.errors import InputError, asset_suggestion, blamed_on, name_list
from ...models.families import checked_number
from ...models.holdings import Holdings
from ..market.currencies import HUNDREDTHS, currency_code
from ..market.universe import NEEDS_RATES, Universe
from .contracts import Note, contract, default_name, keys_of
from .entries import Entry, grouping, merged
from .option_symbols import option_symbol

Tables = Sequence[Mapping[str, Any]]


def listed_currencies(tables: Tables) -> Iterator[tuple[str, str, bool]]:
    """Each position's asset, its stated currency, and whether it is cash."""
    for table in tables:
        is_cash = str(table.get("kind")).casefold() == "cash"
        yield str(table.get("asset", "")), str(table.get("currency", "")).strip(), is_cash


def listed_holdings(
    tables: Tables, source: str, universe: Universe, group_by: Sequence[str]
) -> Holdings:
    """A key that the position's kind lacks is a label."""
    codes = sorted({currency_code(code) for _, code, _ in listed_currencies(tables)} - {""})
    if len(codes) > 1 and not universe.currency:
        raise InputError(
            f"{source}: the positions are in {name_list(codes)}, and there are no rates. "
            f"{NEEDS_RATES}"
        )
    entries, labels, notes = [], [], {}
    for number, table in enumerate(tables, start=1):
        name = f" {table['position']!r:.40}," if table.get("position") else ""
        with blamed_on(place := f"{source},{name} position {number}"):
            entry, own = _entry(place, table, universe, lambda text: notes.update({text: None}))
        entries.append(entry)
        labels.append(own)
    columns = list(dict.fromkeys(key for own in labels for key in own))
    entries = [
        entry._replace(labels=[own.get(column, "") for column in columns])
        for entry, own in zip(entries, labels, strict=True)
    ]
    groups = tuple(grouping(source, name, columns) for name in dict.fromkeys(group_by))
    return replace(merged(entries, columns, groups, columns), source=source, warnings=tuple(notes))


def _entry(
    place: str, table: Mapping[str, Any], universe: Universe, note: Note
) -> tuple[Entry, dict[str, str]]:
    stated = {"position": "", **table}
    if (
        isinstance(named := stated.get("asset"), str)
        and named not in universe.assets
        and (symbol := option_symbol(named))
    ):
        terms = {
            "asset": symbol.pop("root"),
            "kind": symbol.pop("right"),
            "position": table.get("position", named),
        }
        stated = symbol | stated | terms
    kind = str(stated.pop("kind", "function" if "function" in stated else "linear")).casefold()
    own, profit = keys_of(kind), math.nan
    if not isinstance(stated.get("expected_profit", ""), str):
        profit = checked_number("expected_profit", stated.pop("expected_profit"))
    for key, value in stated.items():
        if (key not in own or key in ("position", "asset")) and not isinstance(value, str):
            raise InputError(
                f"{key} must be text, not {value!r:.40}: a {kind} position has no such number. "
                f"Its keys are {', '.join(sorted(own))}. Correct the key or `kind`, or put a label "
                "in quotes."
            )
    terms, currency = (
        {k: x for k, x in stated.items() if k in own},
        currency_code(stated.get("currency", "")),
    )
    if kind == "cash" or (terms.get("asset") == universe.currency not in (None, *universe.assets)):
        named = terms.get("asset", "")
        currency = currency or (named if named in universe.exchange_rates else "")
        universe.exchange_rate(currency)
        foreign = currency in universe.exchange_rates
        kind, terms["asset"] = (
            ("linear", currency) if foreign else ("cash", named or currency or "cash")
        )
    elif "asset" not in terms:
        raise InputError(f"{kind} needs the parameter 'asset'. Add it.")
    if kind != "cash":
        universe.check_fitted(terms["asset"])
        if terms["asset"] not in universe.assets:
            hint = asset_suggestion(terms["asset"], universe.assets)
            raise InputError(f"{terms['asset']!r} has no {universe.lacking}. {hint}")
        currency = universe.currency_of(terms["asset"], currency)
    rate = universe.exchange_rate(currency) * (0.01 if stated.get("currency") in HUNDREDTHS else 1)
    position, value = contract(kind, terms, rate, universe, note)
    usual = position.asset if position.linear else default_name(position, terms)
    return Entry(place, position, (), value, usual, terms.get("quantity", math.nan), profit), {
        k: x for k, x in stated.items() if k not in own
    }
