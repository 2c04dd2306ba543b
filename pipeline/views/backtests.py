"""The report's section on a backtest."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..results.backtest import Backtest, contribution_frame, league_frame
from ..results.plots import ADDS, label_dates, plot_forecasts, short_label
from ..results.summaries import GROUPS_NOTE, LEAGUE_NOTE, backtest_summary
from .charts import LINE_STYLES, Chart, drawing
from .sections import Section
from .sheets import sheet_of

_MOST_LINES = 4


def backtest_section(backtest: Backtest) -> Section:
    """The tests, the losses against the forecasts, and the contributions over time."""
    section = Section(f"Backtest of {backtest.label}: {backtest.title}")
    tests = pd.Series(backtest_summary(backtest), name="result").rename_axis("test")
    section.sheets.append(
        sheet_of(tests.to_frame(), "The tests. A small p-value counts against the model")
    )
    section.notes.append(backtest.trust)
    section.footnotes.append("Each forecast uses only earlier data.")
    for table, caption in (
        (league_frame(backtest), LEAGUE_NOTE),
        (contribution_frame(backtest), GROUPS_NOTE),
    ):
        section.sheets += [sheet_of(table, caption)] if len(table) else []
    frame = backtest.to_frame()
    section.charts.append(_losses(backtest, frame))
    for column in backtest.holdings.group_by[:1] or (None,):
        section.charts.append(_contributions(backtest.by(column), column or "position"))
    exceeded: Any = frame[frame["exceeded"]]
    if len(exceeded):
        section.sheets.append(sheet_of(exceeded.drop(columns=["exceeded", "se"]), "Exceedances"))
    return replace(section, sheets=[replace(sheet, folded=True) for sheet in section.sheets])


def _losses(backtest: Backtest, frame: pd.DataFrame) -> Chart:
    chart = Chart(
        f"Did losses pass VaR as often as they should? They did so {backtest.exceedances} times, "
        f"for {backtest._expected:.3g} expected.",
        wide=True,
    )
    with drawing(chart) as axes:
        plot_forecasts(frame, axes, es=backtest.measure == "es")
        axes.figure.legend(loc="outside right upper")
    return chart


def _contributions(frame: pd.DataFrame, column: str) -> Chart:
    chart = Chart(f"Contributions by {column}.", wide=True)
    order = np.argsort(-np.abs(frame.to_numpy()).mean(axis=0), kind="stable")
    lines = [(f" {short_label(frame.columns[k])}", frame.iloc[:, k]) for k in order[:_MOST_LINES]]
    if len(order) > _MOST_LINES:
        chart.caption += f" These are the largest {_MOST_LINES} of {len(order)}."
    with drawing(chart) as axes:
        # Matplotlib would hide a label that starts with _
        for (label, values), style in zip(lines, LINE_STYLES, strict=False):
            axes.plot(values.to_numpy(), style, color=ADDS, linewidth=1, label=label)
        label_dates(axes, list(frame.index))
        axes.figure.legend(loc="outside right upper")
    return chart
