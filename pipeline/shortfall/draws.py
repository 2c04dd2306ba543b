"""Draws that are made once into the archive, and read again at every step of the solver."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...data.archive.stages import Column
from ...models.arrays import Floats, Integers
from ...models.portfolio import Portfolio
from ...tasks.draws.sampler import base_size
from ...tasks.shortfall.draws import drawn, ladder_for
from ...tasks.streams import stream
from ...tasks.tally.evidence import Weighted
from ..sampling import worker
from ..sampling.schedule import FEWEST_BATCHES, Schedule, Slot
from ..sampling.stages import Sampling

Share = tuple[Slot, int]  # a batch, and how many of its draws are used
_MOST_HELD_BYTES = 1 << 29


class Held:
    """A run's first batches, for tasks on its own threads. A copy in another process holds none."""

    def __init__(self, room: int = _MOST_HELD_BYTES) -> None:
        self._batches: dict[Any, Weighted] = {}
        self._room, self._lock = room, threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Held, (0,)

    def get(self, key: Any, fetch: Callable[[], Weighted]) -> Weighted:
        """The batch, which is fetched unless it is held."""
        if key in self._batches:
            return self._batches[key]
        batch = fetch()
        with self._lock:
            if self._room > 0 and key not in self._batches:
                self._batches[key] = batch
                self._room -= batch.losses.nbytes + batch.weights.nbytes
        return batch


@dataclass(frozen=True)
class Draws:
    """They depend on the loss function only through `tilt`, so most problems share them."""

    assignment: worker.Assignment
    held: Held
    tilt: tuple[int, ...]
    base: int
    dtype: str
    random: Integers  # the positions that are drawn
    certain: Floats  # the losses of the others, in their places

    @staticmethod
    def of(
        sampling: Sampling,
        held: Held,
        portfolio: Portfolio,
        tilt: tuple[int, ...],
        limit: int,
        dtype: str,
    ) -> "Draws":
        """`sampling` is that of the portfolio's random part."""
        size = len(sampling.portfolio.assets)
        base = min(base_size(size), limit // FEWEST_BATCHES)
        assignment = sampling.assignment("draws", (tilt, base, dtype))
        assignment.stage.describe(sampling.description({}, {"stage": "draws", "tilt": list(tilt)}))
        samples = {"loss": Column(("asset",), (size,), dtype)}
        assignment.stage.lay_out({}, samples | ({"weight": Column((), ())} if tilt else {}), base)
        random = portfolio.model.positions(sampling.portfolio.assets)
        return Draws(assignment, held, tilt, base, dtype, random, portfolio.means())

    def round_ends(self) -> Iterator[int]:
        """The numbers of draws at which a run may stop."""
        for slots in Schedule(self.base, 10**15, exact=False).rounds():
            yield slots[-1].start + slots[-1].draws

    def shares(self, count: int) -> list[Share]:
        """The batches that hold the first `count` draws, once the stage has room for them."""
        slots = []
        for more in Schedule(self.base, 10**15, exact=False).rounds():
            if more[0].start >= count:
                break
            slots += [slot for slot in more if slot.start < count]
        kept = [slot.start + slot.draws for slot in slots if self._kept(slot)]
        self.assignment.stage.grow(len(slots), max(kept, default=0))
        return [(slot, min(slot.draws, count - slot.start)) for slot in slots]

    def batch(self, share: Share) -> Weighted:
        """The used draws of a batch."""
        slot, used = share
        losses, weights = self.held.get(
            (self.assignment.stage.key, slot), partial(self._read, slot)
        )
        if len(self.random) < len(self.certain):
            random, losses = losses, np.tile(self.certain, (len(losses), 1))
            losses[:, self.random] = random
        return Weighted(losses[:used], weights[:used])

    def _read(self, slot: Slot) -> Weighted:
        """From the archive. One that is not there, or is damaged, is made again from its seed."""
        stage, names = self.assignment.stage, ("loss", "weight")[: 1 + bool(self.tilt)]
        stored = stage.read_samples(names, slot.start, slot.draws) if self._kept(slot) else None
        if not stored:
            return self._made(slot)
        return Weighted(stored[0], stored[1] if self.tilt else np.ones(slot.draws))

    def _kept(self, slot: Slot) -> bool:
        return self.assignment.kept(slot) == slot.draws

    def _made(self, slot: Slot) -> Weighted:
        assignment, sampler = self.assignment, worker.sampler_of(self.assignment)
        ladder = (
            worker.shared(assignment, lambda: ladder_for(sampler, self.tilt)) if self.tilt else None
        )
        rng = stream(assignment.seed, "", "draws", slot.batch)
        points = drawn(sampler, ladder, slot.draws, rng, self.dtype)
        if self._kept(slot):
            samples = {"loss": points.losses} | ({"weight": points.weights} if self.tilt else {})
            assignment.stage.write_batch(slot.batch, slot.draws, {}, slot.start, samples)
        return points
