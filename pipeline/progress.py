"""What a run tells the user as it goes, and the account that it keeps of its work."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ..cluster.executors import Executor
from ..cluster.graph import Graph
from ..data.archive.runs import Lease
from .output.text import printable, tell


@dataclass
class Ledger:
    """The graph under way, and what the archive already held."""

    doing: str = "starting"
    done: int = 0
    tasks: int = 0
    reused: Counter[str] = field(default_factory=Counter)  # batches, or 0 for a thing as a whole
    lease: Lease | None = None

    def status(self) -> dict[str, Any]:
        """For the archive's record of the run."""
        return {"doing": self.doing, "done": self.done, "tasks": self.tasks}

    def reuses(self) -> tuple[str, ...]:
        """Such as "the fit" and "8 batches of var99"."""
        return tuple(
            f"{count:,} batch{'es' * (count > 1)} of {what}" if count else what
            for what, count in self.reused.items()
        )


@dataclass(frozen=True)
class Progress:
    """On stderr: one bar at a time if `visible`, and notices if `talkative`."""

    visible: bool = False
    talkative: bool = False
    ledger: Ledger = field(default_factory=Ledger)

    def say(self, topic: str, notice: str) -> None:
        """Print a notice."""
        if self.talkative:
            tell(topic, [notice])

    def reuse(self, what: str, batches: int = 0) -> None:
        """Note something that did not have to be computed."""
        self.ledger.reused[what] += int(batches)

    def follow(
        self, description: str, executor: Executor, graph: Graph, wanted: Sequence[Any]
    ) -> list[Any]:
        """Compute the wanted tasks of a graph, under a bar."""
        with self.stage(description, len(graph.tasks)) as tick:
            return executor.compute(graph, wanted, tick)

    @contextmanager
    def stage(self, description: str, tasks: int) -> Iterator[Callable[[], None]]:
        """Yields the function to call as each of the tasks ends."""
        ledger = self.ledger
        ledger.doing, ledger.done, ledger.tasks = description, 0, tasks
        with self._bar(description, tasks) as advance:

            def tick() -> None:
                ledger.done += 1
                advance()
                if ledger.lease is not None:
                    ledger.lease.check()

            yield tick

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
