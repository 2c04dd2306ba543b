"""Which rows of a history are its periods, and each asset's return over them."""

from dataclasses import replace

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.errors import InputError, counted
from ..files.dates import time_labels
from ..files.reading import Reading
from .panel import Panel

_RECENT_ROWS = 10  # an asset with no value in so many rows has no say in the calendar
_FEWEST_DAYS = 28  # from which a pattern of weekdays shows
_STEPS = {
    "day": (0.9, 1.5),
    "week": (6, 8),
    "month": (27, 32),
    "quarter": (88, 93),
    "year": (360, 370),
}


def on_calendar(panel: Panel, reading: Reading, *, priced: bool, log: bool) -> Panel:
    """The panel with only the rows that are periods. What happened in between joins the next.

    A row is none if most of the assets then quoted lack it, if it falls outside a five-day week
    that some assets keep, or if it is at the end and nothing moves any more.
    """
    seen, labels = np.isfinite(panel.values), time_labels(panel.times)
    moved = seen & (panel.values != (_last_values(panel.values, 1) if priced else 0))
    so_far = np.cumsum(seen, axis=0, dtype=np.int32)
    quoted = so_far > np.pad(so_far, ((_RECENT_ROWS, 0), (0, 0)))[: len(seen)]
    filled, weekday = seen.any(axis=1), _in_working_week(panel.times, moved)
    kept = filled & weekday & (2 * seen.sum(axis=1) >= quoted.sum(axis=1))
    end = _end_of_moves(seen & kept[:, None], moved & kept[:, None])
    kept[end:] = False
    if not kept.any():
        return _rows(panel, np.flatnonzero(filled))
    last = int(np.flatnonzero(kept)[-1])
    if late := int(weekday[last + 1 :].sum()):
        reading.note(
            f"{panel.source}: the risk is as of {labels[last]}. From then to {labels[-1]}, the "
            f"history is empty or unchanged for most assets, in {counted(late, 'row')}. "
            "Check that the feed has not stopped."
        )
    if skipped := np.flatnonzero((moved.any(axis=1) & ~kept)[:last]).tolist():
        reading.note(
            f"{panel.source}: on {len(skipped):,} of its dates, such as {labels[skipped[-1]]}, the "
            "market of most assets, or of those with a five-day week, was closed. Those are not "
            "periods, and moves on them count in the next one."
        )
    return _merge_rows(panel, np.flatnonzero(kept), priced=priced, log=log)


def weekly(panel: Panel, *, priced: bool, log: bool) -> Panel:
    """A row for each seven days, counted back from the last row."""
    if panel.times.dtype.kind != "M":
        raise InputError(f"{panel.source}: weekly returns need dates. Add a column of them.")
    if not len(panel.times):
        return panel
    weeks = (panel.times[-1] - panel.times) // np.timedelta64(7, "D")
    return _merge_rows(panel, np.flatnonzero(np.diff(weeks, append=-1)), priced=priced, log=log)


def period_of(times: np.ndarray) -> str:
    """The usual step between rows, in words."""
    if times.dtype.kind != "M" or len(times) < 2:
        return "row"
    days = float(np.median(np.diff(times) / np.timedelta64(1, "D")))
    other = f"step of {days:.3g} days" if days > 1 else f"step of {1440 * days:.3g} minutes"
    return next((name for name, (low, high) in _STEPS.items() if low <= days <= high), other)


def price_ratios(prices: Floats) -> tuple[Floats, Integers]:
    """Each price over the asset's last one, and the periods between, by asset and period."""
    rows = np.arange(len(prices), dtype=np.int32)[:, None]
    ratios, before = (prices / _last_values(prices, 1))[1:], _last_rows(prices)[:-1]
    spans = np.where(np.isfinite(ratios), rows[1:] - before, 1)
    return np.ascontiguousarray(ratios.T), np.ascontiguousarray(spans.T)


def changes(levels: Floats) -> Floats:
    """Each level less the asset's last one, by asset and period."""
    return (levels - _last_values(levels, 1))[1:].T


