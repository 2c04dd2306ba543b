"""The report's charts, each as the address of an SVG image that lies within the page."""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...models.arrays import Floats
from ..results.allocation import Allocation
from ..results.plots import (
    ADDS,
    REFERENCE,
    bar_styles,
    bars_height,
    label_bars,
    plot_contributions,
    plot_garch,
    plot_tails,
    readable_numbers,
)

_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "riskalloc",
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "text.parse_math": False,
    "text.usetex": False,
    "legend.frameon": False,
}
LINE_STYLES = ("-", "--", ":", "-.")
_TOP = 12


@dataclass
class Chart:
    """`caption` also stands in for the image, for a reader who cannot see it."""

    caption: str
    address: str = ""
    wide: bool = False
    spoken: str = ""  # its figures, for such a reader


@contextmanager
def drawing(
    chart: Chart, height: float = 3.0, panels: int = 1, width: float = 5.4
) -> Iterator[Any]:
    """The axes to draw on. The chart gets its image afterwards."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser supplies the font
        figure = Figure((11 if chart.wide else width, height), layout="constrained")
        yield figure.subplots(1, panels)
        for axes in figure.axes:
            readable_numbers(axes)
        image = io.BytesIO()
        figure.savefig(
            image, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type", "Format"))
        )
    chart.address = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"


def contributions(allocation: Allocation, frame: pd.DataFrame, caption: str) -> Chart:
    """The largest rows of the allocation, by asset or by group."""
    chart = Chart(caption)
    with drawing(chart, bars_height(min(len(frame), _TOP))) as axes:
        plot_contributions(frame, allocation.title, allocation.error_kind, _TOP, axes)
    return chart


def standalone(frame: pd.DataFrame) -> Chart:
    """What each of the largest positions risks by itself, and what it adds to the portfolio."""
    chart = Chart("Stand-alone risk and contribution. The gap is the diversification benefit.")
    rows = frame.sort_values("contribution", key=abs).tail(_TOP)
    with drawing(chart, bars_height(len(rows))) as axes:
        axes.barh(range(len(rows)), rows["standalone"], color=REFERENCE, label="stand-alone")
        axes.barh(
            range(len(rows)),
            rows["contribution"],
            0.45,
            **bar_styles(rows["contribution"]),
        )
        axes.barh(0, 0, color=ADDS, label="contribution")
        label_bars(axes, rows.index)
        axes.figure.legend(loc="outside upper center", ncols=2)
    return chart


def distribution(totals: Floats, marks: Mapping[str, float], caption: str) -> Chart:
    """The portfolio's loss: its body, and its tail on a logarithmic scale."""
    chart, ranked = Chart(caption, wide=True), np.sort(totals)[::-1]
    ranks = np.unique(
        np.geomspace(min(5, len(totals) // 200 + 1), len(totals) // 2 + 1, 300).astype(int)
    )
    with drawing(chart, panels=2) as (body, tail):
        ends = np.quantile(totals, [0.001, 0.9995])
        body.hist(totals, 80, range=tuple(ends), histtype="stepfilled", color=REFERENCE)
        body.set(xlabel="loss", yticks=[], title="Distribution")
        tail.plot(ranked[ranks - 1], ranks / len(totals), color=ADDS)
        tail.set(xlabel="loss", yscale="log", title="Probability of a larger loss")
        tail.yaxis.set_major_formatter("{x:g}")
        tail.yaxis.set_minor_formatter("")
        for number, (title, value) in enumerate(list(marks.items())[:4]):
            for axes in (body, tail):
                axes.axvline(
                    value, color="black", linestyle=LINE_STYLES[number], linewidth=1, label=title
                )
        if marks:
            tail.legend()
    return chart


def chains(totals: Floats, energy_errors: Floats | None, names: str) -> Chart:
    """Traces of `names` by chain and draw, their autocorrelation, and any Hamiltonian error."""
    chart = Chart(f"The stored chains, for {names}. Traces should overlap.", wide=True)
    centred = totals - totals.mean()
    lags = np.arange(min(40, totals.shape[1] // 2))
    products = [np.mean(centred[:, k:] * centred[:, : totals.shape[1] - k]) for k in lags]
    with drawing(chart, panels=2 + (energy_errors is not None)) as panels:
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
    return chart


def particle_levels(levels: Sequence[Allocation]) -> Chart:
    """How the particles fared on their way down the tail."""
    chart = Chart("The particles' levels. A small effective share means uneven weights.", wide=True)
    steps = np.arange(1, len(levels) + 1)
    with drawing(chart, panels=2) as (left, right):
        left.semilogy(steps, [a.diagnostics["probability"] for a in levels], "o-", color=ADDS)
        left.yaxis.set_major_formatter("{x:g}")
        left.yaxis.set_minor_formatter("")
        left.set(title="Probability of each level's set", xlabel="level", xticks=steps)
        right.bar(steps, [a.diagnostics["effective_share"] for a in levels], color=ADDS)
        right.set(
            title="Effective share of the particles", xlabel="level", xticks=steps, ylim=(0, 1)
        )
    return chart


def fits(table: pd.DataFrame) -> Chart:
    """How the GARCH fits are spread over the assets."""
    chart = Chart("The assets' fitted volatility, tail and memory.", wide=True)
    with drawing(chart, 2.4, 3) as panels:
        plot_garch(table, panels)
    return chart


def tails(table: pd.DataFrame) -> Chart:
    """Each margin's upper quantiles against the data's, for the first few assets."""
    chart = Chart("Fitted quantiles against the data's. Below the line, the fit is too light.")
    with drawing(chart) as axes:
        plot_tails(table, axes)
    return chart
