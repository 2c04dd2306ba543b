"""What the user manual shows stays as it is: every line of interface.txt must still be true.

The manual is the README, the pages under docs/ but for architecture.md, and the API page. That page
shows each public name with its docstring, and those of a class's members that are pinned.

After adding to the manual, write the list again with `python tests/test_interface.py`. A method or
property is pinned by adding its line.
"""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import typer

from riskalloc.models import Model, Normal
from riskalloc.models.margins.base import Margin
from riskalloc.pipeline import run
from riskalloc.pipeline.cli.app import app
from riskalloc.pipeline.job import declarations
from riskalloc.pipeline.job.keys import JobTable

ROOT = Path(__file__).parents[1]
PINNED = ROOT / "tests/interface.txt"
PAGES = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
MANUAL = "\n".join(x.read_text(encoding="utf-8") for x in PAGES if x.name != "architecture.md")
WORDS = set(re.findall(r"[\w-]+", " ".join(re.findall(r"```.*?```|`[^`]+`", MANUAL, re.S))))
TABLES = {
    "": declarations.TopKeys,
    "data.": declarations.DataKeys,
    "fit(history).": declarations.HistoryFitKeys,
    "fit(losses).": declarations.LossFitKeys,
    "portfolio.": declarations.PortfolioKeys,
    "archive.": declarations.ArchiveKeys,
    "backtest.": declarations.BacktestKeys,
    "allocate.": declarations.AllocationKeys,
    "clearing.": declarations.ClearingKeys,
    "stress.": declarations.StressKeys,
}

# Each of these yields the lines that are true, and whether the manual demands that they be pinned.


def arguments(name, function):
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if argument.kind is argument.KEYWORD_ONLY else place
        line = f"{name}({where}: {argument.name}"
        if argument.default is not argument.empty:
            yield f"{line} = {argument.default!r})", True
        yield f"{line})", argument.default is argument.empty  # an argument may gain a default


def members(name, kind):
    section = inspect.getdoc(kind).partition("\nAttributes\n")[2].split("\n\n")[0]
    attributes = re.findall(r"\w+", " ".join(re.findall(r"^\w[\w, ]*", section, re.M)))
    for member in {*dir(kind), *(field.name for field in dataclasses.fields(kind))}:
        yield f"{name}.{member}", member in attributes


def python_names():
    for package in ("cluster", "data", "models", "pipeline"):
        module = importlib.import_module(f"riskalloc.{package}")
        for name in module.__all__:
            found, full = getattr(module, name), f"{package}.{name}"
            yield full, True
            is_class = dataclasses.is_dataclass(found)
            if inspect.isfunction(found) or (package == "models" and is_class):
                yield from arguments(full, found)
            if is_class:
                yield from members(full, found)
    yield from ((f"margin.{member}", False) for member in dir(Margin))


def flags():
    for name, listed in typer.main.get_command(app).commands.items():
        yield f"riskalloc {name}", True
        command = listed.make_context(name, [], resilient_parsing=True).command
        for flag in (flag for x in command.params for flag in (*x.opts, *x.secondary_opts)):
            yield f"riskalloc {name} {flag}", flag.startswith("--") and flag in WORDS


def keys():
    for prefix, table in TABLES.items():
        yield from ((f"job {prefix}{key}", True) for key in table.model_fields)
    yield from ((f"job {table}", True) for table in JobTable.model_fields)


def json_fields():
    """The fields that every allocation has. The tests of a feature hold those that it adds."""
    asked = {"es": {"measure": "es", "level": 0.9}}
    result = run({"model": Model({"A": Normal(), "B": Normal()}), "allocate": asked}).to_dict()
    yield from ((f"json {field}", field in WORDS) for field in result)
    yield from ((f"json allocations.{x}", x in WORDS) for x in result["allocations"]["es"])


def interface():
    """The lines that are true, and those of them that must be pinned."""
    found = [*python_names(), *flags(), *keys(), *json_fields()]
    return {line for line, _ in found}, {line for line, is_shown in found if is_shown}


def test_the_public_interface_is_the_pinned_one():
    pinned, (true, shown) = set(PINNED.read_text().splitlines()), interface()
    assert not pinned - true, "programs rely on these"
    assert not shown - pinned, "the manual shows these, so pin them"
    unshown = {line for line in pinned - shown if line.startswith(("riskalloc ", "json "))}
    assert not unshown, "the manual must go on showing these"


if __name__ == "__main__":
    lines = {*PINNED.read_text().splitlines(), *interface()[1]}
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)))
