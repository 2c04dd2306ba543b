import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr
from support import CASES, case_job, snapshot

from riskalloc.data.archive.store import Archive
from riskalloc.data.files.location import Location
from riskalloc.models import InputError
from riskalloc.pipeline import load, run

NAME = "koike-hofert-m2-es-0.99"
JOB = case_job(NAME, method="line", draws=20_000)


def only(pattern):
    (path,) = Path("run.zarr").glob(pattern)
    return path


def test_the_archive_alone_gives_the_same_allocations(prices_file):
    Path("holdings.csv").write_text("asset,exposure,desk\nSYN001,2,a\nSYN003,-1,b\nSYN004,0,a\n")
    job = {
        "data": {"prices": prices_file},
        "portfolio": {"holdings": "holdings.csv", "group_by": ["desk"]},
        "allocate": {
            "../odd name": {"measure": "rvar", "level": [0.9, 0.99]},
            "crude": {"measure": "var", "level": 0.99, "method": "mc", "draws": 4_000_000},
        },
    }
    result = run(job, out="run.zarr")
    prices_file.unlink()
    shutil.move("run.zarr", "moved.zarr")
    assert load("moved.zarr").to_dict() == result.to_dict()


@pytest.mark.slow
def test_plain_xarray_opens_it_without_a_warning(prices_file):
    job = {"data": {"prices": prices_file}, "allocate": {"es": {"measure": "es", "level": 0.99}}}
    result = run(job, out="run.zarr")
    script = """if True:
        import sys, xarray
        tree = xarray.open_datatree("run.zarr", engine="zarr").load()
        assert not any(name.startswith("riskalloc") for name in sys.modules)
        assert tree.attrs["format_version"] == 2
        assert tree["model/corr"].dims == ("asset", "other_asset")
        print(float(tree["allocations/es/contribution"].sel(asset="SYN002")))
    """
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", script],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == result["es"].contribution[1]


def test_stored_samples_are_weighted_draws_from_the_event():
    run(JOB | {"archive": {"keep_samples": 10**6}}, out="run.zarr")
    tree = xarray.open_datatree("run.zarr", engine="zarr")
    samples = tree["stages"][tree["allocations/case"].attrs["stage"]]["samples"]
    weights, losses = samples["weight"].to_numpy(), samples["loss"].to_numpy()
    assert losses.shape == (20_000, 3)
    terms = weights[:, None] * losses / 0.01
    assert np.all(
        np.abs(terms.mean(axis=0) - CASES[NAME]["contribution"]) < 0.03 * terms.mean(axis=0)
    )
    assert (
        losses.sum(axis=1)[weights > 1e-12].min()
        > 0.97 * CASES["koike-hofert-m2-var-0.99"]["total"]
    )


def test_a_second_run_computes_only_what_is_missing():
    job = case_job(NAME, method="line", draws=400_000)
    first = run(job, out="run.zarr")
    times = {x: x.stat().st_mtime_ns for x in Path("run.zarr").glob("stages/*/sums/*/c.*")}
    (lost := only("stages/line-*/sums/single/c.1.0")).unlink()
    assert run(job, out="run.zarr").to_dict() == first.to_dict()
    assert len(times) > 4
    assert [path for path, time in times.items() if path.stat().st_mtime_ns != time] == [lost]


def test_a_tighter_tolerance_continues_to_the_numbers_of_a_fresh_run():
    loose = run(case_job(NAME, method="line"), out="run.zarr")["case"]
    tolerance = np.linalg.norm(loose.se) / np.linalg.norm(loose.contribution) / 2
    tight = case_job(NAME, method="line", tolerance=tolerance)
    continued = run(tight, out="run.zarr")
    assert continued["case"].draws > loose.draws
    assert continued.to_dict() == run(tight).to_dict()
    assert len(list(Path("run.zarr").glob("stages/line-*"))) == 1


def test_new_holdings_do_not_reuse_the_old_ones_batches():
    run(JOB, out="run.zarr")
    changed = JOB | {"portfolio": {"exposures": {"X1": 1, "X2": -1, "X3": 2}}}
    assert (
        run(changed, out="run.zarr").to_dict()
        == run(changed).to_dict()
        == load("run.zarr").to_dict()
    )


@pytest.mark.parametrize(
    "pattern",
    [
        "stages/line-*/sums/single/c.0.0",
        "stages/line-*/plan/packed/c.0",
        "model/corr/c.*",
    ],
)
@pytest.mark.parametrize("harm", ["delete", "flip"])
def test_damage_is_an_error_and_never_a_number(pattern, harm):
    run(JOB, out="run.zarr")
    chunk = only(pattern)
    content = chunk.read_bytes()
    chunk.unlink() if harm == "delete" else chunk.write_bytes(bytes([content[0] ^ 1]) + content[1:])
    with pytest.raises(InputError, match="damaged"):
        load("run.zarr")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 5}, "seed was 0 and is now 5"),
        ({"model": {"margins": {"A": {"family": "normal"}}}}, "model is different"),
    ],
)
def test_another_runs_archive_is_left_as_it_is(change, words):
    run(JOB, out="run.zarr")
    before = snapshot("run.zarr")
    with pytest.raises(InputError, match=words):
        run(JOB | change, out="run.zarr")
    assert snapshot("run.zarr") == before


@pytest.mark.parametrize("kind", ["folder", "zarr", "file"])
def test_a_place_that_is_not_an_archive_is_left_as_it_is(kind, tmp_path):
    if kind == "zarr":
        xarray.Dataset({"x": ("t", [1.0])}).to_zarr("mine", consolidated=False)
    else:
        path = Path("mine/notes.txt" if kind == "folder" else "mine")
        path.parent.mkdir(exist_ok=True)
        path.write_text("keep")
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match="not a riskalloc archive"):
        run(JOB, out="mine")
    assert snapshot(tmp_path) == before


def test_a_newer_format_is_refused():
    run(JOB, out="run.zarr")
    root = json.loads(only("zarr.json").read_text())
    root["attributes"]["format_version"] = 3
    only("zarr.json").write_text(json.dumps(root))
    with pytest.raises(InputError, match=r"version 3.*Upgrade"):
        load("run.zarr")


@pytest.mark.parametrize(
    "values",
    [
        np.array([["é", ""], ["a,b", "x" * 300]]),
        np.array([True, False]),
        np.arange(6, dtype="int32").reshape(2, 3).T,
        np.array([1.5, np.nan, -np.inf], "float32"),
        np.array(2.0),
        np.zeros((0, 3)),
    ],
    ids=lambda values: f"{values.dtype.name}{values.shape}",
)
def test_zarr_itself_reads_what_is_written(values):
    archive = Archive.create(Location.of("run.zarr"), {})
    archive.write("part", xarray.Dataset({"x": (("i", "j")[: values.ndim], values)}))
    for found in (zarr.open_array("run.zarr/part/x")[...], archive.read("part")["x"].values):
        assert np.shape(found) == values.shape
        np.testing.assert_equal(np.asarray(found).tolist(), values.tolist())
