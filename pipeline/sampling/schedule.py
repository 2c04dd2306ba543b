"""How many batches each round has, and how large they are.

Neither depends on the number of workers or on the tolerance, so a run gives the same bits
anywhere, and a tighter tolerance continues a looser one.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

FEWEST_BATCHES = 8
_MOST_BATCHES = 512  # their sums all come back to the driver at once
_LONGEST_SEGMENT = 16  # of a chain, over its first: a run that is killed loses at most one
_GROWTH = (1, 1, 1, 2, 2, 4, 4, 8, 8, 16)  # of the batch size, round by round


class Slot(NamedTuple):
    """A batch's number, its first draw's number, and its size."""

    batch: int
    start: int
    draws: int


@dataclass(frozen=True)
class Schedule:
    """Batches up to `limit` draws. If `exact`, the last one is cut so as to reach it."""

    base: int
    limit: int
    exact: bool

    @staticmethod
    def of(base: int, limit: int, *, exact: bool) -> "Schedule":
        """A schedule whose first round fits within the limit."""
        return Schedule(min(base, limit // FEWEST_BATCHES), limit, exact)

    def rounds(self) -> Iterator[list[Slot]]:
        """Each round adds about half to the draws before it."""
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


def chain_rounds(tasks: int, least: int, limit: int, *, exact: bool) -> Iterator[list[Slot]]:
    """A batch for each task in every round, each of `least` draws or more, up to `limit` in all."""
    start = 0
    for number in itertools.count():
        total = tasks * least * min(2 ** (number // 2), _LONGEST_SEGMENT)
        if exact and start + total + tasks * least > limit:
            total = limit - start
        if not total or start + total > limit:
            return
        edges = [start + total * task // tasks for task in range(tasks + 1)]
        yield [Slot(number * tasks + k, edges[k], edges[k + 1] - edges[k]) for k in range(tasks)]
        start += total
