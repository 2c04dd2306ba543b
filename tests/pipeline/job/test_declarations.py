"""The manual's tables, the flags and Python's arguments agree with the keys' declarations.

After changing a declaration, write the tables again with
`python tests/pipeline/job/test_declarations.py`.
"""

import inspect
import re
from pathlib import Path
from unittest import mock

import pytest

from riskalloc.models import InputError
from riskalloc.models.measures.risk import MEASURES, STATISTICS
from riskalloc.models.measures.shortfall.families import FAMILIES
from riskalloc.pipeline import allocate, api
from riskalloc.pipeline.cli.signatures import key_flags
from riskalloc.pipeline.job import declarations
from riskalloc.pipeline.job.declarations import AllocationKeys, DataKeys, PortfolioKeys
from riskalloc.pipeline.job.flags import Flag
from riskalloc.pipeline.job.job import read_job
from riskalloc.pipeline.job.keys import JobTable
from riskalloc.pipeline.job.tables import Table, default_text, manual_text, marker
from riskalloc.tasks.methods import METHODS

PAGE = Path(__file__).parents[3] / "docs/jobs.md"
GENERATED = re.compile(r"^<!-- (\w+) -->\n\n(?:\|.*\n)*", re.M)
TABLES = {
    name: table
    for name, table in vars(declarations).items()
    if inspect.isclass(table) and Table in table.__bases__
}


def reference_table(name):
    """A table's keys in Markdown, without any column that would be empty."""
    table = TABLES[name]
    places = [".".join(place) for place, x in declarations.TABLES_WITH_FLAGS if x is table]
    flags = {".".join(flag.place): flag for flag in key_flags(list(JobTable.model_fields))}
    rows = [["key", "default", "meaning", "flag"], ["---"] * 4]
    for key, field in table.model_fields.items():
        flag = flags[f"{places[0]}.{key}".lstrip(".")].spelling if marker(field, Flag) else ""
        spellings = ", ".join(f"`{spelling}`" for spelling in flag.split("/") if spelling)
        meaning = manual_text(field).replace("(jobs.md#", "(#")
        rows.append([f"`{key}`", default_text(field), meaning, spellings])
    columns = [column for column in zip(*rows, strict=True) if any(column[2:])]
    lines = ("| " + " | ".join(row) + " |\n" for row in zip(*columns, strict=True))
    return f"<!-- {name} -->\n\n" + "".join(lines).replace("|  |", "| |")


def with_current_tables(text):
    return GENERATED.sub(lambda found: reference_table(found[1]), text)


def test_the_manual_has_every_table_as_it_is_declared():
    text = PAGE.read_text(encoding="utf-8")
    assert sorted(GENERATED.findall(text)) == sorted(TABLES)
    assert text == with_current_tables(text), f"run python {__file__}"


@pytest.mark.parametrize("table", [*TABLES.values(), JobTable])
def test_every_key_has_a_meaning(table):
    assert [name for name, key in table.model_fields.items() if not key.description] == []


def test_every_table_with_a_flag_reaches_the_command():
    flagged = {x for x in TABLES.values() if any(marker(k, Flag) for k in x.model_fields.values())}
    assert flagged == {table for _, table in declarations.TABLES_WITH_FLAGS}


def test_the_choices_of_flags_are_what_the_library_lists():
    found = {x.name: set(x.flag.choices.split()) for x in key_flags(["allocate"]) if x.flag.choices}
    assert found == {
        "measure": set(MEASURES),
        "method": {"auto", *(method.name for method in METHODS)},
        "statistic": set(STATISTICS),
        "loss": set(FAMILIES) - {"custom"},  # a function of Python's
    }


def test_allocate_takes_every_key_of_an_allocation_and_no_argument_is_lost():
    arguments = inspect.signature(allocate).parameters
    assert set(AllocationKeys.model_fields) <= set(arguments)
    own = {"data", "fit", "portfolio", "seed", "keep_samples", "out", "cluster", "workers"}
    for name in arguments.keys() - own - {"progress"}:
        tables = [x for x in (DataKeys, PortfolioKeys, AllocationKeys) if name in x.model_fields]
        assert len(tables) == 1, f"{name} must be a key of just one table"
        declared = tables[0].model_fields[name].get_default(call_default_factory=True)
        default = arguments[name].default
        assert default is None or (list(default) if default == () else default) == declared, name
    assert arguments["seed"].default == JobTable.model_fields["seed"].default


def test_the_arguments_of_allocate_make_the_job_of_the_same_keys():
    asked = {"measure": "var", "level": 0.9, "net_of_mean": True, "draws": 500, "refits": 0}
    with mock.patch.object(api, "run_job", side_effect=KeyError) as run, pytest.raises(KeyError):
        allocate(losses="l.csv", holdings="h.csv", group_by="desk", columns="A", seed=3, **asked)
    job = {
        "seed": 3,
        "data": {"losses": "l.csv", "columns": ["A"]},
        "portfolio": {"holdings": "h.csv", "group_by": ["desk"]},
        "allocate": {"var90": asked},
    }
    assert run.call_args.args[0].record() == read_job(job).record()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data": {"losses": "l", "weekly": True}}, "data: 'weekly' is for histories, not losses."),
        ({"data": {"prices": "p", "periods": 9}}, "not prices. Give the rows as scenarios."),
        ({"data": {"losses": "l", "censored": {"A": []}}}, "data.censored.A: should be a valid"),
        ({"fit": {"margins": {"A": "gpdd"}}}, "fit.margins.A: unknown family 'gpdd'. Did you mean"),
        ({"portfolio": {"positions": [], "sheet": "a"}}, "portfolio: 'sheet' is for a holdings"),
        ({"portfolio": {"groupby": "a"}}, "unknown key 'groupby'. Did you mean 'group_by'?"),
    ],
)
def test_a_bad_key_is_named_with_its_place_and_its_fix(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_job({"data": {"losses": "l"}} | keys)


if __name__ == "__main__":
    PAGE.write_text(with_current_tables(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
