"""What a result remembers of its run, so that it can stand in for an archive."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray

from ...models.model import Model
from ..scenarios.rows import Rows
from .schema import FIT, FORMAT_VERSION, INPUTS, MODEL, OBSERVATIONS, STRESSES
from .store import Archive


@dataclass(frozen=True)
class Snapshot(Archive):
    """A copy of what a later run would replace. The rest is read from the archive `behind` it.

    After a run that left no files, it keeps the rest too.
    """

    lasting = False
    behind: Archive | None = None
    groups: Mapping[str, xarray.Dataset] = field(default_factory=dict, compare=False, repr=False)
    record: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    scenarios: Rows | None = field(default=None, compare=False, repr=False)
    past: Rows | None = field(default=None, compare=False, repr=False)
    model: Model | None = field(default=None, compare=False, repr=False)  # if it has any code

    @staticmethod
    def of(
        archive: Archive,
        identity: Mapping[str, Any],
        scenarios: Rows | None = None,
        past: Rows | None = None,
    ) -> "Snapshot":
        """A snapshot of the archive as it is now."""
        kept = [INPUTS, STRESSES] + ([] if archive.lasting else [MODEL, FIT, OBSERVATIONS])
        groups = {group.path: archive.read(group.path) for group in kept if archive.has(group.path)}
        record = {"format_version": FORMAT_VERSION, "identity": identity, **archive.attributes}
        if archive.lasting:
            return Snapshot(archive.location, archive, groups, record, whole=archive.whole)
        return Snapshot(archive.location, None, groups, record, scenarios, past)

    @property
    def attributes(self) -> dict[str, Any]:
        return dict(self.record)

    def has(self, name: str) -> bool:
        elsewhere = self.behind is not None and name != STRESSES.path and self.behind.has(name)
        return name in self.groups or elsewhere

    def read(self, name: str) -> xarray.Dataset:
        if name in self.groups or self.behind is None:
            return self.groups[name]
        return self.behind.read(name)

    def children(self, name: str) -> list[str]:
        return self.behind.children(name) if self.behind else []
