"""The page's charts. Each is described here, and drawn only when a page is written."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...models.arrays import Floats
from ..results import plots
from ..results.allocation import Allocation
from ..results.backtest import Backtest, expected_exceedances
from ..results.plots import ADDS, REFERENCE, bar_styles, bars_height, label_bars
from .sections import Chart, ranked
from .wording import Scale

_LINE_STYLES = ("-", "--", ":", "-.")
_TOP = 12  # bars


def contributions(allocation: Allocation, frame: pd.DataFrame, by: str) -> Chart:
    """The largest rows of the allocation, by position or by group."""
    draw = partial(plots.plot_contributions, frame, allocation.title, allocation.error_kind, _TOP)
    return Chart(f"By {by}.", draw, bars_height(min(len(frame), _TOP)))


def risk_against_exposure(frame: pd.DataFrame, by: str) -> Chart:
    """Where the risk is out of proportion to the money."""

    def draw(axes: Any) -> None:
        rows, gross = ranked(frame)[:_TOP][::-1], frame["exposure"].abs().sum() or 1
        places, styles = np.arange(len(rows)), bar_styles(rows["contribution"])
        ends = rows.filter(["share_low", "share_high"]).sub(rows["share"], axis=0).abs()
        errors = ends.to_numpy().T if ends.size and ends.notna().all(axis=None) else None
        axes.barh(places, rows["share"], 0.62, xerr=errors, capsize=2, **styles)
        marker = {"markersize": 5, "color": REFERENCE, "markeredgecolor": "black"}
        marks = axes.plot(rows["exposure"] / gross, places, "D", **marker)
        _label_bars_from_zero(axes, rows.index)
        axes.xaxis.set_major_formatter(lambda share, _: f"{round(100 * share, 9) + 0.0:g}%")
        risk = "share of risk" if errors is None else "share of risk, with its 90% interval"
        keys = [axes.barh(0, 0, color=ADDS), *marks]
        axes.figure.legend(keys, [risk, "share of exposure"], loc="outside upper center", ncols=2)

    caption = f"Which {by} carries more risk than its size?"
    if len(frame) > _TOP:
        caption += f" These are the largest {_TOP} of {len(frame):,}."
    return Chart(caption, draw, bars_height(min(len(frame), _TOP)))


def standalone(frame: pd.DataFrame) -> Chart:
    """What each of the largest positions risks by itself, and what it adds to the portfolio."""

    def draw(axes: Any) -> None:
        rows = ranked(frame)[:_TOP][::-1]
        axes.barh(range(len(rows)), rows["standalone"], color=REFERENCE, label="stand-alone")
        axes.barh(range(len(rows)), rows["contribution"], 0.45, **bar_styles(rows["contribution"]))
        axes.barh(0, 0, color=ADDS, label="contribution")
        label_bars(axes, rows.index)
        axes.figure.legend(loc="outside upper center", ncols=2)

    caption = "Stand-alone risk and contribution. The gap is the diversification benefit."
    return Chart(caption, draw, bars_height(min(len(frame), _TOP)))


def factors(frame: pd.DataFrame, scale: Scale) -> Chart:
    """The largest factors' contributions, and then the specific risk, which is the last row."""
    caption = "Which factors is the book a bet on?"
    if frame.index[0] == "PC1":
        caption += " PC1 is the assets' main common move, and any others the next."
    parts = pd.concat([ranked(frame.iloc[:-1]).head(_TOP), frame.iloc[-1:]])["contribution"]
    return amounts(scale, f"{caption} The rest is specific.", parts)


