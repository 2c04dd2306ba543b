"""Build the position that an entry states, in the base currency, and find its value and name."""

import dataclasses
import datetime
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...models.errors import InputError, suggestion
from ...models.families import checked_number, from_table
from ...models.positions import (
    POSITIONS,
    Cash,
    Function,
    JointFunction,
    Ladder,
    Layer,
    Linear,
    Position,
)
from ...models.positions.options import Option
from ..market.universe import Universe
from .entries import Entry

Note = Callable[[str], None]

FUTURES = ("future", "forward")
LINEAR_KINDS = ("linear", *FUTURES)
_SIZES = ("quantity", "multiplier", "price")
_LONGEST_EXPIRY, _HIGHEST_VOLATILITY, _PRICE_GAP = 30, 5, 0.2
# A price this far below the least, as a share of the asset's, is a stale or rounded quote.
_STALE, _TICK = 0.02, 5e-5


def family_of(kind: str) -> type[Position]:
    """The class of a kind of position. Futures and forwards are linear."""
    if kind not in (*POSITIONS, *FUTURES):
        raise InputError(f"unknown kind {kind!r}. {suggestion(kind, [*POSITIONS, *FUTURES])}")
    return POSITIONS.get(kind, Linear)


def keys_of(kind: str) -> set[str]:
    """The terms that a kind of position can have, beside its name and its asset."""
    family = family_of(kind)
    keys = {field.name for field in dataclasses.fields(family)} - {"position", "asset"}
    if family is Linear:
        return keys | set(_SIZES)
    return keys | {"option_price"} if issubclass(family, Option) else keys


def position_of(entry: Entry, universe: Universe, note: Note) -> Position:
    """The position that a matched entry states. A kind with no rule here is built from its keys."""
    family, currency = family_of(entry.kind), entry.price_currency(universe)
    terms = {**entry.terms, "position": entry.name, "asset": entry.asset}
    rate = entry.factor * universe.exchange_rate(
        currency if entry.paid_in is None else entry.paid_in
    )
    if entry.asset in universe.exchange_rates and "exposure" not in terms:
        rate = 1.0  # a currency's own price is in the base
    if family is Linear or (family is Cash and currency in universe.exchange_rates):
        if math.isinf(exposure := _exposure(terms, rate, universe) * rate):
            raise InputError("an exposure is too large to compute with. Use a larger unit.")
        return Linear(entry.name, entry.asset, exposure)
    if issubclass(family, Option):
        return _option(family, terms, rate, universe, note).converted(rate)
    if family in (Function, JointFunction) and "digest" not in terms:
        return _function(terms).converted(rate)
    position = from_table({"kind": entry.kind, **terms}, POSITIONS, "kind").converted(rate)
    if isinstance(position, Ladder):
        _check_ladder(position, universe, note)
    return position


def market_value(entry: Entry, position: Position, universe: Universe) -> float:
    """What the position adds to the book's value. Futures, levels and ladders add nothing."""
    if isinstance(position, Option):
        return position.quantity * position.multiplier * position.premium
    is_funded = position.linear and entry.kind not in FUTURES and entry.asset not in universe.levels
    return position.size if is_funded else 0


def default_name(entry: Entry, position: Position) -> str:
    """The name of a position that the user has not named."""
    if entry.symbol or position.linear:
        return entry.symbol or entry.asset
    if isinstance(position, Layer):
        return f"{entry.asset} {position.terms}"
    if not isinstance(position, Option):
        return f"{entry.asset} {position.kind.removeprefix('joint_')}"
    expiry = entry.terms["expiry"]
    expiry = expiry if isinstance(expiry, str | datetime.date) else f"{position.expiry:.4g}y"
    return f"{entry.asset} {position.kind} {entry.terms['strike']:.10g} {str(expiry)[:10]}"


def _function(terms: Mapping[str, Any]) -> Position:
    if not callable(function := terms.get("function")):
        raise InputError(
            "function must be a Python function of the asset's loss per unit. In a file, give "
            "a ladder."
        )
    name, quantity = terms["position"], terms.get("quantity", 1.0)
    if "assets" in terms:
        return JointFunction.of(name, terms["assets"], function, quantity)
    return Function.of(name, terms["asset"], function, quantity)


def _check_ladder(ladder: Ladder, universe: Universe, note: Note) -> None:
    at_rest, subject = -ladder.sized(1).loss(np.zeros(1)).item(), f"A ladder on {ladder.asset}"
    if abs(at_rest) > np.ptp(ladder.profits):
        fix = "Give profits, not values."
        note(f"{subject} has a profit of {at_rest:,.6g} when nothing moves. {fix}")
    if universe.prices and ladder.asset not in universe.levels and ladder.moves[0] < -1:
        note(f"{subject} has a return of {ladder.moves[0]:.0%}. Give its moves as fractions.")


