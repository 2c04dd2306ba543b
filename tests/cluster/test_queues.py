"""Cluster files and their scripts, against stand-ins for a queue's commands."""

import json
import os
import re
import shlex
import socket
import ssl
import subprocess
import sys
import time
from contextlib import nullcontext, suppress
from pathlib import Path

import dask.config
import pytest
from distributed import Client
from support import ROOT, case_job, riskalloc, wait_until, write_job

from riskalloc.cluster import ClusterError, queues, scripts, worker_jobs
from riskalloc.cluster.batch import batch_scheduler
from riskalloc.cluster.graph import Graph
from riskalloc.cluster.queues import QUEUES, JobId, Refused
from riskalloc.cluster.spec import ClusterSpec, read_spec
from riskalloc.pipeline import run

JOB = case_job("koike-hofert-m1-es-0.99")
SLURM = 'kind = "slurm"\ncores = 1\nmemory = "2GB"\ninterface = "lo"\n'
DIRECTIVES = {
    "slurm": [
        "#SBATCH -p compute",
        "#SBATCH -A risk",
        "--cpus-per-task=8",
        "--mem=30G",
        "-t 01:00:00",
    ],
    "pbs": ["#PBS -q batch", "#PBS -A risk", "ncpus=4:mem=15GB", "walltime=02:00:00"],
    "sge": [
        "#$ -q batch",
        "#$ -P risk",
        "#$ -pe smp 4",
        "mem_free=3815M",
        "h_rt=02:00:00",
        "#$ -S /bin/bash",
    ],
    "lsf": ["#BSUB -q batch", '#BSUB -P "risk"', "#BSUB -n 4", "#BSUB -W 2:00"],
    "htcondor": [
        "MY.DaskWorkerCores = 1",
        "allowed_execute_duration = 7200",
        "should_transfer_files = NO",
    ],
}


def stand_in(name, body):
    Path(name).write_text(f"#!/bin/sh\n{body}\n")
    Path(name).chmod(0o755)


@pytest.fixture
def idle_queue(tmp_path, monkeypatch):
    """It takes jobs and never starts them, and notes those that are cancelled."""
    for name, body in (
        ("sbatch", "echo Submitted batch job 41"),
        ("scancel", f'echo "$@" >> {tmp_path}/cancelled'),
        ("squeue", "echo 41 PENDING"),
    ):
        stand_in(name, body)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    Path("cluster.toml").write_text(SLURM + "wait = 2\n")


@pytest.fixture
def short_pauses(monkeypatch):
    for name in ("_STEP", "_POLL", "_LONGEST_PAUSE"):
        monkeypatch.setattr(worker_jobs, name, 0.1)


@pytest.mark.parametrize("kind", DIRECTIVES)
def test_the_examples_scripts(kind):
    spec = read_spec(ROOT / f"examples/clusters/{kind}.toml")
    driver, script = scripts.preview_scripts(spec, ["-m", "riskalloc.pipeline"]).values()
    assert all(text in script for text in [*DIRECTIVES[kind], "tls://", "--tls-key", "127.0.0.1:0"])
    assert "dask_worker" not in driver
    assert not list(Path().iterdir())


