"""Reach a `distributed` scheduler, or start one with worker processes on this machine."""

import logging
import queue
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any, cast

import dask.config
from dask.task_spec import TaskRef
from distributed import Client, KilledWorker, LocalCluster

from .base import Executor, Pending, Say, Tick
from .errors import ClusterError
from .graph import Graph, own_version

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 120
_RETRIES = 2  # of a task that fails, as on one node that has lost the shared disk
# Dask's profiler lists all threads' frames, which can deadlock Python 3.11 (cpython issue 106883).
WITHOUT_PROFILER = {"distributed.worker.profile.enabled": False}
_ENOUGH_TASKS = 128  # to cut brief work into: a scheduler handles only some hundreds a second


@dataclass
class Scheduler(Executor):
    """Runs graphs through a client. It gives up after `patience` seconds with no worker."""

    client: Client
    patience: float = _WORKER_SECONDS
    advice: str = "Start one with `dask worker`."
    say: Say = lambda topic, notice: None
    why_no_worker: Callable[[], str] = str  # it raises if none can come
    _checks: list[tuple[Any, ...]] = field(default_factory=list)
    _checked: set[str] = field(default_factory=set)
    _slots: int = 1  # the workers' threads, when they were last counted
    _counted: float = 0.0  # when that was
    remote = True

    def require(self, check: Callable[..., str | None], *arguments: Any) -> None:
        self._checks.append((check, *arguments))

    @property
    def backlog(self) -> int:
        return 8 * self._slots

    def together(self, pieces: float, most: int) -> int:
        each = int(pieces // min(4 * self._slots, _ENOUGH_TASKS))
        return min(1 << max(each.bit_length() - 1, 0), most)

    def submit(self, graph: Graph, wanted: Sequence[TaskRef], tick: Tick) -> Pending:
        self._check_workers()
        futures: Any = self.client.get(
            graph.tasks, list(graph.tasks), sync=False, retries=_RETRIES, fifo_timeout="0s"
        )
        keys = [reference.key for reference in wanted]
        return _Futures(self.client, futures, keys, tick, self._workers)

    def _workers(self) -> list[str]:
        """Wait until there is a worker, and return the workers' addresses."""
        start, told = time.monotonic(), False
        while not (workers := cast("dict[str, int]", self.client.nthreads())):
            cause = self.why_no_worker()
            waited = time.monotonic() - start
            if waited > self.patience:
                raise ClusterError(
                    f"no worker came within {self.patience:g} seconds. {cause}{self.advice}"
                )
            if waited > min(15, self.patience / 2) and not told:
                self.say(
                    "waiting", f"there is no worker yet. The run stops after {self.patience:g} s"
                )
                told = True
            time.sleep(0.2)
        self._slots = sum(workers.values())
        return list(workers)

    def _check_workers(self) -> None:
        if time.monotonic() < self._counted + 1 and self._checked:
            return
        self._counted = time.monotonic()
        new = [address for address in self._workers() if address not in self._checked]
        for check in [(version, "riskalloc"), *self._checks] if new else []:
            answers: Any = self.client.run(*check, workers=new, on_error="return")
            for address, answer in answers.items():
                if isinstance(answer, OSError):  # it has just died, and its tasks go elsewhere
                    continue
                if fault := _version_fault(answer) if check[0] is version else answer:
                    raise ClusterError(f"the worker at {address} cannot be used: {fault}")
        self._checked.update(new)


class _Futures:
    """A graph on the scheduler. `idle` is called whenever no task has ended for a while."""

    def __init__(
        self, client: Client, futures: list[Any], wanted: list[Any], tick: Tick, idle: Any
    ) -> None:
        self._client, self._wanted, self._tick, self._idle = client, wanted, tick, idle
        self._futures, self._ended = {x.key: x for x in futures}, queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(self._ended.put)

    def results(self) -> list[Any]:
        kept = set(self._wanted)
        try:
            for _ in self._futures:
                finished = self._next()
                if finished.status != "finished":
                    _raise_error(finished)
                if finished.key not in kept:  # its worker can drop it once no task needs it
                    finished.release()
                self._tick()
            results: Any = self._client.gather([self._futures[key] for key in self._wanted])
        except BaseException:
            self.cancel()
            raise
        self._release()
        return results

    def cancel(self) -> None:
        with suppress(Exception):
            self._client.cancel(list(self._futures.values()))
        self._release()

    def _release(self) -> None:
        while self._futures:
            self._futures.popitem()[1].release()

    def _next(self) -> Any:
        while True:
            try:
                return self._ended.get(timeout=2)
            except queue.Empty:
                self._idle()


def _raise_error(future: Any) -> None:
    """Raise a task's error. A result that was lost with its worker is only computed again."""
    if future.status in ("lost", "pending"):
        return
    try:
        future.result()
    except KilledWorker:
        raise ClusterError(
            "one task was running each time that a worker died, most likely for lack of "
            "memory. Give the workers more, and run the same command again."
        ) from None
    except CancelledError:
        raise ClusterError("the scheduler was lost. Run the same command again.") from None


def _version_fault(answer: str | Exception) -> str | None:
    if answer == own_version():
        return None
    found = "no riskalloc" if isinstance(answer, Exception) else f"riskalloc {answer}"
    return f"it has {found}, and this machine has {own_version()}. Install the same."


@contextmanager
def client_for(where: Any, workers: int) -> Iterator[Client]:
    """A client for "local", an address or a cluster object. A caller's client is left open."""
    if isinstance(where, Client):
        yield where
    elif where == "local":
        with (
            _hide_main_module(),
            dask.config.set(WITHOUT_PROFILER),
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client
    else:
        try:
            client = Client(where, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, TypeError, ValueError) as error:
            raise ClusterError(
                f"cannot reach a Dask scheduler at {where}: {error}. Check the address, and that "
                "the scheduler is running."
            ) from None
        with client:
            yield client


@contextmanager
def _hide_main_module() -> Iterator[None]:
    """Stop spawned workers from rerunning the caller's script, which may have no main guard."""
    names = vars(sys.modules["__main__"])
    hidden = {name: names[name] for name in ("__file__", "__spec__") if name in names}
    names.update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        names.update(hidden)
