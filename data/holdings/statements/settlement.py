"""Turn the figures of a table's rows into terms as a job would state them, given the market."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ....models.errors import InputError, blamed_on, name_list
from ...files.cells import spelling
from ...files.headings import column_headed
from ...files.vocabulary import CURRENCY_CODES
from ...market.currencies import currency_code
from ...market.universe import NEEDS_RATES, Universe
from ..bond_contracts import FIXED_INCOME
from ..contracts import HEDGED, LINEAR_KINDS, keys_of
from ..entries import BASE, Entry, Listing
from .terms import OPTION_KINDS, as_plain, is_plain

_SIDES = ("long", "short", "l", "s", "buy", "sell")
_FAR = 0.5  # in logs: a miss that a stale price cannot explain
_PAIR = re.compile(rf"({CURRENCY_CODES})[./]?({CURRENCY_CODES})")


def settle_rows(
    listing: Listing,
    entries: Sequence[Entry],
    universe: Universe,
    value: float | None,
    *,
    drop_unmatched: bool,
) -> list[Entry]:
    """The matched entries of a table, with their names and terms. `value` scales weights."""
    currencies = (*universe.exchange_rates, universe.currency)
    if cash := [x for x in entries if x.kind == "cash" and x.currency not in currencies]:
        listed = name_list([f"{x.figures.name or x.place} ({x.figures.typed})" for x in cash])
        listing.note(f"taken as cash in the book's currency, with no risk: {listed}.")
    entries = _without_unknown_options(listing, entries, bool(universe.prices), drop_unmatched)
    if all(entry.kind == "cash" for entry in entries):
        raise InputError(f"{listing.source}: there are no holdings. Add a row for each position.")
    scale = _scale(listing, [x.figures.amount for x in entries if is_plain(x)], value)
    first = listing.entries[0]
    if listing.unit == "quantity" and is_plain(first) and math.isnan(first.figures.price):
        listing.note("the quantities were valued at each asset's last price.")
    settled = []
    if _is_converted(listing, entries, universe):
        entries = [
            replace(x, figures=replace(x.figures, paid_in=x.figures.paid_in or BASE))
            for x in entries
        ]
    for entry, name in zip(entries, _position_names(listing, entries), strict=True):
        with blamed_on(entry.place):
            if is_plain(entry):
                terms, paid_in = _plain_terms(listing, entry, universe, scale)
                kind = "future" if entry.figures.future and entry.kind != "cash" else entry.kind
                entry = replace(entry, kind=kind, terms=terms, paid_in=paid_in, factor=1.0)
            elif entry.asset:
                entry = replace(
                    entry, terms=_contract_terms(listing, entry, universe, scale, value)
                )
        if entry.figures.hedged and HEDGED in keys_of(entry.kind):
            entry = replace(entry, terms={**entry.terms, HEDGED: True})
        settled.append(replace(entry, name=name) if name else entry)
    return settled


def _is_converted(listing: Listing, entries: Sequence[Entry], universe: Universe) -> bool:
    """Whether the amounts are in the book's currency already, where the table has no prices.

    They are if they lie nearer to quantity × the history's last price × the rate than without it.
    """
    misses = []
    for entry in entries if listing.unit == "money" and universe.currency else ():
        figures, currency = entry.figures, universe.currencies.get(entry.asset, "")
        rate = universe.exchange_rates.get(currency_code(entry.currency) or currency, 1)
        if is_plain(entry) and entry.kind != "cash" and math.isnan(figures.local_value):
            worth = figures.units * universe.prices.get(entry.asset, math.nan)
            if rate != 1 and worth and figures.amount / worth > 0:
                misses.append([abs(math.log(figures.amount * x / worth)) for x in (1, rate)])
    converted, local = (sum(min(own[k], _FAR) for own in misses) for k in range(2))
    return converted < local / 2


def _lacking_terms(entry: Entry) -> list[str]:
    """The terms that an option's row must add before it can be valued."""
    if entry.kind not in OPTION_KINDS:
        return []
    lacking = [key for key in ("quantity", "strike", "expiry") if key not in entry.terms]
    return ["call or put", *lacking] if entry.kind == "option" else lacking


def _without_unknown_options(
    listing: Listing, entries: Sequence[Entry], priced: bool, drop: bool
) -> list[Entry]:
    """An option is not an amount of its underlying. One with a series of its own can be held."""
    stocks = {entry.asset for entry in entries if is_plain(entry)}
    options = [entry for entry in entries if _lacking_terms(entry)]
    refused = [
        x
        for x in options
        if priced or not x.asset or x.asset in stocks or math.isnan(x.figures.listed)
    ]
    if refused and not drop:
        raise InputError(
            f"{refused[0].place}: {refused[0].figures.name!r} is an option, and cannot be valued "
            f"without its {name_list(_lacking_terms(refused[0]))}. Add such columns or an OCC "
            "symbol, or leave such options out with "
            f"{listing.reading.option('drop_unmatched', 'true')}."
        )
    if options:
        done = "left out, as they cannot be valued" if refused else "taken to have their own series"
        listing.note(f"these options were {done}: {name_list([x.figures.name for x in options])}.")
    if refused:
        return [entry for entry in entries if not _lacking_terms(entry)]
    return [as_plain(entry) if _lacking_terms(entry) else entry for entry in entries]


