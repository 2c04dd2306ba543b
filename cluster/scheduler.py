"""Reach a `distributed` scheduler, or start one with worker processes on this machine."""

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from dask.task_spec import TaskRef
from distributed import Client, LocalCluster, as_completed

from .errors import ClusterError
from .graph import Graph

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 120


@dataclass(frozen=True)
class Scheduler:
    """Runs graphs through a client."""

    client: Client

    def compute(
        self, graph: Graph, wanted: Sequence[TaskRef], tick: Callable[[], None]
    ) -> list[Any]:
        submitted: Any = self.client.get(graph.tasks, list(graph.tasks), sync=False)
        futures = dict(zip(graph.tasks, submitted, strict=True))
        try:
            for future in as_completed(submitted, loop=self.client.loop):
                finished: Any = future
                if finished.status == "error":
                    finished.result()
                tick()
            results: Any = self.client.gather([futures[reference.key] for reference in wanted])
            return results
        except BaseException:
            self.client.cancel(submitted)
            raise


@contextmanager
def client_for(where: Any, workers: int) -> Iterator[Client]:
    """A client for "local", an address or a cluster object. A caller's client is left open."""
    if isinstance(where, Client):
        yield where
    elif where == "local":
        with (
            _main_module_hidden(),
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
            try:
                client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            except TimeoutError:
                raise ClusterError(
                    f"the scheduler at {where} had no worker within {_WORKER_SECONDS} seconds. "
                    "Start one with `dask worker`."
                ) from None
            yield client


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Stop spawned workers from rerunning the caller's script, which may have no main guard."""
    names = vars(sys.modules["__main__"])
    hidden = {name: names[name] for name in ("__file__", "__spec__") if name in names}
    names.update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        names.update(hidden)
