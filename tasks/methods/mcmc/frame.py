"""Coordinates in which the losses, given the event, have about unit spread in every direction."""

import numpy as np

from ....models.arrays import Floats
from ....models.events import Event
from ...records import Record, stored
from ...tally.blocks import Weighted


class Frame(Record):
    """The coordinates q for which losses = centre + q × axes. On a plane, one axis is lost."""

    centre: Floats = stored("asset")
    axes: Floats = stored("axis", "asset")
    readers: Floats = stored("asset", "axis")  # q = (losses − centre) × readers

    @staticmethod
    def of(points: Weighted, event: Event, units: Floats) -> "Frame":
        """The frame of the points' mean and covariance, with far points held back as noise."""
        planes, ends = event.weights[event.equalities] * units, event.lower[event.equalities]
        basis = np.linalg.svd(planes)[2][len(planes) :] if len(planes) else np.eye(len(units))
        origin = np.linalg.pinv(planes) @ ends
        inside, size = points.losses / units - origin, len(basis)
        inside = inside @ basis.T if len(planes) else inside
        weights = shares = points.weights / points.weights.sum()
        mean, root, inverse = np.zeros(size), np.eye(size), np.eye(size)
        for number in range(3):
            if number:
                whitened = (inside - mean) @ inverse
                squares = np.einsum("ij,ij->i", whitened, whitened)
                weights = shares * (size + 8) / (squares + 8)  # as for a t law
            mean = weights @ inside / weights.sum()
            scaled = inside - mean
            scaled *= np.sqrt(weights)[:, None]
            values, vectors = np.linalg.eigh(scaled.T @ scaled)
            values = np.sqrt(np.maximum(values, 1e-14 * values[-1]))
            root, inverse = (vectors * values).T, vectors / values
        return Frame(
            centre=(origin + mean @ basis) * units,
            axes=root @ basis * units,
            readers=(basis / units).T @ inverse,
        )

    @property
    def size(self) -> int:
        """The chain's dimension."""
        return len(self.axes)

    def coordinates(self, losses: Floats) -> Floats:
        """The coordinates q of these losses."""
        return (losses - self.centre) @ self.readers

    def losses(self, coordinates: Floats) -> Floats:
        """The inverse of `coordinates`."""
        return self.centre + coordinates @ self.axes

    def jump(self, path: Floats) -> float:
        """A path's mean squared step for each axis: about 2 for independent draws."""
        squares = np.mean((np.diff(path, axis=0) @ self.readers) ** 2, axis=-1)
        return float(np.minimum(squares, 10).mean())
