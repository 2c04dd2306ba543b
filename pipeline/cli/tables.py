"""An allocation's rows, by position or by group, as text."""

import math
from typing import Any

import pandas as pd

from ...models.errors import counted
from ..results.estimation import has_estimation
from ..text import aligned, decimals_for, figure, rounded, span, with_estimation_error


def table(
    frame: pd.DataFrame, heading: str, top: int, *, additive: bool = True, ranked: bool = True
) -> str:
    """The `top` largest rows, and a line for the rest."""
    ordered: Any = (
        frame.sort_values("contribution", key=abs, ascending=False, kind="stable")
        if ranked
        else frame
    )
    shown, rest = (ordered.iloc[:top], ordered.iloc[top:]) if top else (ordered, ordered.iloc[:0])
    decimals = decimals_for(
        shown["contribution"].abs().max(), shown["se"].where(shown["se"] > 0).median()
    )
    exposure_decimals = decimals_for(shown["exposure"].abs().max(), None)
    if (shown["exposure"] % 1 == 0).all():
        exposure_decimals = 0
    if has_estimation(frame):
        return _estimated_table(shown, rest, heading, exposure_decimals, additive=additive)
    columns = ["exposure", "gross", "ceded", "contribution", "share", "se", "standalone"]
    columns += ["proportional", "covariance", "systemic", "sensitivity"]
    if frame.index.name in ("position", "asset"):  # each is wholly one or the other
        columns = [column for column in columns if column not in ("gross", "ceded")]
    columns = [
        c
        for c in columns
        if c in frame and frame[c].dtype.kind == "f" and (additive or c != "share")
    ]

    def cell(column: str, value: float) -> str:
        if column == "share":
            return "-" if math.isnan(value) else f"{value:.2%}"
        return figure(value, exposure_decimals if column == "exposure" else decimals)

    names = {
        "standalone": "stand-alone",
        "contribution": "net"
        if "ceded" in columns
        else "contribution"
        if additive
        else "statistic",
    }
    rows = [[heading, *(names.get(column, column) for column in columns)]]
    rows += [[str(name), *(cell(c, row[c]) for c in columns)] for name, row in shown.iterrows()]
    if len(rest):
        sums = (
            cell(c, rest[c].sum(skipna=False)) if additive and c != "se" else "" for c in columns
        )
        rows.append([counted(len(rest), "other"), *sums])
    return aligned(rows)


def _estimated_table(
    shown: Any, rest: Any, heading: str, exposure_decimals: int, *, additive: bool
) -> str:
    """Each row is rounded to its own estimation error."""
    shares, alone = "share_low" in shown, "standalone" in shown
    heads = [heading, "exposure", "contribution" if additive else "statistic", "90% interval"]
    rows = [[*heads, *["share (90%)"] * shares, "rank (90%)", *["stand-alone"] * alone]]
    for name, row in shown.iterrows():
        error, ranks = row["estimation_se"], row[["rank", "rank_low", "rank_high"]].tolist()
        cells = [
            str(name),
            figure(row["exposure"], exposure_decimals),
            with_estimation_error(row["contribution"], error),
            span(row["interval_low"], row["interval_high"], error),
        ]
        if shares:
            share, *ends = (100 * row[f"share{x}"] for x in ("", "_low", "_high", "_estimation_se"))
            cells.append(f"{rounded(share, ends[2], '%')} ({span(*ends)})")
        cells.append("{:.0f} ({:.0f} to {:.0f})".format(*ranks))
        rows.append(cells + ([rounded(row["standalone"], error)] if alone else []))
    if len(rest):
        sums = ["", ""]
        if additive:  # their error is at most the sum of their own
            left = rounded(rest["contribution"].sum(), rest["estimation_se"].sum())
            sums = [figure(rest["exposure"].sum(), exposure_decimals), left]
        last = [counted(len(rest), "other"), *sums]
        rows.append(last + [""] * (len(rows[0]) - len(last)))
    return aligned(rows)


def cell(value: Any) -> str:
    """A value of no known size."""
    if isinstance(value, float):
        return (
            "-"
            if math.isnan(value)
            else f"{value:,.0f}"
            if abs(value) >= 1e4
            else f"{value + 0.0:.5g}"
        )
    return str(value)
