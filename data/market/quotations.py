"""What a column of exchange rates quotes: from its heading, and from the size of its values."""

import math
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ...models.errors import InputError, name_list
from ..files.reading import Reading
from ..files.vocabulary import TO_THE_DOLLAR
from .panel import Panel

_PAIR = re.compile(r"([A-Z]{3})[ /._-]?([A-Z]{3})(=X| CURNCY)?")
_PER = re.compile(r"([A-Z]{3})[ _]PER[ _]+([A-Z]{3})")
_UNITS = re.compile(r"[ _(]*(?:PER |X ?)?(?<!\d)(10{0,4})(?!\d)\)?[ _]?")
_USUAL_BASES = "USD", "EUR", "GBP", "CHF", "JPY", "CAD", "AUD"
_LOTS, _SMALL = (100, 1000), 0.4  # so many units are quoted together, where one costs less
# In squared deviations from the usual rates: what a lot costs, and when a reading is the better.
_UNSTATED_LOT, _LIKELIER, _CERTAIN = 6, 3, 9


class Quotation(NamedTuple):
    """A column holds what so many `units` of one currency cost in the `other`."""

    one: str
    other: str
    units: float = 1


def pair_in(heading: str) -> tuple[str, str] | None:
    """The currency that a column of rates prices, and the one that it is priced in."""
    if found := _PER.fullmatch(name := _without_units(heading)):
        return found[2], found[1]
    return (found[1], found[2]) if (found := _PAIR.fullmatch(name)) else None


def code_in(heading: str) -> str | None:
    """The well-known currency that alone heads a column."""
    return name if (name := _without_units(heading)) in TO_THE_DOLLAR else None


def quotations(
    panel: Panel, base: str, wanted: Collection[str], reading: Reading
) -> dict[int, Quotation]:
    """Each column's. Any currency that is `wanted` may head one by its code alone."""
    seen, found, codes = usual_values(panel), {}, {}
    for column, heading in enumerate(panel.assets):
        if pair := pair_in(heading):
            found[column] = Quotation(*pair, _units(heading))
        elif code_in(heading) or heading.upper() in wanted:
            codes[column] = _without_units(heading)
    codes = {k: code for k, code in codes.items() if code != base or seen[k] != 1}
    if codes:
        found |= _of_codes(panel, codes, seen, base, reading)
    return {k: _checked(panel, k, own, seen[k], reading) for k, own in found.items()}


def usual_values(panel: Panel) -> list[float]:
    """Each column's median, or NaN if it has no rates."""
    columns = [values[values > 0] for values in panel.values.T]
    return [float(np.median(values)) if len(values) else math.nan for values in columns]


def likely_base(panel: Panel) -> str:
    """The currency against which columns that have only codes are most likely quoted."""
    codes = {k: code for k, heading in enumerate(panel.assets) if (code := code_in(heading))}
    misfits = _misfits(panel, codes, usual_values(panel), _USUAL_BASES)
    return min(misfits, key=misfits.__getitem__, default=("USD",))[0]


def _of_codes(
    panel: Panel, codes: Mapping[int, str], seen: list[float], base: str, reading: Reading
) -> dict[int, Quotation]:
    """Columns with only a code are all the same way up, and against one currency.

    That is the base, unless it has a column of its own.
    """
    against = (*_USUAL_BASES, "") if base in codes.values() else (base,)
    misfits = _misfits(panel, codes, seen, [x for x in against if x]) or {(against[-1], False): 0}
    other, per_other = best = min(misfits, key=misfits.__getitem__)
    lead = misfits.get((other, not per_other), math.inf) - misfits[best]
    listed, code = name_list([panel.assets[k] for k in codes]), next(iter(codes.values()))
    if per_other and lead < _LIKELIER:
        per_other = False
    elif per_other and lead < _CERTAIN:
        raise InputError(
            f"{panel.source}: {listed} could be the units that one {other} buys, or what one unit "
            f"costs in {other}. Head each with its pair: {other}{code} for the first, or "
            f"{code}{other} for the second."
        )
    pair, way = (code + other, f"the price of one unit in {other}")
    if per_other:
        pair, way = other + code, f"the units that one {other} buys"
    reading.note(
        f"{panel.source}: {listed} were taken as {way}. Head each with its pair, as {pair}, to "
        f"confirm that, or as {pair[3:]}{pair[:3]} if it is the other way round."
    )
    return {k: _quoted(x, other, per_other, panel.assets[k]) for k, x in codes.items()}


def _misfits(
    panel: Panel, codes: Mapping[int, str], seen: list[float], others: Collection[str]
) -> dict[tuple[str, bool], float]:
    """By the other currency, and by whether the rates are per unit of that."""
    moving = {code for k, code in codes.items() if seen[k] != 1}
    return {
        (other, per_other): sum(
            min(_lots(_quoted(code, other, per_other, panel.assets[k]), seen[k]).values())
            for k, code in codes.items()
        )
        for other in others
        if other not in moving
        for per_other in (False, True)
    }


def _quoted(code: str, other: str, per_other: bool, heading: str) -> Quotation:
    return Quotation(other, code) if per_other else Quotation(code, other, _units(heading))


def _lots(quoted: Quotation, seen: float) -> dict[float, float]:
    """For each number of units that it may be for, how ill the value fits."""
    if not ({quoted.one, quoted.other} <= TO_THE_DOLLAR.keys() and seen > 0):
        return {quoted.units: 0.0}
    (one, first), (other, second) = TO_THE_DOLLAR[quoted.one], TO_THE_DOLLAR[quoted.other]
    unstated = _LOTS if quoted.units == 1 and other / one < _SMALL else ()
    return {
        units: (math.log(seen / units * one / other) / max(first, second, 0.1)) ** 2
        + _UNSTATED_LOT * (units != quoted.units)
        for units in (quoted.units, *unstated)
    }


def _checked(
    panel: Panel, column: int, quoted: Quotation, seen: float, reading: Reading
) -> Quotation:
    """The quotation for as many units as its values show. One that is upside down is refused."""
    (one, other, _), heading, lots = quoted, panel.assets[column], _lots(quoted, seen)
    units, turned = min(lots, key=lots.__getitem__), _lots(Quotation(other, one), seen)[1]
    if pair_in(heading) and turned < _CERTAIN and lots[quoted.units] > turned + 3 * _CERTAIN:
        lot = f", or to be for {units} {one}" * (
            units != quoted.units and lots[units] < 2 * _CERTAIN
        )
        raise InputError(
            f"{panel.source}: {heading!r} would mean that one {one} costs {seen:.4g} {other}, so "
            f"it seems to be upside down{lot}. Head it {other}{one}"
            + (f", or {units} {one}{other}." if lot else ".")
        )
    if units == quoted.units or lots[units] > 2 * _CERTAIN:
        return quoted
    reading.note(
        f"{panel.source}: one {one} cannot cost {seen:.4g} {other}, so {heading!r} was taken as "
        f"the price of {units:,} {one}."
    )
    return quoted._replace(units=units)


def _units(heading: str) -> float:
    return float(found[1]) if (found := _UNITS.search(heading.upper())) else 1.0


def _without_units(heading: str) -> str:
    name = re.sub(r"PER[ _]10{0,4}[ _]?(?=[A-Z]{3})", "PER ", heading.upper())
    return _UNITS.sub("", name)
