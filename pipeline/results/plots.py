"""The chart of an allocation's contributions."""

from typing import Any

import pandas as pd

from .estimation import INTERVALS, has_estimation
from .text import printable

# Each colour has one meaning. What lowers the risk is also hatched, and a breach is also marked.
ADDS, LOWERS, REFERENCE, BREACH = "#2f6690", "#8fd0bd", "#b8c1ca", "#b23a48"
_LONGEST_LABEL = 32


def bar_styles(values: Any) -> dict[str, Any]:
    """For bars that add to the risk, or lower it."""
    lower = [bool(value < 0) for value in values]
    return {
        "color": [LOWERS if x else ADDS for x in lower],
        "edgecolor": ["#1d6b55" if x else ADDS for x in lower],
        "hatch": ["////" * x for x in lower],
        "linewidth": 0.5,
    }


def plot_contributions(
    frame: pd.DataFrame, title: str, error_kind: str, top: int, axes: Any
) -> Any:
    """Horizontal bars for the `top` rows by size, with their intervals."""
    rows = frame.sort_values("contribution", key=abs).tail(top or len(frame))
    if axes is None:
        from matplotlib import pyplot

        _, axes = pyplot.subplots(figsize=(7, bars_height(len(rows))), layout="constrained")
    errors, meaning = 1.96 * rows["se"].fillna(0), f"a 95% interval for its {error_kind} error"
    if has_estimation(rows):
        errors = rows[INTERVALS["interval"]].sub(rows["contribution"], axis=0).abs().to_numpy().T
        meaning = "a 90% interval for its estimation error"
    axes.barh(
        range(len(rows)),
        rows["contribution"],
        xerr=errors,
        capsize=2,
        **bar_styles(rows["contribution"]),
    )
    axes.set_yticks(range(len(rows)), list(map(short_label, rows.index)), parse_math=False)
    axes.set_ylim(-0.7, len(rows) - 0.3)
    axes.set_title(title if len(rows) == len(frame) else f"{title}: largest {top} of {len(frame)}")
    axes.set_xlabel(f"contribution, with {meaning}")
    readable_numbers(axes)
    return axes


def readable_numbers(axes: Any) -> None:
    """Give large amounts separators and room, in place of an exponent in the corner."""
    from matplotlib.ticker import ScalarFormatter

    for axis in (axes.xaxis, axes.yaxis):
        large = max(map(abs, axis.get_view_interval())) >= 1e4
        if (
            large
            and isinstance(axis.get_major_formatter(), ScalarFormatter)
            and len(axis.get_ticklocs())
        ):
            axis.set_major_formatter("{x:,.0f}")
            axis.get_major_locator().set_params(nbins=4)


def bars_height(count: int) -> float:
    """In inches."""
    return 1.1 + 0.22 * count


def short_label(name: object) -> str:
    """A user's name for something, as it fits on an axis."""
    text = printable(str(name))
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"
