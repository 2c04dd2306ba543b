"""Runs of many rounds: planned ahead, pooled on the workers, and the same on any number of them."""

import math
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import xarray
from distributed import Client, LocalCluster
from support import CASES, LOOPBACK, assert_within_errors, case_job, synthetic_prices

from riskalloc.cluster.base import Executor
from riskalloc.cluster.executors import Threads
from riskalloc.cluster.scheduler import Scheduler
from riskalloc.data.archive.integrity import find_damage
from riskalloc.data.files.location import Location
from riskalloc.pipeline import backtest, load, run
from riskalloc.tasks.methods.base import SamplingMethod

NAME = "koike-hofert-m2-var-0.99"
DRAWS = 330_000
JOB = case_job(NAME, method="line", draws=DRAWS) | {"archive": {"keep_samples": 100}}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """So that a short run has as many batches as a long one."""
    monkeypatch.setattr(SamplingMethod, "first_batch", lambda *_: 64)


@pytest.mark.slow
def test_a_pooled_run_is_right_takes_few_objects_and_resumes():
    found = run(JOB, out="run.zarr")
    assert_within_errors(found["case"], CASES[NAME]["contribution"])
    (sums,) = Path("run.zarr").glob("stages/line-*/sums")
    batches = found["case"].diagnostics["batches"]
    assert batches > 300 and len(list(sums.glob("*/c.*"))) == math.ceil(batches / 8)

    stored = xarray.open_dataset("run.zarr", engine="zarr", group=str(sums)[9:])
    assert sum(float(stored[name][:, 1].sum()) for name in ("single", "pooled")) == DRAWS

    for lost in ("single/c.2.0", "pooled/c.35.0"):
        (sums / lost).unlink()
    again = run(JOB, out="run.zarr")
    assert f"{batches - 16} batches of case" in again.reused
    assert again.to_dict() == found.to_dict() == load("run.zarr").to_dict()
    assert not find_damage(Location.of("run.zarr"))


@pytest.mark.slow
@pytest.mark.parametrize("precision", [{"draws": DRAWS}, {"tolerance": 1.5e-3}])
def test_the_bits_do_not_depend_on_how_far_ahead_or_how_finely_work_is_cut(precision, monkeypatch):
    job, found = case_job(NAME, method="line", **precision), []
    for backlog, together in ((0, 1), (10_000, 2), (30, 8)):
        monkeypatch.setattr(Threads, "backlog", backlog)
        monkeypatch.setattr(Executor, "together", lambda _, n, most, k=together: min(k, most))
        found.append(run(job, workers=2).to_dict())
    assert found[0]["allocations"]["case"]["diagnostics"]["batches"] > 64
    assert found[0] == found[1] == found[2]


@pytest.mark.slow
def test_a_higher_limit_continues_a_pooled_run_to_the_bits_of_a_fresh_one():
    first, second = (case_job(NAME, method="line", tolerance=1e-6, max_draws=n) for n in (3e5, 4e5))
    run(first, out="run.zarr")
    continued = run(second, out="run.zarr")
    assert any("batches of case" in text for text in continued.reused)
    assert continued.to_dict() == run(second).to_dict()


@pytest.fixture
def client():
    with (
        LocalCluster(n_workers=2, processes=False, protocol="tcp://", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.mark.slow
def test_a_scheduler_is_given_later_rounds_while_one_runs(client, monkeypatch):
    queued, submit = [], Scheduler.submit

    def counted(executor, *arguments):
        queued.append(len(client.futures))
        return submit(executor, *arguments)

    monkeypatch.setattr(Scheduler, "submit", counted)
    assert run(JOB, cluster=client, out="run.zarr").to_dict() == run(JOB).to_dict()
    assert max(queued) > 0


@pytest.mark.parametrize("workflow", [run, backtest])
def test_a_graph_carries_no_returns(workflow, client, monkeypatch):
    prices, sent, submit = synthetic_prices(6, 330), [], Scheduler.submit
    marks = [np.float64(x).tobytes() for x in prices.pct_change().iloc[100]]

    def searched(executor, graph, *arguments):
        sent.append(cloudpickle.dumps(graph.tasks))
        return submit(executor, graph, *arguments)

    monkeypatch.setattr(Scheduler, "submit", searched)
    asked = {"es": {"measure": "es", "level": 0.95, "draws": 1024}}
    job = {"data": {"returns": prices.pct_change()[1:]}, "allocate": asked}
    job |= {"backtest": {"window": 300}}
    assert workflow(job, cluster=client, out="run.zarr").to_dict() == workflow(job).to_dict()
    assert sent and not any(mark in graph for mark in marks for graph in sent)
