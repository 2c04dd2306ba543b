"""Run graphs on threads or through a `distributed` client."""

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import TaskRef

from .blas import single_threaded_blas
from .errors import ClusterError
from .graph import Graph
from .queues import QUEUES
from .spec import names_file, read_spec

Say = Callable[[str, str], None]  # a topic, and a notice


class Executor(Protocol):
    """Computes graphs."""

    def compute(
        self, graph: Graph, wanted: Sequence[TaskRef], tick: Callable[[], None]
    ) -> list[Any]:
        """The results of `wanted`, calling `tick` as each of the graph's tasks ends."""
        ...

    def require(self, check: Callable[..., str | None], *arguments: Any) -> None:
        """Have each worker run this before any graph. It returns what is wrong, if anything is."""
        ...


@dataclass(frozen=True)
class Threads:
    """Dask's local scheduler. The kernels release the interpreter lock, and start-up is free."""

    pool: ThreadPoolExecutor

    def compute(
        self, graph: Graph, wanted: Sequence[TaskRef], tick: Callable[[], None]
    ) -> list[Any]:
        callbacks = [(None, None, None, lambda *_: tick(), None)]
        keys: Any = [reference.key for reference in wanted]
        return list(dask.threaded.get(graph.tasks, keys, pool=self.pool, callbacks=callbacks))

    def require(self, check: Callable[..., str | None], *arguments: Any) -> None:
        """The threads see what the caller sees."""


class Serial:
    """The tasks in the order in which they were added, for a graph that runs within a task."""

    def compute(
        self, graph: Graph, wanted: Sequence[TaskRef], tick: Callable[[], None]
    ) -> list[Any]:
        results: dict[Any, Any] = {}
        for key, task in graph.tasks.items():
            results[key] = task(results)
        return [results[reference.key] for reference in wanted]

    def require(self, check: Callable[..., str | None], *arguments: Any) -> None:
        """There are no workers."""


class _OnDemand:
    """A queue's workers, which are asked for only once there is work."""

    def __init__(self, start: Callable[[], Executor]) -> None:
        self._start, self._checks = start, []

    @cached_property
    def _started(self) -> Executor:
        executor = self._start()
        for check in self._checks:
            executor.require(*check)
        return executor

    def compute(
        self, graph: Graph, wanted: Sequence[TaskRef], tick: Callable[[], None]
    ) -> list[Any]:
        return self._started.compute(graph, wanted, tick)

    def require(self, check: Callable[..., str | None], *arguments: Any) -> None:
        self._checks.append((check, *arguments))


def resolved(where: Any) -> Any:
    """With no `where`, the caller's active client if there is one, and otherwise "threads"."""
    return (_active_client() or "threads") if where is None else where


@contextmanager
def connect(
    where: Any = None, workers: int | None = None, say: Say = lambda topic, notice: None
) -> Iterator[Executor]:
    """An executor for "threads", "local", a cluster file, a scheduler's address or a client."""
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise ClusterError(f"workers must be a whole number from 1 up, not {workers!r}.")
    with single_threaded_blas(), _executor(resolved(where), workers, say) as executor:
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
            yield Threads(pool)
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
