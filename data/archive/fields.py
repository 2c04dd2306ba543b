"""Several small arrays laid end to end, so that they take one object between them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...models.arrays import Floats


class Field(NamedTuple):
    """The layout of one small array."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str = "float64"


def listed(fields: Mapping[str, Field]) -> list[dict[str, Any]]:
    """The attribute `fields`: each layout as JSON data, in the order in which they are packed."""
    return [{"name": name, **fields[name]._asdict()} for name in sorted(fields)]


def packed(arrays: Mapping[str, np.ndarray]) -> Floats:
    """The arrays' values as one vector, in order of name."""
    return np.concatenate([np.zeros(0), *(np.ravel(arrays[name]) for name in sorted(arrays))])


def unpacked(values: Floats, fields: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """The arrays of a packed vector, given the attribute `fields`."""
    arrays, start = {}, 0
    for field in fields:
        stop = start + math.prod(field["shape"])
        arrays[field["name"]] = values[start:stop].reshape(field["shape"]).astype(field["dtype"])
        start = stop
    return arrays
