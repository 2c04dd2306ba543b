"""What a run tells the user as it goes, and the account that it keeps of its work."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ...cluster.executors import Executor
from ...cluster.graph import Graph
from ...data.archive.runs import Lease
from ..results.text import printable, tell


@dataclass
class Progress:
    """One run's. On stderr: one bar at a time if `visible`, and notices if `talkative`."""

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
        """Such as "the fit" and "8 batches of var99"."""
        return tuple(
            f"{count:,} batch{'es' * (count > 1)} of {what}" if count else what
            for what, count in self._reused.items()
        )

    def follow(
        self, description: str, executor: Executor, graph: Graph, wanted: Sequence[Any]
    ) -> list[Any]:
        """Compute the wanted tasks of a graph, under a bar."""
        self.status.update(doing=description, done=0, tasks=len(graph.tasks))
        with self._bar(description, len(graph.tasks)) as advance:

            def tick() -> None:
                self.status["done"] += 1
                advance()
                if self.lease is not None:
                    self.lease.check()

            return executor.compute(graph, wanted, tick)

    @contextmanager
    def _bar(self, description: str, tasks: int) -> Iterator[Callable[[], None]]:
        if not self.visible:
            yield lambda: None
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
            task = bar.add_task(printable(description), total=tasks)
            yield lambda: bar.advance(task)
