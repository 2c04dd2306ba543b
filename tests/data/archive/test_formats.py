"""Archives that earlier releases wrote, which every later one must open. Never rewrite them."""

import json
import shutil

import pytest
import xarray
from support import ROOT, assert_agree

from riskalloc.data import demo_portfolio
from riskalloc.data.archive.integrity import find_damage
from riskalloc.data.archive.store import Archive
from riskalloc.data.files.location import Location
from riskalloc.pipeline import allocate, contents, load, report, whatif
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


def test_version_2_opens_and_takes_an_update():
    shutil.unpack_archive(ROOT / "tests/data/archive/formats/version-2.tar.gz", filter="data")
    with open("dynamic.json") as file:
        assert_holds(load("dynamic.zarr").to_dict(), json.load(file))
    assert not find_damage(Location.of("dynamic.zarr"))
    prices, held = demo_portfolio(3, 300, seed=1)
    updated = allocate(prices, held, fit={"parameters": "dynamic.zarr"})
    assert_agree(updated, load("dynamic.zarr")["es"])


@pytest.mark.parametrize(
    ("version", "name"), [(1, "fitted"), (1, "stated"), (1, "scenarios"), (2, "dynamic")]
)
def test_every_version_can_be_asked_listed_and_sampled(version, name):
    packed = ROOT / f"tests/data/archive/formats/version-{version}.tar.gz"
    shutil.unpack_archive(packed, filter="data")
    stored = load(f"{name}.zarr").allocations
    assert set(contents(f"{name}.zarr")["name"]) == {*stored, ""}
    old = next(x for x in stored.values() if x.measure in ("es", "var") and x.total is not None)
    assert_agree(allocate(f"{name}.zarr", measure=old.measure, level=old.level), old)
    total = old.statistic(lambda loss: loss.sum(axis=1))
    assert abs(total.value - old.total) < 4 * total.se + 0.02 * old.total  # of a window round VaR
