"""Every example job runs, and the methods that it compares agree."""

import contextlib
import json
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, assert_agree, real_data, riskalloc

from riskalloc.data import demo_portfolio
from riskalloc.pipeline import run

EQUITIES = ROOT / "examples/prices/equities.toml"
STOCKS = ROOT / "examples/koike_minami/stocks.toml"
CLEARING_HOUSE = ROOT / "examples/clearing_house/job.toml"
EXAMPLES = sorted(
    set((ROOT / "examples").rglob("*.toml"))
    - {STOCKS, EQUITIES, ROOT / "examples/daily/job.toml", *(ROOT / "examples/clusters").iterdir()}
)


def allocations_of(path):
    if path != CLEARING_HOUSE:
        return run(path).allocations
    job = tomllib.loads(path.read_text(encoding="utf-8"))
    del job["clearing"]  # it takes most of the time, and the tutorial's test runs the whole job
    with contextlib.chdir(path.parent):
        return run(job).allocations


@pytest.mark.slow
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_examples(path):
    allocations = allocations_of(path)
    assert not next(iter(allocations.values())).warnings
    for name in allocations.keys() & {"ibp", "importance", "smc", "window", "mh"}:
        assert_agree(allocations["auto"], allocations[name])
    for name in allocations.keys() & {"hmc", "gibbs"}:
        assert_agree(allocations["rvar"], allocations[name])
    if "fund" in allocations:
        assert_agree(allocations["fund"], allocations["interpolated"])


@pytest.mark.slow
def test_the_study_of_452_stocks():
    shutil.copy(real_data("sp500_2003_2007_unadjusted.csv.gz"), "stocks.csv")
    allocations = run(shutil.copy(STOCKS, "stocks.toml")).allocations
    line = allocations["line"]
    assert len(line.assets) == 452
    assert not allocations["mpcn"].warnings
    for name in ("mc", "kernel", "mpcn"):
        assert abs(allocations[name].total - line.total) < 4 * (
            allocations[name].total_se + line.total_se
        )


@pytest.mark.slow
def test_the_sensitivity_to_correlation(capsys):
    runpy.run_path(str(ROOT / "examples/armenti/correlation.py"))
    table = np.loadtxt(capsys.readouterr().out.splitlines()[1:])
    assert table[:, [1, 3]] == pytest.approx(table[:, [2, 4]], abs=3e-3)


@pytest.mark.slow
@pytest.mark.default_refits
def test_the_example_on_prices():
    prices, holdings = demo_portfolio(assets=12, days=340)
    prices.to_csv("prices.csv")
    holdings.to_csv("holdings.csv")
    job = shutil.copy(EQUITIES, ".")
    found = json.loads(riskalloc("run", job, "--json").stdout)["allocations"]
    assert 2 < found["es975_10_days"]["total"] / found["es975"]["total"] < 4.5
    assert "for this book" in " ".join(riskalloc("backtest", job).stdout.split())


@pytest.mark.slow
@pytest.mark.default_refits
def test_the_daily_run(monkeypatch, capsys):
    def run_in_this_process(command, cwd, check):
        assert command[:3] == [sys.executable, "-m", "riskalloc.pipeline"]
        with contextlib.chdir(cwd):
            print(riskalloc(*command[3:]).stdout)

    script = str(ROOT / "examples/daily/daily.py")
    monkeypatch.setattr(sys, "argv", [script, "mornings"])
    monkeypatch.setattr(subprocess, "run", run_in_this_process)
    runpy.run_path(script)
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("price moves", "stressed ES", "headroom"))
    page = Path("mornings/tuesday.html").read_text(encoding="utf-8")
    assert "Why ES 97.5% changed" in page
    assert "Backtest of es975" in page
