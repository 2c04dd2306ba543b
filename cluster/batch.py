"""A scheduler in this process, with workers from a batch queue."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import dask.config
from distributed import Client, Security

from .base import Say
from .errors import ClusterError
from .scheduler import WITHOUT_PROFILER, Scheduler
from .scripts import job_class, worker_options, worker_script
from .spec import ClusterSpec
from .worker_jobs import WorkerJobs

_ALLOWED_DEATHS = 10  # of workers before their task is blamed, since walltimes end many


@contextmanager
def batch_scheduler(spec: ClusterSpec, say: Say) -> Iterator[Scheduler]:
    """Start a scheduler and its worker jobs. On exit, cancel them and remove the TLS keys."""
    queue_job = job_class(spec)
    from dask_jobqueue.core import JobQueueCluster

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(WITHOUT_PROFILER))
        keys = stack.enter_context(_new_keys(spec)) if spec.tls else None
        options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        try:
            cluster: Any = JobQueueCluster(
                job_cls=queue_job,
                security=_security(keys) if keys else None,
                protocol="tls://" if keys else "tcp://",
                interface=spec.interface,
                scheduler_options=options | {"allowed_failures": _ALLOWED_DEATHS},
                silence_logs=logging.CRITICAL,  # pyright: ignore[reportArgumentType]
                **worker_options(spec, keys),
            )
        except (OSError, RuntimeError, ValueError) as error:
            raise ClusterError(
                f"the scheduler cannot start: {error}. Check the cluster file."
            ) from None
        stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        script = partial(worker_script, spec, cluster.scheduler_address, keys)
        jobs = WorkerJobs(spec, client, script, say)
        stack.enter_context(jobs.maintain())
        advice = (
            f"The queue may be busy: raise 'wait'. If jobs did start, see {spec.logs}/, and check "
            "'interface' and 'python'."
        )
        yield Scheduler(client, spec.wait, advice, say, jobs.why_no_worker)


@contextmanager
def _new_keys(spec: ClusterSpec) -> Iterator[Path]:
    """A certificate for this run alone, in a folder that only its user can read."""
    try:
        made: Any = Security.temporary()
        folder = tempfile.TemporaryDirectory(
            prefix=".riskalloc-keys-", dir=Path(spec.shared).expanduser()
        )
    except ImportError:
        raise ClusterError("TLS needs the extra `cluster`: pip install cryptography") from None
    except OSError as error:
        raise ClusterError(
            f"the TLS keys cannot be written to {spec.shared!r} ({error.strerror}). Set 'shared' "
            "to a folder that the workers can read."
        ) from None
    with folder as name:
        keys = Path(name).absolute()
        for file, content in (("cert.pem", made.tls_ca_file), ("key.pem", made.tls_worker_key)):
            (keys / file).touch(0o600)
            (keys / file).write_text(content)
        yield keys


def _security(keys: Path) -> Security:
    roles = ("client", "scheduler", "worker")
    files = {
        f"tls_{role}_{part}": str(keys / f"{part}.pem")
        for role in roles
        for part in ("cert", "key")
    }
    return Security(require_encryption=True, tls_ca_file=str(keys / "cert.pem"), **files)
