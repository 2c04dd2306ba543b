"""Draws and coefficients are made once, and shortfall results pass through the archive."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from support import CASES, assert_within_errors, case_job, riskalloc, snapshot, write_job

from riskalloc.pipeline import load, run

NAME = "armenti-t6-rho0.5"
FROM_DRAWS = {"method": "chebyshev", "draws": 100_000, "options": {"source": "draws"}}


def only(pattern):
    (path,) = Path("run.zarr").glob(pattern)
    return path


def test_another_threshold_or_alpha_reads_the_same_draws_and_repairs_them():
    run(case_job(NAME, method="mc", draws=100_000), out="run.zarr")
    before = snapshot(only("stages/draws-*/samples"))
    only("stages/draws-*/samples/loss/c.1.0").unlink()
    only("stages/draws-*/samples/loss/c.2.0").write_bytes(b"torn")
    other = case_job(
        NAME, method="mc", draws=100_000, threshold=0.7, loss={"family": "quadratic", "alpha": 0.5}
    )
    assert run(other, out="run.zarr").to_dict() == run(other).to_dict()
    assert snapshot(only("stages/draws-*/samples")) == before


def test_draws_that_are_not_kept_are_made_again():
    job = case_job(NAME, method="mc", draws=50_000)
    assert (
        run(job | {"archive": {"keep_samples": 0}}, out="run.zarr").to_dict() == run(job).to_dict()
    )
    assert not list(Path("run.zarr").glob("stages/draws-*/samples/loss/c.*"))


def test_stored_coefficients_need_no_draws_until_the_solution_leaves_them():
    first = run(case_job(NAME, **FROM_DRAWS), out="run.zarr")["case"]
    assert 0 < first.diagnostics["interpolation_error"] < first.se.max()
    shutil.rmtree(only("stages/draws-*"))
    for changes, reused in (
        ({"loss": {"family": "quadratic", "alpha": 0.4}, "threshold": 0.8}, True),
        ({"loss": {"family": "quadratic", "alpha": 0.4}, "threshold": 9}, False),
    ):
        result = run(case_job(NAME, **FROM_DRAWS, **changes), out="run.zarr")
        found = result["case"]
        assert ("stored coefficients for case" in result.reused) == reused
        assert any(Path("run.zarr").glob("stages/draws-*")) != reused
        assert_within_errors(found, run(case_job(NAME, **changes))["case"].contribution)


def test_too_few_nodes_show_in_the_error():
    job = case_job("armenti-t8-d10", method="chebyshev", options={"nodes": 4})
    found = run(job)["case"]
    miss = np.abs(found.contribution - CASES["armenti-t8-d10"]["contribution"]).max()
    assert 1e-9 < miss < found.diagnostics["interpolation_error"]


@pytest.mark.slow
def test_the_command_the_archive_and_worker_processes_agree():
    job = case_job(NAME, method="mc", draws=20_000, shock={"X1": 1})
    job["allocate"] |= {
        "nodes": job["allocate"]["case"] | FROM_DRAWS,
        "es": {"measure": "es", "level": 0.99},
    }
    job["portfolio"] = {"exposures": {"X1": 1, "X2": 0, "X3": 2}}
    done = riskalloc(
        "run",
        write_job("job.json", job),
        "--json",
        "--out",
        "run.zarr",
        "--cluster",
        "local",
        "--workers",
        1,
    )
    printed = json.loads(done.stdout)
    assert printed == run(job).to_dict() == load("run.zarr").to_dict()
    found = printed["allocations"]["case"]
    assert found["contribution"][1] == found["sensitivity"]["contribution"][1] == 0
    assert found["sensitivity"]["total"] == pytest.approx(sum(found["sensitivity"]["contribution"]))
    stored = xarray.open_datatree("run.zarr", engine="zarr")["allocations/case"]
    assert stored["systemic"].to_numpy().tolist() == found["systemic"]["contribution"]


def test_a_changed_function_is_not_taken_for_the_old_one():
    def total(weight):
        loss = {"family": "mixed", "h": lambda x: np.expm1(weight * x), "alpha": 0}
        return run(case_job(NAME, loss=loss, draws=8000), out="run.zarr")["case"].total

    assert total(0.5) < total(1) == load("run.zarr")["case"].total
