"""Array types used in annotations throughout the packages."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]


def fingerprint(*arrays: Floats | Integers) -> str:
    """A digest of the arrays' values, which is the same on any platform."""
    digest = hashlib.sha256()
    for values in arrays:
        digest.update(np.r_[values.size, values.ravel()].astype("<f8"))
    return digest.hexdigest()
