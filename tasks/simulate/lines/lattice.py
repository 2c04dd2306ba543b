"""Evenly spread uniforms, for books with few assets."""

import math

import numpy as np

from ....models.arrays import Floats

# Irrational steps, whose multiples fill the cube evenly however few of them are taken in a row.
_STEPS = np.r_[(1 + math.sqrt(5)) / 2, np.sqrt([2, 3, 7, 11, 13, 17, 19, 23, 29, 31, 37])] % 1


def lattice(rng: np.random.Generator, count: int, size: int) -> Floats:
    """A randomly shifted and folded lattice, with a column for each point.

    The first row places draws along the lines. If there are few enough assets for it to pay, a row
    for each follows.
    """
    steps = _STEPS[: size + 1 if size < len(_STEPS) else 1, None]
    points = steps * np.arange(count) + rng.random(steps.shape)
    return np.clip(np.abs(2 * (points - np.floor(points)) - 1), 1e-16, 1 - 1e-16)
