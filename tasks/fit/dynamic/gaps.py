"""Arrays by asset and period, in which NaN marks a gap."""

import numpy as np

from ....models.arrays import Floats


def without_gaps(values: Floats) -> Floats:
    """The values with 0 in each gap. If there is none, they are not copied."""
    gaps = np.isnan(values)
    return np.where(gaps, 0.0, values) if gaps.any() else values


def sums_of_squares(values: Floats, axis: int) -> Floats:
    """The sums of the squared values along an axis, with missing ones left out."""
    filled = without_gaps(values)
    return np.einsum("ij,ij->i" if axis else "ij,ij->j", filled, filled)
