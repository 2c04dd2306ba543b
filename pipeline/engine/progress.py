"""What a run tells the user as it goes, and the account that it keeps of its work."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ...cluster.base import Executor, Pending
from ...cluster.graph import Graph
from ...data.archive.runs import Lease
from ..text import printable, tell


@dataclass
class Progress:
    """A run's reports on stderr: one bar at a time if `visible`, and notices if `talkative`."""

    visible: bool = False
    talkative: bool = False
    status: dict[str, Any] = field(
        default_factory=lambda: {"doing": "starting", "done": 0, "tasks": 0}
    )
    lease: Lease | None = None
    _reused: Counter[str] = field(default_factory=Counter)

    def say(self, topic: str, notice: str) -> None:
        """Print a notice."""
        if self.talkative:
            tell(topic, [notice])

    def reuse(self, what: str, batches: int = 0) -> None:
        """Note something that did not have to be computed, or so many batches of it."""
        self._reused[what] += int(batches)

    def reused(self) -> tuple[str, ...]:
        """What was not computed again, such as "the fit" and "8 batches of var99"."""
        return tuple(
            f"{count:,} batch{'es' if count > 1 else ''} of {what}" if count else what
            for what, count in self._reused.items()
        )

    @contextmanager
    def watching(self) -> Iterator["Watch"]:
        """A bar for the graphs that are submitted through the watch."""
        if not self.visible:
            yield Watch(self)
            return
        from rich import console, progress

        with progress.Progress(
            progress.BarColumn(20),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}", markup=False),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        ) as bar:
            yield Watch(self, partial(bar.update, bar.add_task("", total=None)))


class Watch:
    """A count of tasks, for the run's status and for any bar."""

    def __init__(self, progress: Progress, show: Callable[..., None] = lambda **_: None) -> None:
        self._progress, self._status, self._show = progress, progress.status, show
        self._status.update(done=0, tasks=0)

    def describe(self, doing: str) -> None:
        """Say what is being waited for."""
        self._status["doing"] = doing
        self._show(description=printable(doing))

    def submit(self, executor: Executor, graph: Graph, wanted: Sequence[Any]) -> Pending:
        """Start a graph."""
        self._status["tasks"] += len(graph.tasks)
        self._show(total=self._status["tasks"])
        return executor.submit(graph, wanted, self._tick)

    def _tick(self) -> None:
        self._status["done"] += 1
        self._show(advance=1)
        if self._progress.lease is not None:
            self._progress.lease.check()
