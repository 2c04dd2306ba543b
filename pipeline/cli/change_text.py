"""A what-if, and the explanation of a change, as text."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ...models.errors import counted
from ..results.allocation import Allocation
from ..results.briefing import CAUSES
from ..results.change import Change, WhatIf
from ..results.explanation import Explanation, Explanations
from ..results.summaries import (
    ERROR_NOTES,
    error_notes,
    portfolio_figure,
    portfolio_interval,
    portfolio_text,
    refits_text,
)
from ..text import (
    aligned,
    decimals_for,
    figure,
    plain,
    printable,
    span,
    with_error,
    with_estimation_error,
)
from .review_text import limits_text
from .tables import cell


def whatif_text(whatif: WhatIf, top: int) -> str:
    """Each allocation's change, by group and by position; the marginal risks; and the hedges."""
    parts = [printable(whatif.shown)] * bool(whatif.shown)
    for name, change in whatif.allocations.items():
        after, three = change.after, (change.before, change.after, change.difference)
        title = f"{printable(name)}: {after.title}, method {after.method}"
        title += f", {refits_text(after)}" * bool(after.refits)
        parts.append(f"{title}\n{after._basis_text()}")
        for column in after.group_by if after.total is not None else ():
            parts.append(_changes(column, three, [own.by(column) for own in three], 0))
        parts.append(_changes("", three, [own.to_frame() for own in three], top))
        parts += [*_marginals(change, top), *_hedges(change)]
    afters = [change.after for change in whatif.allocations.values()]
    return "\n\n".join([*parts, *limits_text(afters), "\n".join(error_notes(afters))])


def _changes(heading: str, three: Sequence[Allocation], frames: Sequence[Any], top: int) -> str:
    estimated = three[2].interval is not None
    rows = [
        [heading, "exposure before", "exposure after", "before", "after", "difference"],
        ["portfolio", *(cell(a.exposure.sum()) for a in three[:2]), *map(portfolio_text, three)],
    ]
    rows[0] += ["its 90% interval"] * estimated
    rows[1] += [portfolio_interval(three[2])] * estimated
    for k in (-frames[2]["contribution"].abs()).argsort(kind="stable").tolist()[: top or None]:
        own = [frame.iloc[k] for frame in frames]
        figures = [_figure(row, "contribution", "") for row in own]
        rows.append(
            [str(frames[2].index[k]), *(cell(row["exposure"]) for row in own[:2]), *figures]
        )
        if estimated:
            rows[-1].append(span(*own[2][["interval_low", "interval_high", "estimation_se"]]))
    return aligned(rows)


def _figure(row: Any, value: str, prefix: str) -> str:
    if isinstance(row.get(f"{prefix}estimation_se"), float) and not math.isnan(row[value]):
        return with_estimation_error(row[value], row[f"{prefix}estimation_se"])
    return with_error(row[value], row[f"{prefix}se"])


def _marginals(change: Change, top: int) -> list[str]:
    if change.marginal is None:
        return []
    ranked: Any = change.marginal.sort_values("after", ascending=False)
    if top and len(ranked) > top:
        ranked = ranked.iloc[[*range(top - top // 2), *range(-(top // 2), 0)]]
    rows = [
        [str(asset), *(_figure(row, k, f"{k}_") for k in ("before", "after"))]
        for asset, row in ranked.iterrows()
    ]
    return [aligned([["risk per unit added", "before", "after"], *rows])]


def _hedges(change: Change) -> list[str]:
    hedges: Any = change.hedges
    if hedges is None or not len(hedges):
        return []
    rows = [
        [
            str(asset),
            plain(x["exposure"]),
            *(with_error(x[k], x[f"{k}_se"]) for k in ("total", "change")),
        ]
        for asset, x in hedges.iterrows()
    ]
    return [aligned([["best single hedges", "exposure to add", "risk then", "change"], *rows])]


def explain_text(found: Explanations, top: int) -> str:
    """Each allocation's causes, and then the same by group and by position."""
    parts = []
    for name, own in found.explanations.items():
        before, after = own.before, own.after
        dates = f", against {before.basis.as_of}" * bool(before.basis.as_of)
        parts.append(f"{printable(name)}: {after.title}, {after._basis_text()}{dates}")
        steps = {"before": before, "positions": own.causes["positions"]}
        steps |= {f"  {CAUSES[part].lower()}": x for part, x in own.parts.items()}
        steps |= {f"{k}: {CAUSES[k].lower()}": own.causes[k] for k in ("margins", "dependence")}
        steps |= {"the whole change": own.difference, "after": after}
        parts.append(aligned([[k, with_error(*portfolio_figure(x))] for k, x in steps.items()]))
        for column in after.group_by if after.total is not None else ():
            parts.append(_causes(own, own.by(column), column, 0))
        parts.append(_causes(own, own.to_frame(), "position", top))
    kinds = {own.after.error_kind for own in found.explanations.values()}
    notes = [text for kind, text in ERROR_NOTES.items() if kind in kinds]
    return "\n\n".join([*parts, "\n".join(notes)])


def _causes(own: Explanation, frame: pd.DataFrame, heading: str, top: int) -> str:
    columns = ["before", *(own.parts or ["positions"]), "margins", "dependence", "after"]
    ranked: Any = frame.sort_values("difference", key=abs, ascending=False, kind="stable")
    shown, rest = ranked.iloc[: top or None], ranked.iloc[top or len(ranked) :]
    errors = shown["difference_se"]
    decimals = decimals_for(
        shown["difference"].abs().max() or shown["after"].abs().max(), errors[errors > 0].median()
    )

    def cells(row: Any) -> list[str]:
        return [figure(round(row[column], decimals) + 0.0, decimals) for column in columns]

    rows = [
        [str(name), *cells(row), figure(row["difference_se"], decimals)]
        for name, row in shown.iterrows()
    ]
    if len(rest) and own.after.total is not None:
        rows.append([counted(len(rest), "other"), *cells(rest.sum()), ""])
    return aligned([[heading, *columns, "se of change"], *rows])
