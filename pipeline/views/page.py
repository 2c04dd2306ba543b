"""Put the report together: one file, which loads nothing and runs only its own script."""

import base64
import hashlib
from dataclasses import replace
from importlib import resources
from pathlib import Path

import jinja2

from ...models.errors import InputError
from ..engine.workspace import RunOptions
from ..results.briefing import Briefing
from ..results.export import replacing
from ..results.workbook import write_workbook
from ..text import printable
from ..workflows.explain import explain_runs
from ..workflows.opened import Opened
from . import findings, sections
from .backtests import backtest_section
from .front import Front
from .sections import Section


def write_report(run: Opened, since: Opened | None, path: Path) -> None:
    """The page, or a workbook if the name says so."""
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
    briefing = Briefing(
        list(result.allocations.values()),
        list(dict.fromkeys(warnings)),
        tested.each() if tested else (),
        result.stress,
        explained.explanations if explained else {},
        result.clearing,
    )
    if path.suffix.casefold() != ".xlsx":
        page = _page(run, briefing)
        with replacing(path) as draft:
            draft.write_text(page, encoding="utf-8")
        return
    sheets = result._sheets() if result.allocations else {}
    sheets |= {"change": explained.to_frame()} if explained else {}
    sheets |= {"backtests": tested._sheets()["tests"]} if tested and tested.backtests else {}
    with replacing(path) as draft:
        write_workbook(briefing, sheets, briefing.warnings, draft)


def _sections(run: Opened, briefing: Briefing) -> list[Section]:
    """What the committee reads stays open, and the rest is folded."""
    archive, allocations, lead = run.archive, briefing.allocations, briefing.lead
    risks = [
        replace(sections.allocation_section(a, briefing), folded=a is not lead) for a in allocations
    ]
    tests = [backtest_section(backtest) for backtest in briefing.backtests]
    shown = next((k for k, x in enumerate(briefing.backtests) if x.name == lead.name), 0)
    tests = [replace(own, folded=k != shown) for k, own in enumerate(tests)]
    changes = [
        replace(
            findings.change_section(x, briefing),
            folded=name != lead.name and lead.name in briefing.explanations,
        )
        for name, x in briefing.explanations.items()
    ]
    parts = [
        *risks,
        *changes,
        *findings.clearing_sections(run.result.clearing),
        *findings.limits_sections(briefing),
        *findings.stress_sections(briefing, run.result),
        *tests,
    ]
    model, methods = run.model if allocations else None, []
    if allocations:
        methods += [
            sections.distribution_section(archive, allocations, model),
            sections.methods_section(allocations),
        ]
    methods += [sections.sampler_section(archive, a) for a in allocations if a.diagnostics]
    methods += [sections.model_section(archive, model)] if model else []
    methods.append(sections.inputs_section(archive))
    return sorted(parts, key=lambda own: own.folded) + [replace(x, folded=True) for x in methods]


def _page(run: Opened, briefing: Briefing) -> str:
    script = _resource("report.js")
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda text: printable(text) if type(text) is str else text,
    )
    return environment.from_string(_resource("report.html")).render(
        name=run.name.rstrip("/").replace("\\", "/").rpartition("/")[2],
        shown=run.result.shown,
        front=Front(briefing),
        warnings=briefing.warnings,
        sections=_sections(run, briefing),
        style=_resource("report.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _resource(name: str) -> str:
    return resources.files(__name__.rpartition(".")[0]).joinpath(name).read_text(encoding="utf-8")
