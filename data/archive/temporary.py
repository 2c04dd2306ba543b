"""The archive of a run on threads that is to leave no files."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...models.arrays import Floats
from .groups import Dataset
from .stages import Column, Stage
from .store import Archive

_MOST_HELD_BYTES = 1 << 29


@dataclass(frozen=True)
class TemporaryArchive(Archive):
    """Whole groups stay in memory, since writing them would take half of a short run.

    Only what grows with the run and is read again, such as chains, goes to its folder.
    """

    _groups: dict[str, Dataset] = field(default_factory=dict, compare=False, repr=False)
    _samples: dict[Any, Floats] = field(default_factory=dict, compare=False, repr=False)

    def begin(self, attributes: Mapping[str, Any]) -> None:
        pass

    def finish(self) -> None:
        """Let go of the samples, since the workers' caches may keep the archive alive."""
        self._samples.clear()

    def write(self, name: str, dataset: Dataset) -> None:
        variables = {key: (axes, np.array(x)) for key, (axes, x) in dataset.variables.items()}
        self._groups[name] = Dataset(variables, json.loads(json.dumps(dict(dataset.attributes))))

    def has(self, name: str) -> bool:
        return name in self._groups or super().has(name)

    def read(self, name: str) -> Dataset:
        return self._groups[name]


class UnkeptStage(Stage):
    """One whose batches nobody will read, and which therefore are not written."""

    def lay_out(
        self, sums: Mapping[str, Column], samples: Mapping[str, Column], rows_per_chunk: int
    ) -> None:
        pass

    def grow(self, batches: int, samples: int) -> None:
        pass

    def write_batch(self, *batch: Any, **parts: Any) -> None:
        pass

    def finished(self, batches: range) -> list[bool]:
        return [False] * len(batches)


class HeldStage(UnkeptStage):
    """The same, but its first samples stay in memory, to be read again."""

    def write_batch(self, *batch: Any, **parts: Any) -> None:
        _, _, _, start, samples = batch
        held = self._held
        if sum(values.nbytes for values in list(held.values())) < _MOST_HELD_BYTES:
            held.update({(self.key, name, start): values for name, values in samples.items()})

    def read_samples(self, names: Sequence[str], start: int, count: int) -> list[Floats] | None:
        keys = [(self.key, name, start) for name in names]
        return [self._held[key] for key in keys] if self._held.keys() >= set(keys) else None

    @property
    def _held(self) -> dict[Any, Floats]:
        assert isinstance(self.archive, TemporaryArchive)
        return self.archive._samples


def stage_in(archive: Archive, key: str, *, read_again: bool) -> Stage:
    """`read_again` is whether this very run reads the stage's samples."""
    if not isinstance(archive, TemporaryArchive):
        return Stage(archive, key)
    return (HeldStage if read_again else UnkeptStage)(archive, key)
