"""Results drawn on Matplotlib's axes, for a notebook and for the report alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...models.errors import InputError
from ..text import printable
from .estimation import INTERVALS, has_estimation

# Each colour has one meaning. What lowers the risk is also hatched, and a breach is also marked.
ADDS, LOWERS, REFERENCE, BREACH = "#2f6690", "#8fd0bd", "#b8c1ca", "#b23a48"
_SERIES = (REFERENCE, ADDS, "#1b2a38", "#7fa8c9")
_LONGEST_LABEL = 32


def bar_styles(values: Any) -> dict[str, Any]:
    """The colours and hatching that tell bars that add to the risk from those that lower it."""
    lower = [bool(value < 0) for value in values]
    return {
        "color": [LOWERS if x else ADDS for x in lower],
        "edgecolor": ["#1d6b55" if x else ADDS for x in lower],
        "hatch": ["////" if x else "" for x in lower],
        "linewidth": 0.5,
    }


def plot_contributions(
    frame: pd.DataFrame,
    title: str,
    error_kind: str,
    top: int,
    axes: Any,
    quantity: str = "contribution",
) -> Any:
    """Horizontal bars for the `top` rows by size, with their intervals."""
    rows = frame.sort_values("contribution", key=abs).tail(_shown(top, frame))
    axes = axes or new_axes(bars_height(len(rows)))
    errors, meaning = 1.96 * rows["se"].fillna(0), f"a 95% interval for its {error_kind} error"
    label = f"{quantity}, with {meaning}" if errors.to_numpy().any() else quantity
    if has_estimation(rows):
        errors = rows[INTERVALS["interval"]].sub(rows["contribution"], axis=0).abs().to_numpy().T
        label = f"{quantity}, with a 90% interval for its estimation error"
    axes.barh(
        range(len(rows)),
        rows["contribution"],
        xerr=errors,
        capsize=2,
        **bar_styles(rows["contribution"]),
    )
    label_bars(axes, rows.index)
    _name(axes, title, label, len(rows), len(frame))
    return axes


def plot_distribution(losses: Any, weights: Any, name: str, title: str, axes: Any) -> Any:
    """A histogram of weighted losses, with their mean marked. The farthest 0.2% are left out."""
    axes, order = axes or new_axes(3.5), np.argsort(losses)
    ends = losses[order[np.searchsorted(np.cumsum(weights[order]), [0.001, 0.999])]]
    bins = int(np.clip((1 / (weights @ weights)) ** 0.5, 10, 60))
    axes.hist(losses, bins, tuple(ends), weights=weights, color=ADDS)
    axes.axvline(weights @ losses, color=_SERIES[2], label="mean")
    axes.set_title(f"{short_label(name)}, in the event of {title}", parse_math=False)
    axes.set(xlabel="loss", ylabel="probability")
    axes.legend()
    readable_numbers(axes)
    return axes


def plot_side_by_side(frame: pd.DataFrame, title: str, quantity: str, top: int, axes: Any) -> Any:
    """A bar for each column, in the `top` rows by size."""
    order = np.argsort(frame.abs().max(axis=1).to_numpy(), kind="stable")
    rows, count = frame.iloc[order].tail(_shown(top, frame)), frame.shape[1]
    axes = axes or new_axes(bars_height(len(rows) * (count + 1) // 2))
    for k, (name, values) in enumerate(rows.items()):
        places = np.arange(len(rows)) + 0.4 - 0.8 * (k + 0.5) / count
        colour = _SERIES[k % len(_SERIES)]
        axes.barh(places, values, 0.8 / count, color=colour, label=f" {short_label(name)}")
    label_bars(axes, rows.index)
    for text in axes.legend(loc="lower right").get_texts():
        text.set_parse_math(False)
    _name(axes, title, quantity, len(rows), len(frame))
    return axes


def plot_forecasts(frame: pd.DataFrame, axes: Any, *, es: bool) -> None:
    """A backtest's losses against its forecasts, with labels for a legend."""
    loss, hits = frame["loss"].to_numpy(), np.flatnonzero(frame["exceeded"])
    axes.plot(loss, ".", markersize=3, color=REFERENCE, label="loss")
    axes.plot(frame["var"].to_numpy(), color=ADDS, linewidth=1, label="VaR")
    if es:
        axes.plot(frame["forecast"].to_numpy(), ":", color="black", linewidth=0.9, label="ES")
    axes.plot(hits, loss[hits], "x", markeredgewidth=1.5, color=BREACH, label="exceedance")
    label_dates(axes, list(frame.index))


def plot_garch(table: pd.DataFrame, panels: Sequence[Any]) -> None:
    """How the fits are spread over the assets, in three panels."""
    columns = {
        "Next period's volatility": table["volatility"],
        "Degrees of freedom, cut at 30": table["df"].clip(upper=30),
        "Persistence": table["alpha"] + table.filter(["gamma"]).sum(axis=1) / 2 + table["beta"],
    }
    for axes, (title, values) in zip(panels, columns.items(), strict=True):
        axes.hist(values.dropna().round(10), 30, color=ADDS)
        axes.set(title=title, ylabel="assets")


def plot_tails(table: pd.DataFrame, axes: Any) -> None:
    """Each margin's upper quantiles against the data's, for the first few assets."""
    positive: Any = table[(table["fitted_quantile"] > 0) & (table["observed_quantile"] > 0)]
    assets: Any = positive.groupby(level="asset", sort=False)
    for (asset, own), marker in zip(assets, "os^Dv<>P", strict=False):
        points = own["observed_quantile"], own["fitted_quantile"]
        axes.loglog(*points, marker, fillstyle="none", color=ADDS, label=f" {short_label(asset)}")
    if len(positive):
        ends = positive["observed_quantile"].agg(["min", "max"])
        axes.plot(ends, ends, color=REFERENCE, linewidth=1)
        for text in axes.legend().get_texts():
            text.set_parse_math(False)
    axes.set(xlabel="in the data", ylabel="fitted")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:,.10g}")
        axis.set_minor_formatter("")


def new_axes(height: float, panels: int = 1, width: float = 7) -> Any:
    """Axes in a new figure of pyplot's, which a notebook shows."""
    from matplotlib import pyplot

    return pyplot.subplots(1, panels, figsize=(width, height), layout="constrained")[1]


def label_bars(axes: Any, names: Sequence[Any] | pd.Index) -> None:
    """Name horizontal bars, from the bottom up."""
    axes.set_yticks(range(len(names)), list(map(short_label, names)), parse_math=False)
    axes.set_ylim(-0.7, len(names) - 0.3)


def label_dates(axes: Any, dates: Sequence[Any]) -> None:
    """Name a few of the periods, which are evenly spaced whatever their dates."""
    ticks = np.unique(np.linspace(0, len(dates) - 1, 7).astype(int))
    axes.set_xticks(ticks, [dates[k] for k in ticks])


def _name(axes: Any, title: str, quantity: str, shown: int, rows: int) -> None:
    part = f": largest {shown} of {rows}" if shown < rows else ""
    axes.set_title(printable(title) + part, parse_math=False)
    axes.set_xlabel(quantity)
    readable_numbers(axes)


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
    """The height in inches of a chart with this many bars."""
    return 1.1 + 0.22 * count


def short_label(name: object) -> str:
    """A user's name for something, as it fits on an axis."""
    text = printable(str(name))
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"


def _shown(top: int, frame: pd.DataFrame) -> int:
    if not isinstance(top, int | np.integer) or top < 0:
        raise InputError(f"top must be a number of rows, not {top!r}. For groups, give by='NAME'.")
    return top or len(frame)
