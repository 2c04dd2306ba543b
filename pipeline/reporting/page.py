"""Put the report together: one file, which loads nothing and runs only its own script."""

import base64
import hashlib
from dataclasses import replace
from importlib import resources

import jinja2
from markupsafe import Markup

from ...data.archive.earlier import chosen_run
from ...data.archive.model import stored_model
from ...data.archive.store import Archive
from ...data.location import Location
from ..results.backtest import Backtests
from ..results.result import Result
from ..results.stored import load_backtests
from ..results.summaries import portfolio_interval, portfolio_text
from ..results.text import printable
from ..workflows.load import load_result, of_one_book
from . import sections
from .backtests import backtest_section


def report_page(location: Location, run: int | None = None) -> str:
    """The HTML of an archive's report."""
    archive, shown = chosen_run(Archive.open(location), run)
    tested = load_backtests(archive)
    allocated = archive.children("allocations") or not tested.backtests
    result = (
        load_result(archive) if allocated else Result(allocations={}, warnings=(), archive=None)
    )
    latest = [*result.allocations.values(), *tested.each()][0]
    alone, mixed = of_one_book({x.name: x for x in tested.each() if not x.book}, latest._holdings)
    backtests = [backtest for backtest in tested.each() if backtest.book or backtest.name in alone]
    tested = Backtests.of(backtests, (*tested.warnings, *mixed), None)
    result = replace(result, allocations=of_one_book(result.allocations, latest._holdings)[0])
    allocations = list(result.allocations.values())
    model = stored_model(archive) if allocated else None
    parts = [
        *map(sections.allocation_section, allocations),
        *map(backtest_section, tested.each()),
    ]
    if allocations:
        parts.append(sections.distribution_section(archive, allocations, model))
        parts.append(sections.methods_section(allocations))
    parts += [sections.sampler_section(archive, a) for a in allocations if a.diagnostics]
    parts += [sections.model_section(archive, model)] if model else []
    parts.append(sections.inputs_section(archive))
    headlines = [
        (a, *portfolio_text(a).partition(" ± ")[::2], portfolio_interval(a)) for a in allocations
    ]
    script = _resource("report.js")
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda text: printable(text) if type(text) is str else text,
    )
    return environment.from_string(_resource("report.html")).render(
        name=location.address.rstrip("/").replace("\\", "/").rpartition("/")[2],
        basis=latest.basis.text(),
        shown=shown,
        headlines=headlines,
        backtests=tested.each(),
        warnings=list(dict.fromkeys([*result.all_warnings(), *tested.all_warnings()])),
        sections=parts,
        style=Markup(_resource("report.css")),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _resource(name: str) -> str:
    return resources.files(__name__.rpartition(".")[0]).joinpath(name).read_text(encoding="utf-8")
