"""A last step onto a plane, which gives the law there and its density without a window's bias.

The forward kernel slides a particle y to the point y* of the plane, along a fixed direction in
which the plane's sum only rises. The backward kernel q goes back by a distance z, with a
triangular law whose reach depends on y* alone. With f the latent density, the weight gains

    f(y*) q(z | y*) / (f(y) × slope of the sum at y*).

Any reach is unbiased. It is the distance over which f changes by a modest factor, so that the
weights stay bounded and most particles count.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ....models.arrays import Floats
from ....models.events import Event
from ...simulate import table_kernels
from ...simulate.sampler import Sampler
from .populations import Particles

_FARTHEST, _PROBE, _REACH, _HALVINGS = 1e3, 0.3, 2.0, 16


@dataclass(frozen=True)
class Landing:
    """The step onto a plane of the total of `sampler`, whose losses are scaled by `factors`."""

    sampler: Sampler
    direction: Floats
    factors: Floats | float = 1.0

    def land(self, particles: Particles, threshold: float, band: Event | None = None) -> Particles:
        """The particles on the plane, whose weights then estimate the density there.

        They must stand for all that lies beyond the plane, or else for `band`, which surrounds it.
        """
        count, scales = len(particles.weights), _sizes(particles.points)
        roots, slopes, losses = np.zeros(count), np.empty(count), np.empty(particles.losses.shape)
        table_kernels.solve(
            self.sampler.losses.table, (particles.points / scales[:, None]).astype(np.float32),
            scales, self.direction.astype(np.float32)[None], np.zeros(count, int), threshold,
            _FARTHEST, roots, slopes, losses, np.empty((1, self.sampler.size)),
        )  # fmt: skip
        distances, losses = -roots * scales, losses / self.factors
        points = particles.points - np.outer(distances, self.direction)
        with np.errstate(all="ignore"):  # a line may miss the plane, or the density vanish on it
            along = self.sampler.log_density_along(points, self.direction)
            values = along(np.zeros(count))
            reaches, falls = _reaches(along, points, values), values - along(distances)
            if band is not None:
                reaches = self._within(band, points, losses, np.copysign(reaches, distances))
            backward = (1 + (band is None)) * (1 - np.abs(distances) / reaches) / reaches
            rows = np.flatnonzero((backward > 0) & (slopes > 0) & np.isfinite(slopes + values))
        ratios = np.exp(falls[rows])
        landed = replace(particles, points=points, losses=losses)[rows]
        return landed.reweigh(ratios * (backward * scales)[rows] / slopes[rows])

    def _within(self, band: Event, points: Floats, losses: Floats, reaches: Floats) -> Floats:
        """The sizes of the signed reaches, halved until all of the way lies in the band."""
        rows = np.flatnonzero(np.isfinite(reaches))
        for _ in range(_HALVINGS):
            ends = points[rows] + np.outer(reaches[rows], self.direction)
            scales = _sizes(ends)
            far = self.sampler.losses_at(ends / scales[:, None], scales)[0] / self.factors
            middles = (far + losses[rows]) / 2 @ band.weights.T
            widths = np.abs(far - losses[rows]) / 2 @ np.abs(band.weights.T)
            inside = (middles - widths >= band.lower) & (middles + widths <= band.upper)
            rows = rows[~inside.all(axis=1)]
            reaches[rows] /= 2
        reaches[rows] = np.nan
        return np.abs(reaches)


def _reaches(along: Callable[[Floats], Floats], points: Floats, values: Floats) -> Floats:
    steps = _PROBE * np.maximum(_sizes(points) / 3, 1)
    ahead, behind = along(steps), along(-steps)
    change = np.abs(ahead - behind) / 2 + np.sqrt(np.abs(ahead + behind - 2 * values))
    return _REACH * steps / np.maximum(change, 0.01)


def _sizes(points: Floats) -> Floats:
    """The size of each latent vector, with which every distance grows under a t copula."""
    return np.maximum(np.sqrt(np.einsum("ij,ij->i", points, points) / points.shape[1]), 1)
