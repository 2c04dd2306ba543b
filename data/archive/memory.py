"""The archive of a run within one process that is to leave no files."""

import json
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import xarray

from ...models.arrays import Floats
from ..files.location import Location
from .holdings import listed_positions
from .schema import BOOKS, SHARED_BY_BOOKS
from .stages import Stage
from .store import Archive


@dataclass(frozen=True)
class MemoryArchive(Archive):
    """An archive whose groups stay in memory. Only chains and books' refits go to disk."""

    lasting = False
    groups: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def attributes(self) -> dict[str, Any]:
        return self.groups.get("/", {})

    def book(self, name: str) -> "MemoryArchive":
        return self.groups[f"{BOOKS}/{name}"]

    def add_books(self, names: list[str]) -> None:
        shared = {path: self.groups[path] for path in SHARED_BY_BOOKS if path in self.groups}
        for name in names:
            location = super().book(name).location
            own = MemoryArchive(location, dict(shared), whole=self.location)
            self.groups[f"{BOOKS}/{name}"] = own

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
    """A new archive in memory, whose temporary folder is removed on exit."""
    with tempfile.TemporaryDirectory(prefix="riskalloc-") as folder:
        yield MemoryArchive(Location.of(folder))


class _MemoryStage(Stage):
    @property
    def keeps_batches(self) -> bool:
        return self.archive.whole is not None and self.key.startswith("refits-")

    def describe(
        self, assets: Sequence[str], exposures: Floats, attributes: Any, loans: Any = None
    ) -> None:
        self._groups[self.name] = list(assets), exposures, attributes

    def read_holdings(self) -> Any:
        assets, exposures, attributes = self._groups[self.name]
        return assets, exposures, listed_positions(attributes), attributes.get("groups", [])

    def write_plan(self, plan: Mapping[str, Floats], dimensions: Mapping[str, Any]) -> None:
        self._groups[f"{self.name}/plan"] = dict(plan)

    def read_plan(self) -> dict[str, Floats]:
        return self._groups[f"{self.name}/plan"]

    @property
    def _groups(self) -> dict[str, Any]:
        archive: Any = self.archive
        return archive.groups


def stage_in(archive: Archive, key: str) -> Stage:
    """The stage with this key, kept on disk or in memory as the archive is."""
    return (Stage if archive.lasting else _MemoryStage)(archive, key)
