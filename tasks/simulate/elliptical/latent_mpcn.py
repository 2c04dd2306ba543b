"""MpCN on the plane S = VaR, in the latent coordinates of an elliptical copula.

With hundreds of unlike margins, the losses on the plane are far from elliptical, and MpCN in the
losses hardly moves. The latent vector is elliptical. So its part across a line into the tail takes
the MpCN step, and then slides along that line back onto the plane. The density of that part is the
latent density on the plane, over the slope of S there.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ....models.arrays import Floats
from .. import table_kernels
from ..markov.density import Density
from ..markov.kernel import Step, accept
from .sampler import EllipticalSampler

_FARTHEST = 1e4
_STRETCH = 0.2  # MpCN alone changes the length by only 1/√d a step


@dataclass(frozen=True)
class LatentMpcn:
    """The MpCN kernel on a plane. `line` is an a with aᵀPa = 1, and 1 − ρ is `scale` squared."""

    density: Density
    sampler: EllipticalSampler
    line: Floats
    threshold: float
    scale: float

    def run(self, losses: Floats, weights: Floats, rng: np.random.Generator) -> Iterator[Step]:
        """Steps from these states, without end."""
        count, size, points = len(losses), self.sampler.size - 1, self.density.latent(losses)
        across = self._across(points)
        _, roots, squares, values = self._land(across, points @ self.line)
        while True:
            spreads = self.scale * np.sqrt(squares / rng.chisquare(size, count))
            fresh = self._across(self.sampler.normals.draw(rng, count)) * spreads[:, None]
            stretches = np.exp(_STRETCH * self.scale * rng.standard_normal((count, 1)))
            moved = (math.sqrt(1 - self.scale**2) * across + fresh) * stretches
            proposed, *new = self._land(moved, roots)
            with np.errstate(invalid="ignore"):
                taken, chances = accept(new[2] - values + size / 2 * np.log(new[1] / squares), rng)
            roots, squares, values = np.where(taken, new, [roots, squares, values])
            across, losses = np.where(taken[:, None], [moved, proposed], [across, losses])
            yield Step(losses, weights, {"acceptance_rate": chances})

    def move(self, losses: Floats, rng: np.random.Generator) -> Floats:
        """Take one step of a random size up to `scale`, which then needs no tuning."""
        smallest = self.sampler.size**-0.5
        kernel = replace(self, scale=self.scale * min(smallest ** rng.uniform(-1, 1), 1))
        return next(kernel.run(losses, np.ones(len(losses)), rng)).losses

    def _across(self, points: Floats) -> Floats:
        return points - np.outer(points @ self.line, self.sampler.correlation @ self.line)

    def _land(self, across: Floats, guess: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The losses on the plane, their place on the line, |across|², and its log density."""
        sampler, count = self.sampler, len(across)
        roots, slopes, losses = guess.copy(), np.empty(count), np.empty(across.shape)
        direction = (sampler.correlation @ self.line).astype(np.float32)[None]
        table_kernels.solve(
            sampler.losses.table, across.astype(np.float32), np.ones(count), direction,
            np.zeros(count, int), self.threshold, _FARTHEST, roots, slopes, losses,
            np.empty((1, sampler.size)),
        )  # fmt: skip
        squares = np.einsum("ij,ij->i", across, across @ sampler.precision)
        values = sampler.log_density_at(squares + roots**2, across + roots[:, None] * direction)
        return losses, roots, squares, values - np.log(slopes)
