"""Plain draws of the positions' losses: a latent vector, and then the table."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple, Protocol, Self

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.copulas.base import FARTHEST_LOGIT
from ...models.portfolio import Portfolio
from . import table_kernels
from .latents import Latent, LatentGroups, group_columns
from .tables import LossTable, tabulate

Tabulation = LossTable | Literal["fine", "rough"]  # a stored table, or how to make one
_BLOCK_VALUES, _BLOCK_DRAWS = 1 << 18, 1 << 13


def base_size(assets: int) -> int:
    """Draws in a first batch: about a million values."""
    return min(max(2 ** round(math.log2(2**20 / assets)), 512), 16384)


def blocks(draws: int, size: int) -> Iterator[int]:
    """Split `draws` vectors of length `size` into even counts that fit the processor's cache."""
    most = min(max(64, _BLOCK_VALUES // size // 64 * 64), _BLOCK_DRAWS)
    for start in range(0, draws, most):
        yield min(most, draws - start)


class Latents(NamedTuple):
    """Latent vectors scale × base, one to a row."""

    base: Floats
    scales: Floats


class DrawSource(Protocol):
    """Whatever makes draws in two steps: random points, and then the losses at them."""

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        """Random latent vectors, or whatever `losses_at` takes in their place."""
        ...

    def losses_at(self, base: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """The losses at those points, one to a row, and their totals. By default, the points."""
        return base, base.sum(axis=1)

    def blocks(self, draws: int, size: int) -> Iterator[int]:
        """The counts in which so many draws of `size` losses are best made."""
        return blocks(draws, size)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Random losses, one draw to a row, and their totals."""
        return self.losses_at(*self.points(rng, count))


class LossScales(Protocol):
    """Each column's median and interquartile range, and the numerical error of its losses."""

    @property
    def medians(self) -> Floats: ...
    @property
    def spreads(self) -> Floats: ...
    def relative_error(self, tail_probability: float) -> float: ...


class Simulator(DrawSource, Protocol):
    """Plain draws of a portfolio's columns: a `Sampler`, `PathSampler` or `RevaluedSampler`."""

    portfolio: Portfolio
    size: int  # the number of columns

    @property
    def losses(self) -> LossScales: ...

    def weighted(self, weights: Floats) -> Self:
        """The sampler of each column's loss times its weight, none of which may be zero."""
        ...


class Sampler(DrawSource, ABC):
    """A linear portfolio's draws of one period. It is built once, and threads share it."""

    def __init__(
        self,
        portfolio: Portfolio,
        latents: Sequence[Latent],
        mixing_df: float,
        *,
        table: Tabulation,
    ) -> None:
        self.latents = latents
        self._latents = self._group_columns(portfolio)
        self.portfolio = portfolio
        self.size = len(portfolio.assets)
        self.signs = portfolio.signs
        self.volatility_ratios: Floats | float = 1.0  # over those of the portfolio's model
        if isinstance(table, str):
            table = tabulate(portfolio, self._latents, mixing_df, rough=table == "rough")
        self.losses = table

    @abstractmethod
    def points(self, rng: np.random.Generator, count: int) -> Latents:
        """Independent latent vectors."""

    @abstractmethod
    def points_given(
        self, rng: np.random.Generator, positions: Integers, logits: Floats
    ) -> Latents:
        """Independent latent vectors, given in each row the logit of one position's coordinate."""

    @abstractmethod
    def log_density(self, points: Floats, gradient: Floats | None = None) -> Floats:
        """The unnormalised log density of latent vectors. Fills in its `gradient`."""

    def log_density_along(self, points: Floats, direction: Floats) -> Callable[[Floats], Floats]:
        """The log density at each point + its distance × direction, as a function of distances."""
        return lambda distances: self.log_density(points + np.outer(distances, direction))

    def losses_at(
        self,
        base: Floats,
        scales: Floats,
        derivatives: Floats | None = None,
        *,
        out: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """The positions' losses, and their totals, at Y = scale × base. Fills in ∂loss/∂Y."""
        return table_kernels.losses_at(self.losses.table, base, scales, derivatives, out)

    def losses_at_logits(self, logits: Floats, signs: Floats | float = 1.0) -> Floats:
        """For each logit, a row of the losses with every coordinate at signs × that logit."""
        points = np.where(np.asarray(signs) > 0, self.quantiles(logits), self.quantiles(-logits))
        scales = np.maximum(np.abs(points).max(axis=1), 1)
        return self.losses_at(points / scales[:, None], scales)[0]

    def quantiles(self, logits: Floats) -> Floats:
        """For each logit, a row of every coordinate's latent quantile."""
        points = np.empty((len(logits), self.size))
        for latent, columns in self._latents:
            points[:, columns] = latent.at_logit(logits[:, None])
        return points

    def points_at_logits(self, logits: Floats) -> Floats:
        """The inverse of `logits`."""
        points = np.empty(logits.shape)
        for latent, columns in self._latents:
            points[:, columns] = latent.at_logit(logits[:, columns])
        return points

    def logits(self, points: Latents) -> Floats:
        """The points as the copula's logits."""
        logits = points.base * points.scales[:, None]
        for latent, columns in self._latents:
            logits[:, columns] = latent.logit(logits[:, columns])
        return logits

    def logits_of(self, positions: Integers, points: Floats) -> Floats:
        """The copula's logits of single latent coordinates, which belong to these positions."""
        logits = np.empty(len(points))
        for latent, columns in self._latents:
            own = np.isin(positions, columns)
            logits[own] = latent.logit(points[own])
        return np.clip(logits, -FARTHEST_LOGIT, FARTHEST_LOGIT)

    def chances_of_jumps(self, size: float) -> Floats:
        """The probability that each position's loss lies that far above its median."""
        return self.portfolio.chances_above(self.losses.medians + size / self.volatility_ratios)

    def holding(self, portfolio: Portfolio) -> Self:
        """The sampler, with the same table, of other exposures to the same assets."""
        losses = self.losses.weighted(portfolio.exposures / self.portfolio.exposures)
        other = copy.copy(self)
        other.portfolio, other.signs, other.losses = portfolio, portfolio.signs, losses
        return other

    def weighted(self, weights: Floats) -> Self:
        """The sampler of each position's loss times its weight, none of which may be zero."""
        return self.holding(self.portfolio.scaled(weights))

    def _group_columns(self, portfolio: Portfolio) -> LatentGroups:
        return group_columns(self.latents)


class Replay(DrawSource):
    """A source that hands out plain draws that were made before."""

    def __init__(self, losses: Floats) -> None:
        self._left = losses

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        """The next draws, with their losses in place of the latent vectors."""
        taken, self._left = self._left[:count], self._left[count:]
        return Latents(taken, np.ones(count))
