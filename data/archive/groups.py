"""Labelled arrays in Zarr groups, written so that plain xarray opens them."""

import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from ...models.errors import InputError

Variable = tuple[tuple[str, ...], Any]  # the dimensions' names, and the values


def create_array(
    group: zarr.Group,
    name: str,
    dimensions: tuple[str, ...],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: Any,
) -> zarr.Array:
    """An array with checksums and no compression, since random floats hardly compress.

    It is made in memory first. In place, Zarr would check and write every parent group again.
    """
    blank = zarr.create_array(
        {},
        shape=shape,
        chunks=tuple(max(length, 1) for length in chunks),
        dtype=dtype,
        fill_value="" if dtype is str else np.nan if np.dtype(dtype).kind == "f" else 0,
        compressors=[Crc32cCodec()],
        dimension_names=dimensions,
        chunk_key_encoding={"name": "default", "separator": "."},
    )
    place, metadata = group.store_path / name, blank.metadata
    sync(
        (place / "zarr.json").set(metadata.to_buffer_dict(default_buffer_prototype())["zarr.json"])
    )
    return zarr.Array.from_dict(place, metadata.to_dict()).with_config({"write_empty_chunks": True})


def write_variables(group: zarr.Group, variables: Mapping[str, Variable]) -> None:
    """Write each variable as a single chunk."""
    for name, (dimensions, given) in variables.items():
        values = np.asarray(given)
        text = values.dtype.kind in "OUT"
        dtype = str if text else values.dtype
        array = create_array(group, name, dimensions, values.shape, values.shape, dtype)
        array[...] = values.astype(np.dtypes.StringDType()) if text else values


def complete(
    group: zarr.Group, variables: list[str], attributes: Mapping[str, Any] | None = None
) -> None:
    """Mark a group as present, once all of its arrays are."""
    own = {**(attributes or {}), "variables": variables}
    group.update_attributes(own | {"checksum": seal(json.loads(json.dumps(own)))})


def seal(attributes: Mapping[str, Any]) -> int:
    """The checksum of a group's other attributes, which Zarr gives none."""
    others = {key: value for key, value in attributes.items() if key != "checksum"}
    return zlib.crc32(json.dumps(others, sort_keys=True).encode())


def read_variable(array: Any) -> Variable:
    """A single-chunk array. Zarr would read a lost chunk as fill values, without a word."""
    if array.size and not array.nchunks_initialized:
        raise damaged(array, "its chunk is missing")
    return tuple(array.metadata.dimension_names or ()), read_values(array, ...)


def read_values(array: Any, selection: Any) -> np.ndarray:
    """Part of an array, with its checksum verified."""
    try:
        return np.asarray(array[selection])
    except ValueError:
        raise damaged(array, "a chunk fails its checksum") from None


def damaged(node: Any, how: str) -> InputError:
    """The error for a part of an archive that cannot be believed."""
    return InputError(
        f"{getattr(node.store, 'root', 'S3')}: the archive is damaged at {node.path}: {how}. "
        "Run the job again with the same --out, which repairs it."
    )
