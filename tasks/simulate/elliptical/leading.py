"""The few directions of R that matter most in a large book: they get the lattice's even points.

The first is the main component's own, across the line. The rest are the book's leading factors. A
hedged book loses most when those are far out on either side, so the main component widens them.
"""

from dataclasses import dataclass

import numpy as np

from ....models.arrays import Floats
from .direction import main_factors
from .plan import LeadingPlan

FEWEST_ASSETS = 12  # below this the lattice covers every asset
_FACTORS = 6
_SPARE = 1.1  # the variance to draw with, over that seen on the plane


@dataclass(frozen=True)
class Leading:
    """Readings of N that are standard normal, and independent of one another and of the line's."""

    readers: Floats  # (asset, reading)
    movers: Floats  # (reading, asset): what raises a reading by 1
    widths: Floats  # their standard deviations under the main component

    @staticmethod
    def of(plan: LeadingPlan, correlation: Floats) -> "Leading":
        """The readings along the plan's directions."""
        readers = np.ascontiguousarray(plan.directions.T, np.float32)
        return Leading(readers, (plan.directions @ correlation).astype(np.float32), plan.widths)

    def impose(self, normals: Floats, scores: Floats, main: np.ndarray) -> None:
        """Give the normals these readings, widened in the `main` rows."""
        readings = scores * np.where(main[:, None], self.widths, 1)
        normals += (readings.astype(np.float32) - normals @ self.readers) @ self.movers

    def log_ratios(self, base: Floats) -> Floats | float:
        """The log of the main component's density of each R's readings, over the model's."""
        if (self.widths == 1).all():
            return 0.0
        squares = (base @ self.readers) ** 2
        return squares @ ((1 - self.widths**-2) / 2) - np.log(self.widths).sum()


def leading_readers(
    line: Floats, main: Floats, sizes: Floats, correlation: Floats, rng: np.random.Generator
) -> Floats:
    """The leading directions by row. One that the earlier ones nearly span is a row of zeros."""
    rows = [line]
    for direction in (main, *main_factors(sizes, correlation, rng, _FACTORS)):
        for _ in range(2):
            direction = direction - (rows @ (correlation @ direction)) @ rows
        square = direction @ correlation @ direction
        rows.append(direction / np.sqrt(square) if square > 1e-6 else 0 * direction)
    return np.array(rows[1:])


def matched_widths(readings: Floats, weights: Floats) -> Floats:
    """The widths for readings about 0 at weighted points. A variance within chance is 1."""
    shares = weights / weights.sum()
    variances = shares @ readings**2
    noise = np.sqrt(shares**2 @ (readings**2 - variances) ** 2)
    sure = (np.abs(variances - 1) > 2 * noise) & (variances > 0) & (shares @ shares < 0.01)
    return np.where(sure, np.sqrt(np.clip(_SPARE * variances, 0.5, 4)), 1)
