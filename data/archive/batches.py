"""A stage's sums. A bundle of batches is one object, which is written after their samples.

Once there are many batches, a bundle is pooled: only its total is kept.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...models.arrays import Floats
from .arrays import Array, Damaged, damage_error, read_chunks
from .fields import Field, listed, packed, unpacked
from .groups import create_group, open_group, put_nodes
from .samples import SAMPLES
from .stages import Stage

SUMS = "sums"
SINGLE, POOLED = "single", "pooled"
# Format version 1 has an object for each sum of each batch, and one for its first draw and size.
FIRST_FORMAT, FIRST_RECORD = "batches", "finished"
EXTENT = 3  # the values of a row that come before its sums
_POOLED_FROM = 256  # by when a round has enough bundles for its standard errors
_READ_AT_ONCE = 32

Sums = dict[str, Floats]


class Record(NamedTuple):
    """A batch or a pool of them: its first draw, its draws, how many are kept, and its sums."""

    start: int
    draws: int
    kept: int
    sums: Sums


class Bundle(NamedTuple):
    """Consecutive batches. Only a run's last bundle may have fewer than `width`."""

    batches: range
    width: int

    @property
    def pooled(self) -> bool:
        """Whether the bundle has one record for all of its batches."""
        return self.width > 1 and self.batches.start >= _POOLED_FROM

    @property
    def key(self) -> str:
        """The key of the bundle's object, within its stage."""
        return f"{SUMS}/{POOLED if self.pooled else SINGLE}/c.{self.batches.start // self.width}.0"


def split_into_bundles(batches: range, width: int) -> list[Bundle]:
    """Split batches into bundles. The first batch must be a multiple of `width`."""
    return [Bundle(batches[k : k + width], width) for k in range(0, len(batches), width)]


def record_count(batches: int, width: int) -> int:
    """The number of records that are stored for this many batches."""
    return min(batches, _POOLED_FROM) + math.ceil(max(batches - _POOLED_FROM, 0) / width)


def write_bundle(stage: Stage, bundle: Bundle, records: Sequence[Record]) -> None:
    """Store a bundle's records. Writing them again is harmless, since they are the same."""
    if stage.keeps_batches:
        rows = np.array([np.r_[record[:EXTENT], packed(record.sums)] for record in records])
        chunk = Array.whole((), (1 if bundle.pooled else bundle.width, rows.shape[1]), "float64")
        stage.archive.location.put(f"{stage.name}/{bundle.key}", chunk.encode(rows))


