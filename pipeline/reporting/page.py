"""Put the report together: one file, which loads nothing and runs only its own script."""

import base64
import hashlib
from importlib import resources

import jinja2
from markupsafe import Markup

from ...data.archive.inputs import read_inputs_record
from ...data.archive.location import Location
from ...data.archive.model import stored_model
from ...data.archive.store import Archive
from ..output.facts import whole
from ..output.text import printable, with_error
from ..results.backtest import load_backtests
from ..results.records import load_records, result_of
from . import sections
from .backtests import backtest_section


def report_page(location: Location) -> str:
    """The HTML of an archive's report."""
    archive = Archive.open(location)
    tested = load_backtests(archive)
    allocated = archive.children("allocations") or not tested.backtests
    records, model = (load_records(archive), stored_model(archive)) if allocated else ([], None)
    result = result_of(archive, records)
    parts = [
        *map(sections.allocation_section, records),
        *map(backtest_section, tested.backtests.values()),
    ]
    if records:
        parts += [
            sections.distribution_section(archive, records, model),
            sections.methods_section(records),
        ]
    parts += [sections.sampler_section(archive, r) for r in records if r.allocation.diagnostics]
    parts += [sections.model_section(archive, model)] if model else []
    parts.append(sections.inputs_section(archive))
    headlines = [
        (a, *with_error(*whole(a)).partition(" ± ")[::2]) for a in result.allocations.values()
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
        as_of=read_inputs_record(archive).get("last"),
        headlines=headlines,
        backtests=list(tested.backtests.values()),
        warnings=list(dict.fromkeys([*result.all_warnings(), *tested.all_warnings()])),
        sections=parts,
        style=Markup(_resource("report.css")),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _resource(name: str) -> str:
    return resources.files(__name__.rpartition(".")[0]).joinpath(name).read_text(encoding="utf-8")
