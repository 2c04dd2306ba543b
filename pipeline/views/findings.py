"""The report's sections on a change, limits and stress tests."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from ..results.briefing import CAUSES, Briefing
from ..results.clearing import Clearing
from ..results.explanation import Explanation
from ..results.result import Result
from .finding_charts import amounts
from .sections import Section
from .sheets import amount_sheet, sheet_of

_TOP = 10


def change_section(found: Explanation, briefing: Briefing) -> Section:
    """Which groups and positions moved, and why."""
    section = Section(f"What changed in {found.after.title}")
    section.notes.append(
        "Each cause is what that change alone would do, averaged over the orders in which the "
        "causes could come. They add up to the whole change."
    )
    causes = [*(found.parts or ["positions"]), "margins", "dependence"]
    headings = {"before": "before", **{k: CAUSES[k].lower() for k in causes}}
    headings |= {"difference": "change", "after": "now"}
    groups = found.after.group_by if found.after.total is not None else ()
    for by, frame in (*((x, found.by(x)) for x in groups), ("position", found.to_frame())):
        ranked: Any = frame.sort_values("difference", key=abs, ascending=False, kind="stable")
        if by != "position" or len(groups) < 2:
            largest = ranked["difference"].head(_TOP)
            section.charts.append(
                amounts(briefing, f"Which {by} moved the most?", largest.index, largest)
            )
        table = ranked[list(headings)].rename(columns=headings)
        section.sheets.append(
            amount_sheet(
                briefing,
                table,
                f"The change of each {by}",
                "change",
                folded=by == "position" and len(table) > _TOP,
            )
        )
    return section


def limits_sections(briefing: Briefing) -> Iterator[Section]:
    """One, if there are any limits."""
    if len(limits := briefing.limits()):
        note = (
            "A group uses its contribution to the book's risk. A limit is close if it lies within "
            "the error of what is used."
        )
        yield Section("Limits", [note], sheets=[amount_sheet(briefing, limits, "", "limit")])


def stress_sections(briefing: Briefing, result: Result) -> Iterator[Section]:
    """One, if there are stress tests or a history."""
    section, lead = (
        Section("Stress tests" if result.stress else "The worst of the past"),
        briefing.lead,
    )
    today = (f"today's {lead.title}", lead.total) if briefing.allocations and lead.total else None
    if result.stress:
        totals = [own.total for own in result.stress.values()]
        section.charts.append(
            amounts(briefing, "What would this book lose?", list(result.stress), totals, today)
        )
        section.sheets.append(amount_sheet(briefing, briefing.stresses(), "", "amount"))
        losses = {name: own.losses for name, own in result.stress.items()}
        for by in next(iter(losses.values())).group_by[:1]:
            table = pd.DataFrame({name: own.by(by)["contribution"] for name, own in losses.items()})
            section.sheets.append(amount_sheet(briefing, table, f"The loss of each {by}"))
        table = pd.DataFrame({name: own.to_frame()["contribution"] for name, own in losses.items()})
        table = table.iloc[(-table.abs().max(axis=1)).argsort(kind="stable")]
        section.sheets.append(
            amount_sheet(briefing, table, "The loss of each position", folded=len(table) > _TOP)
        )
    if (worst := result.worst_days) is not None:
        period = lead.basis.period.replace("row", "period")
        caption = f"What would this book have lost in its worst past {period}s?"
        section.charts.append(amounts(briefing, caption, list(worst.index), worst["loss"], today))
        table = worst.rename(columns=lambda name: name.replace("_", " "))
        section.sheets.append(
            amount_sheet(briefing, table, f"The worst past {period}s", "its loss", folded=True)
        )
    if section.charts:
        yield section


def clearing_sections(clearing: Clearing | None) -> list[Section]:
    """One for the margins and the default fund, if there are any."""
    if clearing is None:
        return []
    frame = clearing.to_frame().sort_values("margin", ascending=False, kind="stable")
    errors = [name for name in frame if name.endswith("_se") and name[:-3] in frame]
    section = Section("Margins and the default fund", notes=[clearing.summary()])
    section.sheets.append(sheet_of(frame.drop(columns=errors), "By member"))
    section.sheets.append(replace(sheet_of(frame.filter(errors), "Standard errors"), folded=True))
    return [section]
