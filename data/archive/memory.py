"""The archive of a run within one process that is to leave no files."""

import json
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import xarray
import zarr

from ...models.arrays import Floats
from ...models.positions import Position
from ..location import Location
from .holdings import stored_positions
from .stages import Stage
from .store import Archive


@dataclass(frozen=True)
class MemoryArchive(Archive):
    """Whole groups stay in memory, since writing them would take half of a short run.

    Only chains, which grow with the run and are read again, go to its folder.
    """

    lasting = False
    groups: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def root(self, *, write: bool = False) -> zarr.Group:
        return zarr.open_group(self.location.target, mode="a", zarr_format=3)

    @property
    def attributes(self) -> dict[str, Any]:
        return self.groups.get("/", {})

    def begin(self, attributes: Mapping[str, Any]) -> None:
        self.groups["/"] = dict(attributes)

    def write(self, name: str, dataset: xarray.Dataset) -> None:
        self.groups[name] = dataset.assign_attrs(json.loads(json.dumps(dataset.attrs)))

    def has(self, name: str) -> bool:
        return name in self.groups or super().has(name)

    def read(self, name: str) -> Any:
        return self.groups[name]

    def children(self, name: str) -> list[str]:
        return []


@contextmanager
def memory_archive() -> Iterator[MemoryArchive]:
    """A new one, whose folder is removed afterwards."""
    with tempfile.TemporaryDirectory(prefix="riskalloc-") as folder:
        yield MemoryArchive(Location.of(folder))


class _MemoryStage(Stage):
    """Nobody will read its batches, so they are not kept."""

    def describe(
        self, assets: Sequence[str], exposures: Floats, attributes: Any, **labels: Any
    ) -> None:
        self._groups[self.name] = list(assets), exposures, attributes

    def read_exposures(self) -> tuple[list[str], Floats]:
        return self._groups[self.name][:2]

    def read_positions(self) -> tuple[list[Position], list[str]]:
        attributes = self._groups[self.name][2]
        return stored_positions(attributes), attributes.get("groups", [])

    def write_plan(self, plan: Mapping[str, Floats], dimensions: Mapping[str, Any]) -> None:
        self._groups[f"{self.name}/plan"] = dict(plan)

    def read_plan(self) -> dict[str, Floats]:
        return self._groups[f"{self.name}/plan"]

    def finished(self, batches: range) -> list[bool]:
        return [False] * len(batches)

    @property
    def _groups(self) -> dict[str, Any]:
        archive: Any = self.archive
        return archive.groups

    def _skip(self, *arguments: Any, **keywords: Any) -> None:
        return None

    lay_out = grow = write_batch = read_samples = _skip


def stage_in(archive: Archive, key: str) -> Stage:
    """The stage of that key, as this kind of archive keeps it."""
    return (Stage if archive.lasting else _MemoryStage)(archive, key)
