"""Zarr arrays as objects: their metadata, and their chunks with checksums.

Zarr's own calls make about seven requests for each array that they write, and read a lost chunk as
fill values. Here a chunk is one request, and a lost one is an error. Random floats hardly
compress, so there is no compression.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8

from ...models.errors import InputError
from ..files.location import Location

TEXT = "string"


class Array(NamedTuple):
    """An array's layout."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str = "float64"

    @staticmethod
    def whole(dimensions: Sequence[str], shape: Sequence[int], dtype: str) -> "Array":
        """The layout of an array that is stored as a single chunk."""
        return Array(tuple(dimensions), tuple(shape), tuple(max(n, 1) for n in shape), dtype)

    @staticmethod
    def from_node(node: Mapping[str, Any]) -> "Array":
        """The layout that the content of a zarr.json describes."""
        chunks = node["chunk_grid"]["configuration"]["chunk_shape"]
        names = node.get("dimension_names") or ()
        return Array(tuple(names), tuple(node["shape"]), tuple(chunks), node["data_type"])

    def node(self) -> dict[str, Any]:
        """The content of the array's zarr.json."""
        numbers = {"name": "bytes", "configuration": {"endian": "little"}}
        codec = {"name": "vlen-utf8", "configuration": {}} if self.dtype == TEXT else numbers
        fill = "NaN" if "float" in self.dtype else {TEXT: "", "bool": False}.get(self.dtype, 0)
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": fill,
            "codecs": [codec, {"name": "crc32c"}],
            "attributes": {},
            **({"dimension_names": self.dimensions} if self.dimensions else {}),
        }

    def encode(self, values: np.ndarray) -> bytes:
        """The bytes of a chunk with its checksum. A short chunk is padded with NaN."""
        if self.dtype == TEXT:
            content = bytes(VLenUTF8().encode(np.array([*map(str, values.ravel())], object)))
        else:
            chunk = np.asarray(values, self._type).ravel()
            if lacking := math.prod(self.chunks) - len(chunk):
                chunk = np.concatenate([chunk, np.full(lacking, np.nan, self._type)])
            content = chunk.view(np.uint8).data.toreadonly()
        return b"".join([content, google_crc32c.value(content).to_bytes(4, "little")])

    def fault_in(self, content: bytes | None) -> str | None:
        """What is wrong with a chunk, if anything is."""
        size = None if self.dtype == TEXT else math.prod(self.chunks) * self._type.itemsize + 4
        if content is None:
            return "is missing"
        if len(content) < (size or 4):
            return "is truncated"
        found = google_crc32c.value(memoryview(content)[:-4])
        intact = found == int.from_bytes(content[-4:], "little")
        return None if intact and size in (None, len(content)) else "fails its checksum"

    def decode(self, content: Any) -> np.ndarray:
        """The values of a chunk that `fault_in` has passed."""
        if self.dtype == TEXT:
            return np.asarray(VLenUTF8().decode(content[:-4])).reshape(self.chunks)
        values = np.frombuffer(content, self._type, math.prod(self.chunks))
        return values.reshape(self.chunks).astype(self.dtype)

    def key(self, path: str, *index: int) -> str:
        """The key of the chunk with these first indices, in the array at `path`."""
        zeros = [0] * (len(self.shape) - len(index))
        return ".".join(map(str, [f"{path}/c", *index, *zeros]))

    def chunks_of(self, start: int, stop: int) -> range:
        """The numbers of the chunks that hold the rows from `start` to `stop`."""
        rows = self.chunks[0]
        return range(start // rows, math.ceil(stop / rows) if stop > start else 0)

    @property
    def _type(self) -> np.dtype:
        return np.dtype(self.dtype).newbyteorder("<")


def read_chunks(location: Location, chunks: Sequence[tuple[Array, str]]) -> list[np.ndarray]:
    """Read the chunk at each key, given its array's layout. A bad chunk raises `Damaged`."""
    found = []
    for (array, key), content in zip(chunks, location.get([key for _, key in chunks]), strict=True):
        if fault := array.fault_in(content):
            raise damage_error(location, f"{key} {fault}")
        found.append(array.decode(content))
    return found


class Damaged(InputError):
    """A part of an archive is missing or corrupt."""


def damage_error(location: Location, how: str) -> Damaged:
    """The error for a damaged archive, which says how to repair it."""
    return Damaged(
        f"{location}: the archive is damaged: {how}. Run the job again with the same --out, which "
        "repairs it."
    )
