"""A stage's first draws. Each batch starts a chunk, so that no two workers share one."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from ...models.arrays import Floats
from .arrays import Array, Damaged, read_chunks
from .groups import open_group
from .stages import Stage

SAMPLES = "samples"


def write_samples(stage: Stage, start: int, samples: Mapping[str, Floats]) -> None:
    """Store a batch's draws. Writing them again is harmless, since they are the same."""
    for name, values in samples.items():
        if not (len(values) and stage.keeps_batches):
            continue
        array, path = _arrays(stage)[name], f"{stage.name}/{SAMPLES}/{name}"
        if values.dtype != array.dtype:  # a draw with next to no weight can lie beyond its range
            largest = np.finfo(array.dtype).max
            values = np.clip(values, -largest, largest).astype(array.dtype)
        rows, chunks = array.chunks[0], {}
        for k in range(0, len(values), rows):
            chunks[array.key(path, (start + k) // rows)] = array.encode(values[k : k + rows])
        stage.archive.location.put_all(chunks)


def read_samples(stage: Stage, names: Sequence[str], start: int, count: int) -> list[Floats] | None:
    """`count` draws of each named array, or None if any is missing or damaged."""
    found = []
    try:
        for name in names:
            array, path = _arrays(stage)[name], f"{stage.name}/{SAMPLES}/{name}"
            keys = [(array, array.key(path, k)) for k in array.chunks_of(start, start + count)]
            values = np.concatenate(read_chunks(stage.archive.location, keys))
            found.append(values[start % array.chunks[0] :][:count])
    except Damaged:
        return None
    return None if any(np.isnan(values[-1]).any() for values in found) else found


@lru_cache(maxsize=64)
def _arrays(stage: Stage) -> dict[str, Array]:
    """The samples' layouts. Their lengths may be stale, but the stage's key fixes the rest."""
    return open_group(stage.archive.location, f"{stage.name}/{SAMPLES}")[0]
