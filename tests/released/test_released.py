"""A release's seeded results and its archives, which `record.py` took from that release."""

import gzip
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from released import record
from support import riskalloc, snapshot
from typer.testing import CliRunner

from riskalloc.data.archive.store import Archive
from riskalloc.data.files.location import Location
from riskalloc.pipeline import backtest, load, report, run
from riskalloc.pipeline.cli.app import app
from riskalloc.pipeline.results.stored import load_backtests

RELEASED = json.loads(gzip.decompress((record.HERE / "first.json.gz").read_bytes()))
FINISHED = [name for name in record.ARCHIVED if name != "unfinished"]
ERRORS = {
    "contribution": "se",
    "total": "total_se",
    "portfolio_statistic": "portfolio_statistic_se",
    "forecast": "se",
}


@pytest.fixture(autouse=True)
def unpacked(in_a_scratch_folder):
    shutil.unpack_archive(record.HERE / "first.tar.gz", filter="data")


def assert_holds(found, expected, rel, place=""):
    """A later release may add keys, and reword its messages."""
    if isinstance(expected, dict):
        for key in expected.keys() - {"warnings"}:
            assert_holds(found[key], expected[key], rel, f"{place}.{key}")
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair, rel, place)
    elif isinstance(expected, float) and rel:
        assert found == pytest.approx(expected, rel=rel, abs=1e-12), place
    else:
        assert found == expected, place


def assert_within_errors(found, expected, place=""):
    """A faster sampler draws other numbers from the same seed."""
    for key, value in expected.items():
        if isinstance(value, dict):
            assert_within_errors(found[key], value, f"{place}.{key}")
        elif key in ERRORS and value is not None:
            one, other, *errors = (
                np.array(side[name], float)
                for name in (key, ERRORS[key])
                for side in (found, expected)
            )
            assert not (abs(one - other) > 4 * np.hypot(*errors) + 1e-6 * abs(other)).any(), place


def assert_same(found, expected):
    assert_within_errors(found, expected)
    assert_undrawn_hold(found, expected)


def is_now_smoothed(allocation):
    """The first release took these VaR contributions from one row."""
    return allocation.get("method") in ("fhs", "empirical") and allocation.get("measure") == "var"


def assert_undrawn_hold(found, expected, place=""):
    """Every key is still there, and a formula's or the scenarios' own figures are as they were."""
    assert found.keys() >= expected.keys(), place
    for key, value in expected.items():
        if key in ("method", "contribution") and is_now_smoothed(expected):
            continue
        if key in ("title", "method", "assets"):
            assert found[key] == value, place
        elif key in ("total", "contribution") and expected.get("error_kind") == "sampling":
            assert_holds(found[key], value, 1e-5, f"{place}.{key}")
        elif isinstance(value, dict):
            assert_undrawn_hold(found[key], value, f"{place}.{key}")


def assert_same_backtests(found, expected):
    """A backtest's draws are not the release's, so only `fhs` has the very same forecasts."""
    assert_within_errors(found, expected)
    for name, old in expected["backtests"].items():
        new = found["backtests"][name]
        assert new.keys() >= old.keys()
        same = ("dates", "loss", "method", "forecasts", "exceedances", "kupiec", "traffic_light")
        same += ("forecast", "var") * (old["method"] == "fhs")
        same += ("groups",) * (old["method"] == "fhs" and not is_now_smoothed(old))
        assert_holds(new, {key: old[key] for key in same}, 1e-9)


def command(*arguments):
    done = CliRunner().invoke(app, list(arguments), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", record.JOBS)
def test_seeded_results_stay_within_their_errors(name):
    found, expected = record.results_of(name), dict(RELEASED["results"][name])
    if name in record.BACKTESTED:
        assert_same_backtests(found["backtest"], expected.pop("backtest"))
    assert_same(found, expected)


@pytest.mark.parametrize("name", FINISHED)
def test_an_archive_opens_shows_and_verifies(name):
    path, expected = f"archives/{name}.zarr", RELEASED["results"][name]["run"]
    before = snapshot(path)
    assert_holds(load(path).to_dict(), expected, 1e-6)
    shown = command("show", path)
    assert all(f"{allocation}: " in shown for allocation in expected["allocations"])
    assert "intact" in command("verify", path)
    assert xarray.open_datatree(path, engine="zarr").attrs["format_version"] == 1
    assert snapshot(path) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", FINISHED)
def test_an_archive_reports_and_resumes_with_nothing_to_compute(name):
    path, expected = f"archives/{name}.zarr", RELEASED["results"][name]
    report(path, "report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    assert all(f"{allocation}: " in page for allocation in expected["run"]["allocations"])
    stages, forecasts = snapshot(f"{path}/stages"), snapshot(f"{path}/forecasts")
    resumed, old = run(record.JOBS[name], out=path).to_dict(), expected["run"]["allocations"]
    assert_same(resumed, expected["run"])
    kept = {key: own for key, own in old.items() if not is_now_smoothed(own)}
    assert_holds(resumed, expected["run"] | {"allocations": kept}, 1e-6)
    if name in record.BACKTESTED:
        assert "Backtest of es" in page
        assert_holds(
            load_backtests(Archive.open(Location.of(path))).to_dict(), expected["backtest"], 1e-6
        )
        assert_same_backtests(backtest(record.JOBS[name], out=path).to_dict(), expected["backtest"])
    now = snapshot(f"{path}/stages")
    assert now.items() >= stages.items()
    # All that is new is for `fhs`, or a pool of draws for later questions.
    assert all("fhs-" in str(key) or "pool-" in str(key) for key in now.keys() - stages.keys())
    assert snapshot(f"{path}/forecasts").items() >= forecasts.items()


@pytest.mark.slow
def test_an_unfinished_archive_says_so_and_resumes():
    path = "archives/unfinished.zarr"
    assert "No space left" in command("status", path)
    assert "no allocation has finished" in riskalloc("show", path, status=2).stderr
    resumed = run(record.JOBS["unfinished"], out=path)
    assert any(text.endswith("batches of var") for text in resumed.reused)
    assert_same(resumed.to_dict(), RELEASED["results"]["unfinished"]["run"])
    assert "intact" in command("verify", path)


def test_a_plan_for_paths_still_serves_when_its_batches_are_lost():
    path, expected = "archives/history.zarr", RELEASED["results"]["history"]["run"]
    stage = Path(path, "stages", load(path)["week"].solution.stage)
    for chunk in stage.glob("batches/plane/c.*"):
        chunk.unlink()
    assert_same(run(record.JOBS["history"], out=path).to_dict(), expected)
    assert "intact" in command("verify", path)
