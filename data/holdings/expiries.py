"""Dates in a position's terms, as years from the day of the holdings."""

import datetime
import re
from typing import Any

import numpy as np

from ...models.errors import InputError
from ...models.families import checked_number

_DAYS_IN_YEAR = 365


def years_to(key: str, given: Any, as_of: str | None, ended: str) -> float:
    """The years that a key states, or those up to its date. `ended` words one that has passed."""
    if not isinstance(given, str | datetime.date):
        return checked_number(key, given)
    day, today = _date(key, given), _today(key, as_of)
    if day <= today:
        raise InputError(
            f"{ended}: its {key} is {day}, and the risk is as of {today}. Remove it, or correct "
            f"its {key}."
        )
    return (day - today).days / _DAYS_IN_YEAR


def coupon_times(maturity: Any, as_of: str | None, frequency: int) -> tuple[float, ...]:
    """The years to each coupon's date, from the last that was paid. Month ends stay month ends."""
    today, last = _today("maturity", as_of), _date("maturity", maturity)
    earlier = np.arange(0, 12 * (last.year - today.year + 2), 12 // frequency)[::-1]
    months = np.datetime64(last, "M") - earlier
    starts, ends = months.astype("datetime64[D]"), (months + 1).astype("datetime64[D]") - 1
    days = ends if ends[-1] == last else np.minimum(starts + (last.day - 1), ends)
    times = (days - np.datetime64(today)).astype(int)
    return tuple((times[(times <= 0).sum() - 1 :] / _DAYS_IN_YEAR).tolist())


def _date(key: str, given: Any) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(given).strip()[:10])
    except ValueError:
        raise InputError(
            f"{key} must be in years, or a date such as 2025-03-21, not {given!r:.40}."
        ) from None


def _today(key: str, as_of: str | None) -> datetime.date:
    if not as_of or not re.match(r"\d{4}-\d\d-\d\d", as_of):
        raise InputError(
            f"{key} is a date, but the data has none to count from. Give `as_of` under "
            f"[portfolio], or the {key} in years."
        )
    return datetime.date.fromisoformat(as_of[:10])
