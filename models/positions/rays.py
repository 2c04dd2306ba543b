"""How a loss of several factors grows far out, which decides the moments that it has."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Floats
from ..margins import Margin

_DISTANCES = np.array([1e5, 1e6, 1e7])
_FASTEST = 1e3  # the power that stands for a loss which overflows


def rays(count: int) -> Floats:
    """Directions for that many factors, one to a row: each axis and diagonal of a pair, and all."""
    axes = np.eye(count)
    pairs = [a + side * b for a, b in itertools.combinations(axes, 2) for side in (1, -1)]
    ways = np.array([*axes, *pairs, np.ones(count)])
    return np.vstack([ways, -ways])


def growth_along_rays(loss: Callable[..., Floats], count: int) -> Floats:
    """The power at which a loss grows along each of the `rays`: negative for a gain, 0 if none."""
    points = rays(count)[:, None, :] * _DISTANCES[:, None]
    with np.errstate(all="ignore"):
        values = loss(*points.reshape(-1, count).T).reshape(-1, len(_DISTANCES))
        inner, outer = np.diff(values).T
        powers = np.log10(np.abs(outer / inner)).round(3) * np.sign(outer)
    grows = (np.abs(outer) > 2 * np.abs(inner)) & (np.abs(outer) > 1e-6 * np.abs(values[:, -1]))
    overflows = np.isinf(values[:, -1])
    powers = np.where(grows & np.isfinite(powers), powers, 0)
    return np.where(overflows, _FASTEST * np.sign(values[:, -1]), powers)


def tail_indices_of_growth(growth: Floats, margins: Sequence[Margin]) -> tuple[float, float]:
    """The tail indices of its gains and of its losses, if its factors are extreme together."""
    ways, sides = rays(len(margins)), np.array([margin.tail_indices for margin in margins]).T
    inverses = np.sum((ways < 0) / sides[0] + (ways > 0) / sides[1], axis=1)
    shapes = growth * inverses / np.count_nonzero(ways, axis=1)
    gains, losses = (1 / x if x > 0 else math.inf for x in (-shapes.min(), shapes.max()))
    return float(gains), float(losses)
