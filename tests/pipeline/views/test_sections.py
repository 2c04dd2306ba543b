"""A table is described once, and the terminal, the page and the workbook all show it."""

import re
import subprocess
import sys
from dataclasses import replace

import openpyxl
import pandas as pd
import pytest
from support import page_of, riskalloc

from riskalloc.models import Model, Normal
from riskalloc.pipeline import allocate, run
from riskalloc.pipeline.views import runs
from riskalloc.pipeline.views.columns import AMOUNT, PERCENT, WITH_ERROR, column
from riskalloc.pipeline.views.sections import Cut, Section, Table
from riskalloc.pipeline.views.terminal import terminal_text

MODEL = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
CLASSES = Table(
    pd.DataFrame(
        {"risk": [1234.5678, 200.25, 30.5], "se": [1.26, 0.5, 0.25], "part": [0.8425, 0.137, 0.02]},
        pd.Index(["=prices", "<b>rates", "spreads"], name="class"),
    ),
    [column("risk", WITH_ERROR, "risk", "se", adds_up=True), column("part", PERCENT, detail=True)],
    "classes",
    "By class",
    cut=Cut(),
)


def cells(text):
    return [re.split(r"  +", line) for line in text.splitlines()]


def test_a_new_table_shows_in_every_view(monkeypatch):
    described = runs.allocation_section
    monkeypatch.setattr(
        runs, "allocation_section", lambda own: replace(described(own), tables=[CLASSES])
    )
    allocate(MODEL, out="run.zarr")
    printed = cells(riskalloc("show", "run.zarr", "--top", 1, "--export", "run.xlsx").stdout)
    start = printed.index(["class", "risk"])
    assert printed[start + 1 : start + 3] == [
        ["=prices", "1,234.6 ± 1.3"],
        ["2 others", "230.75 ± 0.75"],
    ]
    page = page_of("run.zarr")
    assert '<td>=prices</td><td data-value="1234.5678">1,234.6 ± 1.3</td>' in page
    assert "<td>&lt;b&gt;rates</td>" in page and ">13.7%<" in page
    heads, first, *_ = openpyxl.load_workbook("run.xlsx")["classes"]
    assert [cell.value for cell in heads] == ["allocation", "class", "risk", "se", "part"]
    assert [cell.value for cell in first] == ["es975", "=prices", 1234.5678, 1.26, 0.8425]
    assert (first[1].data_type, first[4].number_format) == ("s", "0.00%")


@pytest.mark.parametrize(
    ("labels", "cut", "top", "shown"),
    [
        ("abcde", None, 2, "abcde"),
        ("abcde", Cut(), 0, "abcde"),
        ("abcde", Cut(pinned=1), 2, "abc"),
        ("abcde", Cut(most=2), 4, "ab"),
        ("abcde", Cut(most=2), 0, "abcde"),
        ("abcde", Cut(both_ends=True), 3, "abe"),
        ("aabbc", Cut(), 2, "aabb"),
    ],
)
def test_a_terminal_cuts_a_long_table(labels, cut, top, shown):
    table = Table(pd.DataFrame({"x": 1.0}, list(labels)), [column("x", AMOUNT)], "", cut=cut)
    rows = cells(terminal_text([Section(tables=[table])], top))[1:]
    assert "".join(row[0] for row in rows if len(row) == 2) == shown


def test_limits_against_no_answer_are_exported_but_not_printed():
    far = {"measure": "var", "level": 0.999, "method": "mc", "tolerance": 1e-5, "max_draws": 20_000}
    limits = [{"allocation": name, "limit": 100} for name in ("far", "es")]
    held = {"exposures": {"A": 1, "B": 1}, "limits": limits}
    asked = {"far": far, "es": {"measure": "es", "level": 0.9}}
    run({"model": MODEL, "portfolio": held, "allocate": asked}, out="run.zarr")
    printed = riskalloc("show", "run.zarr", "--export", "run.xlsx", status=4).stdout
    assert "es, the total" in printed and "far, the total" not in printed
    assert set(pd.read_excel("run.xlsx", "limits")["allocation"]) == {"far", "es"}


@pytest.mark.slow
def test_printing_imports_nothing_that_only_files_need():
    allocate(MODEL, out="run.zarr")
    script = (
        "import sys; from riskalloc.pipeline.cli import commands, options\n"
        "commands.show('run.zarr', options.Output(), None)\n"
        "print({'matplotlib', 'openpyxl', 'riskalloc.pipeline.views.html'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == "set()", done.stderr
