"""How many batches each round has, and how large they are.

Neither depends on the number of workers or on the tolerance, so a run gives the same bits
anywhere, and a tighter tolerance continues a looser one.
"""

import itertools
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

FEWEST_BATCHES = 8
UNLIMITED = 10**15
_MOST_BATCHES = 512  # between two checks of the tolerance
_ROUNDS_IN_TURN, _LEAD = 3, 16
_LONGEST_SEGMENT = 16  # of a chain, over its first: a run that is killed loses at most one
_GROWTH = (1, 1, 1, 2, 2, 4, 4, 8, 8, 16)  # of the batch size, round by round


class Slot(NamedTuple):
    """A batch's number, its first draw's number, and its size."""

    batch: int
    start: int
    draws: int

    @property
    def end(self) -> int:
        """The draws up to and including it."""
        return self.start + self.draws


@dataclass(frozen=True)
class Layout:
    """How the chains are spread over tasks."""

    tasks: int
    chains: int  # in each task
    traced: int  # the steps stored from each segment, which no segment has fewer of


@dataclass(frozen=True)
class Schedule:
    """Batches up to `limit` draws. If `exact`, the last one is cut so as to reach it."""

    base: int
    limit: int
    exact: bool
    layout: Layout | None = None  # if the batches are segments of the same chains

    @staticmethod
    def of(base: int, limit: int, *, exact: bool) -> "Schedule":
        """A schedule whose first round fits within the limit."""
        return Schedule(min(base, limit // FEWEST_BATCHES), limit, exact)

    @property
    def identity(self) -> Any:
        """What fixes the batches' sizes, as JSON data."""
        return self.base if self.layout is None else astuple(self.layout)

    def reach(self, draws: int) -> int:
        """The latest start of a round that may be planned from the first `draws`.

        A round is planned from the fewest rounds that reach it, so that many can run at once. The
        first few, which move the thresholds most, each wait for the one before.
        """
        return draws if draws < _ROUNDS_IN_TURN * FEWEST_BATCHES * self.base else _LEAD * draws

    def first(self, draws: int) -> list[Slot]:
        """The whole batches that hold the first `draws`."""
        slots = itertools.chain.from_iterable(self.rounds())
        return list(itertools.takewhile(lambda slot: slot.start < draws, slots))

    def rounds(self) -> Iterator[list[Slot]]:
        """The batches of each round, which adds about half to the draws before it."""
        batch = start = 0
        for number in range(self.limit):
            size = self.base * _GROWTH[min(number, len(_GROWTH) - 1)]
            count = FEWEST_BATCHES * max(1, start // (2 * FEWEST_BATCHES * size))
            slots = []
            for _ in range(min(count, _MOST_BATCHES)):
                draws = min(size, self.limit - start)
                if draws == 0 or (draws < size and not self.exact):
                    break
                slots.append(Slot(batch, start, draws))
                batch, start = batch + 1, start + draws
            if slots:
                yield slots
            if len(slots) < min(count, _MOST_BATCHES):
                return


class ChainSchedule(Schedule):
    """Every round has a batch for each task, which continues that task's chains."""

    def reach(self, draws: int) -> int:
        return draws

    def rounds(self) -> Iterator[list[Slot]]:
        assert self.layout is not None
        start, tasks = 0, self.layout.tasks
        least = tasks * self.layout.chains * max(self.layout.traced, 1)
        for number in itertools.count():
            total = least * min(2 ** (number // 2), _LONGEST_SEGMENT)
            if self.exact and start + total + least > self.limit:
                total = self.limit - start
            if not total or start + total > self.limit:
                return
            edges = [start + total * task // tasks for task in range(tasks + 1)]
            yield [
                Slot(number * tasks + k, edges[k], edges[k + 1] - edges[k]) for k in range(tasks)
            ]
            start += total
