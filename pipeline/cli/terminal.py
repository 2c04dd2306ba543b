"""Results as text for a terminal. Names from users' files are never taken as markup."""

from collections.abc import Sequence
from typing import Any

from ...models.errors import counted
from ..results.allocation import Allocation
from ..results.result import Fit, Result
from ..results.summaries import (
    NO_ANSWER,
    alike,
    copula_text,
    error_notes,
    no_answer_text,
    portfolio_figure,
    portfolio_interval,
    portfolio_text,
    refits_text,
)
from ..text import aligned, decimals_for, figure, printable, rounded, with_error
from .clearing_text import clearing_text
from .review_text import factors_text, limits_text, returns_text, stress_text
from .tables import cell, table


def result_text(result: Result, top: int) -> str:
    """Each allocation's total, groups and `top` largest contributions; all of them if it is 0."""
    parts = [printable(result.shown)] * bool(result.shown)
    parts += [_allocation_text(allocation, top) for allocation in result.allocations.values()]
    answered = [own for own in result.allocations.values() if own.converged]
    parts += [_side_by_side(group, top) for group in alike(answered)]
    parts += clearing_text(result.clearing, top)
    parts += stress_text(result, top)
    parts += limits_text(answered)
    return "\n\n".join([*parts, "\n".join(error_notes(result.allocations.values()))])


def fit_text(fit: Fit, top: int) -> str:
    """The copula, a summary of the assets' fits, and the first `top` of them."""
    frame = fit.to_frame()
    lines = [f"{counted(len(frame), 'asset')}, copula {copula_text(fit.model)}", fit.basis.text()]
    if "copula_aic" in fit.diagnostics:
        ranked = sorted(fit.diagnostics["copula_aic"].items(), key=lambda pair: pair[1])
        lines.append("AIC, best first: " + ", ".join(f"{name} {aic:.1f}" for name, aic in ranked))
    if (tails := fit.tails) is not None:
        frame = frame.loc[:, :"kolmogorov"].drop(columns="log_likelihood")
    if "status" in frame:
        lines.append(
            ", ".join(f"{n} {status}" for status, n in frame["status"].value_counts().items())
        )
        frame = frame.loc[:, "status":"log_likelihood"]
        frame = frame.sort_values("status", key=lambda status: status == "converged", kind="stable")
    shown = frame.head(top) if top else frame
    rows = [
        [str(asset), *map(cell, row)]
        for asset, row in zip(shown.index, shown.to_numpy(), strict=True)
    ]
    lines += ["", aligned([["asset", *map(str, frame.columns)], *rows])]
    if len(shown) < len(frame):
        lines.append(f"and {len(frame) - len(shown)} more: see --top 0, or --csv")
    if tails is not None:
        own: Any = tails[tails.index.isin(shown.index, "asset")]
        heads = ["the tail of", "level", "fitted", "observed", "losses above", "expected"]
        rows = [
            [a, f"{level:.1%}", *map(cell, x)] for (a, level), x in own.iterrows() if level > 0.5
        ]
        lines += ["", aligned([heads, *rows])]
    return "\n".join(lines)


def _allocation_text(allocation: Allocation, top: int) -> str:
    if not allocation.converged:
        heading = f"{printable(allocation.name)}: {allocation.title} has {NO_ANSWER}"
        return f"{heading}\n{no_answer_text(allocation)}"
    total, error = portfolio_figure(allocation)
    decimals, additive = decimals_for(total, error), allocation.total is not None
    spread = "no standard error" if error is None else f"se {figure(error, decimals)}"
    headline, count = f"{figure(total, decimals)} ({spread})", len(allocation.assets)
    if estimation := allocation.whole_spread:
        headline = f"{portfolio_text(allocation)} (90% interval {portfolio_interval(allocation)})"

    by = allocation.question.by
    unit = "group" if by else "position"

    def amount(value: float) -> str:
        return rounded(value, estimation[0]) if estimation else figure(value, decimals)

    lines = [
        f"{printable(allocation.name)}: {allocation.title} = {headline}",
        f"{counted(count, unit)}, method {allocation.method}, {allocation.draws:,} "
        + _drawn(allocation),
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
        if a and a.contribution.any()
    ]
    parts, frame = ["\n".join(lines)], allocation.to_frame()
    if allocation.systemic and not allocation.systemic.contribution.any():
        frame = frame.drop(columns="systemic")
    if allocation.levels:
        parts.append(_levels(allocation.levels))
    if additive:
        columns = [column for column in allocation.group_by if column.casefold() != by.casefold()]
        parts += [table(allocation.by(column), column, 0) for column in columns]
    if additive and len(allocation.group_by) > 1:
        nested = allocation.by(allocation.group_by)
        nested.index = nested.index.map(" / ".join)
        parts.append(table(nested, " / ".join(allocation.group_by), 0, ranked=False))
    parts.append(table(frame, by or str(frame.index.name), top, additive=additive))
    return "\n\n".join([*parts, *factors_text(allocation), *returns_text(allocation, top)])


def _drawn(allocation: Allocation) -> str:
    if rows := allocation.diagnostics.get("history_rows"):
        return f"paths from {rows:,} rows"
    return "rows" if allocation.error_kind == "sampling" else "draws"


def _levels(levels: Sequence[Allocation]) -> str:
    rows = [
        [a.title, with_error(*portfolio_figure(a)), f"{a.diagnostics['effective_share']:.0%}"]
        for a in levels
    ]
    return aligned([["on the way", "portfolio", "effective particles"], *rows])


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