@pytest.mark.parametrize("kind", DIRECTIVES)
def test_names_reach_the_driver_as_they_were_typed(kind, monkeypatch):
    folder = Path('it\'s "a" $(touch made) `touch made`; folder').absolute()
    folder.mkdir()
    monkeypatch.chdir(folder)
    words = [
        "-c",
        "import os, sys; print([os.getcwd(), *sys.argv[1:]])",
        "a b",
        "$HOME",
        "x;touch made",
    ]
    script = scripts.driver_script(ClusterSpec(kind=kind, cores=1, memory="1GB"), words)
    if kind == "htcondor":  # undo its macros, and its doubling of both kinds of quote
        (line,) = (line for line in script.splitlines() if line.startswith("Arguments"))
        assert "$(touch" not in line
        script = (
            line.partition("-c '")[2][:-2]
            .replace("$(DOLLAR)", "$")
            .replace('""', '"')
            .replace("''", "'")
        )
    done = subprocess.run(["sh", "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == str([str(folder), *words[2:]]), done.stderr
    assert not list(folder.parent.rglob("made"))


def test_a_workers_paths_are_quoted():
    spec = ClusterSpec(
        kind="slurm", cores=1, memory="1GB", shared="/a b/$c", python="/my env/python"
    )
    words = shlex.split(scripts.preview_scripts(spec, [])["worker"].splitlines()[-1])
    assert words[0] == "/my env/python"
    assert words[words.index("--tls-key") + 1].startswith("/a b/$c/")


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ('queue = "a\\ntouch made"', "queue: it may hold only"),
        ('prologue = ["a\\nb"]', "one line"),
        ('waltime = "1:00:00"', "Did you mean 'walltime'"),
        ('walltime = "90"', "hours, minutes and seconds"),
        ("jobs = 2\nmax_jobs = 3", "'jobs' for a fixed size"),
        ('environment = ["KEY=1"]', "name alone"),
        ("jobs = 0", "jobs: should be greater"),
        ("[driver]\nmemory = 4", "driver.memory: should be a valid string"),
        ("cores = 2", "not a valid TOML"),
    ],
)
def test_a_bad_cluster_file_is_refused(lines, words):
    Path("cluster.toml").write_text(SLURM + lines)
    with pytest.raises(ClusterError, match=words):
        run(JOB, cluster="cluster.toml", out="run.zarr")
    assert not Path("run.zarr").exists()


@pytest.mark.slow
def test_a_dry_run_prints_both_scripts_and_leaves_nothing():
    Path("cluster.toml").write_text(SLURM)
    done = riskalloc("submit", write_job("job.json", JOB), "--cluster", "cluster.toml", "--dry-run")
    assert f"{sys.executable} -m riskalloc.pipeline run" in done.stdout
    assert "dask_worker" in done.stdout
    assert "space: this job needs about" in done.stderr
    assert {path.name for path in Path().iterdir()} == {"cluster.toml", "job.json"}


def test_a_queue_that_grants_no_worker_times_out_and_its_jobs_are_cancelled(idle_queue):
    with pytest.raises(ClusterError, match="no worker came within 2 seconds"):
        run(JOB, cluster="cluster.toml", out="run.zarr")
    assert Path("cancelled").read_text().split() == ["41"]
    assert not list(Path().glob(".riskalloc-keys*"))


def test_a_finished_job_asks_the_queue_for_nothing(idle_queue):
    first = run(JOB, out="run.zarr")
    assert run(JOB, cluster="cluster.toml", out="run.zarr").to_dict() == first.to_dict()
    assert not Path("cancelled").exists()


@pytest.mark.slow
def test_a_refusal_by_the_queue_is_passed_on(idle_queue, short_pauses):
    Path("sbatch").write_text("#!/bin/sh\necho 'invalid partition specified' >&2; exit 1\n")
    Path("cluster.toml").write_text(SLURM + "wait = 60\n")
    with pytest.raises(ClusterError, match="refused a job: invalid partition"):
        run(JOB, cluster="cluster.toml")


@pytest.mark.parametrize("kind", ["pbs", "sge", "htcondor"])
def test_only_named_variables_reach_a_jobs_description(kind, monkeypatch):
    for name in ("AWS_SECRET_ACCESS_KEY", "AWS_REGION", "LICENCE"):
        monkeypatch.setenv(name, "value")
    spec = ClusterSpec(kind=kind, cores=1, memory="1GB", environment=["LICENCE", "UNSET"])
    for script in scripts.preview_scripts(spec, []).values():
        (names,) = re.findall(r"^(?:getenv =|#\S+ -[vV]) (.*)", script, re.M)
        assert {"PATH", "AWS_REGION", "LICENCE"} <= set(names.split(","))
        assert not re.search("SECRET|UNSET|True", names)


BANNER = "echo 'Maintenance on 12 March, from 08.30 - 17.00. Tickets: 4711'"


