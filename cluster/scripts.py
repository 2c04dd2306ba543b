"""The job scripts of workers and of a driver, made by dask-jobqueue with the user's text quoted."""

import math
import os
import shlex
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dask.config
from dask.utils import parse_bytes
from tenacity import Retrying, retry_if_exception, stop_after_attempt, wait_exponential

from .base import Say
from .errors import ClusterError
from .queues import QUEUES, JobId, Refused
from .spec import ClusterSpec, one_line

_NO_PROFILER = "export DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False"  # see `scheduler`
_DEATH_SECONDS = 120  # after which a worker that has no scheduler gives up
# Other users can read a job's description, so it names only these, which hold no secret.
_PASSED_VARIABLES = (
    *("PATH", "HOME", "LANG", "LD_LIBRARY_PATH", "PYTHONPATH", "NUMBA_CACHE_DIR"),
    *("AWS_ENDPOINT", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_ALLOW_HTTP"),
    *("AWS_REGION", "AWS_DEFAULT_REGION", "AWS_VIRTUAL_HOSTED_STYLE_REQUEST"),
    "RISKALLOC_MAX_HOURS",
)


def job_class(spec: ClusterSpec) -> Any:
    """The job class of dask-jobqueue for this kind of queue."""
    try:
        # Its import would make Ctrl-C exit as a success, and would fail outside the main thread.
        with nullcontext() if "dask_jobqueue" in sys.modules else patch("signal.signal"):
            import dask_jobqueue
    except ImportError:
        raise ClusterError(
            "a batch queue needs the extra `cluster`: pip install dask-jobqueue cryptography"
        ) from None
    # Its own defaults, under our name: a user's jobqueue.yaml would overrule the cluster file.
    (defaults,) = dask.config.collect_yaml(
        [str(Path(dask_jobqueue.__file__).with_name("jobqueue.yaml"))]
    )
    dask.config.update_defaults(
        {"jobqueue": {f"riskalloc-{spec.kind}": defaults["jobqueue"][spec.kind]}}
    )
    name = {"htcondor": "HTCondor"}.get(spec.kind, spec.kind.upper())
    return getattr(dask_jobqueue, f"{name}Cluster").job_cls


def worker_options(spec: ClusterSpec, keys: Path | None) -> dict[str, Any]:
    """The arguments of a worker's job. `keys` is the folder of the TLS certificate."""
    arguments = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if keys is not None:
        for flag, name in (("ca-file", "cert.pem"), ("cert", "cert.pem"), ("key", "key.pem")):
            arguments += [f"--tls-{flag}", str(keys / name)]
    options = _options(spec, "riskalloc-worker", spec.cores, spec.memory, spec.walltime, spec.queue)
    return options | {
        "processes": spec.processes or spec.cores,
        "job_script_prologue": [_NO_PROFILER, *spec.prologue],
        "death_timeout": _DEATH_SECONDS,
        "python": _shell_line(spec, [spec.python or sys.executable]),
        "worker_extra_args": [_shell_line(spec, arguments)],
    }


def worker_script(spec: ClusterSpec, scheduler: str, keys: Path | None, name: str) -> str:
    """The script of a job whose workers take this name."""
    protocol = "tls://" if keys else "tcp://"
    options = worker_options(spec, keys) | {"interface": spec.interface, "protocol": protocol}
    return job_class(spec)(scheduler, name=name, **options).job_script()


def preview_scripts(spec: ClusterSpec, arguments: Sequence[str]) -> dict[str, str]:
    """The driver's and a worker's scripts, with stand-ins for the address and the TLS keys."""
    keys = Path(spec.shared).expanduser().absolute() / ".riskalloc-keys" if spec.tls else None
    scheduler, had_logs = f"{'tls' if keys else 'tcp'}://SCHEDULER:PORT", Path(spec.logs).exists()
    try:
        return {
            "driver": driver_script(spec, arguments),
            "worker": worker_script(spec, scheduler, keys, "riskalloc-0"),
        }
    finally:
        if not had_logs:
            with suppress(OSError):
                Path(spec.logs).rmdir()


def driver_script(spec: ClusterSpec, arguments: Sequence[str]) -> str:
    """The script that runs Python with these arguments, in the present folder."""
    own = spec.driver
    where = own.walltime or spec.walltime, own.queue or spec.queue
    options = _options(spec, "riskalloc-driver", own.cores, own.memory, *where)
    job = job_class(spec)("", name=options["job_name"], **options)
    folder, command = [str(Path.cwd())], [spec.python or sys.executable, *arguments]
    before = spec.prologue if spec.kind == "htcondor" else []
    # dask-jobqueue has no public way to run anything but a worker.
    job._command_template = "; ".join(
        [*before, f"cd {_shell_line(spec, folder)} && exec {_shell_line(spec, command)}"]
    )
    return job.job_script()


def submit_driver(spec: ClusterSpec, arguments: Sequence[str], say: Say) -> JobId:
    """Submit the driver's script. A busy queue that surely lacks it is tried for two minutes."""

    def announce(attempt: Any) -> None:
        pause, refusal = attempt.next_action.sleep, attempt.outcome.exception()
        say("queue", f"it refused the job, which is tried again in {pause:g} s: {refusal.said}")

    return Retrying(
        retry=retry_if_exception(lambda error: type(error) is Refused and error.busy),
        wait=wait_exponential(max=60),
        stop=stop_after_attempt(8),
        before_sleep=announce,
        reraise=True,
    )(QUEUES[spec.kind].submit, driver_script(spec, arguments))


def _options(
    spec: ClusterSpec, name: str, cores: int, memory: str, walltime: str, queue: str | None
) -> dict[str, Any]:
    hours, minutes, seconds = map(int, walltime.split(":"))
    options: dict[str, Any] = {
        "config_name": f"riskalloc-{spec.kind}",
        "job_name": name,
        "cores": cores,
        "memory": memory,
        "log_directory": spec.logs,
        "job_script_prologue": list(spec.prologue),
        "job_extra_directives": list(spec.directives),
    }
    variables = dict.fromkeys([*_PASSED_VARIABLES, *spec.environment])
    passed = ",".join(x for x in variables if x in os.environ)
    if spec.kind == "htcondor":
        duration = 3600 * hours + 60 * minutes + seconds
        own = {"allowed_execute_duration": duration, "getenv": passed or "False"}
        own |= {"accounting_group": spec.account} if spec.account else {}
        for key, _, value in (line.partition("=") for line in spec.directives):
            own[key.strip()] = value.strip()
        return options | {"disk": "1GB", "job_extra_directives": own}
    options |= {"queue": queue, "walltime": walltime}
    options["account" if spec.kind in ("slurm", "pbs") else "project"] = spec.account
    if spec.kind == "lsf":
        options["walltime"] = "{}:{:02}".format(*divmod(60 * hours + minutes + bool(seconds), 60))
    if spec.kind in ("pbs", "sge") and passed:
        options["job_extra_directives"].insert(0, f"-v {passed}")
    if spec.kind == "sge":  # it ignores the script's first line, and asks memory for each core
        options["job_extra_directives"].insert(0, "-S /bin/bash")
        options["resource_spec"] = f"mem_free={math.ceil(parse_bytes(memory) / cores / 2**20)}M"
        if cores > 1 and not any(line.startswith("-pe") for line in spec.directives):
            options["job_extra_directives"].append(f"-pe smp {cores}")
    return options


def _shell_line(spec: ClusterSpec, words: Sequence[str]) -> str:
    try:
        line = shlex.join(map(one_line, words))
    except ValueError as error:
        raise ClusterError(f"a name cannot go into a job script: {error}.") from None
    return line.replace("$", "$(DOLLAR)") if spec.kind == "htcondor" else line
