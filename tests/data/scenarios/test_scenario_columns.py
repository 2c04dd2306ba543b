"""Columns and parts of a table of scenarios that change what it means."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

from riskalloc.data.scenarios.rows import Roles, read_rows
from riskalloc.models import InputError
from riskalloc.pipeline import run, whatif

LOSSES = pd.DataFrame(np.random.default_rng(0).exponential(size=(400, 2)), columns=["A", "B"])


@pytest.mark.parametrize("heading", ["{} PnL", "pnl_{}", "{} P/L", "Profit {}", "{}deskPnL"])
def test_profits_are_turned_into_losses_unless_the_job_says_otherwise(heading):
    profits = -LOSSES.rename(columns=heading.format)
    rows = read_rows(profits, "scenarios")
    np.testing.assert_array_equal(rows.whole(), LOSSES)
    assert "signs were turned" in rows.warnings[0]
    np.testing.assert_array_equal(
        read_rows(profits, "scenarios", Roles(sign="loss")).whole(), profits
    )


def test_a_store_of_profits_keeps_its_sign_in_a_what_if():
    (-LOSSES).to_parquet("profits.parquet")
    job = {"data": {"scenarios": "profits.parquet", "sign": "profit"}}
    result = run(job | {"allocate": {"es": {"measure": "es", "level": 0.75}}}, out="a.zarr")
    exact = LOSSES.sum(axis=1).nlargest(100).mean()
    assert result["es"].total == pytest.approx(exact)
    assert whatif("a.zarr", {"A": 2, "B": 2})["es"].after.total == pytest.approx(2 * exact)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"Path Weight": np.arange(400) / 7}, "equally likely"),
        ({"q": np.arange(1, 401) / 80200}, "equally likely"),
        ({"EventID": np.arange(400) * 3, "Rate": 0.01}, "loss table"),
        ({"Year": np.arange(400) // 2 * 3, "Event": np.arange(400)}, "loss table"),
    ],
)
def test_weights_and_event_tables_are_refused(columns, words):
    with pytest.raises(InputError, match=words):
        read_rows(LOSSES.assign(**columns), "scenarios")


def test_hidden_parts_of_a_parquet_folder_are_no_data():
    for name in ("out/part-0", "out/_temporary/0/part-1", "out/.staging/part-2"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        LOSSES.to_parquet(f"{name}.parquet")
    assert len(read_rows(Path("out"), "scenarios").whole()) == 400


@pytest.mark.parametrize(("version", "key"), [(2, "1.0"), (3, "c/1/0")])
def test_a_missing_chunk_is_named(version, key):
    zarr.create_array("s.zarr", data=LOSSES.to_numpy(), chunks=(100, 2), zarr_format=version)
    assert not read_rows(Path("s.zarr"), "scenarios").warnings
    Path("s.zarr", key).unlink()
    assert "1 of 4 chunks are missing" in read_rows(Path("s.zarr"), "scenarios").warnings[0]