def _scale(listing: Listing, amounts: Sequence[float], value: float | None) -> float:
    """The factor that turns the table's amounts into money, if they are weights."""
    reading, unit = listing.reading, listing.unit
    if value is not None and not listing.weighted:
        raise InputError(
            f"{listing.source}: {reading.option('value')}, scales weights, but these holdings were "
            f"read as {unit}. Remove it, or set {reading.option('unit', repr('weight'))}."
        )
    gross, choose = sum(map(abs, amounts)), f"Set {reading.option('unit')}"
    if unit == "weight" and listing.unit_guessed and gross > 10:
        if abs(sum(amounts) - 100) <= 5:
            unit = "percent"
            listing.note(
                f"the weights sum to {sum(amounts):.5g}, and were taken as percentages. {choose}, "
                "to 'percent' to confirm this, or to 'weight' to use them as they are."
            )
        else:
            listing.note(
                f"the weights are {gross:.5g} times the portfolio, gross, and were used as they "
                f"are. Are they percentages? {choose}, to 'percent' or 'weight'."
            )
    return (1 if value is None else value) * (0.01 if unit == "percent" else 1)


def _position_names(listing: Listing, entries: Sequence[Entry]) -> list[str]:
    """The column `position`, unless it holds sides or sizes, or labels that assets share."""
    unnamed, assets = [""] * len(entries), {}
    if (at := column_headed(listing.columns, ("position",))) is None:
        return unnamed
    for entry in entries:
        name, has_data = entry.labels[at], entry.asset and entry.kind != "cash"
        shared = name and has_data and assets.setdefault(name, entry.asset) != entry.asset
        if shared or name.casefold() in _SIDES or spelling(name):
            return unnamed
    return [entry.labels[at] for entry in entries]


def _plain_terms(
    listing: Listing, entry: Entry, universe: Universe, scale: float
) -> tuple[dict[str, float], str | None]:
    """The terms of a row that is only an amount, and the currency that its exposure is paid in."""
    figures, asset = entry.figures, entry.asset
    amount, price, by_quantity = scale * figures.amount, figures.price, listing.unit == "quantity"
    if not asset:
        return {"exposure": amount * price if by_quantity else amount}, None
    if entry.kind == "cash" and universe.currency and _PAIR.fullmatch(figures.name):
        raise InputError(
            f"{figures.name} is a pair of currencies. Give each balance as cash in its own "
            "currency, or remove the row if it only repeats them."
        )
    if listing.weighted:
        return {"exposure": amount}, ""
    if entry.kind == "cash" and by_quantity:
        return {"exposure": amount * price if price > 0 else amount}, None
    if asset in universe.levels and "exposure" not in listing.heading:
        if math.isfinite(figures.units):
            return {"quantity": figures.units}, None
        listing.note(
            f"{asset} is a level, so its {listing.heading} was taken as money per unit of it. For "
            "a future, give its quantity and multiplier."
        )
    if not by_quantity:
        return {"exposure": amount}, _amount_currency(listing, entry, universe)
    if price <= 0:  # a worthless holding, or a future below zero, which no job could list
        return {"exposure": amount * price}, None
    return {"quantity": amount} | ({} if math.isnan(price) else {"price": price}), None


def _paid_in(entry: Entry, universe: Universe) -> str:
    """The currency that the table states for the row's amount, or nothing."""
    return (universe.currency or "") if entry.figures.paid_in == BASE else entry.figures.paid_in


def _amount_currency(listing: Listing, entry: Entry, universe: Universe) -> str:
    """The currency of a row's amount of money, which need not be that of its price."""
    figures, currency, heading = entry.figures, entry.price_currency(universe), listing.heading
    is_currency = entry.kind != "cash" and entry.asset in universe.exchange_rates
    has_rate = figures.units and abs(figures.local_value / figures.units - 1) > 0
    if not universe.currency or (is_currency and has_rate):
        return ""
    rate, paid_in = universe.exchange_rate(currency), _paid_in(entry, universe)
    if not paid_in and figures.local_value:
        ratio = abs(figures.amount / (figures.local_value * entry.factor))
        if abs(ratio - 1) > 0.002 and abs(ratio / rate - 1) < min(abs(ratio - 1), 0.25):
            paid_in = universe.currency
    if paid_in and paid_in != currency:
        listing.note(
            f"amounts under {heading!r} were taken to be in {paid_in}. That says nothing of an "
            "asset's own currency, which comes from a column 'currency', or `currencies`."
        )
    elif rate != 1 and heading != "exposure":
        listing.note(f"foreign amounts under {heading!r} were converted to {universe.currency}.")
    return paid_in or currency


