"""The yield curves that a job states, or else those that the headings of its history show."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...models.errors import InputError
from ...models.positions.risk_classes import RATES
from ...models.positions.yield_curve import YieldCurve
from .history import History
from .universe import Universe
from .yields import tenor_in

_STALEST = 5  # periods, after which a tenor's last value is no longer today's


def stated_curve(
    name: str, table: Mapping[str, Any], universe: Universe, history: History | None
) -> YieldCurve:
    """The curve that a job's table states. Today's rates default to the history's last."""
    tenors, rates = (
        {
            universe.names.find(x, f"the tenor {x!r} has no {universe.lacking}"): value
            for x, value in (table.get(key) or {}).items()
        }
        for key in ("tenors", "rates")
    )
    for factor in rates.keys() - tenors.keys():
        raise InputError(f"{factor} has a rate, but is not among the tenors. Add it there.")
    for factor in tenors:
        if history and history.last_prices.get(factor) is not None and _is_current(history, factor):
            rates.setdefault(factor, history.last_prices[factor])
        if factor not in rates:
            raise InputError(
                f"there is no rate for {factor} today. Give it under `rates`, in percent, or "
                "remove the tenor."
            )
    factors = sorted(tenors, key=tenors.__getitem__)
    years, levels = (tuple(float(own[x]) for x in factors) for own in (tenors, rates))
    keys = table["kind"], table["frequency"], table["currency"] or ""
    return YieldCurve(name, tuple(factors), years, levels, *keys)


def curve_tables(headings: list[str], source: str) -> dict[str, dict[str, Any]]:
    """A job's table for each family of two or more tenors among these headings of yields."""
    families: dict[str, dict[float, str]] = defaultdict(dict)
    for heading in headings:
        if tenor := tenor_in(heading):
            families[tenor.family].setdefault(tenor.years, heading)
    return {
        family.upper() if len(family) > 1 else "yields": {
            "tenors": {heading: years for years, heading in sorted(own.items())},
            "kind": "zero" if re.search("zero|spot|sveny", f"{family} {source}".lower()) else "par",
        }
        for family, own in families.items()
        if len(own) > 1
    }


def evident_curves(history: History, universe: Universe, source: str) -> dict[str, YieldCurve]:
    """The curves of a job that states none. `source` names the files of its yields."""
    rates = [x for x in universe.assets if history.classes.get(x) == RATES]
    tables = curve_tables([x for x in rates if _is_current(history, x)], source)
    return {
        name: stated_curve(name, table | {"frequency": 2, "currency": ""}, universe, history)
        for name, table in tables.items()
    }


def _is_current(history: History, factor: str) -> bool:
    return bool(np.isfinite(history.returns[history.assets.index(factor), -_STALEST:]).any())
