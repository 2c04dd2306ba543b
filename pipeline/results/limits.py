"""Limits against what is used of them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...data.holdings.risk_limits import CONTRIBUTION, RELATIVE, STANDALONE
from ...tasks.estimate import Answer
from ..text import plain
from .figures import Additions, Figures
from .rows import group_rows, total_row

_CLOSE = 2.0  # standard errors
_FIGURES = ("contribution", "se", "estimation_se", "interval_low", "interval_high")
_UNUSED = {"contribution": 0.0, "se": 0.0}  # as a what-if may move a group's last position


def limit_rows(figures: Figures) -> pd.DataFrame:
    """A row for each limit of an allocation. It is `close` if the error of its use spans it."""
    limits, rows = figures.additions.limits, []
    uses = {x: _uses(figures, x) for x in {x.column for x in limits if x.on == CONTRIBUTION}}
    for column, label, limit, _, on, alone in limits:
        if on == CONTRIBUTION:
            own = uses[column].get(label, _UNUSED)
        else:
            ratio = figures.relative or {}
            known = alone or [ratio[x] for x in ("ratio", "se", "estimation_se") if x in ratio]
            own = dict(zip(_FIGURES, np.array(known, float).tolist(), strict=False))
        used, reach = (
            own["contribution"],
            _CLOSE * math.hypot(own["se"], own.get("estimation_se", 0)),
        )
        low, high = own.get("interval_low", used - reach), own.get("interval_high", used + reach)
        rows.append(
            {"limit": limit, "used": used}
            | {key: own[key] for key in ("se", "estimation_se") if key in own}
            | {"use": used / limit if limit else math.nan, "headroom": limit - used}
            | {"breached": used > limit, "close": low < limit < high}
            | {"on": on if column or on == RELATIVE else "total"}
        )
    index = pd.MultiIndex.from_tuples([limit[:2] for limit in limits], names=["column", "label"])
    return pd.DataFrame(rows, index)


def limit_name(column: str, label: str, on: str) -> str:
    """What a limit is on, such as "desk Rates by itself"."""
    if not column:
        return "the ratio to the reference" if on == RELATIVE else "the total"
    return f"{column} {label}" + " by itself" * (on == STANDALONE)


def breach_warnings(limits: Any) -> list[str]:
    """A warning for each breach among `limit_rows`, which may be None."""
    return [
        f"The limit on {limit_name(key[0], key[1], row['on'])} is breached: {plain(row['used'])} "
        f"against {plain(row['limit'])}."
        for key, row in ([] if limits is None else limits[limits["breached"]].iterrows())
    ]


def _uses(figures: Figures, column: str) -> dict[Any, dict[Any, Any]]:
    """The contribution and errors of each label in a column. The total has neither name."""
    solution, known = figures.solution, ("", "position", *figures.holdings.labels)
    if column not in known and solution.answer.ungrouped:  # it cuts across the groups of `by`
        answer, holdings = Answer(solution.answer.ungrouped), figures.book.risky
        solution = replace(solution, holdings=holdings, answer=answer)
        figures = replace(figures, solution=solution, additions=Additions())
    if column:
        labels = dict(zip(figures.positions, figures.holdings.labels_in(column), strict=True))
        return group_rows(figures, labels).to_dict("index")
    whole = {k.removeprefix(f"{figures.whole_key}_"): x for k, x in total_row(figures).items()}
    return {"": whole | {"contribution": figures.estimate.total}}
