"""Put a history's rows in time order, from their labels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..models.arrays import Integers
from ..models.errors import InputError

_FORMATS = (
    "ISO8601",
    *(mark.join(parts) for mark in "/.-" for parts in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))),
    *("%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y"),
    *("%b %d, %Y", "%B %d, %Y"),
)


def time_order(labels: Sequence[str], places: Sequence[str]) -> Integers:
    """The rows from oldest to newest. Labels are dates, or else numbers that count periods."""
    readings = _readings(labels, places)
    orders = [np.argsort(times, kind="stable") for times in readings]
    if any((order != orders[0]).any() for order in orders):
        # A reading under which the file is already sorted settles whether the day comes first.
        orders = [order for order in orders if len(set(np.diff(order).tolist())) == 1]
        if len(orders) != 1:
            raise InputError(
                f"{places[0]}: in dates such as {labels[0]!r}, either the day or the month could "
                "come first. Write them as YYYY-MM-DD."
            )
    repeated = np.flatnonzero(pd.Index(readings[0]).duplicated())
    if len(repeated):
        row = repeated[0]
        raise InputError(
            f"{places[row]}: the date {labels[row]} comes twice. Keep one row for each date, with "
            "a column for each asset."
        )
    return orders[0]


def _readings(labels: Sequence[str], places: Sequence[str]) -> list[np.ndarray]:
    if all(label.isascii() and label.removeprefix("-").isdigit() for label in labels):
        return [np.array([float(label) for label in labels])]
    readings, fewest = [], np.arange(len(labels))
    for pattern in _FORMATS:
        times = pd.to_datetime(pd.Series(labels), format=pattern, errors="coerce", utc=True)
        unread = np.flatnonzero(times.isna())
        fewest = min(fewest, unread, key=len)
        if not len(unread):
            readings.append(times.dt.tz_localize(None).to_numpy())
            if pattern == "ISO8601":
                break
    if not readings:
        row = fewest[0]
        raise InputError(f"{places[row]}: {labels[row]!r} is not a date. Write it as YYYY-MM-DD.")
    return readings