def amounts(
    scale: Scale, caption: str, series: Any, mark: tuple[str, float] | None = None
) -> Chart:
    """A labelled bar for each value of a series, from the top down, and a line at any `mark`."""
    values = series.to_numpy(float)[::-1]
    texts = [scale.amount(value, float(np.abs(values).max()) / 10) for value in values]

    def draw(axes: Any) -> None:
        bars = axes.barh(range(len(values)), values, 0.62, **bar_styles(values))
        axes.bar_label(bars, texts, padding=3)
        _label_bars_from_zero(axes, series.index[::-1])
        low, high = min(values.min(), 0), max(values.max(), mark[1] if mark else 0, 0)
        room = 0.3 * (high - low) or 1
        axes.set(xlim=(low - room if low < 0 else 0, high + room), xticks=[])
        axes.spines["bottom"].set_visible(False)
        if mark:
            axes.axvline(mark[1], color="black", linestyle=":", linewidth=1, label=mark[0])
            axes.figure.legend(loc="outside upper center")

    return Chart(caption, draw, bars_height(len(values)) - 0.3, spoken=_spoken(series, texts[::-1]))


def waterfall(scale: Scale, title: str, steps: Any) -> Chart:
    """From an earlier figure to the present one. Those two are dots, as the axis leaves out 0."""
    values, moves = steps.to_numpy(), steps.to_numpy()[1:-1]
    texts = [scale.amount(value, float(np.abs(moves).max()) / 10) for value in values]
    texts[1:-1] = [
        f"+{text}" if x > 0 else text for x, text in zip(moves, texts[1:-1], strict=True)
    ]

    def draw(axes: Any) -> None:
        levels, rows = np.cumsum(values[:-1]), np.arange(len(values))
        axes.barh(rows[1:-1], moves, 0.62, levels[:-1], **bar_styles(moves))
        axes.vlines(levels, rows[:-1], rows[1:], REFERENCE, linewidth=0.8, zorder=0)
        axes.plot(values[[0, -1]], rows[[0, -1]], "o", color="#52606d")
        reach = np.ptp(levels) or abs(values[0]) or 1
        axes.set(xlim=(levels.min() - 0.1 * reach, levels.max() + 0.1 * reach), xticks=[])
        for side, labels in ((axes, list(steps.index)), (axes.secondary_yaxis("right"), texts)):
            side.set_yticks(rows, labels)
            side.spines[:].set_visible(False)
            side.tick_params(length=0)
        axes.set_ylim(len(rows) - 0.5, -0.5)

    return Chart(f"Why {title} changed", draw, 1.75, 3.9, spoken=_spoken(steps, texts))


def forecasts(backtest: Backtest) -> Chart:
    """A backtest's losses against its forecasts."""

    def draw(axes: Any) -> None:
        plots.plot_forecasts(backtest.to_frame(), axes, es=backtest.measure == "es")
        axes.figure.legend(loc="outside right upper")

    caption = (
        f"Did losses pass VaR as often as they should? They did so {backtest.exceedances} times, "
        f"for {expected_exceedances(backtest):.3g} expected."
    )
    return Chart(caption, draw, wide=True)


def contributions_over_time(backtest: Backtest, by: str | None) -> Chart:
    """The forecast contributions of a backtest's largest groups, or positions."""
    frame, caption = backtest.by(by), f"Contributions by {by or 'position'}."

    def draw(axes: Any) -> None:
        order = np.argsort(-np.abs(frame.to_numpy()).mean(axis=0), kind="stable")
        for k, style in zip(order, _LINE_STYLES, strict=False):
            label = f" {plots.short_label(frame.columns[k])}"  # one that starts with _ is hidden
            axes.plot(frame.iloc[:, k].to_numpy(), style, color=ADDS, linewidth=1, label=label)
        plots.label_dates(axes, list(frame.index))
        axes.figure.legend(loc="outside right upper")

    if frame.shape[1] > len(_LINE_STYLES):
        caption += f" These are the largest {len(_LINE_STYLES)} of {frame.shape[1]}."
    return Chart(caption, draw, wide=True)


