"""Read the labels of a history's rows as dates, or as numbers that count periods."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...models.arrays import Integers
from ...models.errors import InputError
from .cells import month_named, narrow
from .reading import Reading
from .table import Table

Place = Callable[[int], str]

_CLOCK = re.compile(
    r"[T ,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)? ?(?:[A-Z]{1,4})? ?"
    r"(?:([+-])(\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_CERTAIN = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")
_UNIX = 1e8, 4e9  # the seconds to 1973, and to 2096
_MONTHLY = ("%Y %m", "%m %Y", "%b %Y", "%Y %b", "%b %y")
_OPEN = {
    "day": ("%d %m %Y", "%d %m %y"),
    "month": ("%m %d %Y", "%m %d %y"),
    "year": ("%y %m %d",),
}


def read_times(
    labels: Sequence[str], place: Place, table: Table, series: Integers | None = None
) -> np.ndarray:
    """Each row's time, or its number as a float. `series` has each value's asset, or -1 for none.

    Where an asset has one value a day, the time of day is dropped, so that exchanges line up.
    """
    series = np.zeros((len(labels), 0), int) if series is None else series
    codes, distinct = pd.factorize(np.array(labels, dtype=object))
    rows = np.unique(codes, return_index=True)[1]
    typed, first = list(map(narrow, distinct)), lambda k: place(int(rows[k]))
    typed = unix_times(typed) or typed
    if all(re.fullmatch(r"-?\d+(\.\d+)?", label, re.ASCII) for label in typed):
        counted = _numeric_times(typed, first, table.epoch)
        if counted is not None:
            return counted[codes]
    clocks = [_CLOCK.search(label) for label in typed]
    words = [
        _words(label[: c.start()] if c else label) for label, c in zip(typed, clocks, strict=True)
    ]
    days = _days(words, typed, first, table.reading)[codes]
    if not any(clocks):
        return days
    offsets = np.array([_microseconds(clock) for clock in clocks], "timedelta64[us]")[codes]
    rows, columns = np.nonzero(series >= 0 if pd.Index(days).has_duplicates else series[:0])
    repeated = pd.DataFrame({"day": days[rows], "series": series[rows, columns]}).duplicated()
    if repeated.sum() >= 0.2 * len(repeated) > 0:
        return days + offsets
    # Midnight east of Greenwich is the day before in UTC, where the week runs Sunday to Thursday.
    in_utc = np.array([bool(re.search(r"([+-]00:?(00)?|Z|UTC|GMT)$", x)) for x in typed])[codes]
    weekdays = (days.astype("datetime64[D]").astype(int) + 3) % 7
    for offset in np.unique(offsets[in_utc & (offsets >= np.timedelta64(11, "h"))]):
        own = in_utc & (offsets == offset)
        if np.mean(weekdays[own] == 6) > 0.1 and not np.isin(weekdays[own], (4, 5)).any():
            days = days + own * np.timedelta64(1, "D")
            table.note(
                "rows stamped from Sunday to Thursday, late in the day in UTC, "
                "were taken for an exchange's midnight, and so for the next day."
            )
    return days


def unix_times(labels: Sequence[str]) -> list[str] | None:
    """The times in UTC, if all the labels count seconds or their thousandths since 1970."""
    if not all(re.fullmatch(r"\d{9,19}(\.\d+)?|\d\.\d+[eE]\+?\d\d?", x, re.ASCII) for x in labels):
        return None
    if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d\d*)", x) for x in labels):
        return None  # a date and an hour, with no separators
    numbers = np.array(labels, float)
    for seconds in (numbers / 1000**power for power in range(4)):
        if _UNIX[0] < seconds.min() and seconds.max() < _UNIX[1]:
            times = np.round(seconds * 1e3).astype("datetime64[ms]")
            return np.datetime_as_string(times, timezone="UTC").tolist()
    return None


def time_labels(times: np.ndarray) -> list[str]:
    """Times as messages and archives give them."""
    if times.dtype.kind != "M":
        return [f"period {time:.15g}" for time in times]
    daily = (times == times.astype("datetime64[D]")).all()
    return np.datetime_as_string(times, "D" if daily else "s").tolist()


def _numeric_times(typed: list[str], place: Place, epoch: str) -> np.ndarray | None:
    """The numbers as times or as counts. None if they are dates without separators."""
    numbers = np.array(typed, float)
    if all(re.fullmatch(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])([0-3]\d)?", text) for text in typed):
        return None
    if all(re.fullmatch(r"[0-3]?\d[0-3]\d(19|20)\d\d", text) for text in typed):
        return None
    if numbers.min() > 15_000 and numbers.max() < 75_000 and np.ptp(numbers) >= len(numbers):
        seconds = np.round(numbers * 86_400).astype("timedelta64[s]")  # a spreadsheet's serials
        return (np.datetime64(epoch) + seconds).astype("datetime64[us]")
    if not _in_order(numbers) and np.ptp(numbers) > 3 * len(numbers) and numbers.max() < 1e8:
        raise InputError(
            f"{place(0)}: numbers such as {typed[0]} are not in order, and are neither dates nor a "
            "count of the rows. Write dates as YYYY-MM-DD."
        )
    return numbers


def _words(label: str) -> str:
    """The parts of a date, with spaces between them and any month's name in English."""
    if found := re.fullmatch(r"(\d{4})[- ]?([MQ])(\d\d?)", label):
        return f"{found[1]} {int(found[3]) * (3 if found[2] == 'Q' else 1)}"
    found = re.fullmatch(r"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])(\d\d)?", label)
    if found := found or re.fullmatch(r"(\d\d?)(\d\d)(\d{4})", label):
        return " ".join(filter(None, found.groups()))
    parts = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th|[年月日])", " ", label))
    if len(parts) == 4 and not parts[0].isdigit():
        del parts[0]  # the day of the week
    return " ".join(part if part.isdigit() else month_named(part) or part for part in parts)


