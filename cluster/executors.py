"""Run graphs on threads or through a `distributed` client."""

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import TaskRef

from .blas import single_threaded_blas
from .errors import ClusterError
from .graph import Graph


class Executor(Protocol):
    """Computes graphs."""

    def compute(
        self, graph: Graph, wanted: Sequence[TaskRef], tick: Callable[[], None]
    ) -> list[Any]:
        """The results of `wanted`, calling `tick` as each of the graph's tasks ends."""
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


@contextmanager
def connect(where: Any = None, workers: int | None = None) -> Iterator[Executor]:
    """An executor for "threads", "local", a scheduler's address or a `distributed` client.

    With no `where`, it is the caller's active client if there is one, and otherwise threads.
    """
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise ClusterError(f"workers must be a whole number from 1 up, not {workers!r}.")
    where = (_active_client() or "threads") if where is None else where
    with single_threaded_blas(), _executor(where, workers or CPU_COUNT) as executor:
        yield executor


@contextmanager
def _executor(where: Any, workers: int) -> Iterator[Executor]:
    if where == "threads":
        pool = ThreadPoolExecutor(workers, "riskalloc")
        try:
            yield Threads(pool)
        finally:
            pool.shutdown(cancel_futures=True)
        return
    if isinstance(where, str) and where != "local" and not re.fullmatch(r"\S+:\d{1,5}", where):
        raise ClusterError(
            f"unknown cluster {where!r}. Use 'threads', 'local', or a scheduler's address such as "
            "tcp://HOST:8786."
        )
    from .scheduler import Scheduler, client_for  # `distributed` is slow to import

    with client_for(where, workers) as client:
        yield Scheduler(client)


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None
