"""Markov moves under an elliptical copula. Given V, each conditional is normal."""

import math
from functools import cached_property

import numpy as np

from ....models.arrays import Floats
from ....models.events import Event
from ..markov import updates
from ..markov.density import Density
from ..markov.moves import LARGE_BOOK, Attempt, Moves, Renew, SiteArrays, random_steps
from .direction import monotone_direction, normalise
from .latent_hmc import LatentHamiltonian
from .latent_mpcn import LatentMpcn
from .renewal import Renewal
from .sampler import EllipticalSampler


class EllipticalMoves(Moves[EllipticalSampler]):
    """The Markov moves under an elliptical copula. The `line` is an a with aᵀPa = 1."""

    def update_sites(
        self, arrays: SiteArrays, rng: np.random.Generator, *, metropolized: bool
    ) -> float:
        sampler, points = self.sampler, arrays[2]
        pulls = points @ sampler.precision
        scales = sampler.scales_given(points, pulls, rng)
        updates.update_elliptical(*arrays, self._rows, pulls.astype(self._rows.dtype), scales, rng)
        return 1.0

    def slide_direction(self, rng: np.random.Generator) -> Floats:
        sampler = self.sampler
        matrix, gradient = sampler.correlation, sampler.losses.table.sizes
        return matrix @ monotone_direction(gradient, sampler.signs, matrix, sampler.normals.factor)

    def line_towards(self, weights: Floats) -> Floats:
        return normalise(weights * self.sampler.losses.table.sizes, self.sampler.correlation)

    def on_plane(self, density: Density, threshold: float, scale: float) -> LatentMpcn:
        return LatentMpcn(density, self.sampler, self.line, threshold, scale)

    def renewal(self) -> Renew | None:
        renewal = Renewal.of(self.sampler)
        return renewal.move if renewal else None

    def hamiltonian(
        self, density: Density, event: Event, axes: Floats, step: float, steps: int
    ) -> LatentHamiltonian:
        return LatentHamiltonian(density, self.sampler, self.line, event, axes, step, steps)

    def _move_more(self, attempt: Attempt, points: Floats, rng: np.random.Generator) -> None:
        """A turn. Then a swap, a shift and a stretch, whose yᵀPy needs no new product."""
        sampler = self.sampler
        turned = self._rotate(points, rng)
        attempt(turned, self._tilts(turned) - self._tilts(points))
        count, precision, along = len(points), sampler.precision, self._along
        pulls = points @ precision
        squares = np.einsum("ij,ij->i", points, pulls)

        def try_move(proposed: Floats, new: Floats, log_jacobians: Floats | float = 0.0) -> Floats:
            gains = sampler.log_density_at(np.maximum(new, 0), proposed)
            gains -= sampler.log_density_at(squares, points)
            return np.where(attempt(proposed, gains + log_jacobians), new, squares)

        swapped, pairs = self._swap(points, rng)
        changes, pulled = (np.take_along_axis(x, pairs, 1) for x in (swapped - points, pulls))
        changes[pairs[:, 0] == pairs[:, 1]] = 0
        bends = np.einsum("ijk,ik->ij", precision[pairs[:, :, None], pairs[:, None]], changes)
        squares = try_move(swapped, squares + np.sum(changes * (2 * pulled + bends), axis=1))

        steps = random_steps(rng, count)
        rise = steps * (2 * points @ along[1] + steps * (along[0] @ along[1]))
        squares = try_move(points + np.outer(steps, along[0]), squares + rise)

        if math.isfinite(sampler.copula.mixing_df):
            logs = random_steps(rng, count) / 2
            try_move(
                points * np.exp(logs)[:, None], squares * np.exp(2 * logs), logs * sampler.size
            )

    def _tilts(self, points: Floats) -> Floats:
        """The log of the latent density over the elliptical one."""
        return np.zeros(len(points))

    @cached_property
    def _precision(self) -> Floats:
        """The precision matrix of N, given any hidden normal."""
        return self.sampler.precision

    @cached_property
    def _rows(self) -> Floats:
        """The precision matrix for the kernel. A large one is far faster in single precision.

        Only a well conditioned matrix is rounded to that.
        """
        single = self.sampler.size >= LARGE_BOOK and np.diag(self._precision).max() < 1e3
        return self._precision.astype(np.float32 if single else float)

    @cached_property
    def _along(self) -> tuple[Floats, Floats]:
        """The line's direction among latent vectors, and that times P."""
        direction = self.sampler.correlation @ self.line
        return direction, direction @ self.sampler.precision

    def _rotate(self, points: Floats, rng: np.random.Generator) -> Floats:
        """Turn the part across the line towards a fresh draw, which keeps the elliptical law."""
        sampler, count, along = self.sampler, len(points), self._along[0]
        fresh = (
            sampler.normals.draw(rng, count)
            * sampler.scales_given(points, points @ sampler.precision, rng)[:, None]
        )
        angles = np.pi / 2 * np.minimum(0.05 ** rng.uniform(-1, 1, (count, 1)), 1)
        turned = np.cos(angles) * points + np.sin(angles) * fresh
        return turned + np.outer((points - turned) @ self.line, along)
