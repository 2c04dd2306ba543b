"""Draws that are made once into the archive, and read again at every step of the solver."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...data.archive.batches import Batches, Bundle, Record, write_bundle
from ...data.archive.fields import Field
from ...data.archive.samples import read_samples, write_samples
from ...models.arrays import Floats, Integers
from ...models.portfolio import Portfolio
from ...tasks.methods.shortfall.draws import drawn, jump_proposal_for
from ...tasks.methods.shortfall.engine import Share
from ...tasks.schedule import FEWEST_BATCHES, UNLIMITED, Schedule, Slot
from ...tasks.simulate.sampler import base_size
from ...tasks.streams import stream
from ...tasks.tally.blocks import Weighted
from . import worker
from .stages import StageInputs, Stages

_MOST_HELD_BYTES = 1 << 29


class BatchCache:
    """A run's first batches, for tasks on its own threads. A copy in another process holds none."""

    def __init__(self, room: int = _MOST_HELD_BYTES) -> None:
        self._batches: dict[Any, Weighted] = {}
        self._room, self._lock = room, threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return BatchCache, (0,)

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
    """The stored draws behind a shortfall problem.

    They depend on the loss function only through `tilt`, so most problems share them.
    """

    inputs: StageInputs
    cache: BatchCache
    tilt: tuple[int, ...]
    base: int
    dtype: str
    random: Integers  # the positions that are drawn
    certain: Floats  # the losses of the others, in their places

    @staticmethod
    def of(
        stages: Stages,
        cache: BatchCache,
        portfolio: Portfolio,
        tilt: tuple[int, ...],
        limit: int,
        dtype: str,
    ) -> "Draws":
        """A portfolio's draws. By default all are stored, as the solver reads them many times."""
        part = portfolio.random or portfolio
        size = len(part.columns)
        base = min(base_size(size), limit // FEWEST_BATCHES)
        inputs = stages.of_draws("draws", part, (tilt, base, dtype), "", UNLIMITED)
        inputs.describe(part, {"stage": "draws", "tilt": list(tilt)})
        samples = {"loss": Field(("asset",), (size,), dtype)}
        Batches(inputs.stage).lay_out(
            {}, samples | ({"weight": Field((), ())} if tilt else {}), base
        )
        random = np.flatnonzero(np.isin(portfolio.columns, part.columns))
        return Draws(inputs, cache, tilt, base, dtype, random, portfolio.certain_losses())

    def round_ends(self) -> Iterator[int]:
        """The numbers of draws at which a run may stop."""
        for slots in Schedule(self.base, UNLIMITED, exact=False).rounds():
            yield slots[-1].end

    def shares(self, count: int) -> list[Share]:
        """The batches that hold the first `count` draws."""
        slots = Schedule(self.base, UNLIMITED, exact=False).first(count)
        kept = [slot.end for slot in slots if self._kept(slot)]
        Batches(self.inputs.stage).grow(len(slots), max(kept, default=0))
        return [(slot, min(slot.draws, count - slot.start)) for slot in slots]

    def batch(self, share: Share) -> Weighted:
        """The used draws of a batch."""
        slot, used = share
        losses, weights = self.cache.get((self.inputs.stage.key, slot), partial(self._read, slot))
        if len(self.random) < len(self.certain):
            random, losses = losses, np.tile(self.certain, (len(losses), 1))
            losses[:, self.random] = random
        return Weighted(losses[:used], weights[:used])

    def _read(self, slot: Slot) -> Weighted:
        """Read a batch from the archive. A missing or damaged one is made again from its seed."""
        stage, names = self.inputs.stage, ("loss", "weight")[: 1 + bool(self.tilt)]
        stored = read_samples(stage, names, slot.start, slot.draws) if self._kept(slot) else None
        if not stored:
            return self._made(slot)
        return Weighted(stored[0], stored[1] if self.tilt else np.ones(slot.draws))

    def _kept(self, slot: Slot) -> bool:
        return self.inputs.kept(slot) == slot.draws

    def _made(self, slot: Slot) -> Weighted:
        inputs, sampler = self.inputs, worker.sampler_of(self.inputs)
        proposal = (
            worker.shared(inputs.stage, lambda: jump_proposal_for(sampler, self.tilt))
            if self.tilt
            else None
        )
        rng = stream(inputs.seed, "", "draws", slot.batch)
        points = drawn(sampler, proposal, slot.draws, rng, self.dtype)
        if self._kept(slot):
            samples = {"loss": points.losses} | ({"weight": points.weights} if self.tilt else {})
            write_samples(inputs.stage, slot.start, samples)
            record = Record(slot.start, slot.draws, slot.draws, {})
            write_bundle(inputs.stage, Bundle(range(slot.batch, slot.batch + 1), 1), [record])
        return points
