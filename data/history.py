"""A history of returns, from prices or as given."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ..models.arrays import Floats, Integers
from ..models.errors import InputError, asset_suggestion, blamed_on, counted, name_list
from . import periods
from .asset_names import AssetNames
from .currencies import Conversion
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
    period: str = "row"
    #: From prices: the periods that each return covers, since it runs from the asset's last price.
    spans: Integers | None = None
    levels: tuple[str, ...] = ()  # the assets whose "returns" are the changes of a level
    conversion: Conversion = field(default_factory=Conversion)
    factors: tuple[str, ...] = ()  # the assets that came from a history of factors

    def part(self, rows: Any = slice(None), periods: slice = slice(None)) -> "History":
        """Those assets and periods, without what was found in reading them."""
        assets = tuple(np.array(self.assets, object)[rows])
        spans = None if self.spans is None else self.spans[rows, periods]
        return History(
            self.source, assets, self.returns[rows, periods], self.dates[periods], spans=spans
        )

    def summary(self) -> str:
        """How it was read, in one line."""
        kind = "returns from prices" if self.start else "returns"
        used = sorted(set(self.conversion.currencies.values()))
        rates = ", ".join(f"{code} {self.conversion.rates[code]:.6g}" for code in used)
        return (
            f"{self.source}: {counted(len(self.assets), 'asset')}, "
            f"with {len(self.dates):,} {kind} of one "
            f"{self.period} each, from {self.dates[0]} to {self.dates[-1]}"
            + f"; with the factors {name_list(self.factors)}" * bool(self.factors)
            + f"; changes of {name_list(self.levels)}" * bool(self.levels)
            + f"; converted, with last rates of {rates}" * bool(used)
        )

    def digest(self) -> str:
        """Identifies the content, however the file spelt it."""
        content = np.where(np.isnan(self.returns), np.inf, self.returns + 0.0).astype("<f8")
        digest = hashlib.sha256(json.dumps(self.assets).encode() + content.tobytes())
        if self.spans is not None and (self.spans > 1).any():
            digest.update(self.spans.astype("<i8").tobytes())
        return digest.hexdigest()


def read_history(
    source: Any,
    kind: str,
    reading: Reading | None = None,
    *,
    log: bool = False,
    window: int | None = None,
    as_of: str | None = None,
    adjust_splits: bool = False,
    weekly: bool = False,
    fewest: int = 5,
    differences: Sequence[str] = (),
    convert: Callable[[Panel, Sequence[str]], tuple[Panel, Conversion]] | None = None,
) -> History:
    """Read "prices" or "returns", keep the last `window` returns up to `as_of`, and check them.

    `log` turns prices into log returns. A return runs from the asset's last price. The columns
    in `differences` are levels. `convert` takes the panel and their names to the base currency.
    """
    reading, priced = reading or Reading(), kind == "prices"
    panel = read_panel(source, kind, reading)
    panel = panel if as_of is None else _up_to(panel, as_of, reading)
    panel = panel if priced else _without_marks(panel, reading)
    levels = _level_names(panel, differences)
    if levels and panel.percent_signs:
        reading.note(
            f"{panel.source}: a level written as 2.5% was read as 0.025, so an exposure to it is "
            "the gain for a rise of 100 percentage points. Remove the signs to have it per point."
        )
    if priced and np.sum(panel.values <= 0) > 0.1 * np.isfinite(panel.values).sum():
        _check_prices(panel, range(len(panel.times)), reading, levels, only_many=True)
    panel = periods.on_calendar(panel, reading, priced=priced, log=log)
    panel, conversion = convert(panel, levels) if convert else (panel, Conversion())
    panel = periods.weekly(panel, priced=priced, log=log) if weekly else panel
    rows = range(len(panel.times))[0 if window is None else -(window + priced) :]
    if priced:
        _check_prices(panel, rows, reading, levels)
    present, names = np.isfinite(panel.values[rows]).any(axis=0), np.array(panel.assets, object)
    values, assets = panel.values[rows.start :, present], tuple(names[present])
    is_level = np.isin(assets, levels)
    returns, spans = (
        periods.price_ratios(np.where(is_level & np.isfinite(values), 1, values))
        if priced
        else (np.ascontiguousarray(values.T), None)
    )
    _check_length(panel.source, returns, fewest)
    times = panel.times[rows]
    labels = time_labels(times)
    dates = tuple(labels[priced:])
    units = np.ones(len(assets)) if priced else _units(panel, assets, returns, reading)
    with np.errstate(divide="ignore", invalid="ignore"):
        moves = np.log(returns) if priced else returns / units[:, None]
        moves = moves if priced or log else np.log1p(np.maximum(moves, -0.999999))
    changes = periods.changes(values[:, is_level])
    if is_level.any():  # a change is no split, however large, but its gaps count
        moves[is_level] = (
            1e-3
            * changes
            / np.maximum(np.nanmax(np.abs(np.nan_to_num(changes)), axis=1, keepdims=True), 1e-300)
        )
    findings, splits = check_history(assets, dates, moves, labels[0], adjust=adjust_splits)
    for place, ratio in splits.items() if adjust_splits else ():
        moves[place] += np.log(ratio)
        adjusted = moves[place] if log else np.expm1(moves[place])
        returns[place] = returns[place] * ratio if priced else adjusted * units[place[0]]
    if priced:
        returns = np.log(returns) if log else returns - 1
        returns[is_level] = changes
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
        periods.period_of(times),
        spans,
        levels,
        conversion,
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


def _level_names(panel: Panel, differences: Sequence[str]) -> tuple[str, ...]:
    names = AssetNames(panel.assets)
    for name in (name for name in differences if names.match(name) is None):
        raise InputError(
            f"{panel.source}: `differences` names {name!r}, which is not a column. "
            f"{asset_suggestion(name, panel.assets)}"
        )
    return tuple(dict.fromkeys(names.match(name) or "" for name in differences))


def _check_prices(
    panel: Panel, rows: range, reading: Reading, levels: Sequence[str], *, only_many: bool = False
) -> None:
    as_returns = "If these are returns, say so: `returns` under [data], or --kind returns."
    prices = (
        np.where(np.isin(panel.assets, levels), np.nan, panel.values) if levels else panel.values
    )
    wrong = np.argwhere(prices[rows.start :] <= 0)
    many = len(wrong) > 0.1 * np.isfinite(prices[rows.start :]).sum()
    if len(wrong) and (many or not only_many):
        row, column = wrong[0] + (rows.start, 0)
        hint = "Correct it, empty the cell if the price is missing, or fit a `window` after it."
        hint = as_returns if many else hint
        named = json.dumps([panel.assets[column]], ensure_ascii=False)
        hint += (
            f" If it is a level that can be negative, set {reading.option('differences', named)}."
        )
        raise InputError(
            f"{panel.place(row, column)}: a price must be above 0, not "
            f"{panel.values[row, column]:g}, as on {time_labels(panel.times)[row]}. {hint}"
        )
    excess = prices[:, :20] - 1
    steps = np.diff(excess, axis=0)
    if len(excess) > 50 and np.nansum(steps**2) > np.nansum(excess**2):
        reading.note(
            f"{panel.source}: the prices scatter round 1 with no memory, as 1 + return does. "
            f"{as_returns} Subtract 1 first."
        )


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
