"""Progress bars on stderr."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """Shows one bar at a time, and clears it when its stage ends."""

    visible: bool = False

    @contextmanager
    def stage(self, description: str, tasks: int) -> Iterator[Callable[[], None]]:
        """Yields the function to call as each of the tasks ends."""
        if not self.visible:
            yield lambda: None
            return
        from rich import console, progress

        from .terminal import printable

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
