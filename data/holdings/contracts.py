"""Build the position that an entry states, in the base currency, and find its name."""

import dataclasses
import datetime
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...models.errors import InputError, suggestion
from ...models.families import checked_number, from_table
from ...models.positions import (
    POSITIONS,
    Cash,
    Foreign,
    Function,
    JointFunction,
    Ladder,
    Layer,
    Linear,
    Position,
)
from ...models.positions.fixed_income import FixedIncome
from ...models.positions.foreign import local_part
from ...models.positions.options import Option
from ...models.positions.risk_classes import VOLATILITY
from ..market.universe import Universe
from .bond_contracts import FIXED_INCOME, QUOTES, fixed_income
from .entries import Entry
from .option_contracts import OPTION_KEYS, asset_price, option_of

Note = Callable[[str], None]

FUTURES = ("future", "forward")
LINEAR_KINDS = ("linear", *FUTURES)
_SIZES = ("quantity", "multiplier", "price")
HEDGED = "currency_hedged"
_NO_KEYS = {"position", "asset", "periods", "inuring", "part"}
WHOLE_ACCOUNT = "all"  # stands for every line, among a cover's `assets`


def family_of(kind: str) -> type[Position]:
    """The class of a kind of position. Futures and forwards are linear."""
    if kind not in (*POSITIONS, *FUTURES):
        raise InputError(f"unknown kind {kind!r}. {suggestion(kind, [*POSITIONS, *FUTURES])}")
    return POSITIONS.get(kind, Linear)


def keys_of(kind: str) -> set[str]:
    """The terms that a kind of position can have, beside its name and its asset."""
    family = family_of(kind)
    keys = {field.name for field in dataclasses.fields(family)} - _NO_KEYS
    if family is Linear:
        return keys | {*_SIZES, HEDGED}
    if kind in FIXED_INCOME:
        return keys - {"payments"} | {*QUOTES * (kind != "swap"), HEDGED}
    return keys | {*OPTION_KEYS, HEDGED} if issubclass(family, Option) else keys


def position_of(entry: Entry, universe: Universe, note: Note) -> Position:
    """The position that a matched entry states, with the risk of any currency that it is in."""
    currency, hedged = entry.price_currency(universe), entry.terms.get(HEDGED, False)
    if not isinstance(hedged, bool):
        raise InputError(f"{HEDGED} must be true or false, not {hedged!r:.40}.")
    local = _local_position(entry, currency, universe, note)
    if entry.kind == "cash" or "assets" in entry.terms:
        return local
    return Foreign.of(
        local, universe.currency_factor(currency), hedged or is_notional(entry, universe)
    )


def is_notional(entry: Entry, universe: Universe) -> bool:
    """Whether the entry is a linear exposure that has no market value: a future, or a level."""
    is_level = (
        entry.asset in universe.levels or universe.risk_classes.get(entry.asset) == VOLATILITY
    )
    return entry.kind in FUTURES or (entry.kind == "linear" and is_level)


def default_name(entry: Entry, position: Position) -> str:
    """The name of a position that the user has not named."""
    position = local_part(position)
    if entry.symbol or position.linear:
        return entry.symbol or entry.asset
    if isinstance(position, Layer):
        first, *rest = position.lines
        return f"{f'{first} and {len(rest)} more' if rest[1:] else entry.asset} {position.terms}"
    if isinstance(position, Option):
        strike, expiry = entry.terms["strike"], _end(entry.terms["expiry"])
        return f"{entry.asset} {position.kind} {strike:.10g} {expiry}"
    if isinstance(position, FixedIncome):
        rate = entry.terms.get("coupon", entry.terms.get("fixed_rate"))
        words = position.kind, "" if rate is None else f"{100 * rate:.6g}%"
        return " ".join(filter(None, (entry.asset, *words, _end(entry.terms["maturity"]))))
    return f"{entry.asset} {position.kind.removeprefix('joint_')}"


def _end(given: Any) -> str:
    return str(given)[:10] if isinstance(given, str | datetime.date) else f"{given:.4g}y"


def _local_position(entry: Entry, currency: str, universe: Universe, note: Note) -> Position:
    """The position at today's exchange rate. A kind with no rule here is built from its keys."""
    family, terms = family_of(entry.kind), {k: x for k, x in entry.terms.items() if k != HEDGED}
    terms |= {"position": entry.name, "asset": entry.asset}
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
        return option_of(family, terms, rate, universe, note).converted(rate)
    if entry.kind in FIXED_INCOME:
        return fixed_income(entry.kind, terms, universe, note).converted(rate)
    if family in (Function, JointFunction) and "digest" not in terms:
        return _function(terms).converted(rate)
    position = from_table({"kind": entry.kind, **terms}, POSITIONS, "kind").converted(rate)
    if isinstance(position, Ladder):
        _check_ladder(position, universe, note)
    return position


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
    return (
        units if terms["asset"] in universe.levels else units * asset_price(terms, rate, universe)
    )
