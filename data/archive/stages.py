"""A stage's batches: each worker writes its own chunks, and then the record that it finished."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...models.arrays import Floats
from ...models.positions import Position
from .groups import complete, create_array, damaged, read_values
from .holdings import stored_positions
from .schema import STAGE, labelled
from .store import Archive

RECORD = "finished"  # each batch's first draw, and its number of draws
_READ_AT_ONCE = 32


class Column(NamedTuple):
    """The layout of one batch's, or one sample's, part of an array."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str = "float64"


@dataclass(frozen=True)
class Stage:
    """The group /stages/KEY, with its subgroups `batches` and `samples`."""

    archive: Archive
    key: str

    @property
    def name(self) -> str:
        """The group's path in the archive."""
        return f"{STAGE.path}/{self.key}"

    def describe(
        self, assets: Sequence[str], exposures: Floats, attributes: Mapping[str, Any], **labels: Any
    ) -> None:
        """Say what it is for, and label its other dimensions, unless it is there already."""
        if not self.archive.has(self.name):
            content = STAGE.dataset(attributes, asset=assets, exposure=exposures, **labels)
            self.archive.write(self.name, content)

    def read_exposures(self) -> tuple[list[str], Floats]:
        """The assets and exposures that it was described with."""
        described = self.archive.read(self.name)
        return described["asset"].values.tolist(), described["exposure"].values

    def read_positions(self) -> tuple[list[Position], list[str]]:
        """Its positions and any groups of them, unless it holds its assets' net exposures."""
        attributes = self.archive.read(self.name).attrs
        return stored_positions(attributes), attributes.get("groups", [])

    def write_plan(self, plan: Mapping[str, Floats], dimensions: Mapping[str, Any]) -> None:
        """Store what its method learnt before the first batch."""
        variables = {name: (dimensions[name], values) for name, values in plan.items()}
        self.archive.write(f"{self.name}/plan", labelled(variables, {}))

    def has_plan(self) -> bool:
        """Whether that is stored."""
        return self.archive.has(f"{self.name}/plan")

    def read_plan(self) -> dict[str, Floats]:
        """The inverse of `write_plan`."""
        variables = self.archive.read(f"{self.name}/plan").variables
        return {str(name): variable.values for name, variable in variables.items()}

    def lay_out(
        self, sums: Mapping[str, Column], samples: Mapping[str, Column], rows_per_chunk: int
    ) -> None:
        """Create its arrays, unless they are there already.

        Batches must start at multiples of `rows_per_chunk` draws, so that no two share a chunk.
        """
        if self.archive.has(f"{self.name}/batches"):
            return
        root = self.archive.root(write=True)
        for part, axis, length, columns in (
            ("samples", "draw", rows_per_chunk, samples),
            ("batches", "batch", 1, {**sums, RECORD: Column(("extent",), (2,), "int64")}),
        ):
            child = root.create_group(f"{self.name}/{part}", overwrite=True)
            for name, (dimensions, shape, dtype) in columns.items():
                create_array(child, name, (axis, *dimensions), (0, *shape), (length, *shape), dtype)
            complete(child, list(columns))

    def grow(self, batches: int, samples: int) -> None:
        """Make room. Only the driver does this, between rounds."""
        root: Any = self.archive.root(write=True)
        for part, length in (("batches", batches), ("samples", samples)):
            group = root[f"{self.name}/{part}"]
            for array in (group[name] for name in group.attrs["variables"]):
                if array.shape[0] < length:
                    array.resize((length, *array.shape[1:]))

    def write_batch(
        self,
        batch: int,
        draws: int,
        sums: Mapping[str, Floats],
        first_sample: int,
        samples: Mapping[str, Floats],
    ) -> None:
        """Store a batch. Writing it again is harmless, since it has the same content."""
        for name, values in samples.items():
            if len(values):
                end = first_sample + len(values)
                array = writable(self, f"samples/{name}", end)
                # A draw with next to no weight can lie beyond single precision's range.
                largest = np.finfo(array.dtype).max
                if values.dtype != array.dtype:
                    values = np.clip(values, -largest, largest).astype(array.dtype)
                array[first_sample:end] = values
        for name, values in (*sums.items(), (RECORD, (first_sample, draws))):
            writable(self, f"batches/{name}", batch + 1)[batch] = values

    def read_samples(self, names: Sequence[str], start: int, count: int) -> list[Floats] | None:
        """A batch's samples, or None if a chunk of them is missing or damaged."""
        parts = []
        for name in reversed(names):  # the last was written last
            array = writable(self, f"samples/{name}", start + count)
            try:
                parts.insert(0, np.asarray(array[start : start + count]))
            except ValueError:
                return None
            if len(parts[0]) < count or np.isnan(parts[0][:: array.chunks[0]]).any():
                return None
        return parts

    def stored_samples(self, name: str) -> int:
        """How many of the first draws are stored without a gap."""
        counts: Any = read_values(self._array(RECORD), ...)[:, 1]
        samples: Any = self.archive.root()[f"{self.name}/samples/{name}"]
        return min(int(counts[np.cumprod(counts > 0) > 0].sum()), samples.shape[0])

    def finished(self, batches: range) -> list[bool]:
        """Whether each of these batches has its record."""
        record = read_values(self._array(RECORD), slice(batches.start, batches.stop))
        return [index < len(record) and record[index, 1] > 0 for index in range(len(batches))]

    def read_batches(self, batches: Sequence[int]) -> Iterator[dict[str, Floats]]:
        """The sums of finished batches. A lost one is an error, never a gap in the average."""
        if not batches:
            return
        names: Any = self.archive.root()[f"{self.name}/batches"].attrs["variables"]
        arrays = {name: self._array(name) for name in names}
        if max(batches) >= min(array.shape[0] for array in arrays.values()):
            raise damaged(arrays[RECORD], f"batch {max(batches)} is missing")
        for start in range(0, len(batches), _READ_AT_ONCE):
            wanted = list(batches[start : start + _READ_AT_ONCE])
            parts = {name: read_values(array, wanted) for name, array in arrays.items()}
            for row, batch in enumerate(wanted):
                for name, values in parts.items():
                    if np.isnan(values[row]).any() or (name == RECORD and not values[row, 1]):
                        raise damaged(arrays[name], f"batch {batch} is missing")
                yield {name: parts[name][row] for name in names if name != RECORD}

    def _array(self, name: str) -> Any:
        root = self.archive.root()
        try:
            return root[f"{self.name}/batches/{name}"]
        except (KeyError, ValueError):
            raise damaged(root, f"/{self.name}/batches/{name} is missing") from None


def writable(stage: Stage, name: str, length: int, axis: int = 0) -> Any:
    """An array that is at least this long. Opening one costs as much as writing a chunk of it."""
    opened = _opened(stage)
    if name not in opened or opened[name].shape[axis] < length:
        opened[name] = stage.archive.root(write=True)[f"{stage.name}/{name}"]
    return opened[name]


@lru_cache(maxsize=64)
def _opened(stage: Stage) -> dict[str, Any]:
    return {}
