"""What users can call stays callable: every line of interface.txt must still be true.

After adding to the interface, write the list again with `python tests/test_interface.py`.
"""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import typer

from riskalloc.pipeline.cli.app import app
from riskalloc.pipeline.job import allocation_table, clearing_table, fit_tables, keys, stress_table

PINNED = Path(__file__).with_name("interface.txt")
HIDDEN = (
    "_",
    "by_margin",
    "gradient_at",
    "check_families",
    "indices",
    "select",
)  # the packages' own
TABLES = {
    "": keys.JobTable,
    "data.": keys.DataTable,
    "fit(history).": fit_tables.HistoryFit,
    "fit(losses).": fit_tables.LossFit,
    "portfolio.": keys.PortfolioTable,
    "archive.": keys.ArchiveTable,
    "backtest.": keys.BacktestTable,
    "allocate.": allocation_table.AllocationTable,
    "clearing.": clearing_table.ClearingTable,
    "stress.": stress_table.StressTable,
}


def arguments(name, function):
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if argument.kind is argument.KEYWORD_ONLY else place
        default = "" if argument.default is argument.empty else f" = {argument.default!r}"
        yield f"{name}({where}: {argument.name}{default})"


def interface():
    for package in ("cluster", "data", "models", "pipeline"):
        module = importlib.import_module(f"riskalloc.{package}")
        for name in module.__all__:
            found, full = getattr(module, name), f"{package}.{name}"
            yield full
            if inspect.isfunction(found) or (
                package == "models" and dataclasses.is_dataclass(found)
            ):
                yield from arguments(full, found)
            if dataclasses.is_dataclass(found) and (package == "pipeline" or name == "Model"):
                members = {*dir(found), *(field.name for field in dataclasses.fields(found))}
                yield from (f"{full}.{m}" for m in sorted(members) if not m.startswith(HIDDEN))
    for name, command in typer.main.get_command(app).commands.items():
        yield from (
            f"riskalloc {name} {flag}"
            for p in command.params
            for flag in (*p.opts, *p.secondary_opts)
        )
    for prefix, table in TABLES.items():
        yield from (f"job {prefix}{key}" for key in table.model_fields)


def test_the_public_interface_is_the_pinned_one():
    pinned, found = set(PINNED.read_text().splitlines()), set(interface())
    required = {re.sub(r" = .*", ")", line) for line in found}  # an argument may gain a default
    assert not pinned - found - required, "programs rely on these"
    assert not found - pinned, "pin these, if they are meant to be public"


if __name__ == "__main__":
    # Pinned lines keep their places, so that a change shows only what was added.
    lines = dict.fromkeys([*PINNED.read_text().splitlines(), *interface()])
    PINNED.write_text("".join(f"{line}\n" for line in lines))
