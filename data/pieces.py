"""Parts of a table of numbers, each of which a worker can read by itself, a block at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import zarr

from ..models.arrays import Floats
from ..models.errors import InputError
from .location import Location

BLOCK_VALUES = 1 << 21


def block_rows(columns: int) -> int:
    """The most rows that are read at once."""
    return max(BLOCK_VALUES // columns, 1)


class Piece(Protocol):
    """Consecutive rows."""

    @property
    def start(self) -> int:
        """The number of rows before it."""
        ...

    def blocks(self, columns: Sequence[str]) -> Iterator[Floats]:
        """Those columns, in double precision, with NaN for a missing value."""
        ...


@dataclass(frozen=True)
class MemoryPiece:
    """Rows of a matrix whose columns are `names`, for tasks in the same process."""

    values: Floats
    names: Sequence[str]
    start: int

    def blocks(self, columns: Sequence[str]) -> Iterator[Floats]:
        places = {name: place for place, name in enumerate(self.names)}
        yield np.ascontiguousarray(self.values[:, [places[name] for name in columns]])


@dataclass(frozen=True)
class Turned:
    """A piece of profits, as losses."""

    profits: Piece

    @property
    def start(self) -> int:
        return self.profits.start

    def blocks(self, columns: Sequence[str]) -> Iterator[Floats]:
        return (0.0 - block for block in self.profits.blocks(columns))


@dataclass(frozen=True)
class ParquetPiece:
    """Some row groups of a file."""

    path: Path
    groups: tuple[int, ...]
    start: int

    def blocks(self, columns: Sequence[str]) -> Iterator[Floats]:
        import pyarrow
        from pyarrow import parquet

        try:
            with parquet.ParquetFile(self.path, buffer_size=1 << 16, pre_buffer=False) as file:
                for batch in file.iter_batches(
                    block_rows(len(columns)), self.groups, columns, use_threads=False
                ):
                    numbers = (batch[name].cast(pyarrow.float64(), safe=False) for name in columns)
                    yield np.column_stack(
                        [column.to_numpy(zero_copy_only=False) for column in numbers]
                    )
        except (OSError, KeyError, pyarrow.ArrowException) as error:
            raise unreadable(self.path, error) from None


@dataclass(frozen=True)
class ZarrPiece:
    """Rows of one matrix whose columns are `names`, or else of one vector for each name."""

    path: Path | Location
    matrix: str | None  # its place in the store
    transposed: bool
    names: tuple[str, ...]
    start: int
    stop: int

    def blocks(self, columns: Sequence[str]) -> Iterator[Floats]:
        places = {name: place for place, name in enumerate(self.names)}
        step, wanted = block_rows(len(columns)), [places[name] for name in columns]
        try:
            store = self.path if isinstance(self.path, Path) else self.path.target
            keys = columns if self.matrix is None else [self.matrix]
            arrays: Any = [zarr.open_array(store, path=key, mode="r") for key in keys]
            for start in range(self.start, self.stop, step):
                rows = slice(start, min(start + step, self.stop))
                if self.matrix is None:
                    yield np.column_stack([_unpacked(array, array[rows]) for array in arrays])
                else:
                    values = arrays[0][:, rows].T if self.transposed else arrays[0][rows]
                    yield _unpacked(arrays[0], values[:, wanted])
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise unreadable(self.path, error) from None


def unreadable(path: Path | Location, error: Exception) -> InputError:
    """The error for a file or store that its library cannot read."""
    return InputError(
        f"{path}: cannot be read ({error}). Check that it is whole, and on a cluster that the "
        "workers can reach it."
    )


def _unpacked(array: Any, values: np.ndarray) -> Floats:
    """xarray may have stored the values as scaled integers, with a mark for missing ones."""
    numbers, attributes = np.ascontiguousarray(values, float), array.attrs
    for key in ("_FillValue", "missing_value"):
        if isinstance(attributes.get(key), int | float):
            numbers[values == attributes[key]] = np.nan
    return numbers * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
