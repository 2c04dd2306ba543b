"""The report's section on a backtest."""

from typing import Any

import numpy as np
import pandas as pd

from ..results.backtest import Backtest, contribution_frame, league_frame
from ..results.plots import short_label
from ..results.summaries import GROUPS_NOTE, LEAGUE_NOTE, backtest_summary
from .charts import BLUE, GREY, RED, Chart, drawing
from .sections import Section
from .sheets import sheet_of

_MOST_LINES = 10


def backtest_section(backtest: Backtest) -> Section:
    """The tests, the losses against the forecasts, and the contributions over time."""
    section = Section(
        f"Backtest of {backtest.label}: {backtest.title}", details=backtest_summary(backtest)
    )
    section.notes.append(backtest.trust)
    section.notes.append(
        "Each forecast uses only earlier data. A small p-value counts against the model."
    )
    for table, caption in (
        (league_frame(backtest), LEAGUE_NOTE),
        (contribution_frame(backtest), GROUPS_NOTE),
    ):
        section.sheets += [sheet_of(table, caption)] if len(table) else []
    frame = backtest.to_frame()
    section.charts.append(_losses(backtest, frame))
    for column in backtest._holdings.group_by or (None,):
        section.charts.append(_contributions(backtest.by(column), column or "position"))
    exceeded: Any = frame[frame["exceeded"]]
    if len(exceeded):
        section.sheets.append(sheet_of(exceeded.drop(columns=["exceeded", "se"]), "Exceedances"))
    return section


def _losses(backtest: Backtest, frame: pd.DataFrame) -> Chart:
    chart, hits = Chart("Losses against forecasts.", wide=True), np.flatnonzero(frame["exceeded"])
    with drawing(chart) as axes:
        axes.plot(backtest.loss, ".", markersize=3, color=GREY, label="loss")
        axes.plot(backtest.var, color=BLUE, linewidth=1, label="VaR")
        if backtest.measure == "es":
            axes.plot(frame["forecast"].to_numpy(), color="black", linewidth=0.8, label="ES")
        axes.plot(hits, backtest.loss[hits], "o", markersize=4, color=RED, label="exceedance")
        _dated(axes, backtest.dates)
    return chart


def _contributions(frame: pd.DataFrame, column: str) -> Chart:
    chart = Chart(f"Contributions by {column}.", wide=True)
    order = np.argsort(-np.abs(frame.to_numpy()).mean(axis=0), kind="stable")
    lines = [(f" {short_label(frame.columns[k])}", frame.iloc[:, k]) for k in order[:_MOST_LINES]]
    if len(order) > _MOST_LINES:
        chart.caption += f" These are the largest {_MOST_LINES} of {len(order)}."
    with drawing(chart) as axes:
        for label, values in lines:  # Matplotlib would hide a label that starts with _
            axes.plot(values.to_numpy(), linewidth=1, label=label)
        _dated(axes, tuple(frame.index))
    return chart


def _dated(axes: Any, dates: tuple[Any, ...]) -> None:
    ticks = np.unique(np.linspace(0, len(dates) - 1, 7).astype(int))
    axes.set_xticks(ticks, [dates[k] for k in ticks])
    axes.figure.legend(loc="outside right upper")