def at_closes(panel: Panel, closes: np.ndarray, *, filled: bool) -> Floats:
    """Each column's last value in the period that ends at each close, or NaN if it has none.

    The first close takes a value of up to a week before, as do all if they are to be `filled`.
    """
    times, dated = panel.times, closes.dtype.kind == "M"
    if times.dtype.kind != closes.dtype.kind:
        raise InputError(f"{panel.source}: of this and the history, only one has dates. Date both.")
    if dated and np.diff(days := closes.astype("datetime64[D]")).all():
        times, closes = times.astype("datetime64[D]"), days
    weeks = closes - (np.timedelta64(8, "D") if dated else 1)
    starts = np.concatenate([weeks[:1], closes[:-1]])
    starts = np.minimum(starts, weeks) if filled else starts
    rows = np.searchsorted(times, closes, "right") - 1
    last = _last_rows(panel.values)[rows]
    fresh = (rows >= 0)[:, None] & (times[last] > starts[:, None])
    return np.where(fresh, np.take_along_axis(panel.values, last, axis=0), np.nan)


def _last_rows(values: Floats) -> Integers:
    rows = np.arange(len(values), dtype=np.int32)[:, None]
    return np.maximum.accumulate(np.where(np.isfinite(values), rows, 0), axis=0)


def _last_values(values: Floats, lag: int = 0) -> Floats:
    """Each asset's last value, up to `lag` rows before."""
    gapless = np.isfinite(values).all()
    last = values if gapless else np.take_along_axis(values, _last_rows(values), axis=0)
    return np.vstack([np.full((lag, values.shape[1]), np.nan), last[: len(last) - lag]])


def _in_working_week(times: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """The rows in the most usual five-day week: all, if no asset keeps one."""
    if period_of(times) != "day":
        return np.ones(len(times), bool)
    days = (times.astype("datetime64[D]").astype(int) + 3) % 7  # Monday is 0
    counts = np.array([moved[days == day].sum(axis=0) for day in range(7)]).T
    weeks = counts > 0.3 * counts.max(axis=1, keepdims=True)
    weeks = weeks[(weeks.sum(axis=1) == 5) & (counts.sum(axis=1) >= _FEWEST_DAYS)]
    # The days off are two in a row, from Thursday on. Others are chance, in a seldom traded asset.
    weeks = weeks[(~weeks[:, 3:6] & ~weeks[:, 4:7]).any(axis=1)]
    if not len(weeks):
        return np.ones(len(times), bool)
    distinct, usual = np.unique(weeks, axis=0, return_counts=True)
    week = distinct[len(usual) - 1 - usual[::-1].argmax()]
    # Where an exchange changed its week, or opened for a weekend, most assets move on that day.
    rare = ~week & (np.bincount(days, moved.any(axis=1), 7) < 0.3 * np.bincount(days).max())
    return week[days] | (rare[days] & (moved.mean(axis=1) > 0.5))


def _end_of_moves(seen: np.ndarray, moved: np.ndarray) -> int:
    """The number of rows before a final run in which too little moves for it to be chance."""
    rows = np.flatnonzero(seen.any(axis=1))
    still = np.clip(1 - moved.sum(axis=0) / np.maximum(seen.sum(axis=0), 1), 0.03, 1)
    end, log_chance = len(seen), 0.0
    for row in rows[:0:-1].tolist():
        lively = seen[row] & (still < 0.5)
        if not lively.any() or moved[row, lively].mean() > 0.1:
            break
        end, log_chance = row, log_chance + np.log(still[lively & ~moved[row]]).sum()
    return end if log_chance < np.log(5e-4) else len(seen)


def _merge_rows(panel: Panel, rows: Integers, *, priced: bool, log: bool) -> Panel:
    """The panel at some rows, each with the last price or the return since the row before."""
    values, starts = panel.values[: rows[-1] + 1], np.r_[0, rows[:-1] + 1]
    if len(rows) == len(values):
        return _rows(panel, rows)
    counts = np.add.reduceat(np.isfinite(values), starts, dtype=np.int32)
    merged = _last_values(values)[rows]
    if not priced:
        sums = np.add.reduceat(np.nan_to_num(values), starts)
        decimal = not log and np.nanmin(values) >= -1 and np.nanmedian(np.abs(values)) < 0.15
        growth = np.multiply.reduceat(1 + np.nan_to_num(values), starts) - 1
        merged = np.where(counts > 1, growth if decimal else sums, merged)
    return replace(_rows(panel, rows), values=np.where(counts > 0, merged, np.nan))


def _rows(panel: Panel, rows: Integers) -> Panel:
    def place(row: int, column: int) -> str:
        filled = np.flatnonzero(np.isfinite(panel.values[: rows[row] + 1, column]))
        return panel.place(int(filled[-1] if len(filled) else rows[row]), column)

    return replace(panel, times=panel.times[rows], values=panel.values[rows], place=place)
