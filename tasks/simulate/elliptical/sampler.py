"""Draws under an elliptical copula, whose latent vector is N/√V."""

import copy
import math
from collections.abc import Callable, Hashable
from typing import Self

import numpy as np
from scipy import linalg

from ....models.arrays import Floats, Integers
from ....models.copulas import EllipticalCopula
from ....models.copulas.elliptical import RIDGE, upper_factor
from ....models.outlook import Outlook
from ....models.portfolio import Portfolio
from ..latents import Latent
from ..sampler import Latents, Sampler, Tabulation
from .normals import CorrelatedNormals, FactorNormals, move_normals, with_opposites

SMALLEST_MIXING = 1e-250  # keeps 1/√V finite


class EllipticalSampler(Sampler):
    """Draws under a Gaussian or t copula. The base is N, and the scale is 1/√V."""

    def __init__(
        self, portfolio: Portfolio, copula: EllipticalCopula, *, table: Tabulation = "fine"
    ) -> None:
        self.copula = copula
        super().__init__(
            portfolio, self._laws(len(portfolio.assets)), copula.mixing_df, table=table
        )
        self._correlate(copula.correlation(self.size), getattr(copula, "loadings", None))

    @property
    def slant(self) -> Floats | None:
        """α, if the density of N is the normal one times 2Φ(αᵀN)."""
        return None

    def under(self, outlook: Outlook) -> Self:
        """The sampler, with the same table, of the outlook's volatilities and correlations."""
        other, assets = copy.copy(self), self.portfolio.assets
        if assets not in outlook.derived:
            rows = outlook.model.indices([x for x in assets if x in outlook.model.margins])
            if outlook.correlation is not None:  # any noise in volatilities comes last, and stays
                correlation, known = self.correlation.copy(), slice(len(rows))
                correlation[known, known] = outlook.correlation.take(rows, 0).take(rows, 1)
                other._correlate(correlation, None)
            ratios = np.append(outlook.volatility_ratios[rows], np.ones(self.size - len(rows)))
            means = np.array([margin.mean for margin in self.portfolio.model.margins.values()])
            matrices = other.correlation, other.normals, other._derived
            outlook.derived[assets] = ratios, means, matrices
        ratios, means, (other.correlation, other.normals, other._derived) = outlook.derived[assets]
        other.losses = self.losses.weighted(ratios, (1 - ratios) * means * self.portfolio.exposures)
        other.volatility_ratios = ratios
        return other

    def times_inverse(self, vectors: Floats) -> Floats:
        """P⁻¹ times vectors in P's range."""
        factor = self.normals.factor
        if np.abs(np.diag(factor)).min() < 1e-5:
            factor = self._once("factor", lambda: upper_factor(self._with_ridge(RIDGE)))
        return linalg.cho_solve((factor, False), vectors, check_finite=False)

    def likeliest(self, directions: Floats, tails: Floats) -> tuple[Floats, Floats]:
        """Where Y centres, given that each direction's reading is its quantile with that tail.

        Returns the direction and the distance of each centre.
        """
        return directions, self.copula.latent.upper_quantile(tails)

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
        return Latents(normals + gaps[:, None] * self.single_correlation[positions], 1 / roots)

    def law_along(self, direction: Floats) -> Latent:
        """The law of direction · Y."""
        return self.copula.latent

    def points_along(
        self, rng: np.random.Generator, direction: Floats, readings: Floats, alike: int = 1
    ) -> Latents:
        """Latent vectors with those readings of a direction. Two that are `alike` are opposed."""
        count, df, roots = len(readings) // alike, self.copula.mixing_df, np.ones(len(readings))
        if math.isfinite(df):
            squares = rng.chisquare(df + 1, count).repeat(alike)
            roots = np.sqrt(squares) / np.hypot(math.sqrt(df), readings)
        normals = self.normals.draw(rng, count)
        gaps = readings * roots - with_opposites(normals @ direction.astype(np.float32), alike)
        return Latents(move_normals(normals, gaps[:, None], self.mover(direction)[None]), 1 / roots)

    def mover(self, direction: Floats) -> Floats:
        """The change in N that raises a direction's reading by 1."""
        return self._once(direction.tobytes(), lambda: self.correlation @ direction)

    def scales_behind(self, points: Floats, rng: np.random.Generator) -> Floats:
        """Draws of 1/√V given the latent vectors."""
        return self.scales_given(points, points @ self.precision, rng)

    def normals_behind(self, points: Latents, rng: np.random.Generator) -> Floats:
        """N, and then a draw of any hidden normal given it."""
        return points.base

    def log_density(self, points: Floats, gradient: Floats | None = None) -> Floats:
        pulls, df = points @ self.precision, self.copula.mixing_df
        squares = np.einsum("ij,ij->i", points, pulls)
        if gradient is not None:
            np.multiply(
                pulls,
                -1.0 if math.isinf(df) else -(df + self.size) / (df + squares[:, None]),
                gradient,
            )
        return self.log_density_at(squares, points)

    def log_density_along(self, points: Floats, direction: Floats) -> Callable[[Floats], Floats]:
        pulls = points @ self.precision
        squares, along = np.einsum("ij,ij->i", points, pulls), pulls @ direction
        own = direction @ self.precision @ direction

        def at(distances: Floats) -> Floats:
            moved = points if self.slant is None else points + np.outer(distances, direction)
            changed = squares + distances * (2 * along + distances * own)
            return self.log_density_at(np.maximum(changed, 0), moved)

        return at

    def log_density_at(self, squares: Floats, points: Floats) -> Floats:
        """The unnormalised log density of the latent vectors, for a caller who has yᵀP⁻¹y."""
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

    @property
    def precision(self) -> Floats:
        """The inverse of the correlation matrix, with a vast eigenvalue for each zero one."""
        return self._once("precision", lambda: np.linalg.inv(self._with_ridge(1e-13)))

    @property
    def conditional_deviations(self) -> Floats:
        """The standard deviation of each normal coordinate, given all the others."""
        return 1 / np.sqrt(np.abs(np.diag(self.precision)))

    def _laws(self, size: int) -> list[Latent]:
        return [self.copula.latent] * size

    def _correlate(self, correlation: Floats, loadings: Floats | None) -> None:
        self.correlation = correlation
        self._derived: dict[Hashable, Floats] = {}  # from the matrix. Weighted copies share it
        self.normals = (
            CorrelatedNormals(correlation)
            if loadings is None
            else FactorNormals(correlation, loadings)
        )

    def _once(self, name: Hashable, compute: Callable[[], Floats]) -> Floats:
        if name not in self._derived:
            self._derived[name] = compute()
        return self._derived[name]

    def _with_ridge(self, ridge: float) -> Floats:
        return self.correlation + ridge * np.eye(self.size)

    @property
    def single_correlation(self) -> Floats:
        """The matrix in single precision."""
        return self._once("single", lambda: self.correlation.astype(np.float32))
