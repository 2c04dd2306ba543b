"""Kills, failing writes and rival runs: afterwards, the numbers of an unbroken run."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import LOOPBACK, case_job, synthetic_prices, write_job

from riskalloc.cluster import ClusterError
from riskalloc.data.archive import runs
from riskalloc.data.archive.integrity import find_damage
from riskalloc.data.files.location import Location
from riskalloc.models import InputError
from riskalloc.pipeline import run
from riskalloc.pipeline.cli.status import status_of

JOB = case_job("koike-hofert-m2-es-0.99", method="line", draws=20_000)
#: What is being written or computed at each stage.
STAGES = ["fit_block", "presample-", "line-", "mh-", "smc-", "chebyshev-"]
#: Kills its own process once in each stage: at the nth chunk written, or the nth asset fitted.
SUICIDE = """
import collections, os, pathlib, signal
from riskalloc.tasks.fit import margins

seen, replace, attempt = collections.Counter(), pathlib.Path.replace, margins._try_garch

def die_if_due(text):
    for stage, count in POINTS.items():
        mark = pathlib.Path(FOLDER, f"killed-{stage}")
        seen[stage] += stage in text
        if seen[stage] >= count and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)

def renaming(path, target):
    if pathlib.Path(target).name.startswith("c"):
        die_if_due(str(target))
    return replace(path, target)

def fitting(*arguments):
    die_if_due("fit_block")
    return attempt(*arguments)

pathlib.Path.replace, margins._try_garch = renaming, fitting
"""


@pytest.fixture
def every_stage():
    synthetic_prices(20, 300).to_csv("prices.csv")
    es = {"measure": "es", "level": 0.99, "refits": 0}
    tables = {
        "line": es | {"draws": 150_000},
        "mh": es | {"method": "mh", "draws": 12_000, "options": {"proposal": "line"}},
        "smc": es | {"method": "smc", "draws": 4096},
        "nodes": {
            "measure": "shortfall",
            "loss": "quadratic",
            "threshold": 0,
            "method": "chebyshev",
            "draws": 8000,
        },
    }
    exposures = dict.fromkeys(synthetic_prices(20, 300).columns[:6], 100)
    return write_job(
        "job.json",
        {
            "data": {"prices": "prices.csv"},
            "fit": {"model": "static"},
            "portfolio": {"exposures": exposures},
            "allocate": tables,
        },
    )


def armed(job, seed):
    """Write suicide.py, with seeded points, and return the numbers of an unbroken run."""
    unbroken, rng = run(job, out="whole.zarr").to_dict(), np.random.default_rng(seed)
    chunks = [str(path) for path in Path("whole.zarr").rglob("c*") if path.is_file()]
    sizes = {stage: sum(stage in chunk for chunk in chunks) or 20 for stage in STAGES}
    points = {stage: rng.uniform(0.1, 0.4) * size for stage, size in sizes.items()}
    Path("suicide.py").write_text(f"POINTS, FOLDER = {points!r}, {os.getcwd()!r}{SUICIDE}")
    return unbroken


def killed():
    return {path.name.removeprefix("killed-") for path in Path().glob("killed-*")}


def records():
    return {
        path: path.stat().st_mtime_ns for path in Path("run.zarr").glob("stages/*/sums/*/c.*.0")
    }


@pytest.mark.slow
def test_a_driver_killed_in_every_stage(every_stage):
    finished, unbroken = {}, armed(every_stage, 0)
    script = "import suicide, riskalloc.pipeline as p; p.run('job.json', out='run.zarr', workers=1)"
    while killed() != set(STAGES):
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
        assert done.returncode == -signal.SIGKILL, (killed(), done.stderr)
        assert status_of(Location.of("run.zarr"))["state"] == "killed"
        assert records().items() >= finished.items()
        finished = records()
    assert run(every_stage, out="run.zarr").to_dict() == unbroken
    assert records().items() >= finished.items()
    assert not find_damage(Location.of("run.zarr"))


@pytest.mark.slow
def test_a_worker_killed_in_every_stage(every_stage, tmp_path):
    unbroken = armed(every_stage, 1)
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            preload=[f"import sys; sys.path.append({str(tmp_path)!r}); import suicide"],
            scheduler_kwargs={"allowed_failures": 10},
            **LOOPBACK,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        survived = run(every_stage, out="run.zarr", cluster=client)
    assert killed() == set(STAGES)
    assert survived.to_dict() == unbroken


@pytest.mark.parametrize("room", [3, 30, 60])
def test_a_disk_that_fills_up(room, monkeypatch):
    replace, left = Path.replace, iter(range(room, -(10**6), -1))

    def until_full(path, target):
        if next(left) <= 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", until_full)
        with pytest.raises(OSError, match=r"run\.zarr: .*No space left.*same command"):
            run(JOB, out="run.zarr")
    assert run(JOB, out="run.zarr").to_dict() == run(JOB).to_dict()


def test_of_two_runs_at_once_one_is_refused():
    start = threading.Barrier(2)

    def attempt(_):
        start.wait()
        try:
            return run(JOB, out="run.zarr").to_dict()
        except InputError as error:
            return str(error)

    with ThreadPoolExecutor(2) as pool:
        refusal, result = sorted(
            pool.map(attempt, range(2)), key=lambda outcome: isinstance(outcome, dict)
        )
    assert "another run is using this archive" in refusal
    assert result == run(JOB).to_dict()
    assert not find_damage(Location.of("run.zarr"))


def test_a_run_on_another_machine_holds_the_archive_only_while_it_shows_life(monkeypatch):
    monkeypatch.setattr(runs, "BEAT_SECONDS", 0.1)
    monkeypatch.setattr(runs, "SILENT_SECONDS", 2)
    expected, location = run(JOB, out="run.zarr").to_dict(), Location.of("run.zarr")
    rival = {
        "state": "running",
        "holds_lock": True,
        "host": "node7",
        "machine": "other",
        "process": 1,
    }
    lease = runs.Lease(location, *runs.append(location, rival, print), dict)
    with ThreadPoolExecutor(1) as pool:
        refused = pool.submit(run, JOB, out="run.zarr")
        while not refused.done():
            lease.renew()
            time.sleep(0.05)
    assert "process 1 on node7" in str(refused.exception())
    assert run(JOB, out="run.zarr").to_dict() == expected
    with pytest.raises(InputError, match="taken this archive over"):
        lease.check()


def test_a_worker_with_another_version_is_named(tmp_path):
    (tmp_path / "riskalloc-9.9.dist-info").mkdir()
    (tmp_path / "riskalloc-9.9.dist-info/METADATA").write_text("Name: riskalloc\nVersion: 9.9\n")
    with (
        LocalCluster(n_workers=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(lambda folder: sys.path.insert(0, folder), str(tmp_path))
        with pytest.raises(ClusterError, match=r"worker at tcp://127.0.0.1.*has riskalloc 9\.9"):
            run(JOB, cluster=client, out="run.zarr")
    assert not records()
