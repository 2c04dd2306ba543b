"""Weights, missing-value codes and replaced files in stored scenarios."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pytest
import xarray
from numpy.testing import assert_allclose
from pyarrow import parquet

from riskalloc.data.scenarios import pieces
from riskalloc.data.scenarios.rows import read_rows
from riskalloc.models import InputError
from riskalloc.pipeline import allocate

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

RNG = np.random.default_rng(0)
LOSSES = pd.DataFrame(RNG.lognormal(size=(400, 2)), columns=["fire", "motor"])
CHANCES = RNG.dirichlet(np.ones(400))


def dataset(losses):
    names = {"asset": np.array(LOSSES.columns, object)}
    return xarray.Dataset({"loss": (("scenario", "asset"), losses)}, names)


@pytest.mark.parametrize(
    ("heading", "weights"),
    [
        ("w", 400 * CHANCES),
        ("Scenario Wt.", 7 * CHANCES),
        ("isWeightNorm", 7 * CHANCES),
        ("share", 100 * CHANCES),
        ("q", np.r_[0, CHANCES[1:] / CHANCES[1:].sum()]),
    ],
)
def test_weights_under_another_heading_are_refused_in_a_store_of_many_blocks(
    heading, weights, monkeypatch
):
    monkeypatch.setattr(pieces, "BLOCK_VALUES", 90)
    LOSSES.assign(**{heading: weights}).to_parquet("rows.parquet")
    with pytest.raises(InputError, match=f"{heading}.*weights"):
        read_rows(Path("rows.parquet"), "scenarios")


def test_risks_that_only_sound_like_weights_are_kept():
    table = LOSSES.assign(**{"Equal Weight Index": RNG.normal(size=400), "rare": np.eye(400)[7]})
    assert read_rows(table, "scenarios").assets == tuple(table)


@pytest.mark.parametrize("name", ["weight", "q"])
def test_weights_beside_a_matrix_are_refused_until_they_are_named(name):
    dataset(LOSSES.to_numpy()).assign({name: ("scenario", CHANCES)}).to_zarr("rows.zarr")
    with pytest.raises(InputError, match=f"'{name}'.*weights"):
        allocate(scenarios="rows.zarr")
    found = allocate(scenarios="rows.zarr", data={"probability": name}, measure="std")
    assert found.total == pytest.approx(np.cov(LOSSES.sum(axis=1), aweights=CHANCES, ddof=0) ** 0.5)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": 32767, "dtype": "int16", "scale_factor": 0.01},
        {"_FillValue": 0, "dtype": "uint16", "scale_factor": 0.01, "add_offset": -1.0},
        {"_FillValue": -9999.0},
        {"_FillValue": 1e20, "dtype": "float32"},
        {"missing_value": -999.9, "dtype": "float32"},
        {"_FillValue": -1, "dtype": "int16", "_Unsigned": "true", "scale_factor": 0.0005},
    ],
)
def test_missing_value_codes_are_read_as_xarray_reads_them(version, encoding):
    table = dataset(LOSSES.mask(LOSSES < 0.2).to_numpy())
    table["loss"].encoding = encoding
    table.to_zarr("rows.zarr", zarr_format=version)
    expected = xarray.open_zarr("rows.zarr")["loss"].values
    assert np.isnan(expected).any()
    assert_allclose(read_rows(Path("rows.zarr"), "losses").whole(), expected, 1e-5, 1e-6)
    with pytest.raises(InputError, match="missing"):
        allocate(scenarios="rows.zarr")


def commit(version, *actions):
    Path("lake/_delta_log").mkdir(parents=True, exist_ok=True)
    Path(f"lake/_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def overwritten_table():
    commit(0, {"protocol": {"minReaderVersion": 1}}, {"add": {"path": "old.parquet"}})
    commit(1, {"remove": {"path": "old.parquet"}}, {"add": {"path": "a%20b/new.parquet"}})
    Path("lake/a b").mkdir()
    for name, scale in (("old", 9), ("a b/new", 1), ("a b/uncommitted", 5)):
        (scale * LOSSES).to_parquet(f"lake/{name}.parquet")


@pytest.mark.parametrize("folder", ["lake", "lake/a b", "."])
def test_a_delta_table_has_only_its_current_files(folder):
    overwritten_table()
    assert_allclose(read_rows(Path(folder), "scenarios").whole(), LOSSES)


def test_a_delta_log_may_start_at_a_checkpoint_but_not_with_a_gap():
    overwritten_table()
    Path(f"lake/_delta_log/{0:020}.json").unlink()
    with pytest.raises(InputError, match="lacks some of its versions"):
        read_rows(Path("lake"), "scenarios")
    state = pyarrow.table({"add": [{"path": "old.parquet"}, {"path": "a%20b/uncommitted.parquet"}]})
    parquet.write_table(state, f"lake/_delta_log/{0:020}.checkpoint.parquet")
    assert_allclose(read_rows(Path("lake"), "scenarios").whole(), np.vstack([LOSSES, 5 * LOSSES]))


@pytest.mark.parametrize(
    ("action", "words"),
    [
        ({"add": {"path": "old.parquet", "deletionVector": {"cardinality": 3}}}, "deletion vec"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "column mapping"),
        ({"protocol": {"readerFeatures": ["v2Checkpoint"]}}, "v2Checkpoint"),
        ({"add": {"path": "lost.parquet"}}, "missing"),
    ],
)
def test_a_delta_table_whose_files_are_not_its_rows_is_refused(action, words):
    overwritten_table()
    commit(2, action)
    with pytest.raises(InputError, match=words):
        read_rows(Path("lake"), "scenarios")


@pytest.mark.parametrize("folder", ["lake", "lake/data"])
@pytest.mark.parametrize(
    ("mark", "name"),
    [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")],
)
def test_iceberg_and_hudi_tables_are_refused(folder, mark, name):
    for path in (Path("lake", mark), Path("lake/data/rows.parquet")):
        path.parent.mkdir(parents=True)
        LOSSES.to_parquet(path)
    with pytest.raises(InputError, match=name):
        read_rows(Path(folder), "scenarios")
