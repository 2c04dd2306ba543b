"""Columns that are yields or spreads: know them by their headings, and put them in percent."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...models.arrays import Floats
from ...models.errors import name_list
from ...models.positions.risk_classes import RATES, SPREADS
from ..files.headings import folded
from ..files.reading import Reading
from .panel import Panel

_BARE_YEARS = "dgs|y|gt|sveny|svenpy"  # after these, a number with no unit is in years
_MARKETS = (
    "ust?|usgg|treasury|tsy|govt?|bund|gilt|jgb|ois|sofr|sonia|estr|swap|libor|euribor|usd|eur|gbp"
    "|jpy|chf|cad|aud|de|uk|gb|jp|fr|it|ca|au|yield|rate|zero|spot|par|tenor|cmt"
)
_UNITS = {"y(?:r|ear)?s?|j": 1, "m(?:o|th|onth)?s?": 12, "w(?:k|eek)?s?": 52}
_TENOR = re.compile(
    rf"((?:{_BARE_YEARS}|{_MARKETS})*)(\d+(?:p\d+)?)({'|'.join(_UNITS)})?((?:{_MARKETS}|index)*)"
)
_SPREAD = re.compile(r"(?<![a-z])spreads?(?![a-z])|[ _-](oas|cds)(?![a-z])", re.IGNORECASE)
_HIGHEST = 25  # in percent: the median of a column that could as well be a price
_DECIMAL_LEVEL, _DECIMAL_CHANGE = 0.25, 0.002  # fractions stay below both, and percentages do not


class Tenor(NamedTuple):
    """A point of a curve. Headings that differ only in their tenors have the same `family`."""

    family: str
    years: float


def tenor_in(heading: str) -> Tenor | None:
    """The tenor that a heading such as 10y, 3 Mo or DGS10 names."""
    found = _TENOR.fullmatch(folded(re.sub(r"(?<=\d)[.,](?=\d)", "p", heading)))
    if not found or not (found[3] or re.fullmatch(_BARE_YEARS, found[1])):
        return None
    per_year = next((n for unit, n in _UNITS.items() if re.fullmatch(unit, found[3] or "y")), 1)
    years = float(found[2].replace("p", ".")) / per_year
    return Tenor(found[1] + found[4], years) if 0 < years <= 100 else None


def plain_yields(panel: Panel) -> list[str]:
    """The columns that are plainly yields or spreads, by their headings and their sizes."""
    named = [k for k, heading in enumerate(panel.assets) if is_yield_heading(heading)]
    small = [panel.assets[k] for k in named if _usual_size(panel.values[:, k]) < _HIGHEST]
    # Months alone may be those of a cheap future, and a lone Y92 is a ticker.
    tenors = {name: tenor for name in small if (tenor := tenor_in(name))}
    lone = len(tenors) == 1 and re.fullmatch(r"y\d+", folded(min(tenors)))
    is_curve = not lone and any(tenor.years > 1 for tenor in tenors.values())
    return [name for name in small if is_curve or name not in tenors]


def is_yield_heading(heading: str) -> bool:
    """Whether a heading names a tenor or a spread."""
    return bool(tenor_in(heading) or _SPREAD.search(heading))


def risk_class(heading: str) -> str:
    """Whether a column of yields or spreads is the one or the other."""
    is_rate = tenor_in(heading) or re.search("yield|rate", heading, re.IGNORECASE)
    return RATES if is_rate and not _SPREAD.search(heading) else SPREADS


def in_percent(panel: Panel, columns: Collection[str], reading: Reading) -> Panel:
    """The panel with those columns in percent, if they were fractions or basis points."""
    scales = units_of(panel, columns)
    for scale, unit in ((100, "fractions"), (0.01, "basis points")):
        names = [name for name, own in zip(panel.assets, scales, strict=True) if own == scale]
        if names and not panel.percent_signs:
            reading.note(f"{panel.source}: {name_list(names)} were taken to be {unit}.")
    return replace(panel, values=panel.values * scales) if np.any(scales != 1) else panel


def units_of(panel: Panel, columns: Collection[str]) -> Floats:
    """What takes each of those columns to percent, and 1 for the others."""
    if not columns:
        return np.ones(len(panel.assets))
    own = np.array([name in columns for name in panel.assets], bool)
    values, scales = panel.values[:, own], np.ones(len(own))
    steps = np.diff(values, axis=0)
    steps = np.abs(steps[np.isfinite(steps) & (steps != 0)])
    small = np.abs(np.nan_to_num(values)).max(initial=0) < _DECIMAL_LEVEL
    if small and (panel.percent_signs or (len(steps) and np.median(steps) < _DECIMAL_CHANGE)):
        scales[own] = 100
    # Spreads share their unit, which the wider ones show.
    spreads = own & np.array([risk_class(name) == SPREADS for name in panel.assets], bool)
    sizes = [_usual_size(column) for column in panel.values.T[spreads]]
    if sizes and np.median(sizes) > _HIGHEST:
        scales[spreads] = 0.01
    return scales


def _usual_size(values: Floats) -> float:
    known = np.abs(values[np.isfinite(values)])
    return float(np.median(known)) if len(known) else np.inf
