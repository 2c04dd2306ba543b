"""The job scripts of workers and of a driver, made by dask-jobqueue with the user's text quoted."""

import asyncio
import math
import shlex
import shutil
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

from dask.utils import parse_bytes

from .errors import ClusterError
from .spec import ClusterSpec, one_line

_DEATH_SECONDS = 120  # after which a worker that has no scheduler gives up


def job_class(spec: ClusterSpec) -> Any:
    """That of dask-jobqueue for this kind of queue."""
    try:
        # Its import would make Ctrl-C exit as a success, and would fail outside the main thread.
        with nullcontext() if "dask_jobqueue" in sys.modules else patch("signal.signal"):
            import dask_jobqueue
    except ImportError:
        raise ClusterError(
            "a batch queue needs dask-jobqueue. Install riskalloc[cluster]."
        ) from None
    name = {"htcondor": "HTCondor"}.get(spec.kind, spec.kind.upper())
    return getattr(dask_jobqueue, f"{name}Cluster").job_cls


def check_queue(spec: ClusterSpec) -> None:
    """Refuse a queue that this machine cannot submit to."""
    command = job_class(spec).submit_command
    if not shutil.which(command):
        raise ClusterError(
            f"{command} is not on the PATH here. Run this on the cluster's login node."
        )


def worker_options(spec: ClusterSpec, keys: Path | None) -> dict[str, Any]:
    """The arguments of a worker's job. `keys` is the folder of the TLS certificate."""
    arguments = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if keys is not None:
        for flag, name in (("ca-file", "cert.pem"), ("cert", "cert.pem"), ("key", "key.pem")):
            arguments += [f"--tls-{flag}", str(keys / name)]
    return _options(
        spec, "riskalloc-worker", spec.cores, spec.memory, spec.walltime, spec.queue
    ) | {
        "processes": spec.processes or spec.cores,
        "death_timeout": _DEATH_SECONDS,
        "python": _quoted(spec, [spec.python or sys.executable]),
        "worker_extra_args": [_quoted(spec, arguments)],
    }


def worker_script(spec: ClusterSpec) -> str:
    """As it will be, but for the scheduler's address and the folder of the keys."""
    keys = Path(spec.shared).expanduser().absolute() / ".riskalloc-keys" if spec.tls else None
    protocol = "tls://" if spec.tls else "tcp://"
    options = worker_options(spec, keys) | {"interface": spec.interface, "protocol": protocol}
    return _script(spec, f"{protocol}SCHEDULER:PORT", options)


def driver_script(spec: ClusterSpec, arguments: Sequence[str]) -> str:
    """The script that runs Python with these arguments, in the present folder."""
    return _script(spec, "", _driver_options(spec), _driver_command(spec, arguments))


def submit_driver(spec: ClusterSpec, arguments: Sequence[str]) -> str:
    """Queue that script, and return the job's id."""

    async def submitted() -> str:
        job = _job(spec, "", _driver_options(spec), _driver_command(spec, arguments))
        await job.start()
        return job.job_id

    try:
        return asyncio.run(submitted())
    except (RuntimeError, ValueError) as error:
        raise refusal(error) from None


def refusal(error: Exception) -> ClusterError:
    """What the queue said when it would not take a job."""
    said = " ".join(str(error).rpartition("stderr:")[2].split()).rstrip(".") or "it gave no reason"
    return ClusterError(f"the queue refused a job: {said}. Check the cluster file.")


def _options(
    spec: ClusterSpec, name: str, cores: int, memory: str, walltime: str, queue: str | None
) -> dict[str, Any]:
    hours, minutes, seconds = map(int, walltime.split(":"))
    options: dict[str, Any] = {
        "job_name": name,
        "cores": cores,
        "memory": memory,
        "log_directory": spec.logs,
        "job_script_prologue": list(spec.prologue),
        "job_extra_directives": list(spec.directives),
    }
    if spec.kind == "htcondor":
        own = {"allowed_execute_duration": 3600 * hours + 60 * minutes + seconds, "getenv": "True"}
        own |= {"accounting_group": spec.account} if spec.account else {}
        own |= {
            key.strip(): value.strip()
            for key, _, value in (d.partition("=") for d in spec.directives)
        }
        return options | {"disk": "1GB", "job_extra_directives": own}
    options |= {"queue": queue, "walltime": walltime}
    options["account" if spec.kind in ("slurm", "pbs") else "project"] = spec.account
    if spec.kind == "lsf":
        options["walltime"] = "{}:{:02}".format(*divmod(60 * hours + minutes + bool(seconds), 60))
    if spec.kind == "sge":
        options["resource_spec"] = f"mem_free={math.ceil(parse_bytes(memory) / 2**20)}M"
        if cores > 1 and not any(line.startswith("-pe") for line in spec.directives):
            options["job_extra_directives"].append(f"-pe smp {cores}")
    return options


def _driver_options(spec: ClusterSpec) -> dict[str, Any]:
    own = spec.driver
    where = own.walltime or spec.walltime, own.queue or spec.queue
    return _options(spec, "riskalloc-driver", own.cores, own.memory, *where)


def _driver_command(spec: ClusterSpec, arguments: Sequence[str]) -> str:
    folder, command = [str(Path.cwd())], [spec.python or sys.executable, *arguments]
    return f"cd {_quoted(spec, folder)} && exec {_quoted(spec, command)}"


def _quoted(spec: ClusterSpec, words: Sequence[str]) -> str:
    try:
        line = shlex.join(map(one_line, words))
    except ValueError as error:
        raise ClusterError(f"a name cannot go into a job script: {error}.") from None
    return line.replace("$", "$(DOLLAR)") if spec.kind == "htcondor" else line


def _job(spec: ClusterSpec, scheduler: str, options: dict[str, Any], command: str | None) -> Any:
    job = job_class(spec)(scheduler, name=options["job_name"], **options)
    if command is not None:  # dask-jobqueue has no public way to run anything but a worker
        before = spec.prologue if spec.kind == "htcondor" else []
        job._command_template = "; ".join([*before, command])
    return job


def _script(
    spec: ClusterSpec, scheduler: str, options: dict[str, Any], command: str | None = None
) -> str:
    had_logs = Path(spec.logs).exists()
    script = _job(spec, scheduler, options, command).job_script()
    if not had_logs:
        with suppress(OSError):
            Path(spec.logs).rmdir()
    return script
