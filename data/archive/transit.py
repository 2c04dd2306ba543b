"""Arrays on their way to the workers. They would make a graph large, and go when the run ends."""

import hashlib
from functools import lru_cache

import numpy as np

from .schema import TRANSIT
from .store import Archive


def deposit(archive: Archive, values: np.ndarray) -> str:
    """Store a matrix, and return the name of its group."""
    content = hashlib.sha256(f"{values.shape} {values.dtype}".encode() + values.tobytes())
    name = f"{TRANSIT.path}/{content.hexdigest()[:16]}"
    if not archive.has(name):
        archive.write(name, TRANSIT.dataset({}, value=values))
    return name


def collect(archive: Archive, name: str, rows: slice) -> np.ndarray:
    """Some rows of a deposited matrix. A process reads the matrix once."""
    return _whole(archive, name)[rows]


@lru_cache(maxsize=2)
def _whole(archive: Archive, name: str) -> np.ndarray:
    return archive.read(name)["value"].values
