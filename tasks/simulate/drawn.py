"""Draws under a copula of which nothing else is known. The latent vector is its normal scores."""

import math

import numpy as np
from scipy import special

from ...models.arrays import Floats, Integers
from ...models.copulas import Copula
from ...models.margins import Normal
from ...models.portfolio import Portfolio
from .sampler import Latents, Sampler, Tabulation


class DrawnSampler(Sampler):
    """The copula's own draws, through the table."""

    def __init__(self, portfolio: Portfolio, copula: Copula, *, table: Tabulation = "fine") -> None:
        self.copula = copula
        super().__init__(portfolio, [Normal()] * len(portfolio.assets), math.inf, table=table)

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        return _scores(self.copula.sample(rng, count, self.size))

    def points_given(
        self, rng: np.random.Generator, positions: Integers, logits: Floats
    ) -> Latents:
        return _scores(self.copula.sample_given(rng, positions, logits))

    def log_density(self, points: Floats, gradient: Floats | None = None) -> Floats:
        return self.copula.log_density(points)  # which says that there is none


def _scores(logits: Floats) -> Latents:
    sizes = special.ndtri_exp(special.log_expit(-np.abs(logits)))
    return Latents(np.copysign(sizes, logits).astype(np.float32, order="C"), np.ones(len(logits)))