def _contract_terms(
    listing: Listing, entry: Entry, universe: Universe, scale: float, value: float | None
) -> dict[str, Any]:
    """The terms of a row that states a contract. If its size is an exposure, that is the amount."""
    terms, keys = dict(entry.terms), keys_of(entry.kind)
    if entry.figures.fault:
        raise InputError(entry.figures.fault)
    if "exposure" in keys and entry.kind not in LINEAR_KINDS:
        terms["exposure"] = scale * entry.figures.amount
    elif listing.weighted and value is None:
        raise InputError(
            "a contract's size is in money, and the other rows are weights. Give the "
            "portfolio's `value`, or every row in money."
        )
    if math.isnan(entry.factor):
        raise InputError(
            f"the file has several currencies, and no rate for this contract's terms. {NEEDS_RATES}"
        )
    if "quantity" in terms and entry.figures.units < 0:
        terms["quantity"] = -abs(terms["quantity"])
    if entry.kind in OPTION_KINDS:
        _settle_option(listing, entry, terms, universe)
    elif entry.kind in FIXED_INCOME:
        _settle_bond(listing, entry, terms, universe)
    elif "quoted" in terms:
        terms["price"] = terms["quoted"]
    return {key: x for key, x in terms.items() if key in keys}


def _settle_bond(listing: Listing, entry: Entry, terms: dict[str, Any], universe: Universe) -> None:
    """Fill in the bond's face amount or its price from its market value, and give it its side."""
    figures, currency = entry.figures, entry.price_currency(universe)
    if listing.unit == "money" and "notional" not in listing.heading and figures.listed:
        paid_in = _paid_in(entry, universe) or currency
        worth = figures.listed * universe.exchange_rate(paid_in) / universe.exchange_rate(currency)
        if math.isfinite(worth) and "price" not in terms:
            terms["market_value"] = worth
        elif math.isfinite(worth) and terms["price"] > 0:
            face = terms.setdefault("face", 100 * worth / terms["price"])
            if not 0.5 < abs(worth) / max(abs(face) * terms["price"] / 100, 1e-300) < 2:
                raise InputError(
                    f"a face amount of {face:,.10g} at {terms['price']:g} per 100 is not worth "
                    f"{worth:,.10g}. Give the face amount in money, in a column 'face'."
                )
    elif "notional" in terms:
        terms.setdefault("face", terms["notional"])
    for key in ("face", "notional") if figures.amount < 0 else ():
        terms |= {key: -abs(terms[key])} if key in terms else {}


def _settle_option(
    listing: Listing, entry: Entry, terms: dict[str, Any], universe: Universe
) -> None:
    """Fill in the option's prices and multiplier, with the help of its market value.

    Under a plain heading, a `quoted` price may be the option's or its asset's.
    """
    figures, currency, native = entry.figures, entry.price_currency(universe), entry.figures.native
    rate = universe.exchange_rate(currency)
    last = universe.price(entry.asset, rate * entry.factor)
    worth = math.nan  # of one contract, in the unit of its prices
    if terms["quantity"] and listing.unit == "money" and "value" in listing.heading:
        to_local = universe.exchange_rate(_paid_in(entry, universe) or currency) / rate
        worth = abs(figures.listed / terms["quantity"]) * to_local
        worth /= 0.01 if entry.factor == 0.01 else 1
    size = terms.get("multiplier", 1 if native else figures.usual_multiplier)
    if (quoted := terms.get("quoted")) is not None:
        confirmed = not native and abs(worth / size - quoted) < 0.01 * quoted
        far = not native and abs(quoted / last - 1) > 0.1
        if last > 0:
            small = quoted < 0.5 * min(terms["strike"], last)
        else:
            small = not native or "volatility" not in terms
        if native and "option_price" in terms:
            terms.setdefault("price", quoted)
        else:
            is_premium = "price" in terms or confirmed or far or small
            terms["option_price" if is_premium else "price"] = quoted
    if "multiplier" not in terms and not native:
        implied = worth / terms["option_price"] if terms.get("option_price") else math.nan
        round_size = 10.0 ** round(math.log10(implied)) if implied > 0.5 else math.nan
        if abs(implied / round_size - 1) < 0.02 and "quoted" in terms and round_size != size:
            listing.note(
                f"options with no multiplier were given {round_size:g}, from their values."
            )
            size = round_size
        if math.isnan(size):
            raise InputError(
                "the option has no multiplier. Add a column 'multiplier': 100 for most on "
                "stocks, or 1."
            )
    terms["multiplier"] = size
    if worth >= 0:
        terms.setdefault("option_price", worth / size)
