"""The one loop that runs to a tolerance."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from ...cluster.base import Pending
from ...tasks.precision import Accuracy, Refinable
from .progress import Watch
from .workspace import Workspace, graph_of


class _Queued(NamedTuple):
    """A round. It has no tasks if the archive held it."""

    run: Refinable
    pending: Pending | None
    tasks: int
    status: str


def run_to_tolerance(runs: Sequence[Refinable], workspace: Workspace) -> None:
    """Add rounds to every run until it is finished.

    Later rounds are queued ahead, so that no worker waits for the last task of a round. They are
    taken in, and judged, in order. So the result does not depend on how far ahead they were.
    """
    with workspace.progress.watching() as watch:
        queue = _Queue(workspace, watch)
        try:
            for run in runs:
                queue.fill(run)
            while queue.rounds:
                run, pending, _, status = queue.rounds[0]
                watch.describe(status)
                run.add(pending.results() if pending else [])
                queue.rounds.popleft()
                queue.fill(run)
        finally:
            queue.cancel(runs)


class _Queue:
    def __init__(self, workspace: Workspace, watch: Watch) -> None:
        self._executor, self._watch, self.rounds = workspace.executor, watch, deque[_Queued]()

    def fill(self, run: Refinable) -> None:
        """Queue the run's next round, and later ones while the workers lack work."""
        accuracy = None if run.question.precision.draws else run.accuracy()
        if accuracy and accuracy.finished:
            return self.cancel([run])
        while not any(x.run is run for x in self.rounds) or self._goes_ahead(run, accuracy):
            if (calls := run.next_round(accuracy)) is None:
                break
            graph, wanted = graph_of(calls)
            pending = self._watch.submit(self._executor, graph, wanted) if calls else None
            error = f", error {accuracy.relative_error:.2%}" if accuracy else ""
            doing = f"{run.draws:,} draws{error}" if run.draws else "sampling"
            status = f"{run.question.name}: {doing}"
            self.rounds.append(_Queued(run, pending, len(graph.tasks), status))

    def cancel(self, runs: Sequence[Refinable]) -> None:
        """Drop the queued rounds of these runs."""
        for queued in self.rounds:
            if queued.run in runs and queued.pending:
                queued.pending.cancel()
        self.rounds = deque(queued for queued in self.rounds if queued.run not in runs)

    def _goes_ahead(self, run: Refinable, accuracy: Accuracy | None) -> bool:
        """The first round's tasks do not count, since they will all have ended by the next look."""
        first, *later = (queued.tasks for queued in self.rounds)
        busy = first + sum(later) > 0
        return run.foresees_round(accuracy) and busy and sum(later) < self._executor.backlog
