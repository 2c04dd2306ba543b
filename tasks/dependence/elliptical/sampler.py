"""Draws under an elliptical copula, whose latent vector is N/√V."""

import math
from functools import cached_property

import numpy as np

from ....models.arrays import Floats, Integers
from ....models.copulas import EllipticalCopula
from ....models.portfolio import Portfolio
from ...draws.sampler import Latents, Sampler
from .normals import CorrelatedNormals, FactorNormals

SMALLEST_MIXING = 1e-250  # keeps 1/√V finite


class EllipticalSampler(Sampler):
    """The base is N, and the scale is 1/√V."""

    def __init__(self, portfolio: Portfolio, copula: EllipticalCopula) -> None:
        super().__init__(portfolio, [copula.latent] * len(portfolio.assets), copula.mixing_df)
        self.copula = copula
        self.correlation = copula.correlation(self.size)
        loadings = getattr(copula, "loadings", None)
        self.normals = (
            CorrelatedNormals(self.correlation)
            if loadings is None
            else FactorNormals(self.correlation, loadings)
        )

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        normals, df = self.normals.draw(rng, count), self.copula.mixing_df
        mixing = np.ones(count) if math.isinf(df) else rng.chisquare(df, count) / df
        return Latents(normals, 1 / np.sqrt(np.maximum(mixing, SMALLEST_MIXING)))

    def points_given(
        self, rng: np.random.Generator, positions: Integers, logits: Floats
    ) -> Latents:
        count, df, given = len(logits), self.copula.mixing_df, self.copula.latent.at_logit(logits)
        roots = np.ones(count)
        if math.isfinite(df):
            roots = np.sqrt(rng.chisquare(df + 1, count)) / np.hypot(math.sqrt(df), given)
        normals = self.normals.draw(rng, count)
        gaps = (given * roots - normals[np.arange(count), positions]).astype(np.float32)
        return Latents(normals + gaps[:, None] * self._single[positions], 1 / roots)

    def log_density(self, points: Floats, gradient: Floats | None = None) -> Floats:
        pulls, df = points @ self.precision, self.copula.mixing_df
        squares = np.einsum("ij,ij->i", points, pulls)
        if gradient is not None:
            np.multiply(
                pulls,
                -1.0 if math.isinf(df) else -(df + self.size) / (df + squares[:, None]),
                gradient,
            )
        return self.log_density_at(squares)

    def log_density_at(self, squares: Floats) -> Floats:
        """The same from yᵀPy, on which alone it depends."""
        df = self.copula.mixing_df
        return -squares / 2 if math.isinf(df) else -(df + self.size) / 2 * np.log1p(squares / df)

    def scales_given(self, points: Floats, pulls: Floats, rng: np.random.Generator) -> Floats:
        """Draws of 1/√V given the latent vectors. `pulls` is points × precision."""
        df, count = self.copula.mixing_df, len(points)
        if math.isinf(df):
            return np.ones(count)
        return np.sqrt(
            (df + np.einsum("ij,ij->i", points, pulls)) / rng.chisquare(df + self.size, count)
        )

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the correlation matrix, with a vast eigenvalue for each zero one."""
        return np.linalg.inv(self.correlation + 1e-13 * np.eye(self.size))

    @property
    def conditional_deviations(self) -> Floats:
        """The standard deviation of each normal coordinate, given all the others."""
        return 1 / np.sqrt(np.abs(np.diag(self.precision)))

    @cached_property
    def _single(self) -> Floats:
        return self.correlation.astype(np.float32)
