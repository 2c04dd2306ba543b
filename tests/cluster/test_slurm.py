"""A real Slurm on loopback, as tests/slurm/slurm.sh starts it."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import case_job, riskalloc, synthetic_prices, wait_until, write_job

from riskalloc.data.location import Location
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
    table = {"measure": "var", "level": 0.999, "draws": 600_000}
    job = write_job("a job.json", {"data": {"prices": "my prices.csv"}, "allocate": {"var": table}})
    done = riskalloc("submit", job, "--cluster", "cluster.toml", "--out", "the run.zarr", "--json")
    assert json.loads(done.stdout)["job_id"] in jobs("driver")

    def state():
        return status_of(Location.of("the run.zarr"))["state"]

    wait_until(
        lambda: (
            any(Path("the run.zarr").glob("stages/line-*/batches/finished/c.*"))
            or not jobs("driver")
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


def test_a_worker_of_several_cores_gives_the_same_bits():
    Path("cluster.toml").write_text(
        'kind = "slurm"\ncores = 4\nprocesses = 2\nmemory = "4GB"\ninterface = "lo"\nwait = 120\n'
    )
    job = case_job("armenti-t6-rho0.5", method="mc", draws=200_000)
    job["allocate"]["es"] = {"measure": "es", "level": 0.99, "method": "line", "draws": 200_000}
    assert run(job, cluster="cluster.toml", out="run.zarr").to_dict() == run(job).to_dict()