@pytest.mark.parametrize(
    ("kind", "printed", "job"),
    [
        ("slurm", "41", JobId("41")),
        ("slurm", "41;east", JobId("41", "east")),
        ("pbs", "41.head.example", JobId("41.head.example")),
        ("sge", "41", JobId("41")),
        ("lsf", "Job <41> is submitted to queue <batch>.", JobId("41")),
        ("htcondor", "41.0 - 41.0", JobId("41.0")),
    ],
)
def test_a_banner_is_not_taken_for_the_job_id(kind, printed, job, idle_queue):
    queue = QUEUES[kind]
    stand_in(queue.submitting[0], f"{BANNER}; echo '{printed}'")
    assert queue.submit("script") == job
    stand_in(queue.submitting[0], "echo 'No such project' >&2; exit 255")
    with pytest.raises(ClusterError, match="refused a job: No such project"):
        queue.submit("script")


@pytest.mark.parametrize("body", [BANNER, "echo 2026; echo 41"])
def test_an_id_in_doubt_is_neither_cancelled_nor_submitted_again(body, idle_queue):
    stand_in("sbatch", f"echo >> tries; {body}")
    with pytest.raises(ClusterError, match="may be queued all the same"):
        run(JOB, cluster="cluster.toml")
    assert Path("tries").read_text() == "\n"
    assert not Path("cancelled").exists()


@pytest.mark.parametrize(
    ("kind", "listing", "absent"),
    [
        ("slurm", "41 PENDING\n42 COMPLETING", "Invalid job id specified"),
        ("pbs", "41.head w ann 0 Q batch\n42.head w ann 00:01:00 C batch", "Unknown Job Id 43"),
        ("sge", "  41 0.5 w ann qw 12/01/2026 1\n  42 0.5 w ann Eqw 12/01/2026 1", ""),
        ("lsf", "41 PEND\n42 EXIT", "Job <43> is not found"),
        ("htcondor", "41.0 1\n42.0 5", ""),
    ],
)
def test_which_jobs_are_gone(kind, listing, absent, idle_queue):
    queue, jobs = QUEUES[kind], [JobId(number) for number in ("41", "42", "43")]
    stand_in(queue.listing[0], f"echo '{listing}'; echo '{absent}' >&2; exit {int(bool(absent))}")
    assert queue.gone(jobs) == set(jobs[1:])
    stand_in(queue.listing[0], "echo 'cannot connect to the server' >&2; exit 1")
    assert queue.gone(jobs) == set()


def test_a_busy_queue_is_tried_again_and_quoted(idle_queue, short_pauses):
    limit = "echo 'sbatch: error: QOSMaxSubmitJobPerUserLimit' >&2; exit 1"
    stand_in("sbatch", f"echo >> tries; [ $(wc -l < tries) = 2 ] && echo 41 && exit; {limit}")
    Path("cluster.toml").write_text(SLURM + "jobs = 2\nwait = 0.1\n")
    with batch_scheduler(read_spec("cluster.toml"), print) as scheduler:
        wait_until(lambda: Path("tries").exists() and len(Path("tries").read_text()) >= 4)
        with pytest.raises(ClusterError, match=r"no worker came.*QOSMaxSubmitJobPerUserLimit"):
            scheduler.submit(Graph(), [], print)
    assert Path("cancelled").read_text().split() == ["41"]


def test_a_driver_is_submitted_once_the_controller_answers(idle_queue):
    stand_in("sbatch", "[ -e tried ] && echo 41 && exit; touch tried; echo timed out >&2; exit 1")
    assert scripts.submit_driver(read_spec("cluster.toml"), [], print) == JobId("41")


@pytest.mark.slow
def test_jobs_that_end_before_they_connect_stop_the_run(idle_queue, short_pauses):
    stand_in("squeue", "true")
    Path("cluster.toml").write_text(SLURM + "wait = 600\n")
    with pytest.raises(ClusterError, match="ended before they reached the scheduler"):
        run(JOB, cluster="cluster.toml")


@pytest.mark.slow
def test_a_queued_driver_that_cannot_start_leaves_its_reason(idle_queue):
    arguments = write_job("job.json", JOB), "--cluster", "cluster.toml", "--out", "run.zarr"
    assert json.loads(riskalloc("submit", *arguments, "--json").stdout)["job_id"] == "41"
    assert riskalloc("status", "run.zarr").stdout.startswith("queued as job 41")
    stand_in("squeue", "echo 'Unable to contact slurm controller' >&2; exit 1")
    assert riskalloc("status", "run.zarr").stdout.startswith("queued")
    write_job("job.json", JOB | {"seed": 9})
    riskalloc("run", *arguments, "--ticket", 1, status=2)
    assert "seed was 0 and is now 9" in riskalloc("status", "run.zarr").stdout