def _exposure(terms: Mapping[str, Any], rate: float, universe: Universe) -> float:
    if "exposure" in terms:
        for key in (key for key in _SIZES if key in terms):
            raise InputError(f"give either 'exposure' or {key!r}, not both.")
        return checked_number("exposure", terms["exposure"])
    if "quantity" not in terms:
        raise InputError("linear needs the parameter 'exposure', or a 'quantity'. Add it.")
    units = checked_number("quantity", terms["quantity"])
    units *= checked_number("multiplier", terms.get("multiplier", 1), positive=True)
    return units if terms["asset"] in universe.levels else units * _price(terms, rate, universe)


def _price(terms: Mapping[str, Any], rate: float, universe: Universe) -> float:
    if "price" in terms:
        return checked_number("price", terms["price"], positive=True)
    if terms["asset"] not in universe.prices:
        raise InputError(
            f"the data has no price for {terms['asset']}. Give that of the asset as 'price'."
        )
    return universe.price(terms["asset"], rate)


def _option(
    family: type[Option], terms: Mapping[str, Any], rate: float, universe: Universe, note: Note
) -> Option:
    asset, stated = terms["asset"], {k: x for k, x in terms.items() if k != "option_price"}
    if asset in universe.levels:
        raise InputError(
            f"{asset} is in `differences`, and Black and Scholes need returns. Give this option "
            "as a ladder of profits against the change."
        )
    if lacking := [key for key in ("quantity", "strike", "expiry") if key not in terms]:
        raise InputError(
            f"the {family.kind} option has no {' or '.join(lacking)}. Add "
            f"{'them' if lacking[1:] else 'it'}."
        )
    if not terms.keys() & {"volatility", "option_price"}:
        raise InputError(
            f"the {family.kind} option needs a 'volatility', or an 'option_price' that implies one."
        )
    stated |= {
        "price": _price(terms, rate, universe),
        "expiry": _years_to(terms["expiry"], universe.as_of),
    }
    stated.setdefault("volatility", 1.0)
    stated.setdefault("rate", universe.rate)
    stated["period"] = stated["period"] if "period" in stated else universe.years()
    option = family(**stated)
    if option.volatility > _HIGHEST_VOLATILITY:
        note("Volatilities above 5 were taken as percentages.")
        option = dataclasses.replace(option, volatility=option.volatility / 100)
    last = universe.price(asset, rate)
    if abs(option.price / last - 1) > _PRICE_GAP:
        note(
            f"An option on {asset} has the asset's `price` at {option.price:.6g}, and its history "
            f"ends at {last:.6g}. The first was used: check it."
        )
    if not 0.04 < option.strike / option.price < 25:
        note(
            f"An option on {asset} has a strike of {option.strike:g}, and the asset a price of "
            f"{option.price:.6g}. Check their units."
        )
    if option.expiry > 3 and option.expiry % 1 == 0:
        note(
            f"An option on {asset} was taken to expire in {option.expiry:g} years, not days or "
            "months."
        )
    if "volatility" in terms:
        return option
    premium, least = checked_number("option_price", terms["option_price"]), option.least_premium
    if max(least - _STALE * option.price, 0) <= premium <= least + 1e-9 * option.price:
        note(
            f"An option on {asset} is priced with no time value, which implies no volatility. It "
            f"was given {_TICK:.3%} of the asset's price. Its own `volatility` would be better."
        )
        premium = least + _TICK * option.price
    return option.implied(premium)


def _years_to(expiry: Any, as_of: str | None) -> float:
    if not isinstance(expiry, str | datetime.date):
        if (years := checked_number("expiry", expiry)) > _LONGEST_EXPIRY:
            raise InputError(
                f"expiry is {years:g} years. Give it in years, not days, or as a date such as "
                "2025-03-21."
            )
        return years
    try:
        day = datetime.date.fromisoformat(str(expiry).strip()[:10])
    except ValueError:
        raise InputError(
            f"expiry must be in years, or a date such as 2025-03-21, not {expiry!r:.40}."
        ) from None
    if not as_of or not re.match(r"\d{4}-\d\d-\d\d", as_of):
        raise InputError(
            "expiry is a date, but the data has none to count from. Give `as_of` under "
            "[portfolio], or the expiry in years."
        )
    if (days := (day - datetime.date.fromisoformat(as_of[:10])).days) <= 0:
        raise InputError(
            f"the option has expired: its expiry is {day}, and the risk is as of {as_of[:10]}. "
            "Remove it, or correct its expiry."
        )
    return days / 365
