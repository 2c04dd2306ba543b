"""A history of returns, from prices or as given."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ..models.arrays import Floats
from ..models.errors import InputError, blamed_on, name_list
from .files.dates import time_labels
from .files.reading import Reading
from .panel import Panel, read_panel
from .quality import Finding, check_calendar, check_history

_MISSING_RETURNS = (-99.99, -999.0, -999.99, -9999.0, -0.9999)


@dataclass(frozen=True)
class History:
    """Returns with a row for each asset and a column for each period; NaN where unknown."""

    source: str
    assets: tuple[str, ...]
    returns: Floats
    dates: tuple[str, ...]  # of each period's end
    empty: tuple[str, ...] = ()  # columns of the source that hold nothing, and are not in `assets`
    warnings: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    last_prices: Mapping[str, float] = field(default_factory=dict)
    start: str = ""  # the date of the first prices, before any return

    def digest(self) -> str:
        """Identifies the content, however the file spelt it."""
        content = np.where(np.isnan(self.returns), np.inf, self.returns + 0.0).astype("<f8")
        return hashlib.sha256(json.dumps(self.assets).encode() + content.tobytes()).hexdigest()


def read_history(
    source: Any,
    kind: str,
    reading: Reading | None = None,
    *,
    log: bool = False,
    window: int | None = None,
    as_of: str | None = None,
    adjust_splits: bool = False,
    fewest: int = 5,
) -> History:
    """Read "prices" or "returns", keep the last `window` returns up to `as_of`, and check them.

    `log` turns prices into log returns. A return needs a price on two consecutive rows: one that
    spans a gap covers several periods, and is left out.
    """
    reading, priced = reading or Reading(), kind == "prices"
    panel = read_panel(source, kind, reading)
    panel = panel if as_of is None else _up_to(panel, as_of, reading)
    panel = _checked_prices(panel, reading) if priced else _without_marks(panel, reading)
    rows = np.flatnonzero(np.isfinite(panel.values).any(axis=1))
    rows = rows if window is None else rows[-(window + priced) :]
    present, names = np.isfinite(panel.values[rows]).any(axis=0), np.array(panel.assets, object)
    values, assets = panel.values[np.ix_(rows, present)], tuple(names[present])
    returns = np.ascontiguousarray((values[1:] / values[:-1] if priced else values).T)
    _check_length(panel.source, returns, fewest)
    times = panel.times[rows]
    labels = time_labels(times)
    dates = tuple(labels[priced:])
    units = np.ones(len(assets)) if priced else _units(panel, assets, returns, reading)
    with np.errstate(divide="ignore", invalid="ignore"):
        moves = np.log(returns) if priced else returns / units[:, None]
        moves = moves if priced or log else np.log1p(np.maximum(moves, -0.999999))
    findings, splits = check_history(assets, dates, moves, adjust=adjust_splits)
    for place, ratio in splits.items() if adjust_splits else ():
        moves[place] += np.log(ratio)
        adjusted = moves[place] if log else np.expm1(moves[place])
        returns[place] = returns[place] * ratio if priced else adjusted * units[place[0]]
    if priced:
        returns = np.log(returns) if log else returns - 1
    last = values[len(values) - 1 - np.isfinite(values)[::-1].argmax(axis=0), range(len(assets))]
    return History(
        panel.source,
        assets,
        returns,
        dates,
        tuple(names[~present]),
        tuple(reading.notes),
        (*findings, *check_calendar(times, labels), *panel.repeats),
        dict(zip(assets, last.tolist(), strict=True)) if priced else {},
        labels[0] if priced else "",
    )


def place_of_date(dates: Sequence[str], day: str, side: Literal["left", "right"] = "left") -> int:
    """How many of these labels come before the day, or on the right side up to its end."""
    counted = dates[0].startswith("period")
    if counted != day.isdigit():
        wanted = "the number of a period" if counted else "a date such as 2024-01-31"
        raise InputError(f"the rows are labelled like {dates[0]!r}, so give {wanted}, not {day}.")
    keys = [float(label.split()[1]) if counted else label[:10] for label in dates]
    return int(np.searchsorted(np.array(keys), float(day) if counted else day, side))


def _up_to(panel: Panel, as_of: str, reading: Reading) -> Panel:
    labels = time_labels(panel.times)
    with blamed_on("fit.as_of"):
        count = place_of_date(labels, as_of, "right")
        if not count:
            raise InputError(f"{panel.source} starts at {labels[0]}, after {as_of}.")
    if place_of_date(labels, as_of) == len(labels):
        reading.note(f"{panel.source}: it ends at {labels[-1]}, before as_of, {as_of}.")
    repeats = tuple(found for found in panel.repeats if found.date not in labels[count:])
    return replace(panel, times=panel.times[:count], values=panel.values[:count], repeats=repeats)


def _check_length(source: str, returns: Floats, fewest: int) -> None:
    longest = int(np.isfinite(returns).sum(axis=1).max(initial=0))
    if longest < fewest:
        raise InputError(
            f"{source}: the longest history has {longest} returns, and a fit needs at least "
            f"{fewest}. Add more rows; a few hundred suit GARCH."
        )


def _checked_prices(panel: Panel, reading: Reading) -> Panel:
    as_returns = "If these are returns, say so: `returns` under [data], or --kind returns."
    wrong = np.argwhere(panel.values <= 0)
    if len(wrong):
        row, column = wrong[0]
        hint = "Correct it, or leave the cell empty if the price is missing."
        if len(wrong) > 0.1 * np.isfinite(panel.values).sum():
            hint = as_returns
        raise InputError(
            f"{panel.place(row, column)}: a price must be above 0, not "
            f"{panel.values[row, column]:g}. {hint}"
        )
    levels = panel.values[:, :20] - 1
    steps = np.diff(levels, axis=0)
    if len(levels) > 50 and np.nansum(steps**2) > np.nansum(levels**2):
        reading.note(
            f"{panel.source}: the prices scatter round 1 with no memory, as 1 + return does. "
            f"{as_returns} Subtract 1 first."
        )
    return panel


def _without_marks(panel: Panel, reading: Reading) -> Panel:
    values = np.where(np.isin(panel.values.round(8), _MISSING_RETURNS), np.nan, panel.values)
    return replace(panel, values=values / 100 if reading.percent else values)


def _units(panel: Panel, assets: tuple[str, ...], returns: Floats, reading: Reading) -> Floats:
    """What each asset's returns seem to call 100%. Prices are refused, and percentages noted."""
    sizes, lowest = np.nanmedian(np.abs(returns), axis=1), np.nanmin(returns, axis=1)
    levels = (lowest > 0) & (sizes > 0.5)
    if levels.mean() > 0.5:
        names = name_list([assets[i] for i in np.flatnonzero(levels)], 3)
        raise InputError(
            f"{panel.source}: the values under {names} are all positive and look like prices, not "
            "returns. Give them as `prices` under [data], or with --kind prices."
        )
    if reading.percent is not None or panel.percent_signs:
        return np.ones(len(assets))
    large = (sizes > 0.15) | ((returns < -1).sum(axis=1) > 1)
    if large.any():
        whose = (
            "" if large.all() else f" of {name_list([assets[i] for i in np.flatnonzero(large)])}"
        )
        reading.note(
            f"{panel.source}: the returns{whose} look like percentages. They are used as they are, "
            "so their risk is 100 times that of decimal returns. To divide all by 100, set "
            f"{reading.option('percent', 'true')}. To confirm the unit, set it to false."
        )
    return np.where(large, 100.0, 1.0)
