"""The loop that every stage shares: plan a round, compute its missing batches, read the rest.

A stage is a generator. It yields the tasks of its next round and is sent their results, so that
several stages can share each graph.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from ...cluster.executors import Executor
from ...cluster.graph import Graph
from ...tasks.tally.evidence import Arrays
from ..progress import Progress
from .schedule import Slot
from .worker import Assignment

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Request:
    """Tasks to run, each a function and its arguments, and a line for the progress bar."""

    status: str
    calls: Sequence[tuple[Any, ...]]


Steps = Generator[Request, list[Any], Outcome]


def drive(
    stages: Sequence[Steps[Outcome]], executor: Executor, progress: Progress
) -> list[Outcome]:
    """Run the stages side by side, one graph a round, and return what each returns."""
    outcomes: dict[int, Outcome] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(stages)))
    while True:
        requests: dict[int, Request] = {}
        for index, reply in replies.items():
            try:
                requests[index] = stages[index].send(reply)
            except StopIteration as stop:
                outcomes[index] = stop.value
        if not requests:
            return [outcomes[index] for index in range(len(stages))]
        graph = Graph()
        wanted = [graph.add(*call) for request in requests.values() for call in request.calls]
        status = "; ".join(request.status for request in requests.values())
        results = iter(progress.follow(status, executor, graph, wanted))
        replies = {i: [next(results) for _ in request.calls] for i, request in requests.items()}


def run_round(
    assignment: Assignment,
    slots: Sequence[Slot],
    status: str,
    reuse: Callable[[int], None],
    task: Callable[..., Arrays],
    *arguments: Any,
) -> Steps[list[Arrays]]:
    """Each batch's sums: from the archive if it is there, or else `task(assignment, …, slot)`."""
    stage, last = assignment.stage, slots[-1]
    finished = stage.finished(range(slots[0].batch, last.batch + 1))
    stored = [slot.batch for slot, done in zip(slots, finished, strict=True) if done]
    sums = dict(zip(stored, stage.read_batches(stored), strict=True))
    if stored:
        reuse(len(stored))
    missing = [slot for slot in slots if slot.batch not in sums]
    if missing:
        stage.grow(last.batch + 1, min(assignment.keep, last.start + last.draws))
        results = yield Request(status, [(task, assignment, *arguments, slot) for slot in missing])
        sums.update(zip((slot.batch for slot in missing), results, strict=True))
    return [sums[slot.batch] for slot in slots]
