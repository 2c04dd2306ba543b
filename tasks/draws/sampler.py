"""Plain draws of the positions' losses under an elliptical copula."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...models.arrays import Floats
from ...models.copulas import EllipticalCopula
from ...models.portfolio import Portfolio
from . import table_kernels
from .normals import CorrelatedNormals
from .tables import tabulate

_BLOCK_VALUES = 1 << 17
SMALLEST_MIXING = 1e-250  # keeps 1/√V finite


def blocks(draws: int, size: int) -> Iterator[int]:
    """Split `draws` vectors of length `size` into even counts that fit the processor's cache."""
    most = max(64, _BLOCK_VALUES // size // 64 * 64)
    for start in range(0, draws, most):
        yield min(most, draws - start)


class Sampler:
    """Built once for a portfolio, and then shared, unchanged, by any number of threads."""

    def __init__(self, portfolio: Portfolio) -> None:
        copula = portfolio.model.copula
        assert isinstance(copula, EllipticalCopula)
        self.portfolio = portfolio
        self.copula = copula
        self.size = len(portfolio.assets)
        self.correlation = copula.correlation(self.size)
        self.normals = CorrelatedNormals(self.correlation)
        self.losses = tabulate(portfolio, copula)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Independent draws: the positions' losses, one draw to a row, and their totals."""
        normals, df = self.normals.draw(rng, count), self.copula.mixing_df
        mixing = np.ones(count) if math.isinf(df) else rng.chisquare(df, count) / df
        scales = 1 / np.sqrt(np.maximum(mixing, SMALLEST_MIXING))
        return self.losses_at(normals, scales)

    def losses_at(
        self, normals: Floats, scales: Floats, derivatives: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The positions' losses, and their totals, at Y = scale × normals. Fills in ∂loss/∂Y."""
        count, still = len(normals), np.zeros((1, self.size), np.float32)
        losses, totals = np.empty(normals.shape), np.empty(count)
        derivatives = np.empty((1, self.size)) if derivatives is None else derivatives
        table_kernels.evaluate(
            self.losses.table, np.ascontiguousarray(normals, np.float32), scales, still,
            np.zeros(count, int), np.zeros(count), losses, derivatives, totals,
        )  # fmt: skip
        return losses, totals

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the correlation matrix, with a vast eigenvalue for each zero one."""
        return np.linalg.inv(self.correlation + 1e-13 * np.eye(self.size))

    @property
    def conditional_deviations(self) -> Floats:
        """The standard deviation of each normal coordinate, given all the others."""
        return 1 / np.sqrt(np.abs(np.diag(self.precision)))