def distribution(totals: Floats, marks: Mapping[str, float], caption: str) -> Chart:
    """The portfolio's loss: its body, and its tail on a logarithmic scale."""

    def draw(panels: Any) -> None:
        (body, tail), count = panels, len(totals)
        ends = np.quantile(totals, [0.001, 0.9995])
        body.hist(totals, 80, range=tuple(ends), histtype="stepfilled", color=REFERENCE)
        body.set(xlabel="loss", yticks=[], title="Distribution")
        ranks = np.unique(np.geomspace(min(5, count // 200 + 1), count // 2 + 1, 300).astype(int))
        tail.plot(np.sort(totals)[-ranks], ranks / count, color=ADDS)
        tail.set(xlabel="loss", title="Probability of a larger loss")
        _log_probabilities(tail)
        for (title, value), style in zip(marks.items(), _LINE_STYLES, strict=False):
            for axes in panels:
                axes.axvline(value, color="black", linestyle=style, linewidth=1, label=title)
        if marks:
            tail.legend()

    return Chart(caption, draw, panels=2, wide=True)


def chains(totals: Floats, energy_errors: Floats | None, names: str) -> Chart:
    """Traces of `names` by chain and draw, their autocorrelation, and any Hamiltonian error."""

    def draw(panels: Any) -> None:
        centred, length = totals - totals.mean(), totals.shape[1]
        lags = np.arange(min(40, length // 2))
        products = [np.mean(centred[:, k:] * centred[:, : length - k]) for k in lags]
        for chain, shade in zip(totals[:4, -400:], ("0", "0.35", "0.55", "0.75"), strict=False):
            panels[0].plot(chain, color=shade, linewidth=0.7)
        panels[0].set(title="Traces", xlabel="stored draw")
        panels[1].bar(lags, np.array(products) / (products[0] or 1), color=ADDS)
        panels[1].set(title="Autocorrelation", xlabel="lag")
        if energy_errors is not None:
            panels[2].hist(np.clip(energy_errors.ravel(), -5, 5), 50, color=ADDS)
            panels[2].set(
                title="Hamiltonian error", xlabel="change in energy, cut at ±5", yticks=[]
            )

    caption = f"The stored chains, for {names}. Traces should overlap."
    return Chart(caption, draw, panels=2 if energy_errors is None else 3, wide=True)


def particle_levels(levels: Sequence[Allocation]) -> Chart:
    """How the particles fared on their way down the tail."""

    def draw(panels: Any) -> None:
        (left, right), steps = panels, np.arange(1, len(levels) + 1)
        left.plot(steps, [own.diagnostics["probability"] for own in levels], "o-", color=ADDS)
        left.set(title="Probability of each level's set", xlabel="level", xticks=steps)
        _log_probabilities(left)
        right.bar(steps, [own.diagnostics["effective_share"] for own in levels], color=ADDS)
        right.set(
            title="Effective share of the particles", xlabel="level", xticks=steps, ylim=(0, 1)
        )

    caption = "The particles' levels. A small effective share means uneven weights."
    return Chart(caption, draw, panels=2, wide=True)


def fits(table: pd.DataFrame) -> Chart:
    """How the GARCH fits are spread over the assets."""
    caption = "The assets' fitted volatility, tail and memory."
    return Chart(caption, partial(plots.plot_garch, table), 2.4, panels=3, wide=True)


def tails(table: pd.DataFrame) -> Chart:
    """Each margin's upper quantiles against the data's, for the first few assets."""
    caption = "Fitted quantiles against the data's. Below the line, the fit is too light."
    return Chart(caption, partial(plots.plot_tails, table))


def _spoken(series: pd.Series, texts: Sequence[str]) -> str:
    return ", ".join(f"{name} {text}" for name, text in zip(series.index, texts, strict=True))


def _label_bars_from_zero(axes: Any, names: pd.Index) -> None:
    label_bars(axes, names)
    axes.axvline(0, color="black", linewidth=0.6)


def _log_probabilities(axes: Any) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
