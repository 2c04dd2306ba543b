"""Limits against what is used of them, and returns on the capital that is allocated."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...data.holdings.risk_limits import Limit
from ...models.arrays import Floats
from ..text import plain

_CLOSE = 2.0  # standard errors


def limit_frame(limits: Sequence[Limit], figures: Sequence[Mapping[str, float]]) -> pd.DataFrame:
    """`figures` has the allocation's row for each. It is `close` if its error spans the limit."""
    rows = []
    for limit, own in zip((x.limit for x in limits), figures, strict=True):
        used, reach = own["contribution"], _CLOSE * own["se"]
        low, high = own.get("interval_low", used - reach), own.get("interval_high", used + reach)
        rows.append(
            {"limit": limit, "used": used}
            | {key: own[key] for key in ("se", "estimation_se") if key in own}
            | {"use": used / limit if limit else math.nan, "headroom": limit - used}
            | {"breached": used > limit, "close": low < limit < high}
        )
    index = pd.MultiIndex.from_tuples([limit[:2] for limit in limits], names=["column", "label"])
    return pd.DataFrame(rows, index)


def limit_name(column: str, label: str) -> str:
    """Such as "desk Rates"."""
    return f"{column} {label}" if column else "the total"


def limit_status(row: Any) -> str:
    """In words."""
    return ("BREACH" if row["breached"] else "within") + ", but close" * bool(row["close"])


def breach_warnings(limits: Any) -> list[str]:
    """One for each breach in a `limit_frame`."""
    return [
        f"The limit on {limit_name(*key)} is breached: {plain(row['used'])} "
        f"against {plain(row['limit'])}."
        for key, row in ([] if limits is None else limits[limits["breached"]].iterrows())
    ]


def return_columns(profits: Floats, capital: Floats, errors: Floats) -> dict[str, Floats]:
    """There is no return on a contribution that is not clearly above 0, such as a hedge's."""
    capital = np.where(capital > _CLOSE * np.nan_to_num(errors), capital, np.nan)
    return {
        "expected_profit": profits,
        "return_on_capital": profits / capital,
        "return_on_capital_se": np.abs(profits) * errors / capital**2,
    }
