"""Plain draws of a portfolio that is not linear: a unit of each factor, and then the loss map."""

import copy
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...models.arrays import Floats
from ...models.margins import Constant
from ...models.outlook import Outlook
from ...models.portfolio import Portfolio
from ..losses.curves import Curves
from ..losses.loss_map import LossMap, revaluation_of
from .paths import PathSampler
from .sampler import DrawSource, Latents, LossScales, Sampler


@dataclass(frozen=True)
class Scales:
    """The columns' medians and spreads, and their tables' error, as a `LossTable` has them."""

    medians: Floats
    spreads: Floats
    factor_table: LossScales
    map_error: float

    def relative_error(self, tail_probability: float) -> float:
        """The numerical error of the factors' table and the loss map together."""
        return self.factor_table.relative_error(tail_probability) + self.map_error


class RevaluedSampler(DrawSource):
    """Plain draws through a loss map. `daily` draws a period of the factors, and `assets` all."""

    def __init__(self, portfolio: Portfolio, daily: Sampler) -> None:
        self.portfolio, self.size = portfolio, len(portfolio.columns)
        self.periods, carriers = portfolio.horizon.periods, portfolio.carriers
        self.daily: Any = daily
        self.assets: Any = daily
        if self.periods > 1:  # a path sums its periods' true losses, and not their carriers'
            self.assets = PathSampler(daily, portfolio.horizon, portfolio)
            carriers = {a: x for a, x in carriers.items() if isinstance(x.margin, Constant)}
        table = self.assets.losses
        self.map = LossMap.of(portfolio, carriers, table.medians, table.spreads)
        self._expiring = [
            (revaluation_of(portfolio, carriers, place), lifetime)
            for place, lifetime in portfolio.expiring.items()
        ]

    @property
    def curves(self) -> Curves:
        """The whole loss map, for a portfolio whose positions each depend on one factor."""
        assert self.map.curves is not None and not self.map.revaluations
        return self.map.curves

    @property
    def losses(self) -> Scales:
        """Rough figures for each column."""
        own = self.map
        return Scales(own.medians, own.spreads, self.assets.losses, own.relative_error)

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        """Independent latent vectors, or paths' ends followed by the losses that expire early."""
        if not self._expiring:
            return self.assets.points(rng, count)
        size = self.assets.size
        base = np.empty((count, size + len(self._expiring)))
        for period, losses in enumerate(self.assets.walk(rng, count), start=1):
            for place, (revaluation, lifetime) in enumerate(self._expiring, start=size):
                if lifetime == period:
                    base[:, place] = revaluation.loss(losses)
            if period == self.periods:
                base[:, :size] = losses
        return Latents(base, np.ones(count))

    def losses_at(self, base: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """The columns' losses, and their totals."""
        base, at_expiries = np.hsplit(base, [self.assets.size])
        draws = self.assets.losses_at(np.ascontiguousarray(base), scales)[0]
        losses = self.map.losses(draws)
        for (revaluation, _), at_expiry in zip(self._expiring, at_expiries.T, strict=True):
            losses[:, revaluation.column] += at_expiry - revaluation.loss(draws)
        return losses, losses.sum(axis=1)

    def net_losses_at_logits(self, logits: Floats) -> Floats:
        """For each logit, the sum of each factor's positions. Over several periods it is rough."""
        moves = self.daily.losses_at_logits(logits) - self.daily.losses.medians
        return self.map.net_losses(self.assets.losses.medians + math.sqrt(self.periods) * moves)

    def weighted(self, weights: Floats) -> Self:
        """The sampler of each column's loss times its weight."""
        other = copy.copy(self)
        other.map = self.map.weighted(weights)
        return other

    def under(self, outlook: Outlook) -> Self:
        """The sampler of one period with the outlook's volatilities and correlations."""
        other = copy.copy(self)
        other.assets = other.daily = self.daily.under(outlook)
        return other
