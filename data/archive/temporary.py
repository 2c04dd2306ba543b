"""The archive of a run on threads that is to leave no files."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .groups import Dataset
from .stages import Column, Stage
from .store import Archive


@dataclass(frozen=True)
class TemporaryArchive(Archive):
    """Whole groups stay in memory, since writing them would take half of a short run.

    Only what grows with the run and is read again, such as chains, goes to its folder.
    """

    _groups: dict[str, Dataset] = field(default_factory=dict, compare=False, repr=False)

    def begin(self, attributes: Mapping[str, Any]) -> None:
        pass

    def finish(self) -> None:
        pass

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

    def read_samples(self, names: Sequence[str], start: int, count: int) -> None:
        return None


def stage_in(archive: Archive, key: str) -> Stage:
    """The stage of that key, as this kind of archive keeps it."""
    return (UnkeptStage if isinstance(archive, TemporaryArchive) else Stage)(archive, key)
