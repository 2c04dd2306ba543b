"""A position from its terms as the user states them, in the base currency, and what it is worth."""

import dataclasses
import datetime
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ...models.errors import InputError, suggestion
from ...models.families import checked_number, from_table
from ...models.positions import POSITIONS, Cash, Function, Ladder, Layer, Linear, Position
from ...models.positions.options import Option
from ..market.universe import Universe

Note = Callable[[str], None]

FUTURES = ("future", "forward")
_SIZES = ("quantity", "multiplier", "price")
_LONGEST_EXPIRY, _HIGHEST_VOLATILITY, _PRICE_GAP = 30, 5, 0.2
# A price this far below the least, as a share of the asset's, is a stale or rounded quote.
_STALE, _TICK = 0.02, 5e-5


def keys_of(kind: str) -> set[str]:
    """The terms that this kind of position can have."""
    if kind not in (*POSITIONS, *FUTURES):
        raise InputError(f"unknown kind {kind!r}. {suggestion(kind, [*POSITIONS, *FUTURES])}")
    family = POSITIONS.get(kind, Linear)
    own = {field.name for field in dataclasses.fields(family)}
    return own | (
        {*_SIZES} if family is Linear else {"option_price"} if issubclass(family, Option) else set()
    )


def contract(
    kind: str, terms: Mapping[str, Any], rate: float, universe: Universe, note: Note
) -> tuple[Position, float]:
    """`terms` has the `position` and the `asset`, and amounts that `rate` converts to the base."""
    family, asset = POSITIONS.get(kind, Linear), terms["asset"]
    if asset in universe.exchange_rates and "exposure" not in terms:
        rate = 1.0  # a currency's own price is in the base
    if family is Linear:
        exposure = _exposure(terms, rate, universe)
        position = Linear(terms["position"], asset, exposure * rate)
        return position, 0 if kind in FUTURES or asset in universe.levels else position.exposure
    if issubclass(family, Option):
        option = _option(family, terms, rate, universe, note).converted(rate)
        return option, option.quantity * option.multiplier * option.premium
    if family is Function and not terms.keys() & {"digest", "knots", "coefficients"}:
        if not callable(terms.get("function")):
            raise InputError(
                "function must be a Python function of the asset's loss per unit. In a file, give "
                "a ladder."
            )
        return Function.of(**terms).converted(rate), 0
    position = from_table({"kind": kind, **terms}, POSITIONS, "kind").converted(rate)
    for text in _doubts(position, universe) if isinstance(position, Ladder) else ():
        note(f"A ladder on {asset} {text}")
    return position, position.size if family is Cash else 0


def default_name(position: Position, terms: Mapping[str, Any]) -> str:
    """For one that is not linear, and has no name of its own."""
    if isinstance(position, Layer):
        return f"{position.asset} {position.terms}"
    if not isinstance(position, Option):
        return f"{position.asset} {position.kind}"
    expiry = (
        terms["expiry"]
        if isinstance(terms["expiry"], str | datetime.date)
        else f"{position.expiry:.4g}y"
    )
    return f"{position.asset} {position.kind} {terms['strike']:.10g} {str(expiry)[:10]}"


def _doubts(ladder: Ladder, universe: Universe) -> Iterator[str]:
    profits = ladder.sized(1).loss(np.zeros(1)).item(), np.ptp(ladder.profits)
    if abs(profits[0]) > profits[1]:
        yield f"has a profit of {-profits[0]:,.6g} when nothing moves. Give profits, not values."
    if universe.prices and ladder.asset not in universe.levels and ladder.moves[0] < -1:
        yield f"has a return of {ladder.moves[0]:.0%}. Give its moves as fractions."


def _exposure(terms: Mapping[str, Any], rate: float, universe: Universe) -> float:
    if "exposure" in terms or "quantity" not in terms:
        if "exposure" not in terms:
            raise InputError("linear needs the parameter 'exposure', or a 'quantity'. Add it.")
        for key in (key for key in _SIZES if key in terms):
            raise InputError(f"give either 'exposure' or {key!r}, not both.")
        return checked_number("exposure", terms["exposure"])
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
