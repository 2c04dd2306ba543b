"""Build a bond, a floating-rate note or a swap from its terms and the market's curves."""

import dataclasses
import datetime
import math
from collections.abc import Callable, Mapping
from typing import Any

from ...models.errors import InputError, name_list, suggestion
from ...models.families import checked_number, from_table
from ...models.positions import Bond, Floater, Swap
from ...models.positions.fixed_income import FixedIncome
from ...models.positions.risk_classes import SPREADS
from ...models.positions.yield_curve import YieldCurve
from ..files.headings import in_any_case
from ..market.universe import Universe
from .expiries import coupon_times, years_to

FIXED_INCOME: dict[str, type[FixedIncome]] = {x.kind: x for x in (Bond, Floater, Swap)}
#: The terms that fix a constant spread: a clean price per 100, or the whole value with interest.
QUOTES = "price", "market_value"
NEAREST_SPREAD = "nearest"  # stands for the spread whose level is most like the bond's own
CREDIT_SPREAD = 0.003  # above which a bond is taken to have credit risk
_ADD_CURVE = (
    "Give a history of `yields` under [data], or a table such as [curves.GOV] with `tenors`."
)


def curve_name(kind: str, stated: Any, currency: str, universe: Universe) -> str:
    """The curve that a position names, or else the one curve in its currency."""
    curves = universe.curves
    if not curves:
        raise InputError(f"there is no yield curve to value this {kind} on. {_ADD_CURVE}")
    if stated is not None:
        if (name := in_any_case(str(stated), list(curves))) is None:
            raise InputError(f"there is no curve {stated!r}. {suggestion(str(stated), curves)}")
        return name
    base = universe.currency or currency
    own = [x for x, curve in curves.items() if (curve["currency"] or base) == (currency or base)]
    if len(own) != 1:
        raise InputError(
            f"the {kind} names no `curve`, and {len(own) or 'none'} of {name_list(list(curves))} "
            f"are in its currency. Name one, or give each its `currency` under [curves]."
        )
    return own[0]


def fixed_income(
    kind: str, terms: Mapping[str, Any], universe: Universe, note: Callable[[str], None]
) -> FixedIncome:
    """The position that these terms state, in its own currency. Its asset is its curve."""
    curve = YieldCurve(**universe.curves[terms["asset"]])
    if universe.curves_guessed:
        note(
            f"{name_list(list(curve.factors))} were taken as a curve of {curve.kind} rates. To "
            f"confirm or change that, add [curves.{curve.name}] with `tenors` and `kind`."
        )
    stated = {key: x for key, x in terms.items() if key not in QUOTES} | {"curve": curve}
    stated["period"] = terms["period"] if "period" in terms else universe.years()
    if "maturity" in terms:
        ended = f"the {kind} has matured"
        stated["maturity"] = years_to("maturity", terms["maturity"], universe.as_of, ended)
    named = stated.pop("spread_factor", "")
    if named not in ("", NEAREST_SPREAD):
        stated["spread_factor"] = _spread_factor(str(named), universe)
    position = from_table({"kind": kind, **stated}, FIXED_INCOME, "kind")
    if isinstance(terms["maturity"], str | datetime.date):
        payments = coupon_times(terms["maturity"], universe.as_of, position.frequency)
        position = dataclasses.replace(position, payments=payments)
    if "price" in terms:
        position = position.priced(checked_number("price", terms["price"], positive=True) / 100)
    elif "market_value" in terms and position.size:
        worth = checked_number("market_value", terms["market_value"])
        position = position.priced(abs(worth / position.size) - position.accrued)
    return _with_nearest_spread(position, universe, note) if named == NEAREST_SPREAD else position


def _spread_factor(name: str, universe: Universe) -> str:
    factor = universe.names.find(name, f"the spread_factor {name!r} has no {universe.lacking}")
    if factor in universe.prices and factor not in universe.levels:
        raise InputError(
            f"the spread_factor {factor} was read as a price. Name it in `differences` under "
            "[data], or give its history as `yields`."
        )
    return factor


def _with_nearest_spread(
    position: FixedIncome, universe: Universe, note: Callable[[str], None]
) -> FixedIncome:
    spreads = [x for x in universe.assets if universe.risk_classes.get(x) == SPREADS]
    levels = {x: universe.prices[x] / 100 for x in spreads if universe.prices.get(x, 0) > 0}
    if position.spread < CREDIT_SPREAD or not levels:
        return position
    note(
        f"Each bond that yields {CREDIT_SPREAD:.1%} or more over its curve follows the spread that "
        "is nearest to its own. A column `spread_factor` can name others."
    )
    nearest = min(levels, key=lambda x: abs(math.log(levels[x] / position.spread)))
    return dataclasses.replace(position, spread_factor=nearest)
