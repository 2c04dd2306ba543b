"""Where a run's work is done and kept: its workers, and the archive that it holds."""

import shutil
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ...cluster.base import Executor
from ...cluster.errors import ClusterError
from ...cluster.executors import Serial, connect, resolve_cluster
from ...cluster.graph import Graph, gather, inline
from ...data.archive import runs, transit
from ...data.archive.integrity import repair
from ...data.archive.memory import memory_archive
from ...data.archive.schema import TRANSIT
from ...data.archive.store import Archive
from ...data.files.location import Location
from ...models.errors import InputError, name_list
from ...tasks.precision import Call, Parts
from .progress import Progress


@dataclass(frozen=True)
class RunOptions:
    """Where and how a job runs. None of it changes the numbers.

    With `may_spawn`, long work that threads cannot share takes local processes if no cluster is
    named. Only the command allows that: a script would need a guard against being run again.
    """

    out: Location | None = None
    cluster: Any = None
    workers: int | None = None
    progress: Progress = field(default_factory=Progress)
    may_spawn: bool = False


@dataclass(frozen=True)
class Workspace:
    """A run's archive, workers and progress.

    `keep_samples` is the job's key, if it is set. Stages of one `job` share no draws.
    """

    archive: Archive
    executor: Executor
    progress: Progress
    keep_samples: int | None = None
    job: str = ""

    def compute(self, status: str, graph: Graph, wanted: Sequence[Any]) -> list[Any]:
        """Run a graph, and return the results of the wanted tasks."""
        if not wanted:
            return []
        with self.progress.watching() as watch:
            watch.describe(status)
            return watch.submit(self.executor, graph, wanted).results()

    def map(self, status: str, calls: Sequence[Call]) -> list[Any]:
        """Run tasks that owe nothing to one another, and return their results."""
        return self.compute(status, *graph_of(calls))

    def sent(self, values: np.ndarray) -> Callable[[slice], Any]:
        """A function from rows of a matrix to a task's argument. Remote workers read their own."""
        values = np.ascontiguousarray(values)
        if not (self.executor.remote and self.archive.lasting):
            return values.__getitem__
        return partial(inline, transit.collect, self.archive, transit.deposit(self.archive, values))


def graph_of(calls: Sequence[Call]) -> tuple[Graph, list[Any]]:
    """The graph of some calls, and a reference to each call's task."""
    graph, wanted = Graph(), []
    for *call, last in calls:
        joining = isinstance(last, Parts)
        wanted.append(graph.add(*call, gather([graph.add(*x) for x in last]) if joining else last))
    return graph, wanted


@contextmanager
def in_memory(
    executor: Executor | None = None, progress: Progress | None = None
) -> Iterator[Workspace]:
    """A workspace that leaves no files. By default its tasks run in turn, as within a task."""
    with memory_archive() as archive:
        yield Workspace(archive, executor or Serial(), progress or Progress())


@contextmanager
def open_workspace(options: RunOptions, identity: Mapping[str, Any] | None) -> Iterator[Workspace]:
    """The archive is let go last, once no task can be writing to it.

    There is no `identity` for work whose tasks need no archive.
    """
    where, progress = resolve_cluster(options.cluster), options.progress
    holding = (
        memory_archive()
        if identity is None or (where == "threads" and options.out is None)
        else _held(options.out or Location.fresh(), identity, progress)
    )
    with holding as archive, connect(where, options.workers, progress.say) as executor:
        if lease := progress.lease:  # the workers must see this very archive
            executor.require(_reach, archive.location, lease.number, lease.token)
        yield Workspace(archive, executor, progress)


@contextmanager
def _held(location: Location, identity: Mapping[str, Any], progress: Progress) -> Iterator[Archive]:
    """Created or checked, locked and repaired. One made for input that proves bad is removed."""
    new = False
    try:
        with location.errors_named():
            with _said_if_slow(progress, f"{location} has not answered yet, and is tried again"):
                existing = Archive.existing(location, identity)
            archive = existing or Archive.create(location, identity)
            with (
                runs.hold_lease(
                    location, progress.status.copy, lambda text: progress.say("waiting", text)
                ) as lease,
                location.errors_named(),
            ):
                new, progress.lease = existing is None and lease.number == 1, lease
                if damage := repair(location):
                    progress.say("repairing", name_list([str(found) for found in damage], 3))
                yield archive
                lease.check()
                location.delete_folder(TRANSIT.path)
                lease.renew(state="finished")
                archive.finish()
    except (InputError, ClusterError):
        if (
            new
            and location.path
            and not any((location.path / part).exists() for part in ("model", "stages"))
        ):
            with suppress(OSError):
                shutil.rmtree(location.path)
        raise


@contextmanager
def _said_if_slow(progress: Progress, notice: str) -> Iterator[None]:
    """A wrong endpoint looks like an outage, which is waited for."""
    timer = threading.Timer(5, progress.say, ("waiting", notice))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _reach(location: Location, number: int, token: str) -> str | None:
    """What is wrong, on a worker."""
    advice = (
        "Give an --out on a disk that the workers share, or in S3 with keys in their environment."
    )
    try:
        if runs.token_of(location, number) != token:
            return f"it cannot see the archive {location.path or location}. {advice}"
        probe = f"runs/{number}/probe"
        location.put(probe, b"")
        location.delete(probe)
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error).split("\n")[0]
        return f"it cannot use the archive {location.path or location} ({cause}). {advice}"
    return None