class Batches:
    """A stage's stored batches, as the driver first found them. Only it changes their layout."""

    def __init__(self, stage: Stage, width: int = 1) -> None:
        self.stage, self.width, self._location = stage, width, stage.archive.location
        self._groups: dict[str, tuple[dict[str, Array], dict[str, Any]]] = {}

    def lay_out(
        self, sums: Mapping[str, Field], samples: Mapping[str, Field], rows_per_chunk: int
    ) -> None:
        """Create any missing arrays. Batches start at multiples of `rows_per_chunk` draws."""
        if not self.stage.keeps_batches:
            return
        length = EXTENT + sum(math.prod(field.shape) for field in sums.values())
        summed = {SINGLE: Array(("batch", "value"), (0, length), (self.width, length))}
        if self.width > 1:
            summed[POOLED] = Array(("bundle", "value"), (0, length), (1, length))
        drawn = {
            name: Array(("draw", *dimensions), (0, *shape), (rows_per_chunk, *shape), dtype)
            for name, (dimensions, shape, dtype) in samples.items()
        }
        for name, arrays, notes in ((SAMPLES, drawn, {}), (SUMS, summed, {"fields": listed(sums)})):
            if arrays and not self._has(name):
                create_group(self._location, self._path(name), arrays, notes)
                self._groups[name] = arrays, notes

    def grow(self, batches: int, samples: int) -> None:
        """Lengthen the arrays for other readers. Workers write chunks whatever the lengths."""
        if not self.stage.keeps_batches:
            return
        single = min(batches, _POOLED_FROM) if self.width > 1 else batches
        pooled = math.ceil(batches / self.width) if batches > single else 0
        lengths, longer = {SINGLE: single, POOLED: pooled}, {}
        for part in filter(self._has, (SAMPLES, SUMS)):
            arrays = self._group(part)[0]
            for name, array in arrays.items():
                if array.shape[0] < (length := lengths[name] if part == SUMS else samples):
                    arrays[name] = array._replace(shape=(length, *array.shape[1:]))
                    longer[self._path(f"{part}/{name}")] = arrays[name].node()
        put_nodes(self._location, longer)

    def holds(self, bundle: Bundle) -> bool:
        """Whether the stage has an object for the bundle."""
        return bundle.key in self._keys or self._in_first_format(bundle)

    def read(self, bundles: Sequence[Bundle]) -> Iterator[list[Sums] | None]:
        """For each bundle, the sums of its records, or None if it is unfinished."""
        for start in range(0, len(bundles), _READ_AT_ONCE):
            some = bundles[start : start + _READ_AT_ONCE]
            whole = [x for x in some if x.key in self._keys and not self._in_first_format(x)]
            chunks = [
                (self._group(SUMS)[0][POOLED if x.pooled else SINGLE], self._path(x.key))
                for x in whole
            ]
            stored = dict(zip(whole, read_chunks(self._location, chunks), strict=True))
            for bundle in some:
                rows = stored[bundle][: len(bundle.batches)] if bundle in stored else None
                if self._in_first_format(bundle):
                    yield [self._read_first_format(batch) for batch in bundle.batches]
                elif rows is not None and rows[-1, 1] > 0:  # its last batch has draws
                    yield [unpacked(row[EXTENT:], self._group(SUMS)[1]["fields"]) for row in rows]
                else:
                    yield None

    def first(self, batches: int) -> Iterator[Sums]:
        """The sums of the first batches. A lost one is an error, never a gap in the average."""
        bundles = split_into_bundles(range(batches), self.width)
        for bundle, sums in zip(bundles, self.read(bundles), strict=True):
            if sums is None:
                raise damage_error(self._location, f"{self.stage.name}/{bundle.key} is missing")
            yield from sums

    def stored_samples(self) -> int:
        """How many of the first draws have been stored."""
        return self._group(SAMPLES)[0]["loss"].shape[0] if self._has(SAMPLES) else 0

    @cached_property
    def _keys(self) -> set[str]:
        keys = self._location.listing(self.stage.name) if self.stage.keeps_batches else ()
        return {key[len(self.stage.name) + 1 :] for key in keys}

    def _has(self, part: str) -> bool:
        if part not in self._groups and f"{part}/zarr.json" in self._keys:
            with suppress(Damaged):  # a run was killed while it laid the group out
                self._group(part)
        return part in self._groups

    def _group(self, part: str) -> tuple[dict[str, Array], dict[str, Any]]:
        if part not in self._groups:
            self._groups[part] = open_group(self._location, self._path(part))
        return self._groups[part]

    def _path(self, part: str) -> str:
        return f"{self.stage.name}/{part}"

    def _in_first_format(self, bundle: Bundle) -> bool:
        return all(f"{FIRST_FORMAT}/{FIRST_RECORD}/c.{k}.0" in self._keys for k in bundle.batches)

    def _read_first_format(self, batch: int) -> Sums:
        arrays, path = self._group(FIRST_FORMAT)[0], self._path(FIRST_FORMAT)
        chunks = [(array, array.key(f"{path}/{name}", batch)) for name, array in arrays.items()]
        found = zip(arrays, read_chunks(self._location, chunks), strict=True)
        return {name: chunk[0] for name, chunk in found if name != FIRST_RECORD}
