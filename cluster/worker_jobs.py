"""Keep a run's worker jobs in the queue: as many as its work needs, with each replaced as it ends.

dask-jobqueue's own scaling cannot: it never notices the end of a job of several processes
(dask/distributed issue 9102), or of one that was still waiting.
"""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, cast

from distributed import Client

from .base import Say
from .errors import ClusterError
from .queues import QUEUES, JobId, Refused
from .spec import ClusterSpec

_STEP = 0.5
_POLL, _QUICK_POLL = 30.0, 3.0  # between questions to the queue, and while a job has no workers
_SILENCE = 60.0  # after which a job that lost its workers is given up, whatever the queue says
_SURPLUS = 30.0  # for which a job must have been of no use
_LONGEST_PAUSE, _TRIES, _AT_ONCE = 60.0, 3, 10


@dataclass
class _Job:
    id: JobId
    heard: float | None = None  # when it last had a worker


class WorkerJobs:
    """A run's worker jobs. `script(name)` is the script of a job whose workers take that name."""

    def __init__(
        self, spec: ClusterSpec, client: Client, script: Callable[[str], str], say: Say
    ) -> None:
        self._spec, self._client, self._script, self._say = spec, client, script, say
        self._queue, self._jobs = QUEUES[spec.kind], dict[str, _Job]()
        self._names = (f"riskalloc-{number}" for number in itertools.count())
        self._uncancelled: list[JobId] = []
        self._failures = 0  # in a row, of submissions and of jobs that never had a worker
        self._polled = self._needed = self._next_try = time.monotonic()
        self._fault: Exception | None = None
        self._refusal, self._stopping = "", threading.Event()

    def why_no_worker(self) -> str:
        """The queue's last refusal, as a sentence. Raises if no worker can come."""
        if self._fault is not None and not self._jobs:
            raise self._fault
        return f"The queue last said: {self._refusal}. " if self._refusal else ""

    @contextmanager
    def maintain(self) -> Iterator[None]:
        """Submit and replace jobs in a thread. However the run ends, cancel them."""
        thread = threading.Thread(target=self._watch, name="riskalloc worker jobs", daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._stopping.set()
            thread.join()
            self._cancel(list(self._jobs))
            if self._uncancelled:
                numbers = " ".join(job.number for job in self._uncancelled)
                self._say("queue", f"it did not answer, so these jobs are not cancelled: {numbers}")

    def _watch(self) -> None:
        while not self._stopping.is_set():
            try:
                self._step()
            except OSError:  # the scheduler is too busy to answer
                pass
            except Exception as error:
                self._fault = error
            self._stopping.wait(_STEP)

    def _step(self) -> None:
        names, target = cast("Any", self._client.run_on_scheduler(_workers_and_target))
        workers, now = dict[str, list[str]](), time.monotonic()
        for address, name in names.items():  # a job of several processes numbers them
            workers.setdefault("-".join(name.split("-")[:2]), []).append(address)
        for name in workers.keys() & self._jobs.keys():
            if self._jobs[name].heard is None:
                self._failures = 0
            self._jobs[name].heard = now
        self._drop_ended([name for name in self._jobs if name not in workers])

        fewest, most = self._spec.job_range
        processes = self._spec.processes or self._spec.cores
        wanted = min(max(math.ceil(target / processes), fewest, 1), most)
        if wanted >= len(self._jobs):
            self._needed = now
        elif now - self._needed > _SURPLUS:
            surplus = sorted(self._jobs, key=workers.__contains__)[: len(self._jobs) - wanted]
            if leaving := [address for name in surplus for address in workers.get(name, ())]:
                self._client.retire_workers(leaving)
            self._cancel(surplus)
        for _ in range(min(wanted - len(self._jobs), _AT_ONCE)):
            if not (self._fault or self._stopping.is_set()) and time.monotonic() >= self._next_try:
                self._submit()

    def _drop_ended(self, without_workers: list[str]) -> None:
        """Cancel and forget those of these jobs that have ended, or have long been silent."""
        now, jobs = time.monotonic(), {name: self._jobs[name] for name in without_workers}
        silences = {name: now - job.heard for name, job in jobs.items() if job.heard is not None}
        ended = {name for name, silence in silences.items() if silence > _SILENCE}
        if now - self._polled > (_QUICK_POLL if silences else _POLL):
            gone, self._polled = self._queue.gone(job.id for job in jobs.values()), now
            ended |= {name for name, job in jobs.items() if job.id in gone}
            self._cancel([])
        if ended - silences.keys():
            fault = ClusterError(
                f"worker jobs ended before they reached the scheduler. See {self._spec.logs}/, "
                "and check 'interface', 'python' and 'prologue'."
            )
            self._back_off(fault)
        if ended:
            self._cancel(list(ended))

    def _submit(self) -> None:
        name = next(self._names)  # never used again: a job whose answer was lost may yet start
        try:
            self._jobs[name], self._refusal = _Job(self._queue.submit(self._script(name))), ""
        except Refused as refusal:
            if refusal.said != self._refusal:
                self._say("queue", f"it refused a job, which is tried again: {refusal.said}")
            self._refusal = refusal.said
            self._back_off(None if refusal.busy else refusal)

    def _back_off(self, fault: ClusterError | None) -> None:
        """Pause for longer each time. A `fault` that repeats ends a run that has no other job."""
        self._next_try = time.monotonic() + min(2.0 ** min(self._failures, 9), _LONGEST_PAUSE)
        self._failures += 1
        serving = any(job.heard is not None for job in self._jobs.values())
        waiting = isinstance(fault, Refused) and bool(self._jobs)
        if fault and self._failures >= _TRIES and not (serving or waiting):
            self._fault = fault

    def _cancel(self, names: list[str]) -> None:
        """Cancel these jobs, and any that the queue was too busy to cancel before."""
        self._uncancelled += [self._jobs.pop(name).id for name in names]
        if self._queue.cancel(self._uncancelled):
            self._uncancelled = []


def _workers_and_target(dask_scheduler: Any) -> tuple[dict[str, str], int]:
    """On the scheduler: each worker's name by its address, and the number that the work needs."""
    names = {address: str(worker.name) for address, worker in dask_scheduler.workers.items()}
    return names, dask_scheduler.adaptive_target()
