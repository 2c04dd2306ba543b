"""Parts of a table of numbers, each of which a worker can read by itself, a block at a time."""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import zarr

from ...models.arrays import Floats
from ...models.errors import InputError
from ..files.location import Location

BLOCK_VALUES = 1 << 21


def block_rows(columns: int) -> int:
    """The most rows that are read at once."""
    return max(BLOCK_VALUES // columns, 1)


class Piece(Protocol):
    """Consecutive rows of a table of numbers."""

    @property
    def start(self) -> int:
        """The number of rows before the piece."""
        ...

    def blocks(self, columns: Sequence[str]) -> Iterator[Floats]:
        """The piece's rows of some columns, as doubles, with NaN for a missing value."""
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
class ProfitPiece:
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
    """Rows of one matrix whose columns are `names`, or else of one vector for each name.

    Vectors that lie beside a matrix can be read too, if they are asked for after its columns.
    """

    path: Path | Location
    matrix: str | None  # its place in the store
    transposed: bool
    names: tuple[str, ...]
    start: int
    stop: int

    def blocks(self, columns: Sequence[str]) -> Iterator[Floats]:
        places = {name: place for place, name in enumerate(self.names)}
        inner = [name for name in columns if self.matrix is not None and name in places]
        step, wanted = block_rows(len(columns)), [places[name] for name in inner]
        vectors = columns[len(inner) :]
        try:
            store = self.path if isinstance(self.path, Path) else self.path.target
            arrays: Any = [zarr.open_array(store, path=key, mode="r") for key in vectors]
            matrix: Any = (
                zarr.open_array(store, path=self.matrix or "", mode="r") if inner else None
            )
            for start in range(self.start, self.stop, step):
                rows = slice(start, min(start + step, self.stop))
                parts = [_unpack(array, array[rows]) for array in arrays]
                if inner:
                    values = matrix[:, rows].T if self.transposed else matrix[rows]
                    parts.insert(0, _unpack(matrix, values[:, wanted]))
                yield np.column_stack(parts) if vectors else parts[0]
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise unreadable(self.path, error) from None


def unreadable(path: Path | Location, error: Exception) -> InputError:
    """The error for a file or store that its library cannot read."""
    return InputError(
        f"{path}: cannot be read ({error}). Check that it is whole, and on a cluster that the "
        "workers can reach it."
    )


def _unpack(array: Any, values: np.ndarray) -> Floats:
    """The numbers that xarray stored, perhaps as scaled integers with codes for missing ones."""
    attributes, missing = array.attrs, np.zeros(values.shape, bool)
    for code in _missing_codes(array):
        missing |= values == code
    if values.dtype.kind in "iu" and (unsigned := attributes.get("_Unsigned")) is not None:
        kind = "u" if str(unsigned).lower() == "true" else "i"
        values = values.astype(f"{kind}{values.dtype.itemsize}")
    numbers = np.ascontiguousarray(values, float) * attributes.get("scale_factor", 1)
    numbers += attributes.get("add_offset", 0)
    numbers[missing] = np.nan
    return numbers


def _missing_codes(array: Any) -> list[float]:
    """xarray keeps `_FillValue` as the fill value in format 2, and as an attribute in format 3."""
    attributes = array.attrs
    codes = [attributes.get("_FillValue"), *np.ravel(attributes.get("missing_value", [])).tolist()]
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
        codes.append(array.metadata.fill_value)
    return [_number(code) for code in codes if code is not None]


def _number(code: Any) -> float:
    """In format 3 a floating-point code is its eight bytes in base 64."""
    if isinstance(code, str) and code.endswith("="):
        return np.frombuffer(base64.b64decode(code), "<f8").item()
    return float(code)
