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
        digest.update(np.concatenate([[values.size], values.ravel()], dtype="<f8").data)
    return digest.hexdigest()


def membership(groups: Integers, count: int) -> Any:
    """A row for each member, with 1 in the column of its group. It is sparse if it is large."""
    if len(groups) * count <= 2**22:
        return 1.0 * (groups[:, None] == np.arange(count))
    from scipy import sparse  # slow to import

    return sparse.csr_array(
        (np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (len(groups), count)
    )
