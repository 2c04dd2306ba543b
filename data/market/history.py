"""A history of returns, from prices or as given."""

import hashlib
import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.errors import InputError, blamed_on, counted, name_list
from ...models.positions.risk_classes import RATES, VOLATILITY
from ..files.dates import time_labels
from ..files.reading import Reading
from . import periods, yields
from .asset_names import AssetNames
from .jumps import Jump, find_jumps
from .panel import Panel, read_panel
from .percentages import as_fractions
from .quality import Finding, check_calendar, check_history, stopped_periods


@dataclass(frozen=True)
class Conversion:
    """The foreign assets' `currencies`, and the last `rates` that take those to the base."""

    currencies: Mapping[str, str] = field(default_factory=dict)
    rates: Mapping[str, float] = field(default_factory=dict)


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
    added: tuple[str, ...] = ()  # those that came from files of yields, rates or volatilities
    classes: Mapping[str, str] = field(default_factory=dict)  # the risk class of all but prices
    #: The times of `dates`, after that of any `start`, by which other files are joined to it.
    closes: np.ndarray = field(default_factory=lambda: np.zeros(0))
    percent: bool = False  # whether the file's returns were divided by 100

    def part(self, rows: Any = slice(None), periods: slice = slice(None)) -> "History":
        """The history of some assets and periods, without what was found in reading them."""
        assets = tuple(np.array(self.assets, object)[rows])
        spans = None if self.spans is None else self.spans[rows, periods]
        returns, dates = self.returns[rows, periods], self.dates[periods]
        return History(
            self.source,
            assets,
            returns,
            dates,
            period=self.period,
            spans=spans,
            levels=self.levels,
            classes=self.classes,
        )

    def select(self, assets: Sequence[str]) -> "History":
        """The history of just these assets, in their order. An unknown one has no returns."""
        places = {asset: row for row, asset in enumerate(self.assets)}
        rows = np.array([places.get(asset, -1) for asset in assets], int)
        known = (rows >= 0)[:, None]
        spans = None if self.spans is None else np.where(known, self.spans[rows], 1)
        returns = np.where(known, self.returns[rows], np.nan)
        return replace(self, assets=tuple(assets), returns=returns, spans=spans)

    def summary(self) -> str:
        """How the history was read, in one line."""
        kind = "returns from prices" if self.start else "returns"
        used = sorted(set(self.conversion.currencies.values()))
        rates = ", ".join(f"{code} {self.conversion.rates[code]:.6g}" for code in used)
        line = (
            f"{self.source}: {counted(len(self.assets) - len(self.added), 'asset')}, with "
            f"{len(self.dates):,} {kind} of one {self.period} each, from {self.dates[0]} to "
            f"{self.dates[-1]}"
        )
        if count := list(self.classes.values()).count(VOLATILITY):
            line += f"; {count:,} implied {'volatility' if count == 1 else 'volatilities'}"
        line += f"; with the factors {name_list(self.factors)}" if self.factors else ""
        line += f"; changes of {name_list(self.levels)}" if self.levels else ""
        return f"{line}; last exchange rates of {rates}" if used else line

    def digest(self) -> str:
        """A hash that identifies the content, however the file spelt it."""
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
    tenors: Collection[str] = (),
    only_yields: bool = False,
    volatilities: Mapping[str, float] | None = None,
) -> History:
    """Read "prices" or "returns", keep the last `window` returns up to `as_of`, and check them.

    `log` turns prices into log returns. A return runs from the asset's last price. The columns
    in `differences` are levels, as are any `tenors` and plain yields, or all with `only_yields`.
    `adjust_splits` mends clear splits, bad ticks and frozen feeds. An earlier fit's `volatilities`
    let the check judge a history of only a few rows.
    """
    reading, priced = reading or Reading(), kind == "prices"
    panel = read_panel(source, kind, reading)
    panel = panel if as_of is None else _up_to(panel, as_of, reading)
    panel, percent = (panel, False) if priced else as_fractions(panel, reading)
    stated, classes = _level_names(panel, differences), {}
    if priced:
        panel, classes = _with_yields(panel, stated, tenors, only_yields, reading)
    levels = tuple(dict.fromkeys((*stated, *classes)))
    if set(stated) - set(classes) and panel.percent_signs:
        reading.note(
            f"{panel.source}: a level written as 2.5% was read as 0.025, so an exposure to it is "
            "the gain for a rise of 100 percentage points. Remove the signs to have it per point."
        )
    if priced and np.sum(panel.values <= 0) > 0.1 * np.isfinite(panel.values).sum():
        _check_prices(panel, range(len(panel.times)), reading, levels, only_many=True)
    panel = periods.on_calendar(panel, reading, priced=priced, log=log)
    panel = periods.weekly(panel, priced=priced, log=log) if weekly else panel
    rows = range(len(panel.times))[0 if window is None else -(window + priced) :]
    if priced:
        _check_prices(panel, rows, reading, levels)
    present, names = np.isfinite(panel.values[rows]).any(axis=0), np.array(panel.assets, object)
    values, assets = panel.values[rows.start :, present], tuple(names[present])
    is_level = np.isin(assets, levels)
    returns, spans = _ratios(values, is_level) if priced else (values.T.copy(), None)
    _check_length(panel.source, returns, fewest)
    times = panel.times[rows]
    labels = time_labels(times)
    dates = tuple(labels[priced:])
    changes = periods.changes(values[:, is_level])
    moves = _log_moves(returns, is_level, changes, priced=priced, log=log)
    usual = (
        None if volatilities is None else np.array([volatilities.get(a, np.nan) for a in assets])
    )
    jumps = list(find_jumps(moves, usual))
    mended = [jump for jump in jumps if jump.clear and adjust_splits]
    findings = check_history(assets, dates, moves, labels[0], jumps, mended, frozen=adjust_splits)
    for jump in mended:
        _mend(jump, returns, spans, priced=priced, log=log)
    if priced:
        returns = np.log(returns) if log else returns - 1
        returns[is_level] = changes
    for row, still in stopped_periods(moves).items() if adjust_splits else ():
        returns[row, -still:] = np.nan  # or else they would bring its volatility towards 0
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
        classes=classes,
        closes=times,
        percent=percent,
    )


