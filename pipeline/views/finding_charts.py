"""The charts that answer a committee's questions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from ..results.briefing import Briefing
from ..results.plots import ADDS, REFERENCE, bar_styles, bars_height, label_bars
from .charts import Chart, drawing

_TOP = 12


def waterfall(briefing: Briefing, name: str) -> Chart:
    """From the earlier figure to the present one. They are dots, as the axis leaves out 0."""
    steps: Any = briefing.changes(name)["amount"]
    values, moves = steps.to_numpy(), steps.to_numpy()[1:-1]
    size = float(np.abs(moves).max()) / 10 or None
    texts = [briefing.amount(x, size, signed=0 < k < len(values) - 1) for k, x in enumerate(values)]
    spoken = ", ".join(f"{step} {text}" for step, text in zip(steps.index, texts, strict=True))
    chart = Chart(f"Why {briefing.explanations[name].after.title} changed", spoken=spoken)
    levels, rows = np.cumsum(values[:-1]), np.arange(len(values))
    with drawing(chart, 1.75, width=3.9) as axes:
        axes.barh(rows[1:-1], moves, 0.62, levels[:-1], **bar_styles(moves))
        axes.vlines(levels, rows[:-1], rows[1:], REFERENCE, linewidth=0.8, zorder=0)
        axes.plot(values[[0, -1]], rows[[0, -1]], "o", color="#52606d")
        reach = np.ptp(levels) or abs(values[0]) or 1
        axes.set(xlim=(levels.min() - 0.1 * reach, levels.max() + 0.1 * reach), xticks=[])
        axes.set_yticks(rows, list(steps.index))
        axes.set_ylim(len(rows) - 0.5, -0.5)
        axes.spines[:].set_visible(False)
        axes.tick_params(length=0)
        figures = axes.secondary_yaxis("right")
        figures.set_yticks(rows, texts)
        figures.spines[:].set_visible(False)
        figures.tick_params(length=0)
    return chart


def risk_against_exposure(frame: pd.DataFrame, by: str) -> Chart:
    """Where the risk is out of proportion to the money."""
    rows: Any = frame.assign(held=frame["exposure"] / (frame["exposure"].abs().sum() or 1))
    rows = rows.sort_values("contribution", key=abs).tail(_TOP)
    shown = f" These are the largest {_TOP} of {len(frame):,}." * (len(frame) > _TOP)
    chart = Chart(f"Which {by} carries more risk than its size?{shown}")
    places = np.arange(len(rows))
    with drawing(chart, bars_height(len(rows))) as axes:
        ends = rows.reindex(columns=["share_low", "share_high"]).sub(rows["share"], axis=0).abs()
        errors = ends.to_numpy().T if ends.notna().all(axis=None) else None
        axes.barh(
            places, rows["share"], 0.62, xerr=errors, capsize=2, **bar_styles(rows["contribution"])
        )
        marks = axes.plot(
            rows["held"], places, "D", markersize=5, color=REFERENCE, markeredgecolor="black"
        )
        _labelled(axes, rows.index)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        risk = "share of risk" + ", with its 90% interval" * (errors is not None)
        patch = axes.barh(0, 0, color=ADDS)
        axes.figure.legend(
            [patch, *marks], [risk, "share of exposure"], loc="outside upper center", ncols=2
        )
    return chart


def amounts(
    briefing: Briefing,
    caption: str,
    names: Sequence[str],
    values: Any,
    mark: tuple[str, float] | None = None,
) -> Chart:
    """Labelled bars, from the top down, and a line at any `mark`."""
    values = np.asarray(values, float)[::-1]
    size = float(np.abs(values).max()) / 10
    texts = [briefing.amount(value, size) for value in values]
    spoken = ", ".join(f"{n} {text}" for n, text in zip(names, texts[::-1], strict=True))
    chart = Chart(caption, spoken=spoken)
    with drawing(chart, bars_height(len(values)) - 0.3) as axes:
        bars = axes.barh(range(len(values)), values, 0.62, **bar_styles(values))
        axes.bar_label(bars, texts, padding=3)
        _labelled(axes, list(names)[::-1])
        low, high = min(values.min(), 0), max(values.max(), mark[1] if mark else 0, 0)
        room = 0.3 * (high - low) or 1
        axes.set(xlim=(low - room * (low < 0), high + room), xticks=[])
        axes.spines["bottom"].set_visible(False)
        if mark:
            axes.axvline(mark[1], color="black", linestyle=":", linewidth=1, label=mark[0])
            axes.figure.legend(loc="outside upper center")
    return chart


def _labelled(axes: Any, names: Sequence[Any] | pd.Index) -> None:
    label_bars(axes, names)
    axes.axvline(0, color="black", linewidth=0.6)
