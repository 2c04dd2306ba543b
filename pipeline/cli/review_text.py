"""Factors, returns on capital, stress tests and limits, as text."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from ...models.errors import counted
from ..results.allocation import Allocation
from ..results.limits import limit_name, limit_status
from ..results.result import Result
from ..results.stress import Stress
from ..text import aligned, plain, printable, rounded, span, with_error

_ROWS = 5  # of a stress test's positions, and of the worst days


def factors_text(allocation: Allocation) -> Iterator[str]:
    """A table, if it has factors."""
    if (factors := allocation.factors) is not None:
        frame: Any = factors
        rows = [
            [
                name,
                plain(x["exposure"]),
                rounded(x["contribution"], x["se"]),
                _percent(x["share"]),
                rounded(x["se"], x["se"]),
            ]
            for name, x in frame.iterrows()
        ]
        heading = "principal component" if rows[0][0] == "PC1" else "factor"
        error = "simulation se" if allocation.refits else "se"
        yield aligned([[heading, "exposure", "contribution", "share", error], *rows])


def returns_text(allocation: Allocation, top: int) -> Iterator[str]:
    """A table, if the holdings give expected profits: by the first grouping, or by position."""
    if allocation.return_on_capital is None:
        return
    frame: Any = (
        allocation.by(allocation.group_by[0]) if allocation.group_by else allocation.to_frame()
    )
    ranked = frame.sort_values("contribution", key=abs, ascending=False, kind="stable")
    rows = [
        [
            str(name),
            plain(x["expected_profit"]),
            plain(x["contribution"]),
            _percent(x["return_on_capital"]),
        ]
        for name, x in ranked.iloc[: top or None].iterrows()
    ]
    whole = (
        plain(frame["expected_profit"].sum()),
        plain(allocation.estimate.total),
        _percent(allocation.return_on_capital),
    )
    heads = [str(frame.index.name), "expected profit", "capital", "return on capital"]
    yield aligned([heads, ["portfolio", *whole], *rows])


def stress_text(result: Result, top: int) -> Iterator[str]:
    """Each stress test, and the worst past periods."""
    count = min(top, _ROWS) if top else None
    for name, stress in result.stress.items():
        yield f"stress {printable(name)}: {_headline(stress)}"
        losses = stress.losses
        frames: Any = [losses.by(column) for column in losses.group_by[:1]]
        for frame in [*frames, losses.to_frame()]:
            ranked = frame.sort_values("contribution", key=abs, ascending=False, kind="stable")
            rows = [
                [str(label), plain(x["exposure"]), with_error(x["contribution"], x["se"] or None)]
                for label, x in ranked.iloc[:count].iterrows()
            ]
            rest = ranked.iloc[len(rows) :]
            if len(rest):
                sums = (plain(rest[column].sum()) for column in ("exposure", "contribution"))
                rows.append([counted(len(rest), "other"), *sums])
            yield aligned([[str(frame.index.name), "exposure", "loss"], *rows])
    if result.stress and any(own.refits for own in result.allocations.values()):
        yield "In stress tests, ± is simulation error alone."
    if (worst := result.worst_days) is not None:
        days: Any = worst.iloc[:count]
        rows = [
            [date, plain(x["loss"]), x["worst_position"], plain(x["its_loss"])]
            for date, x in days.iterrows()
        ]
        period = next(iter(result.allocations.values())).basis.period or "period"
        heading = f"this book's worst single {period.replace('row', 'period')}s"
        yield aligned([[heading, "loss", "worst position", "its loss"], *rows])


def _headline(stress: Stress) -> str:
    details, losses = stress.details, stress.losses
    if "shocks" in details:
        total = with_error(stress.total, losses.total_se or None)
        text = f"a mean loss of {total}, given returns of {printable(stress.title)}"
        if "range" in details:
            low, high = details["range"]
            text += f"\nnine times in ten, the loss is {span(low, high, (high - low) / 10)}"
        return text
    way = "gain" if stress.total < 0 else "loss"
    lines = [f"a {way} of {plain(abs(stress.total))} from {stress.title}"]
    if details["worst_date"] != details["end"]:
        lines[0] += (
            f", and at worst a loss of {plain(details['worst_loss'])} by {details['worst_date']}"
        )
    lines += [
        f"{own.title} = {with_error(own.total or 0, own.total_se)}, under the model of that period"
        for own in stress.stressed.values()
    ]
    return "\n".join(lines)


def limits_text(allocations: Iterable[Allocation]) -> Iterator[str]:
    """One table for all, if any has limits."""
    rows = []
    for own in allocations:
        limits: Any = own.limits
        for key, x in [] if limits is None else limits.iterrows():
            error = x.get("estimation_se", 0) or max(x["se"], abs(x["used"]) / 100)
            figures = (
                plain(x["limit"]),
                rounded(x["used"], error),
                _percent(x["use"]),
                rounded(x["headroom"], error),
            )
            rows.append([f"{own.name}, {limit_name(*key)}", *figures, limit_status(x)])
    if rows:
        yield aligned([["limit on", "limit", "used", "use", "headroom", ""], *rows])


def _percent(share: float) -> str:
    return "-" if math.isnan(share) else f"{share:.1%}"
