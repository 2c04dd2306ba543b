"""Run graphs on threads or through a `distributed` client."""

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import TaskRef

from .base import Executor, Pending, Say, Tick
from .blas import single_threaded_blas
from .errors import ClusterError
from .graph import Graph
from .queues import QUEUES
from .spec import names_file, read_spec


class Threads(Executor):
    """Dask's local scheduler. The kernels release the interpreter lock, and start-up is free.

    It runs all the graphs that are waiting as one, when the results of any are asked for.
    """

    def __init__(self, pool: ThreadPoolExecutor, workers: int) -> None:
        self._pool, self._workers = pool, workers
        self._waiting: list[_Waiting] = []

    @property
    def backlog(self) -> int:
        return 8 * self._workers

    def submit(self, graph: Graph, wanted: Sequence[TaskRef], tick: Tick) -> Pending:
        self._waiting.append(_Waiting(graph, wanted, partial(self._run, tick)))
        return self._waiting[-1]

    def _run(self, tick: Tick) -> None:
        waiting, self._waiting = [x for x in self._waiting if not x.cancelled], []
        tasks = {key: task for x in waiting for key, task in x.graph.tasks.items()}
        keys: Any = [[reference.key for reference in x.wanted] for x in waiting]
        callbacks = [(None, None, None, lambda *_: tick(), None)]
        found = dask.threaded.get(tasks, keys, pool=self._pool, callbacks=callbacks)
        for own, results in zip(waiting, found, strict=True):
            own.found = list(results)


class Serial(Executor):
    """Runs tasks in the order in which they were added, for a graph that runs within a task."""

    def submit(self, graph: Graph, wanted: Sequence[TaskRef], tick: Tick) -> Pending:
        def run() -> None:
            results: dict[Any, Any] = {}
            for key, task in graph.tasks.items():
                results[key] = task(results)
            waiting.found = [results[reference.key] for reference in wanted]

        waiting = _Waiting(graph, wanted, run)
        return waiting


@dataclass
class _Waiting:
    """A graph that is computed only once its results are asked for."""

    graph: Graph
    wanted: Sequence[TaskRef]
    run: Callable[[], None]
    found: list[Any] | None = None
    cancelled: bool = False

    def results(self) -> list[Any]:
        if self.found is None:
            self.run()
        found, self.found = self.found or [], []
        return found

    def cancel(self) -> None:
        self.cancelled = True


class _OnDemand(Executor):
    """A queue's workers, which are asked for only once there is work."""

    remote = True

    def __init__(self, start: Callable[[], Executor]) -> None:
        self._start, self._checks = start, []

    @cached_property
    def _executor(self) -> Executor:
        executor = self._start()
        for check in self._checks:
            executor.require(*check)
        return executor

    @property
    def backlog(self) -> int:
        return self._executor.backlog

    def together(self, pieces: float, most: int) -> int:
        return self._executor.together(pieces, most)

    def submit(self, graph: Graph, wanted: Sequence[TaskRef], tick: Tick) -> Pending:
        return self._executor.submit(graph, wanted, tick)

    def require(self, check: Callable[..., str | None], *arguments: Any) -> None:
        self._checks.append((check, *arguments))


def resolve_cluster(where: Any) -> Any:
    """`where`, or if that is None the caller's active client, or else "threads"."""
    return (_active_client() or "threads") if where is None else where


@contextmanager
def connect(
    where: Any = None, workers: int | None = None, say: Say = lambda topic, notice: None
) -> Iterator[Executor]:
    """An executor for "threads", "local", a cluster file, a scheduler's address or a client."""
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise ClusterError(f"workers must be a whole number from 1 up, not {workers!r}.")
    with single_threaded_blas(), _executor(resolve_cluster(where), workers, say) as executor:
        yield executor


@contextmanager
def _executor(where: Any, workers: int | None, say: Say) -> Iterator[Executor]:
    if names_file(where):
        spec = read_spec(where)
        if workers is not None:
            raise ClusterError("a cluster file sets the number of workers itself, with 'jobs'.")
        from .batch import batch_scheduler

        QUEUES[spec.kind].check()
        with ExitStack() as stack:
            yield _OnDemand(lambda: stack.enter_context(batch_scheduler(spec, say)))
        return
    workers = workers or CPU_COUNT
    if where == "threads":
        pool = ThreadPoolExecutor(workers, "riskalloc")
        try:
            yield Threads(pool, workers)
        finally:
            pool.shutdown(cancel_futures=True)
        return
    if isinstance(where, str) and where != "local" and not re.fullmatch(r"\S+:\d{1,5}", where):
        raise ClusterError(
            f"unknown cluster {where!r}. Use 'threads', 'local', a cluster file, or a scheduler's "
            "address such as tcp://HOST:8786."
        )
    from .scheduler import Scheduler, client_for  # `distributed` is slow to import

    with client_for(where, workers) as client:
        yield Scheduler(client, say=say)


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None
