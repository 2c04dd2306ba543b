"""The second release's archives open whole, and continue once the job names their model."""

import gzip
import json
import shutil

import pytest
from released import second
from released.test_released import assert_holds, command
from support import page_of, snapshot

from riskalloc.data.archive.store import Archive
from riskalloc.data.files.location import Location
from riskalloc.models import InputError
from riskalloc.pipeline import load, run
from riskalloc.pipeline.results.stored import load_backtests

pytestmark = pytest.mark.default_refits
RELEASED = json.loads(gzip.decompress((second.HERE / "second.json.gz").read_bytes()))


@pytest.fixture(autouse=True)
def unpacked(in_a_scratch_folder):
    shutil.unpack_archive(second.HERE / "second.tar.gz", filter="data")


@pytest.mark.parametrize("name", second.JOBS)
def test_an_archive_opens_and_verifies(name):
    path = f"{name}.zarr"
    before = snapshot(path)
    assert_holds(load(path).to_dict(), RELEASED[name], 1e-6)
    assert "es" in command("show", path) and "intact" in command("verify", path)
    assert snapshot(path) == before


def test_its_backtest_opens():
    tested = load_backtests(Archive.open(Location.of("dynamic.zarr")))
    assert_holds(tested.to_dict(), RELEASED["backtest"], 1e-6)
    assert "Backtest of es" in page_of("dynamic.zarr")


def test_an_archive_of_the_static_model_continues_when_the_job_names_it():
    job = second.JOBS["plain"]
    with pytest.raises(InputError, match='only with model = "static"'):
        run(job, out="plain.zarr")
    found = run(job | {"fit": {"model": "static"}}, out="plain.zarr")
    assert {"the fit", "8 batches of es", "8 batches of var"} <= set(found.reused)
    assert found["es"].refits == 20
    assert found["es"].total == pytest.approx(RELEASED["plain"]["allocations"]["es"]["total"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kept"), [("dynamic", {"es", "week"}), ("options", set()), ("lines", set())]
)
def test_only_the_stages_that_could_be_wrong_are_computed_again(name, kept):
    job = second.JOBS[name]
    job = job | {"allocate": {key: {"refits": 0} | own for key, own in job["allocate"].items()}}
    found = run(
        job | ({"fit": {"model": "static"}} if name == "options" else {}), out=f"{name}.zarr"
    )
    assert {key for key in job["allocate"] if f"8 batches of {key}" in found.reused} == kept
