"""What a second job takes from an archive, and what it says about that and about space."""

from pathlib import Path

import exact
import numpy as np
import pytest
import xarray
from support import (
    assert_within_errors,
    case_job,
    case_portfolio,
    riskalloc,
    synthetic_prices,
    write_job,
)

from riskalloc.pipeline import allocate, run
from riskalloc.pipeline.job.job import read_job
from riskalloc.pipeline.workflows.allocate import checked_job
from riskalloc.pipeline.workflows.archive_size import ArchiveSize, likely_methods

NAME = "koike-hofert-m2-es-0.99"


@pytest.mark.slow
def test_the_output_says_what_was_reused(prices_file):
    job = {
        "data": {"prices": str(prices_file)},
        "allocate": {"es": {"measure": "es", "level": 0.99, "draws": 4000}},
    }
    assert run(job, out="run.zarr").reused == ()
    job["allocate"]["var"] = {"measure": "var", "level": 0.9, "draws": 4000}
    done = riskalloc("run", write_job("job.json", job), "--out", "run.zarr")
    assert "reused: the fit; 4 batches of the presample; 8 batches of es\n" in done.stderr
    assert run(job | {"portfolio": {"exposures": {"SYN001": 1}}}, out="run.zarr").reused == (
        "the fit",
    )
    assert "finished allocations: es, var" in riskalloc("status", "run.zarr").stdout


def test_a_new_grouping_draws_nothing():
    prices = synthetic_prices()
    Path("holdings.csv").write_text(
        "asset,exposure,desk\n" + "".join(f"{a},1,{a[-1] > '2'}\n" for a in prices)
    )
    job = {
        "data": {"prices": prices},
        "allocate": {"es": {"measure": "es", "level": 0.99, "draws": 4000}},
    }
    run(job | {"portfolio": {"holdings": "holdings.csv"}}, out="run.zarr")
    assert (
        "8 batches of es"
        in run(
            job | {"portfolio": {"holdings": "holdings.csv", "group_by": "desk"}}, out="run.zarr"
        ).reused
    )


def test_plain_draws_serve_another_level_and_other_holdings():
    keep = {"archive": {"keep_samples": 200_000}}
    run(case_job(NAME, method="mc", draws=200_000) | keep, out="run.zarr")
    job = case_job(NAME, method="mc", draws=400_000, level=0.95) | keep
    job["portfolio"] = {"exposures": {"X1": 2, "X3": -1}}
    second = run(job, out="run.zarr")
    assert "4 batches of another allocation's draws for case" in second.reused
    corr = case_portfolio(NAME).model.copula.corr[::2, ::2]
    assert_within_errors(
        second["case"], exact.elliptical("es", 0.95, np.array([2, -1]), 0, 1, corr, 5)
    )

    stages = xarray.open_datatree("run.zarr", engine="zarr")["stages"].children
    new, old = sorted(
        (s["samples/loss"] for k, s in stages.items() if k.startswith("mc-")), key=np.size
    )
    assert new.to_numpy() == pytest.approx(old.to_numpy()[:, ::2] * [2, -1])
    for record in Path("run.zarr").glob("stages/mc-*/sums/single/c.0.0"):
        if record.parents[2].name in [k for k, s in stages.items() if "donor" in s.attrs]:
            record.unlink()
    assert run(job, out="run.zarr").to_dict() == second.to_dict()


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("line", {"measure": "var", "level": 0.99, "draws": 300_000}),
        ("mc", {"measure": "shortfall", "loss": "quadratic", "threshold": 1, "draws": 50_000}),
    ],
)
def test_the_space_that_is_announced_is_about_what_is_used(method, settings):
    prices = synthetic_prices(40, 300)
    job = {
        "data": {"prices": prices},
        "portfolio": {"exposures": dict.fromkeys(prices, 100)},
        "allocate": {"it": settings},
    }
    run(job, out="run.zarr")
    used = sum(path.stat().st_size for path in Path("run.zarr").rglob("*") if path.is_file())
    (chosen,) = likely_methods(read_job(job), None, None)
    assert chosen.name == method
    space = ArchiveSize.of(read_job(job), 40, checked_job(read_job(job)).inputs.holdings, [chosen])
    assert space.least / 2 < used < 1.2 * space.most < 4 * used


def test_no_samples_need_be_kept():
    model = case_portfolio(NAME).model
    kept, none = (
        allocate(model, method="line", draws=4000, keep_samples=k, out=f"{k}.zarr")
        for k in (4000, 0)
    )
    assert none.to_dict() == kept.to_dict()
    assert not list(Path("0.zarr").glob("stages/*/samples/*/c.*"))