def _with_yields(
    panel: Panel, stated: Sequence[str], tenors: Collection[str], every: bool, reading: Reading
) -> tuple[Panel, dict[str, str]]:
    """The panel with its yields and spreads in percent, and the risk class of each of them.

    A level that the job has `stated`, and that is on no curve, keeps its unit.
    """
    on_curves = set(filter(None, map(AssetNames(panel.assets).match, tenors))) if tenors else set()
    plain = list(panel.assets) if every else yields.plain_yields(panel)
    if guessed := [x for x in plain if x not in stated and x not in on_curves and not every]:
        reading.note(f"{panel.source}: {name_list(guessed)} were taken for yields or spreads.")
    columns = [x for x in panel.assets if x in on_curves or x in plain]
    units = dict(zip(panel.assets, yields.units_of(panel, columns), strict=True))
    columns = [x for x in columns if x in on_curves or x not in stated or units[x] == 1]
    classes = {x: RATES if x in on_curves else yields.risk_class(x) for x in columns}
    return yields.in_percent(panel, classes, reading), classes


def _ratios(prices: Floats, is_level: np.ndarray) -> tuple[Floats, Integers]:
    return periods.price_ratios(np.where(is_level & np.isfinite(prices), 1, prices))


def _log_moves(
    returns: Floats, is_level: np.ndarray, changes: Floats, *, priced: bool, log: bool
) -> Floats:
    """The log returns that the data check looks at. From prices, `returns` are ratios.

    A level's change is no split, however large, and nor is a return that is no fraction. They are
    made small, since their gaps and stale values still count.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        if priced:
            moves, other = np.log(returns), is_level
        else:
            moves = returns.copy() if log else np.log1p(returns.clip(-0.999999))
            other = np.nanmedian(np.abs(returns), axis=1) > 0.15
            other |= False if log else (returns < -1).any(axis=1)
    sizes = changes if priced else returns[other]
    moves[other] = (
        1e-3 * sizes / np.abs(np.nan_to_num(sizes)).max(axis=1, keepdims=True).clip(1e-300)
    )
    return moves


def _mend(jump: Jump, returns: Floats, spans: Integers | None, *, priced: bool, log: bool) -> None:
    """Divide a split out, or treat a bad tick as a missing price. From prices, these are ratios."""
    own = slice(jump.period, max(jump.period, jump.undone) + 1)
    row = returns[jump.row, own]
    if priced:
        whole = np.nanprod(row) * jump.ratio
    elif log:
        whole = np.nansum(row) + math.log(jump.ratio)
    else:
        whole = np.nanprod(1 + row.clip(-0.999999)) * jump.ratio - 1
    if spans is not None:
        counts = spans[jump.row, own]
        counts[-1], counts[:-1] = counts[np.isfinite(row)].sum(), 1
    row[:-1], row[-1] = np.nan, whole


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
    names, fault = AssetNames(panel.assets), f"{panel.source}: `differences` names"
    found = (names.find(name, f"{fault} {name!r}, which is not a column") for name in differences)
    return tuple(dict.fromkeys(found))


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
