"""What an executor does, wherever its tasks run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from dask.task_spec import TaskRef

from .graph import Graph

Tick = Callable[[], None]
Say = Callable[[str, str], None]  # tells the user a topic, and a notice


class Pending(Protocol):
    """A graph that has been submitted."""

    def results(self) -> list[Any]:
        """Wait for the wanted tasks, and return their results. Call this only once."""
        ...

    def cancel(self) -> None:
        """Abandon the graph."""
        ...


class Executor(ABC):
    """Computes graphs, the oldest first."""

    remote = False  # whether tasks and their results travel between processes

    @abstractmethod
    def submit(self, graph: Graph, wanted: Sequence[TaskRef], tick: Tick) -> Pending:
        """Queue a graph. `tick` is called once for each of its tasks that ends."""

    @property
    def backlog(self) -> int:
        """The number of tasks that must be queued to keep the workers busy."""
        return 0

    def together(self, pieces: float, most: int) -> int:
        """How many small pieces of work one task should take: a power of 2, up to `most`."""
        return 1

    def require(self, check: Callable[..., str | None], *arguments: Any) -> None:  # noqa: B027
        """Have each remote worker run `check` before any graph. It returns a fault, or None."""
