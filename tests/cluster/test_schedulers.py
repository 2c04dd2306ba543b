"""The same numbers wherever the tasks run. Every cluster here is real, and on loopback."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from support import LOOPBACK, installed_riskalloc, synthetic_prices, wait_until, write_job
from threadpoolctl import threadpool_info, threadpool_limits

from riskalloc.cluster import ClusterError
from riskalloc.cluster.executors import connect
from riskalloc.cluster.graph import Graph, gather
from riskalloc.cluster.scheduler import Scheduler
from riskalloc.models import InputError, Model, Pareto
from riskalloc.pipeline import allocate, run


@pytest.fixture
def job():
    prices = synthetic_prices(150, 300)
    prices.to_csv("prices.csv")
    return {
        "data": {"prices": "prices.csv"},
        "portfolio": {"exposures": {name: 1 - 1.5 * (k % 2) for k, name in enumerate(prices)}},
        "allocate": {
            "var": {"measure": "var", "level": 0.999, "draws": 100_000, "refits": 0},
            "es": {"measure": "es", "level": 0.9, "method": "mc", "tolerance": 0.05, "refits": 0},
        },
    }


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=1, threads_per_worker=2, **LOOPBACK) as running:
        yield running


@pytest.mark.slow
def test_threads_and_processes_give_the_same_bits(job):
    expected = run(job, cluster="threads", workers=1).to_dict()
    assert run(job, cluster="threads", workers=3).to_dict() == expected
    for workers in (1, 2):
        assert run(job, cluster="local", workers=workers).to_dict() == expected


@pytest.mark.slow
def test_a_given_scheduler_gives_the_same_bits(job, cluster):
    printed = installed_riskalloc(
        "run", write_job("job.json", job), "--cluster", cluster.scheduler_address, "--json"
    )
    assert json.loads(printed.stdout) == run(job).to_dict()


@pytest.mark.slow
def test_fresh_and_cached_kernels_give_the_same_bits(job, monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "kernels"))
    first, second = (
        installed_riskalloc("run", write_job("job.json", job), "--json") for _ in range(2)
    )
    assert first.stdout == second.stdout


@pytest.mark.slow
def test_the_callers_client_is_used_and_left_open(prices_file, cluster):
    with Client(cluster) as client:
        before = cluster.scheduler.n_tasks
        allocate(prices_file)
        assert cluster.scheduler.n_tasks > before
        assert client.submit(abs, -1).result() == 1


def test_an_error_on_a_worker_keeps_its_message(cluster):
    with pytest.raises(InputError, match="too heavy"):
        allocate(Model({"A": Pareto(0.05)}), measure="var", cluster=cluster.scheduler_address)


@pytest.mark.slow
def test_a_script_needs_no_main_guard(prices_file):
    Path("script.py").write_text(
        "from riskalloc.pipeline import allocate\n"
        "print('started')\n"
        "print(allocate('prices.csv', cluster='local', workers=1).total)\n"
    )
    done = subprocess.run(
        [sys.executable, "script.py"], capture_output=True, text=True, timeout=200
    )
    assert done.stdout.split() == ["started", str(allocate(prices_file).total)], done.stderr


def test_a_graph_is_lazy_and_its_tasks_have_one_blas_thread():
    seen, graph = [], Graph()

    def note():
        seen.extend(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        return 2

    total = graph.add(sum, gather([graph.add(note), graph.add(note)]))
    assert not seen
    with threadpool_limits(2):
        with connect("threads") as executor:
            assert executor.submit(graph, [total], lambda: None).results() == [4]
        assert {pool["num_threads"] for pool in threadpool_info()} == {2}
    assert set(seen) == {1}


def test_an_unknown_cluster_is_refused():
    with pytest.raises(ClusterError, match="unknown cluster 'locl'"), connect("locl"):
        pass


def test_a_task_is_tried_again_and_its_result_dropped_once_it_is_used():
    def fails_once(marker):
        if not os.path.exists(marker):
            os.mkdir(marker)
            raise OSError("Stale file handle")
        return 1

    def last(value, release):
        wait_until(release.exists, 60)
        return value

    graph, release, held = Graph(), Path("release").absolute(), []
    first = graph.add(fails_once, os.path.abspath("tried"))
    wanted = graph.add(last, graph.add(abs, first), release)

    def tick():
        held.append(None)
        if len(held) == 2:
            wait_until(lambda: not client.who_has().get(first.key), 30)
            release.touch()

    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp://", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert Scheduler(client).submit(graph, [wanted], tick).results() == [1]


def test_local_workers_run_no_profiler():
    """It can deadlock them."""
    with connect("local", 1) as executor:
        running = executor.client.run(lambda dask_worker: list(dask_worker.periodic_callbacks))
    (callbacks,) = running.values()
    assert "heartbeat" in callbacks and "profile" not in callbacks
