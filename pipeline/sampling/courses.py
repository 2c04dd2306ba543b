"""How a stage's batches follow one another: independently, or as segments of the same chains."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.archive.chains import ChainStore
from ...data.archive.stages import Stage
from ...tasks.combine import Accumulator
from ...tasks.methods.base import Method
from ...tasks.methods.chains.base import ChainMethod
from ...tasks.methods.chains.segments import TRACED_CHAINS, Layout
from ...tasks.tally.evidence import Arrays
from . import worker
from .donors import Donor
from .problem import Problem
from .schedule import Schedule, Slot, chain_rounds

_DIAGNOSED_SEGMENTS = 4


@dataclass(frozen=True)
class Independent:
    """Batches that owe nothing to one another."""

    method: Method
    schedule: Schedule

    @property
    def identity(self) -> Any:
        """What fixes the batches' sizes, as JSON data."""
        return self.schedule.base

    @property
    def rows_per_chunk(self) -> int:
        """Of the stored samples: 0 if there are none."""
        return self.schedule.base

    def accumulator(self) -> Accumulator:
        """One that keeps the independent replicates apart."""
        return Accumulator()

    def rounds(self, stage: Stage) -> Iterator[list[Slot]]:
        """Each round's batches, once the stage has room for them."""
        return self.schedule.rounds()

    def task(
        self, stage: Stage, donor: Donor | None
    ) -> tuple[Callable[..., Arrays], *tuple[Any, ...]]:
        """The function that computes a batch, and its first arguments."""
        return worker.sample_batch, self.method, donor

    def traces(self, stage: Stage, batches: int) -> Arrays:
        """What the method's review needs beside the sums."""
        return {}


@dataclass(frozen=True)
class Chained:
    """The same for chains: a batch for each task in every round, which continues its chains."""

    method: ChainMethod
    layout: Layout
    assets: int
    limit: int
    exact: bool

    rows_per_chunk = 0

    @property
    def identity(self) -> Any:
        return self.layout.tasks, self.layout.chains, self.layout.traced

    def accumulator(self) -> Accumulator:
        return Accumulator(self.layout.tasks)

    def rounds(self, stage: Stage) -> Iterator[list[Slot]]:
        store, layout = self._store(stage), self.layout
        store.create(layout.chains, self.assets, self.method.reported)
        schedule = chain_rounds(
            layout.tasks, layout.chains * layout.traced, self.limit, exact=self.exact
        )
        for segments, slots in enumerate(schedule, start=1):
            store.grow(segments)
            yield slots

    def task(
        self, stage: Stage, donor: Donor | None
    ) -> tuple[Callable[..., Arrays], *tuple[Any, ...]]:
        return worker.advance_chains, self.method, self.layout, self._store(stage)

    def traces(self, stage: Stage, batches: int) -> Arrays:
        traces = self._store(stage).traces(self.method.reported, batches, _DIAGNOSED_SEGMENTS)
        return traces | {"chains": np.array(float(self.layout.tasks * self.layout.chains))}

    def _store(self, stage: Stage) -> ChainStore:
        return ChainStore(stage, self.layout.tasks, TRACED_CHAINS, self.layout.traced)


def course_for(problem: Problem, method: Method) -> Independent | Chained:
    """That of an allocation."""
    assert problem.part is not None
    size = len(problem.part.assets)
    limit = problem.most_draws(method)
    exact = bool(problem.table.draws)
    if isinstance(method, ChainMethod):
        return Chained(method, method.layout(problem.question, size, limit), size, limit, exact)
    return Independent(method, Schedule.of(method.first_batch(size), limit, exact=exact))
