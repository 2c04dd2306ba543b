"""Draws under an Archimedean or nested copula, whose latent coordinates follow log V − log E."""

import math

import numpy as np

from ....models.arrays import Floats, Integers
from ....models.copulas import FrailtyCopula
from ....models.copulas.logs import log_exponentials
from ....models.portfolio import Portfolio
from ..latents import FrailtyLatent
from ..sampler import Latents, Sampler, Tabulation


class FrailtySampler(Sampler):
    """Draws under a frailty copula. Its own arrays have a row for each asset, for speed."""

    def __init__(
        self, portfolio: Portfolio, copula: FrailtyCopula, *, table: Tabulation = "fine"
    ) -> None:
        self.copula, size = copula, len(portfolio.assets)
        (self._generators, self.groups), self.flips = copula.layout(size), copula.flips(size)
        keys = list(zip(self.groups.tolist(), self.flips.tolist(), strict=True))
        distinct = {key: FrailtyLatent(self._generators[key[0]], key[1]) for key in set(keys)}
        latents = [distinct[key] for key in keys]
        super().__init__(portfolio, latents, math.inf, table=table)
        self.steps = self.flips / [latent.unit for latent in latents]  # of Y, as −log t gains 1
        self._centres = np.array([latent.centre for latent in latents])
        self.origins = -self._centres * self.steps  # Y where t is 1

    def log_arguments(self, points: Floats) -> Floats:
        """Each log t, from latent vectors."""
        return (self.origins - points) / self.steps

    def log_density(self, points: Floats, gradient: Floats | None = None) -> Floats:
        value = self.copula.log_density_of_logs(self.log_arguments(points), gradient)
        if gradient is not None:
            gradient /= -self.steps
        return value

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        frailties = self.copula.frailties(rng, count).T[self.groups]
        return self.points_at(frailties - log_exponentials(rng, (self.size, count)))

    def points_given(
        self, rng: np.random.Generator, positions: Integers, logits: Floats
    ) -> Latents:
        groups, log_t = self.groups[positions], logits * self.flips[positions]
        for group, generator in enumerate(self._generators):
            log_t[groups == group] = generator.log_argument(log_t[groups == group])
        levels = self.copula.frailties_given(rng, groups, log_t).T[self.groups]
        levels -= log_exponentials(rng, levels.shape)
        levels[positions, np.arange(len(log_t))] = -log_t
        return self.points_at(levels)

    def points_at(self, levels: Floats) -> Latents:
        """The latent vectors, from a column of −log t for each."""
        points = (levels - self._centres[:, None]) * self.steps[:, None]
        return Latents(np.ascontiguousarray(points.T, np.float32), np.ones(levels.shape[1]))
