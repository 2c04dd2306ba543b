"""A real Slurm on loopback, as tests/slurm/slurm.sh starts it."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import pytest
from s3_server import BUCKET, s3_server
from support import case_job, installed_riskalloc, synthetic_prices, wait_until, write_job

from riskalloc.cluster import worker_jobs
from riskalloc.cluster.batch import batch_scheduler
from riskalloc.cluster.queues import QUEUES
from riskalloc.cluster.spec import read_spec
from riskalloc.data.files.location import Location
from riskalloc.pipeline import load, run
from riskalloc.pipeline.cli.status import status_of

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def slurm(monkeypatch):
    if "RISKALLOC_SLURM_CONF" not in os.environ:
        pytest.skip("no Slurm was started for the tests: see .ci/run")
    monkeypatch.setenv("SLURM_CONF", os.environ["RISKALLOC_SLURM_CONF"])
    Path("cluster.toml").write_text(
        'kind = "slurm"\ncores = 1\nmemory = "3GB"\njobs = 2\ninterface = "lo"\nwait = 120\n'
    )
    yield
    for job in jobs():
        subprocess.run(["scancel", job], check=False)


def jobs(name=""):
    """This test's own."""
    listed = subprocess.run(
        ["squeue", "-h", "-o", "%i %j %Z"], capture_output=True, text=True, check=True
    )
    rows = (line.split(" ", 2) for line in listed.stdout.splitlines())
    return [job for job, called, folder in rows if folder == os.getcwd() and name in called]


