import json
from pathlib import Path
from unittest import mock

import openpyxl
import pandas as pd
import pytest
from support import riskalloc

from riskalloc.models import InputError, Model, Normal
from riskalloc.pipeline import allocate, run

NAMES = ["=1+1", "<script>", "0700", "NA", "#REF!"]
JOB = {
    "model": Model({name: Normal(0, 1 + k / 7) for k, name in enumerate(NAMES)}),
    "portfolio": {
        "holdings": pd.DataFrame({"exposure": [1, -2, 3, 4, 5], "desk": list("@@xxx")}, NAMES),
        "group_by": "desk",
    },
    "allocate": {"es": {"measure": "es", "level": 0.99}},
}


def test_every_format_has_the_same_numbers_and_text_stays_text():
    expected = run(JOB, out="run.zarr")["es"]
    files = [f"out.{suffix}" for suffix in ("csv", "xlsx", "json", "parquet")]
    riskalloc("show", "run.zarr", *(word for name in files for word in ("--export", name)))
    as_typed = {"dtype": {"asset": str}, "keep_default_na": False}
    tables = [
        pd.read_csv("out.csv", dtype=str, keep_default_na=False),
        pd.read_excel("out.xlsx", "contributions", **as_typed),
        pd.read_parquet("out.parquet"),
        json.loads(Path("out.json").read_text())["allocations"]["es"],
    ]
    for table in tables:
        for column in ("exposure", "contribution", "se", "standalone"):
            assert list(map(float, table[column])) == list(getattr(expected, column))
    assert list(tables[0]["asset"]) == ["'=1+1", *NAMES[1:]]
    assert list(tables[1]["asset"]) == list(tables[2]["asset"]) == tables[3]["assets"] == NAMES
    book = openpyxl.load_workbook("out.xlsx")
    assert book.sheetnames == [
        "summary",
        "contributions",
        "totals",
        "groups",
        "factors",
        "warnings",
    ]
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n"}
    assert book["totals"]["C2"].value == expected.total
    summary = {row[0]: row[1:] for row in book["summary"].values}
    assert summary["es"][:2] == ("ES 99%", expected.total)
    assert summary["Book"][0] == "5 positions"
    sheet = book["contributions"]
    assert sheet.freeze_panes == "A2"
    formats = {head.value: cell.number_format for head, cell in zip(*sheet[1:2], strict=True)}
    assert (formats["exposure"], formats["share"]) == ("#,##0", "0.00%")
    assert sheet.column_dimensions["B"].width > max(map(len, NAMES))


def test_a_failed_export_loses_nothing():
    result = run(JOB)
    with pytest.raises(InputError, match="must end in one of"):
        result.export("out.pdf")
    Path("out.csv").mkdir()
    with pytest.raises(InputError, match="cannot be written"):
        result.export("out.csv")
    assert [path.name for path in Path().iterdir()] == ["out.csv"]


def test_a_notebook_shows_a_table_and_a_chart():
    result = run(JOB)
    for shown in (result, result["es"]):
        assert "&lt;script&gt;" in shown._repr_html_()
        assert "<script>" not in shown._repr_html_()
    (axes,) = result.plot()
    assert sorted(bar.get_width() for bar in axes.patches) == sorted(result["es"].contribution)


def test_a_table_past_excels_rows_is_refused_and_replaces_nothing():
    Path("out.xlsx").write_text("mine")
    sheets = {"forecasts": pd.DataFrame({"loss": range(2**20)})}
    with (
        mock.patch("riskalloc.pipeline.views.workbook.sheets_of", return_value=sheets),
        pytest.raises(InputError, match=r"'forecasts' would have 1,048,576 rows.*\.parquet"),
    ):
        allocate(Model({"A": Normal()})).export("out.xlsx")
    assert Path("out.xlsx").read_text() == "mine"
