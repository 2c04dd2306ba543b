"""Results as text for a terminal. Names from users' files are never taken as markup."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..results.allocation import Allocation
from ..results.change import WhatIf
from ..results.estimation import has_estimation
from ..results.result import Fit, Result
from ..results.summaries import (
    alike,
    copula_text,
    error_notes,
    portfolio_figure,
    portfolio_interval,
    portfolio_text,
    position_text,
    refits_text,
)
from ..results.text import (
    aligned,
    decimals_for,
    figure,
    printable,
    rounded,
    span,
    with_error,
    with_estimation_error,
)


def result_text(result: Result, top: int) -> str:
    """Each allocation's total, groups and `top` largest contributions; all of them if it is 0."""
    parts = [printable(result.shown)] * bool(result.shown)
    parts += [_allocation_text(allocation, top) for allocation in result.allocations.values()]
    parts += [_side_by_side(group, top) for group in alike(result.allocations.values())]
    return "\n\n".join([*parts, "\n".join(error_notes(result.allocations.values()))])


def whatif_text(whatif: WhatIf, top: int) -> str:
    """Each allocation's totals, its `top` largest changes, and the extreme marginal risks."""
    parts = [printable(whatif.shown)] * bool(whatif.shown)
    for name, change in whatif.allocations.items():
        three = change.before, change.after, change.difference
        heads = ["", "exposure before", "after", "risk before", "after", "change"]
        order = (
            (-abs(change.difference.contribution)).argsort(kind="stable")[: top or None].tolist()
        )
        rows = [
            [
                "portfolio",
                *(_cell(a.exposure.sum()) for a in three[:2]),
                *map(portfolio_text, three),
            ],
            *(
                [
                    change.after.positions[k],
                    *(_cell(a.exposure[k]) for a in three[:2]),
                    *(position_text(a, k) for a in three),
                ]
                for k in order
            ),
        ]
        if (ends := change.difference.interval) is not None:
            heads.append("its 90% interval")
            errors: Any = change.difference.estimation_se
            rows[0].append(portfolio_interval(change.difference))
            for row, k in zip(rows[1:], order, strict=True):
                row.append(span(ends.item(k, 0), ends.item(k, 1), errors.item(k)))
        title = f"{printable(name)}: {change.after.title}, method {change.after.method}"
        title += f", {refits_text(change.after)}" * bool(change.after.refits)
        parts.append(f"{title}\n{change.after._basis_text()}\n\n{aligned([heads, *rows])}")
        if change.marginal is not None:
            ranked: Any = change.marginal.sort_values("after", ascending=False)
            if top and len(ranked) > top:
                ranked = ranked.iloc[[*range(top - top // 2), *range(-(top // 2), 0)]]
            rows = [
                [str(asset), *(_marginal_cell(row, k) for k in ("before", "after"))]
                for asset, row in ranked.iterrows()
            ]
            parts.append(aligned([["risk per unit added", "before", "after"], *rows]))
    notes = error_notes(change.after for change in whatif.allocations.values())
    return "\n\n".join([*parts, "\n".join(notes)])


def _marginal_cell(row: Any, side: str) -> str:
    if f"{side}_estimation_se" in row and not math.isnan(row[side]):
        return with_estimation_error(row[side], row[f"{side}_estimation_se"])
    return with_error(row[side], row[f"{side}_se"])


def fit_text(fit: Fit, top: int) -> str:
    """The copula, a summary of the assets' fits, and the first `top` of them."""
    frame = fit.to_frame()
    lines = [f"{len(frame)} assets, copula {copula_text(fit.model)}", fit.basis.text()]
    if "copula_aic" in fit.diagnostics:
        ranked = sorted(fit.diagnostics["copula_aic"].items(), key=lambda pair: pair[1])
        lines.append("AIC, best first: " + ", ".join(f"{name} {aic:.1f}" for name, aic in ranked))
        frame = frame.loc[:, :"tail_p_value"].drop(columns=["log_likelihood", "tail_p_value"])
    if "status" in frame:
        lines.append(
            ", ".join(f"{n} {status}" for status, n in frame["status"].value_counts().items())
        )
        frame = frame.loc[:, "status":"log_likelihood"]
        frame = frame.sort_values("status", key=lambda status: status == "converged", kind="stable")
    shown = frame.head(top) if top else frame
    rows = [
        [str(asset), *map(_cell, row)]
        for asset, row in zip(shown.index, shown.to_numpy(), strict=True)
    ]
    lines += ["", aligned([["asset", *map(str, frame.columns)], *rows])]
    if len(shown) < len(frame):
        lines.append(f"and {len(frame) - len(shown)} more: see --top 0, or --csv")
    return "\n".join(lines)


def _allocation_text(allocation: Allocation, top: int) -> str:
    total, error = portfolio_figure(allocation)
    decimals, additive = decimals_for(total, error), allocation.total is not None
    spread = "no standard error" if error is None else f"se {figure(error, decimals)}"
    headline, count = f"{figure(total, decimals)} ({spread})", len(allocation.assets)
    if estimation := allocation._whole_spread:
        headline = f"{portfolio_text(allocation)} (90% interval {portfolio_interval(allocation)})"

    def amount(value: float) -> str:
        return rounded(value, estimation[0]) if estimation else figure(value, decimals)

    lines = [
        f"{printable(allocation.name)}: {allocation.title} = {headline}",
        f"{count} position{'s' * (count != 1)}, method {allocation.method}, {allocation.draws:,} "
        + ("rows" if allocation.error_kind == "sampling" else "draws"),
    ]
    lines[-1] += f" (simulation {spread})" * bool(estimation and allocation.draws)
    lines[-1] += f", {refits_text(allocation)}" * bool(allocation.refits)
    if "event_probability" in allocation.diagnostics:
        lines[-1] += f", event probability {allocation.diagnostics['event_probability']:.3g}"
    lines.append(allocation._basis_text())
    if "r_hat" in allocation.diagnostics:
        lines.append(
            "R-hat {r_hat:.3f}, effective sample size {ess_bulk:,.0f} (tail {ess_tail:,.0f}) in "
            "the stored draws, acceptance {acceptance_rate:.0%}".format(**allocation.diagnostics)
        )
    if allocation.diversification is not None:
        benefit = allocation.diversification
        lines.append(
            f"stand-alone risks {amount(total + benefit)}, "
            f"diversification benefit {amount(benefit)}"
        )
    lines += [
        f"{a.title} {with_error(*portfolio_figure(a))}"
        for a in (allocation.systemic, allocation.sensitivity)
        if a
    ]
    parts, frame = ["\n".join(lines)], allocation.to_frame()
    if allocation.levels:
        parts.append(_levels(allocation.levels))
    if additive:
        parts += [_table(allocation.by(column), column, 0) for column in allocation.group_by]
    if additive and len(allocation.group_by) > 1:
        nested = allocation.by(allocation.group_by)
        nested.index = nested.index.map(" / ".join)
        parts.append(_table(nested, " / ".join(allocation.group_by), 0, ranked=False))
    return "\n\n".join([*parts, _table(frame, str(frame.index.name), top, additive=additive)])


def _levels(levels: Sequence[Allocation]) -> str:
    rows = [
        [a.title, with_error(*portfolio_figure(a)), f"{a.diagnostics['effective_share']:.0%}"]
        for a in levels
    ]
    return aligned([["on the way", "portfolio", "effective particles"], *rows])


def _table(
    frame: pd.DataFrame, heading: str, top: int, *, additive: bool = True, ranked: bool = True
) -> str:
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
    columns = ["exposure", "contribution", "share", "se", "standalone", "systemic", "sensitivity"]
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
        "contribution": "contribution" if additive else "statistic",
    }
    rows = [[heading, *(names.get(column, column) for column in columns)]]
    rows += [[str(name), *(cell(c, row[c]) for c in columns)] for name, row in shown.iterrows()]
    if len(rest):
        sums = (
            cell(c, rest[c].sum(skipna=False)) if additive and c != "se" else "" for c in columns
        )
        rows.append([f"{len(rest)} other{'s' * (len(rest) > 1)}", *sums])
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
        last = [f"{len(rest)} other{'s' * (len(rest) > 1)}", *sums]
        rows.append(last + [""] * (len(rows[0]) - len(last)))
    return aligned(rows)


def _side_by_side(allocations: Sequence[Allocation], top: int) -> str:
    """Answers to the same question, as value ± se, by which methods are compared."""
    first, sizes = allocations[0], abs(allocations[0].contribution)
    shown = sorted(range(len(sizes)), key=lambda position: -sizes[position])[: top or None]
    rows = [
        ["", *(a.name for a in allocations)],
        ["method", *(a.method for a in allocations)],
        ["draws", *(f"{a.draws:,}" for a in allocations)],
        ["portfolio", *(with_error(*portfolio_figure(a)) for a in allocations)],
        *(
            [first.positions[k], *(with_error(a.contribution[k], a.se[k]) for a in allocations)]
            for k in shown
        ),
    ]
    noise = ", ± se alone" * any(a.refits for a in allocations)
    return f"{first.title}, side by side{noise}\n\n{aligned(rows)}"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return (
            "-"
            if math.isnan(value)
            else f"{value:,.0f}"
            if abs(value) >= 1e4
            else f"{value + 0.0:.5g}"
        )
    return str(value)
