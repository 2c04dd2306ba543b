"""What an executor does, wherever its tasks run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from dask.task_spec import TaskRef

from .graph import Graph

Tick = Callable[[], None]


class Pending(Protocol):
    """A graph that has been submitted."""

    def results(self) -> list[Any]:
        """Wait for those of its wanted tasks. They are given once."""
        ...

    def cancel(self) -> None:
        """Give it up."""
        ...


class Executor(ABC):
    """Computes graphs, the oldest first."""

    remote = False  # whether tasks and their results travel between processes

    @abstractmethod
    def submit(self, graph: Graph, wanted: Sequence[TaskRef], tick: Tick) -> Pending:
        """`tick` is called for each of the graph's tasks, once it has ended."""

    @property
    def backlog(self) -> int:
        """The tasks that must be queued to keep the workers busy."""
        return 0

    def together(self, pieces: float, most: int) -> int:
        """How many of so many small pieces of work one task should take: a power of 2."""
        return 1

    def require(self, check: Callable[..., str | None], *arguments: Any) -> None:  # noqa: B027
        """Have each remote worker run this before any graph. It returns what is wrong, if any."""
