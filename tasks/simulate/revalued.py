"""Plain draws of positions that are not linear: their assets' losses, and then their curves."""

import copy
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...models.arrays import Floats
from ...models.revalued import RevaluedPortfolio
from ..losses.curves import Curves
from .sampler import Latents

_DENSE = 50  # terms of a matrix product that cost as much as one curve


@dataclass(frozen=True)
class Scales:
    """What a `LossTable` tells of its columns."""

    medians: Floats
    spreads: Floats
    assets: Any  # their table
    curve_error: float

    def relative_error(self, tail_probability: float) -> float:
        """That of both tables."""
        return self.assets.relative_error(tail_probability) + self.curve_error


class RevaluedSampler:
    """Stands in for a sampler. `assets` draws a unit of each, and `daily` one period of them."""

    def __init__(self, portfolio: RevaluedPortfolio, assets: Any) -> None:
        self.portfolio, self.assets, self.size = portfolio, assets, len(portfolio.columns)
        self.periods = portfolio.horizon.periods
        self.daily = assets if self.periods == 1 else assets.daily
        self.curves = Curves.of(portfolio, assets.losses.medians, assets.losses.spreads)
        #: Each asset's loss is stretched about a centre, as on the days of a backtest.
        self.stretches, self.centres = np.ones(assets.size), np.zeros(assets.size)
        self._exposures = _linear_groups(portfolio)
        self._expiring = portfolio.expiring
        self._sources = portfolio.model.indices([p.asset for p in portfolio.positions])

    @property
    def losses(self) -> Scales:
        """Rough figures for each position."""
        return Scales(
            self.curves.medians, self.curves.spreads, self.assets.losses, self.curves.relative_error
        )

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        """Independent latent vectors. A path's end with its assets' losses at any expiries."""
        if not self._expiring:
            return self.assets.points(rng, count)
        sources, lifetimes = self._sources[list(self._expiring)], [*self._expiring.values()]
        base = np.empty((count, self.assets.size + len(sources)))
        for period, losses in enumerate(self.assets.walk(rng, count), start=1):
            due = np.flatnonzero(np.equal(lifetimes, period))
            base[:, self.assets.size + due] = losses[:, sources[due]]
            if period == self.periods:
                base[:, : self.assets.size] = losses
        return Latents(base, np.ones(count))

    def losses_at(self, base: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """The positions' losses, and their totals."""
        base, at_expiries = np.hsplit(base, [self.assets.size])
        moves = self._stretched(self.assets.losses_at(np.ascontiguousarray(base), scales)[0])
        losses = self.curves.losses(moves) if self._exposures is None else moves @ self._exposures
        outputs = self.portfolio.outputs
        for place, at_expiry in zip(self._expiring, at_expiries.T, strict=True):
            position, at_end = self.portfolio.positions[place], moves[:, self._sources[place]]
            losses[:, outputs[place]] += position.loss(at_expiry) - position.loss(at_end)
        return losses, losses.sum(axis=1)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Independent draws of both."""
        return self.losses_at(*self.points(rng, count))

    def net_losses_at_logits(self, logits: Floats) -> Floats:
        """For each logit, the sum of each asset's positions. Over several periods it is rough."""
        moves = self.daily.losses_at_logits(logits) - self.daily.losses.medians
        return self.curves.net_losses(
            self._stretched(self.assets.losses.medians + math.sqrt(self.periods) * moves)
        )

    def weighted(self, weights: Floats) -> Self:
        """The sampler of each position's loss times its weight."""
        other = copy.copy(self)
        other.curves = self.curves.weighted(weights)
        other._exposures = None if self._exposures is None else self._exposures * weights
        return other

    def in_period(self, daily: Any, stretches: Floats, centres: Floats) -> Self:
        """The same curves, on another sampler of one period with its losses stretched."""
        other = copy.copy(self)
        other.assets = other.daily = daily
        other.stretches, other.centres = stretches, centres
        return other

    def _stretched(self, losses: Floats) -> Floats:
        if (self.stretches == 1).all():
            return losses
        return self.centres + (losses - self.centres) * self.stretches


def _linear_groups(portfolio: RevaluedPortfolio) -> Floats | None:
    """The exposures by asset and column, if the curves are all straight and a product is faster."""
    positions, shape = portfolio.positions, (len(portfolio.assets), len(portfolio.columns))
    straight = not portfolio.carriers and all(position.linear for position in positions)
    if not straight or math.prod(shape) > _DENSE * len(positions):
        return None
    exposures, rows = np.zeros(shape), portfolio.model.indices([p.asset for p in positions])
    np.add.at(exposures, (rows, portfolio.outputs), [p.delta_exposure for p in positions])
    return exposures
