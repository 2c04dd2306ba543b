"""The one loop that runs to a tolerance."""

from collections.abc import Sequence

from ...tasks.precision import Refinable
from .workspace import Workspace


def run_to_tolerance(runs: Sequence[Refinable], workspace: Workspace) -> None:
    """Add a round to every unfinished run, all in one graph, until none is left."""
    while runs:
        rounds, statuses = [], []
        for run in runs:
            accuracy = None if run.question.precision.draws else run.accuracy()
            calls = None if accuracy and accuracy.finished else run.next_round(accuracy)
            if calls is not None:
                rounds.append((run, calls))
                error = f", error {accuracy.relative_error:.2%}" if accuracy else ""
                doing = f"{run.draws:,} draws{error}" if run.draws else "sampling"
                statuses.append(f"{run.question.name}: {doing}")
        results = iter(workspace.map("; ".join(statuses), [c for _, own in rounds for c in own]))
        for run, calls in rounds:
            run.add([next(results) for _ in calls])
        runs = [run for run, _ in rounds]