def test_a_submitted_job_of_500_assets_survives_the_loss_of_a_worker():
    synthetic_prices(500, 400).to_csv("my prices.csv")
    table = {"measure": "var", "level": 0.999, "draws": 600_000, "refits": 0}
    job = write_job("a job.json", {"data": {"prices": "my prices.csv"}, "allocate": {"var": table}})
    done = installed_riskalloc(
        "submit", job, "--cluster", "cluster.toml", "--out", "the run.zarr", "--json"
    )
    assert json.loads(done.stdout)["job_id"] in jobs("driver")

    def state():
        return status_of(Location.of("the run.zarr"))["state"]

    wait_until(
        lambda: (
            any(Path("the run.zarr").glob("stages/line-*/sums/single/c.*")) or not jobs("driver")
        )
    )
    assert state() == "running"
    subprocess.run(["scancel", jobs("worker")[0]], check=True)
    wait_until(lambda: not jobs())
    assert state() == "finished", [path.read_text() for path in Path("riskalloc-logs").iterdir()]
    assert load("the run.zarr").to_dict() == run(job).to_dict()
    assert not any(
        b"PRIVATE KEY" in path.read_bytes() for path in Path().rglob("*") if path.is_file()
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "walltime"])
def test_an_interrupted_driver_cancels_its_workers(number):
    job = write_job("job.json", case_job("koike-hofert-m1-es-0.99", draws=10**8))
    command = [
        sys.executable,
        "-m",
        "riskalloc.pipeline",
        "run",
        job,
        "--cluster",
        "cluster.toml",
        "--out",
        "run.zarr",
    ]
    with subprocess.Popen(
        command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as driver:
        try:
            wait_until(lambda: len(jobs("worker")) == 2)
            driver.send_signal(number)
            assert driver.wait(60)
        finally:
            driver.kill()
    wait_until(lambda: not jobs(), 30)
    assert status_of(Location.of("run.zarr"))["state"] == "interrupted"


def test_a_job_of_several_processes_is_replaced_and_gives_the_same_bits():
    Path("cluster.toml").write_text(
        'kind = "slurm"\ncores = 4\nprocesses = 2\nmemory = "4GB"\ninterface = "lo"\nwait = 120\n'
    )
    job = case_job("armenti-t6-rho0.5", method="mc", draws=200_000)
    job["allocate"]["es"] = {"measure": "es", "level": 0.99, "method": "line", "draws": 1_500_000}
    with ThreadPoolExecutor() as pool:
        running = pool.submit(run, job, cluster="cluster.toml", out="run.zarr")
        wait_until(lambda: any(Path("run.zarr").glob("stages/*/sums/single/c.*")))
        (first,) = jobs("worker")
        subprocess.run(["scancel", "--signal=KILL", "--full", first], check=True)
        assert running.result().to_dict() == run(job).to_dict()
    assert len(list(Path("riskalloc-logs").glob("*.err"))) == 2


def test_the_number_of_jobs_follows_the_work(monkeypatch):
    monkeypatch.setattr(worker_jobs, "_SURPLUS", 1)
    Path("cluster.toml").write_text(
        'kind = "slurm"\ncores = 1\nmemory = "1GB"\nmax_jobs = 3\ninterface = "lo"\n'
    )
    with batch_scheduler(read_spec("cluster.toml"), print) as scheduler:
        tasks = scheduler.client.map(time.sleep, [1] * 200, pure=False)
        wait_until(lambda: len(jobs("worker")) == 3)
        scheduler.client.cancel(tasks)
        wait_until(lambda: len(jobs("worker")) == 1)


def test_a_job_that_is_cancelled_while_it_waits_is_no_longer_queued():
    with Path("cluster.toml").open("a") as file:
        file.write('directives = ["--hold"]\n')
    job = write_job("job.json", case_job("koike-hofert-m1-es-0.99"))
    installed_riskalloc("submit", job, "--cluster", "cluster.toml", "--out", "run.zarr")
    assert status_of(Location.of("run.zarr"))["state"] == "queued"
    subprocess.run(["scancel", *jobs("driver")], check=True)
    wait_until(lambda: not jobs())
    assert "left the queue before it ran" in installed_riskalloc("status", "run.zarr").stdout


@pytest.mark.exhaustive
def test_a_soak_gives_the_bits_of_a_quiet_run():
    """The store fails one request in 20, jobs are killed, and the first runs out of time."""
    Path("cluster.toml").write_text(
        'kind = "slurm"\ncores = 2\nmemory = "3GB"\njobs = 2\ninterface = "lo"\n'
        'walltime = "00:01:00"\n'
    )
    table = {"measure": "es", "level": 0.99, "draws": 30_000_000}
    job = {"data": {"prices": synthetic_prices(100, 400)}, "allocate": {"es": table}}
    rng, killed = random.Random(0), 0

    def expired():
        return any("TIME LIMIT" in x.read_text() for x in Path("riskalloc-logs").glob("*.err"))

    with s3_server() as faults, ThreadPoolExecutor() as pool:
        faults.next = lambda: rng.choices([None, "before", "after"], [38, 1, 1])[0]
        running = pool.submit(run, job, cluster="cluster.toml", out=f"{BUCKET}/soak.zarr")
        while killed < 3 and not wait([running], 25).done:
            newest = max(jobs("worker"), key=int)
            killed += not subprocess.run(["scancel", "--signal=KILL", "--full", newest]).returncode
        found = running.result().to_dict()
    assert (killed, expired(), faults.failed > 20) == (3, True, True)
    assert found == run(job).to_dict()


HELD = "#!/bin/sh\n#SBATCH -J riskalloc-held\n#SBATCH --hold\ntrue\n"


def test_a_job_that_was_taken_without_an_answer_is_found(monkeypatch):
    answer = "echo 'Socket timed out on send/recv operation' >&2; exit 1"
    Path("sbatch").write_text(f'#!/bin/sh\n{shutil.which("sbatch")} "$@" > /dev/null; {answer}\n')
    Path("sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}")
    found = [QUEUES["slurm"].submit(HELD).number for _ in range(2)]
    assert sorted(jobs()) == sorted(set(found)) and len(set(found)) == 2


def test_a_users_filters_hide_no_job():
    job = QUEUES["slurm"].submit(HELD)
    with pytest.MonkeyPatch.context() as patch:
        for name in ("SQUEUE_PARTITION", "SQUEUE_ACCOUNT", "SCANCEL_PARTITION"):
            patch.setenv(name, "other")
        assert not jobs() and not QUEUES["slurm"].gone([job])
        QUEUES["slurm"].cancel([job])
    wait_until(lambda: not jobs(), 30)
