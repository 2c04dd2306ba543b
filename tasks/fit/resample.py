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
    """With no `kept`, it stands for the main fit, in which every row counts once."""

    kept: np.ndarray | None = None
    seed: int = 0
    number: int = 0
    part: int = 0  # of the assets, if they are fitted in blocks

    @staticmethod
    def drawn(seed: int, number: int, rows: int) -> "Resample":
        """The refit of that number, from 0."""
        order = stream(seed, "", "refit", number).permutation(rows)
        return Resample(order < (rows + number % 2) // 2, seed, number)

    @property
    def weight(self) -> int:
        """That of a row that counts."""
        return 1 if self.kept is None else 2

    def of(self, values: np.ndarray) -> np.ndarray:
        """The rows that count. They lie along the last axis."""
        return values if self.kept is None else values.compress(self.kept, axis=-1)

    def usable(self, series: Floats) -> Floats:
        """The same for one series, but all of it if they leave no spread to measure."""
        counted = self.of(series)
        return counted if len(counted) and np.ptp(counted) else series

    def weights(self, rows: int) -> Floats:
        """Each row's."""
        return np.ones(rows) if self.kept is None else 2.0 * self.kept

    def among(self, rows: np.ndarray) -> "Resample":
        """The same for a series that has only those rows."""
        return self if self.kept is None else replace(self, kept=self.kept[rows])

    def for_part(self, part: int) -> "Resample":
        """The same rows, with other `own_doubts`."""
        return replace(self, part=part)

    def doubts(self, topic: str, *shape: int) -> Floats:
        """Standard normals, by which a refit moves what the model assumes. The main fit's are 0.

        Resampling cannot show the error of a constant or a prior, since no row moves them.
        """
        return self._normals(topic, 0, shape)

    def own_doubts(self, topic: str, *shape: int) -> Floats:
        """The same, but not shared with the other parts."""
        return self._normals(topic, 1 + self.part, shape)

    def _normals(self, topic: str, segment: int, shape: tuple[int, ...]) -> Floats:
        if self.kept is None:
            return np.zeros(shape)
        return stream(self.seed, topic, "doubts", self.number, segment).standard_normal(shape)


WHOLE = Resample()