def _days(words: list[str], typed: list[str], place: Place, reading: Reading) -> np.ndarray:
    certain = _parse(words, (*_CERTAIN, *_MONTHLY), np.full(len(words), "NaT", "datetime64[us]"))
    if not np.isnat(certain).any():
        return certain
    orders = {None: list(_OPEN), True: ["day"], False: ["month"]}[reading.day_first]
    tried = {order: _parse(words, _OPEN[order], certain) for order in orders}
    valid = {order: days for order, days in tried.items() if not np.isnat(days).any()}
    if "year" in valid:  # rare, so it needs the evidence of a file that is in order only that way
        alone = [_in_order(days) for days in valid.values()].count(True) == 1
        by_year = valid.pop("year")
        if alone and _in_order(by_year):
            reading.note(f"{place(0)}: dates such as {typed[0]!r} were read with the year first.")
            return by_year
    if not valid:
        row = min((np.flatnonzero(np.isnat(tried[k])) for k in orders if k != "year"), key=len)[0]
        raise InputError(
            f"{place(row)}: {typed[row]!r:.40} is not a date, or has day and month the other way "
            "round from the rest. Write it as YYYY-MM-DD."
        )
    if len(valid) == 1 or (valid["day"] == valid["month"]).all():
        return next(iter(valid.values()))
    row = int(np.argmax(valid["day"] != valid["month"]))
    if re.match(r"\d+\.\d+\.", typed[row]):  # those who put the month first use no points
        return valid["day"]
    doubt = (
        f"{place(row)}: in dates such as {typed[row]!r}, either the day or the month could come "
        "first."
    )
    fix = f"Set {reading.option('day_first')} or --month-first."
    if (np.argsort(valid["day"]) != np.argsort(valid["month"])).any():
        raise InputError(f"{doubt} {fix}")
    order = min(valid, key=lambda name: np.diff(np.sort(valid[name])).max(initial=0))
    reading.note(f"{doubt} The order is the same, and the {order} was taken to be first. {fix}")
    return valid[order]


def _parse(words: list[str], patterns: Sequence[str], known: np.ndarray) -> np.ndarray:
    days, text = known.copy(), pd.Series(words, dtype=object)
    for pattern in patterns:
        left = np.isnat(days)
        if "%Y" in pattern:
            left &= text.str.contains(r"\d{4}").to_numpy(bool)
        if left.any():
            found: Any = pd.to_datetime(text[left], format=pattern, errors="coerce")
            if "%y" in pattern and {1969, 2068} <= set(found.dt.year):  # across strptime's century
                future = found.dt.year > datetime.date.today().year
                found = found.mask(future, found - pd.DateOffset(years=100))
            days[left] = found.to_numpy("datetime64[us]")
    return days


def _microseconds(clock: re.Match[str] | None) -> int:
    if clock is None:
        return 0
    hour, minute, second, half, sign, hours, minutes = clock.groups("0")
    hour = int(hour) if half == "0" else int(hour) % 12 + 12 * (half.upper() == "PM")
    offset = (60 * int(hours) + int(minutes)) * (-1 if sign == "-" else 1)
    return round(1e6 * (60 * (60 * hour + int(minute) - offset) + float(second)))


def _in_order(values: np.ndarray) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())
