"""Open Parquet files and Zarr stores without reading their numbers."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError, name_list
from .lake_tables import parquet_files
from .pieces import BLOCK_VALUES, ParquetPiece, Piece, ZarrPiece, block_rows, unreadable

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
_ASSET_DIMENSIONS = ("asset", "assets", "column", "columns", "position", "risk")


@dataclass(frozen=True)
class Store:
    """A table on disk."""

    header: list[str]
    numeric: set[str]
    pieces: list[Piece]
    files: list[Path]
    length: int
    warnings: tuple[str, ...] = ()
    beside: tuple[str, ...] = ()  # vectors along a matrix's rows, which may weight them

    def first_numbers(self, column: str) -> Floats:
        """The start of a column, if it holds numbers."""
        readable = self.pieces and column in self.numeric
        return np.nan_to_num(next(self.pieces[0].blocks([column]))) if readable else np.zeros(0)

    def digest(self) -> str:
        """A hash that identifies the files' content."""
        digest = hashlib.sha256()
        for path in self.files:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()


def open_store(path: Path) -> Store | None:
    """The store at `path`, or None if that is neither Parquet nor a folder."""
    if not path.is_dir():
        try:
            with path.open("rb") as file:
                marked = file.read(4) == b"PAR1"
        except OSError:
            return None
        return _parquet([path]) if marked else None
    if any((path / mark).exists() for mark in _ZARR_MARKS):
        return _zarr(path)
    if not (files := parquet_files(path)):
        raise InputError(
            f"{path}: this folder is no Zarr store, and holds no Parquet files. Check the path."
        )
    return _parquet(files)


def _parquet(files: Sequence[Path]) -> Store:
    import pyarrow
    from pyarrow import parquet, types

    pieces: list[Piece] = []
    header, numeric, start = [], set(), 0
    for path in files:
        try:
            metadata = parquet.read_metadata(path)
        except (OSError, pyarrow.ArrowException) as error:
            raise unreadable(path, error) from None
        schema = metadata.schema.to_arrow_schema()
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        names = [name for name in schema.names if name not in index]
        if header and sorted(names) != sorted(header):
            raise InputError(
                f"{path}: its columns differ from those of {files[0]}. Make them the same."
            )
        header = header or names
        kinds = (types.is_floating, types.is_integer, types.is_decimal)
        numeric = {field.name for field in schema if any(kind(field.type) for kind in kinds)}
        groups, rows = [], 0
        for group in range(metadata.num_row_groups):
            groups.append(group)
            rows += metadata.row_group(group).num_rows
            if rows and (rows * len(names) >= BLOCK_VALUES or group == metadata.num_row_groups - 1):
                pieces.append(ParquetPiece(path.resolve(), tuple(groups), start))
                groups, rows, start = [], 0, start + rows
    return Store(header, numeric, pieces, list(files), start)


def _zarr(path: Path) -> Store:
    import zarr

    try:
        root: Any = zarr.open(path, mode="r")
        members = {} if isinstance(root, zarr.Array) else dict(root.arrays())
        layout = _bare_matrix(path, root) if isinstance(root, zarr.Array) else _group(path, members)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise unreadable(path, error) from None
    matrix, transposed, names, array = layout
    rows, chunk = array.shape[transposed], array.chunks[transposed]
    step = chunk * max(4 * block_rows(len(names)) // chunk, 1)
    pieces: list[Piece] = [
        ZarrPiece(path.resolve(), matrix, transposed, tuple(names), start, min(start + step, rows))
        for start in range(0, rows, step)
    ]
    files = sorted(file for file in path.rglob("*") if file.is_file())
    arrays = [members[name] for name in names] if matrix is None else [array]
    beside = tuple(
        name
        for name, own in sorted(members.items())
        if own.shape == (rows,)
        and own.dtype.kind in "fiu"
        and name not in names
        and _dimensions(own) == _dimensions(array)[transposed:][:1] != (name,)
    )
    warnings = _missing_chunks(path, arrays)
    return Store(names, {*names, *beside}, pieces, files, rows, warnings, beside)


def _missing_chunks(path: Path, arrays: Sequence[Any]) -> tuple[str, ...]:
    """Zarr writes no chunk that holds only the fill value, so a lost one cannot be told from it."""
    wanted = found = 0
    for array in arrays:
        steps = zip(array.shape, array.shards or array.chunks, strict=True)
        for index in np.ndindex(*(-(-length // step) for length, step in steps)):
            wanted += 1
            found += (path / array.path / array.metadata.encode_chunk_key(index)).exists()
    warning = (
        f"{path}: {wanted - found:,} of {wanted:,} chunks are missing, and were read as "
        f"{arrays[0].fill_value}. That is right only if they held nothing else: check the copy."
    )
    return (warning,) if found < wanted else ()


Layout = tuple[str | None, bool, list[str], Any]


def _bare_matrix(path: Path, array: Any) -> Layout:
    if array.ndim != 2 or array.dtype.kind not in "fiu":
        raise InputError(
            f"{path}: the array must hold numbers, with a row for each scenario and a column for "
            "each asset."
        )
    names = array.attrs.get("assets") or array.attrs.get("columns") or default_names(array.shape[1])
    if len(names) != array.shape[1]:
        raise InputError(
            f"{path}: there are {len(names)} names for {array.shape[1]} columns. Correct them."
        )
    return "", False, [str(name) for name in names], array


def _group(path: Path, arrays: dict[str, Any]) -> Layout:
    numbers = {
        name: a
        for name, a in sorted(arrays.items())
        if a.dtype.kind in "fiu" and name not in _dimensions(a)
    }
    matrices = [name for name, array in numbers.items() if array.ndim == 2]
    vectors = [name for name, array in numbers.items() if array.ndim == 1]
    if not matrices and len({numbers[name].shape for name in vectors}) == 1:
        return None, False, vectors, numbers[vectors[0]]
    if len(matrices) != 1:
        raise InputError(
            f"{path}: the store must hold one matrix of scenarios by assets, or one vector of the "
            f"same length for each asset. It has {name_list(sorted(arrays)) or 'no arrays'}."
        )
    array = numbers[matrices[0]]
    dimensions = _dimensions(array)
    if not dimensions:
        return matrices[0], *_bare_matrix(path, array)[1:]
    named = [
        (name in _ASSET_DIMENSIONS, name in arrays and arrays[name].dtype.kind in "OSUT")
        for name in dimensions
    ]
    transposed = named[0] > named[1]
    labels = arrays.get(dimensions[not transposed])
    names = default_names(array.shape[not transposed]) if labels is None else labels[:].tolist()
    names = [name.decode() if isinstance(name, bytes) else str(name) for name in names]
    return matrices[0], transposed, names, array


def _dimensions(array: Any) -> tuple[str, ...]:
    return tuple(
        getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ())
    )


def default_names(count: int) -> list[str]:
    """Names for columns that have none: X1, X2 and so on."""
    return [f"X{number}" for number in range(1, count + 1)]
