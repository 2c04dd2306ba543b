"""Arrays on their way to the workers. They would make a graph large, and go when the run ends."""

import hashlib
from functools import lru_cache

import numpy as np

from .schema import TRANSIT
from .store import Archive


def deposit(archive: Archive, values: np.ndarray) -> str:
    """Store a matrix, and give the group that holds it."""
    content = hashlib.sha256(f"{values.shape} {values.dtype}".encode() + values.tobytes())
    name = f"{TRANSIT.path}/{content.hexdigest()[:16]}"
    if not archive.has(name):
        archive.write(name, TRANSIT.dataset({}, value=values))
    return name


def collect(archive: Archive, name: str, rows: slice) -> np.ndarray:
    """Those rows of it. A process reads it once."""
    return _whole(archive, name)[rows]


@lru_cache(maxsize=2)
def _whole(archive: Archive, name: str) -> np.ndarray:
    return archive.read(name)["value"].values
