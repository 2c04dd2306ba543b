"""One replicate of the bootstrap: a random half of the rows, each of which counts twice.

Every recursion still runs through the whole of the real data, so the design is fixed, and a refit
ends at today's state. Only the terms of the likelihoods and moments are resampled, a whole row at
a time. Weights of 0 and 2 have the mean and variance of the ordinary bootstrap's counts, and
unlike those they make no ties, and put no row on both sides of a cross-validation.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...models.arrays import Floats
from ..streams import stream


@dataclass(frozen=True)
class Resample:
    """The rows that a refit keeps. With no `kept` it is the main fit, and all rows count once."""

    kept: np.ndarray | None = None
    seed: int = 0
    number: int = 0
    part: int = 0  # of the assets, if they are fitted in blocks

    @staticmethod
    def draw(seed: int, number: int, rows: int) -> "Resample":
        """Draw the resample of refit `number`, which counts from 0."""
        order = stream(seed, "", "refit", number).permutation(rows)
        return Resample(order < (rows + number % 2) // 2, seed, number)

    @property
    def weight(self) -> int:
        """The weight of a row that is kept."""
        return 1 if self.kept is None else 2

    def of(self, values: np.ndarray) -> np.ndarray:
        """The kept rows of `values`, which lie along its last axis."""
        return values if self.kept is None else values.compress(self.kept, axis=-1)

    def usable(self, series: Floats) -> Floats:
        """The kept rows of one series, or all of them if the kept ones have no spread."""
        counted = self.of(series)
        return counted if len(counted) and np.ptp(counted) else series

    def weights(self, rows: int) -> Floats:
        """Each row's weight."""
        return np.ones(rows) if self.kept is None else 2.0 * self.kept

    def among(self, rows: np.ndarray) -> "Resample":
        """The resample for a series that has only these rows."""
        return self if self.kept is None else replace(self, kept=self.kept[rows])

    def for_part(self, part: int) -> "Resample":
        """The resample for one block of assets: the same rows, with other `block_perturbation`."""
        return replace(self, part=part)

    def perturbation(self, topic: str, *shape: int) -> Floats:
        """Standard normals, by which a refit moves what the model assumes. The main fit's are 0.

        Resampling cannot show the error of a constant or a prior, since no row moves them.
        """
        return self._normals(topic, 0, shape)

    def block_perturbation(self, topic: str, *shape: int) -> Floats:
        """Standard normals like `perturbation`, but independent between blocks of assets."""
        return self._normals(topic, 1 + self.part, shape)

    def _normals(self, topic: str, segment: int, shape: tuple[int, ...]) -> Floats:
        if self.kept is None:
            return np.zeros(shape)
        return stream(self.seed, topic, "doubts", self.number, segment).standard_normal(shape)


WHOLE = Resample()
