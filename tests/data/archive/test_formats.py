"""Archives that earlier releases wrote, which every later one must open. Never rewrite them."""

import json
import shutil

import pytest
import xarray
from support import ROOT

from riskalloc.data.archive.integrity import find_damage
from riskalloc.data.archive.store import Archive
from riskalloc.data.files.location import Location
from riskalloc.pipeline import load, report, whatif
from riskalloc.pipeline.results.stored import load_backtests


def assert_holds(found, expected):
    """A later release may add keys, and correct an estimate in its last digits."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    elif expected is None or isinstance(expected, bool):
        assert found is expected
    elif not isinstance(expected, str):
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("name", ["fitted", "stated", "scenarios"])
def test_version_1(name):
    shutil.unpack_archive(ROOT / "tests/data/archive/formats/version-1.tar.gz", filter="data")
    with open(f"{name}.json") as file:
        assert_holds(load(f"{name}.zarr").to_dict(), json.load(file))
    assert not find_damage(Location.of(f"{name}.zarr"))
    assert xarray.open_datatree(f"{name}.zarr", engine="zarr").attrs["format_version"] == 1


@pytest.mark.slow
def test_version_1_with_a_horizon_historical_simulation_and_a_backtest():
    shutil.unpack_archive(
        ROOT / "tests/data/archive/formats/version-1-history.tar.gz", filter="data"
    )
    with open("history.json") as file:
        allocations, backtests = json.load(file)
    assert_holds(load("history.zarr").to_dict(), allocations)
    assert_holds(load_backtests(Archive.open(Location.of("history.zarr"))).to_dict(), backtests)
    assert not find_damage(Location.of("history.zarr"))
    report("history.zarr", "history.html")
    assert (
        whatif("history.zarr", {"SYN001": 1}).allocations.keys()
        == allocations["allocations"].keys()
    )