def test_a_client_with_no_certificate_is_refused(idle_queue):
    with batch_scheduler(read_spec("cluster.toml"), print) as scheduler:
        address = scheduler.client.scheduler.address
        assert address.startswith("tls://127.0.0.1:")
        (keys,) = Path().glob(".riskalloc-keys*")
        assert keys.stat().st_mode & 0o077 == 0
        own = scheduler.client.security
        trusting = ssl.create_default_context(cafile=keys / "cert.pem")
        trusting.check_hostname = False
        trusting.verify_flags = ssl.VERIFY_DEFAULT

        def greeting():
            with (
                socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])), 10) as raw,
                trusting.wrap_socket(raw) as secured,
            ):
                return secured.recv(8)

        with suppress(ssl.SSLError, ConnectionError):
            assert greeting() == b""
        trusting.load_cert_chain(own.tls_client_cert, own.tls_client_key)
        assert greeting()
        with pytest.raises((OSError, RuntimeError)):
            Client(address.replace("tls", "tcp"), timeout=1, set_as_default=False)
        assert scheduler.client.run_on_scheduler(time.time) > 0


POLICY = (
    "sbatch: error: Batch job submission failed: Job violates accounting/QOS policy (job submit "
    "limit, user's size and/or time limits)"
)
NO_ANSWER = "Batch job submission failed: Socket timed out on send/recv operation"


@pytest.mark.parametrize(
    ("reason", "busy"),
    [
        ("QOSMaxWallDurationPerJobLimit", False),
        ("AssocMaxCpuPerJobLimit", False),
        ("", False),
        ("QOSMaxSubmitJobPerUserLimit", True),
        ("AssocGrpSubmitJobsLimit", True),
    ],
)
def test_only_a_limit_on_the_number_of_jobs_is_waited_for(reason, busy):
    assert Refused(f"sbatch: error: {reason} {POLICY}").busy == busy


@pytest.mark.parametrize(
    ("kind", "listing", "tries"),
    [("slurm", "true", 2), ("slurm", "exit 1", 1), ("pbs", "true", 1)],
)
def test_a_driver_is_submitted_again_only_if_it_is_surely_not_queued(
    kind, listing, tries, idle_queue, monkeypatch
):
    monkeypatch.setattr(queues, "_LOOKING_PAUSE", 0)
    first = f"echo >> tries; [ $(wc -l < tries) = 2 ] && echo 41 && exit; echo '{NO_ANSWER}' >&2"
    stand_in(QUEUES[kind].submitting[0], f"{first}; exit 1")
    stand_in("squeue", listing)
    spec = ClusterSpec(kind=kind, cores=1, memory="2GB")
    with pytest.raises(ClusterError, match="may be queued") if tries == 1 else nullcontext():
        scripts.submit_driver(spec, [], print)
    assert len(Path("tries").read_text()) == tries


@pytest.mark.parametrize("kind", DIRECTIVES)
def test_a_users_jobqueue_settings_change_no_script(kind):
    spec = read_spec(ROOT / f"examples/clusters/{kind}.toml").model_copy(update={"interface": None})
    plain = scripts.preview_scripts(spec, [])
    own = {"job-cpu": 36, "ncpus": 36, "job-mem": "1G", "resource-spec": "x", "disk": "9GB"}
    own |= {"queue": "other", "shebang": "#!/bin/csh", "job-directives-skip": ["--mem", "-l"]}
    with dask.config.set({f"jobqueue.{kind}.{key}": value for key, value in own.items()}):
        assert scripts.preview_scripts(spec, []) == plain


@pytest.mark.parametrize("kind", ["pbs", "sge", "htcondor"])
def test_the_stores_address_and_the_limit_on_hours_reach_the_jobs(kind, monkeypatch):
    names = "AWS_ENDPOINT_URL", "AWS_DEFAULT_REGION", "RISKALLOC_MAX_HOURS"
    for name in names:
        monkeypatch.setenv(name, "1")
    for script in scripts.preview_scripts(
        ClusterSpec(kind=kind, cores=1, memory="2GB"), []
    ).values():
        assert set(names) <= set(re.findall(r"\w+", script))
