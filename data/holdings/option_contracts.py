"""Build an option from its terms and the market: its prices, its expiry and its volatility."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from ...models.errors import InputError
from ...models.families import checked_number
from ...models.positions.options import Option
from ..market.universe import Universe
from ..market.volatilities import VolatilityMarket, volatility_factor
from .expiries import years_to

OPTION_KEYS = "option_price", "on_future"  # that a job may give, beside the fields
_LONGEST_EXPIRY, _HIGHEST_VOLATILITY, _PRICE_GAP = 30, 5, 0.2
# A price this far below the least, as a share of the asset's, is a stale or rounded quote.
_STALE, _TICK = 0.02, 5e-5


def asset_price(terms: Mapping[str, Any], rate: float, universe: Universe) -> float:
    """The stated price, or else the last in the currency that `rate` converts from."""
    if "price" in terms:
        return checked_number("price", terms["price"], positive=True)
    if terms["asset"] not in universe.prices:
        raise InputError(
            f"the data has no price for {terms['asset']}. Give that of the asset as 'price'."
        )
    return universe.price(terms["asset"], rate)


def option_of(
    family: type[Option],
    terms: Mapping[str, Any],
    rate: float,
    universe: Universe,
    note: Callable[[str], None],
) -> Option:
    """The option that these terms state, in the currency that `rate` converts from."""
    asset, stated = terms["asset"], {k: x for k, x in terms.items() if k not in OPTION_KEYS}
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
        "price": asset_price(terms, rate, universe),
        "expiry": _expiry(terms["expiry"], universe.as_of),
    }
    stated.setdefault("volatility", 1.0)
    stated.setdefault("rate", universe.rate)
    stated["period"] = stated["period"] if "period" in stated else universe.years()
    if terms.get("on_future"):  # a future costs nothing to carry (Black 1976)
        stated["dividend_yield"] = stated["rate"]
    stated["exercise"] = str(terms.get("exercise", "european")).casefold()
    option = _with_moving_volatility(family(**stated), universe)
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


def _expiry(given: Any, as_of: str | None) -> float:
    years = years_to("expiry", given, as_of, "the option has expired")
    if years > _LONGEST_EXPIRY and years == given:
        raise InputError(
            f"expiry is {years:g} years. Give it in years, not days, or as a date such as "
            "2025-03-21."
        )
    return years


def _with_moving_volatility(option: Option, universe: Universe) -> Option:
    if universe.fixed_volatility:
        return dataclasses.replace(option, volatility_factor="", volatility_prior=0.0)
    if name := str(option.volatility_factor):
        fault = f"the volatility_factor {name!r} has no {universe.lacking}"
        factor = name if name in universe.assets else universe.names.match(volatility_factor(name))
        factor = factor if factor and factor != option.asset else universe.names.find(name, fault)
        if factor in universe.levels:
            raise InputError(
                f"the volatility_factor {factor} is a level, and its relative changes are needed. "
                "Remove it from `differences`."
            )
        return dataclasses.replace(option, volatility_factor=factor)
    if universe.volatility is None or option.volatility_prior:
        return option
    market = VolatilityMarket(**universe.volatility)
    return dataclasses.replace(
        option, **market.option_terms(option.asset, option.expiry, option.period)
    )
