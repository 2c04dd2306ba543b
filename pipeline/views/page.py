"""Put an archive's report together, as a page or as a workbook."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...models.errors import InputError
from ..engine.workspace import RunOptions
from ..results.export import replacing
from ..workflows.explain import explain_runs
from ..workflows.opened import Opened
from .appendix import appendix_sections
from .briefing import Briefing
from .describe import sections_of
from .html import page_html
from .sections import Section, sheets_of
from .workbook import write_workbook


def write_report(run: Opened, since: Opened | None, path: Path) -> None:
    """Write the page, or a workbook if the name says so, with any change `since` an earlier run."""
    result, tested, explained = run.result, run.result.backtests, None
    if since is not None:
        if not result.allocations:
            raise InputError(
                f"{run.name}: it has only backtests, so there is no change to explain."
            )
        explained = explain_runs(since, run, RunOptions())
        tested = tested if tested and tested.backtests else since.result.backtests
    warnings = [*result.all_warnings(), *run.mixed]
    warnings += [text for own in (tested, explained) if own for text in own.all_warnings()]
    briefing = Briefing.of(result, list(dict.fromkeys(warnings)), tested, explained)
    risks = sections_of(result)
    changes = sections_of(explained) if explained else []
    tests = sections_of(tested) if tested and tested.backtests else []
    if path.suffix.casefold() == ".xlsx":
        others = [_apart(changes, "change", "contributions"), _apart(tests, "backtests", "tests")]
        with replacing(path) as draft:
            write_workbook(briefing, [*risks, *others], briefing.warnings, draft)
        return
    lead, model = briefing.lead.name, run.model if result.allocations else None
    parts = [*_fold_others(risks, lead), *_fold_others(changes, lead)]
    parts.sort(key=lambda own: "allocation" not in own.keys)  # a change follows the risk itself
    parts = sorted([*parts, *_fold_others(tests, lead)], key=lambda own: own.folded)
    appendix = appendix_sections(run.archive, briefing.allocations, model)
    parts += [replace(own, folded=True) for own in appendix]
    name = run.name.rstrip("/").replace("\\", "/").rpartition("/")[2]
    page = page_html(name, result.shown, briefing, parts)
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")


def _fold_others(sections: Sequence[Section], lead: str) -> list[Section]:
    """Among the sections of single allocations, leave open only the lead's, or else the first's."""
    names = [own.keys["allocation"] for own in sections if "allocation" in own.keys]
    shown = lead if lead in names else next(iter(names), None)
    return [
        own if own.keys.get("allocation", shown) == shown else replace(own, folded=True)
        for own in sections
    ]


def _apart(sections: Sequence[Section], name: str, main: str) -> Section:
    """The sections' sheets, named after `name` so that they stay apart from the run's own."""
    sheets = sheets_of(sections)
    return Section(sheets={name if x == main else f"{name} {x}": sheets[x] for x in sheets})
