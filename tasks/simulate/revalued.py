"""Plain draws of a portfolio that is not linear: a unit of each factor, and then the loss map."""

import copy
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.margins import Constant
from ...models.outlook import Outlook
from ...models.portfolio import Portfolio
from ...models.positions import Position
from ..losses.curve_kernels import add_columns
from ..losses.loss_map import Factors, LossMap
from ..losses.pricers import Pricer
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


class Settlement(NamedTuple):
    """The `losses` of positions that expire before the horizon, by path and column."""

    pricers: Mapping[int, Pricer]  # by the period at whose end they expire
    outputs: Integers  # each position's column
    losses: Floats

    def add(self, period: int, factor_losses: Floats) -> None:
        """Settle what expires, given the factors' losses up to the end of that period."""
        if pricer := self.pricers.get(period):
            found = pricer.losses(factor_losses[: len(self.losses)])
            add_columns(self.losses, self.outputs[pricer.rows], found)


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
        factors = Factors(portfolio, carriers, table.medians, table.spreads)
        self.map: LossMap = factors.loss_map()
        ending: dict[int, dict[int, Position]] = defaultdict(dict)
        for row, lifetime in portfolio.expiring.items():
            ending[lifetime][row] = portfolio.positions[row]
        self._expiring = {lifetime: factors.pricer(held) for lifetime, held in ending.items()}

    @property
    def losses(self) -> Scales:
        """Rough figures for each column."""
        own = self.map
        return Scales(own.medians, own.spreads, self.assets.losses, own.relative_error)

    @property
    def lasting_map(self) -> LossMap:
        """The map without the positions that expire early, each of which must be a column."""
        ending = np.isin(np.arange(self.size), list(self.portfolio.expiring))
        return self.map.weighted(1.0 - ending) if self._expiring else self.map

    def settlement(self, count: int) -> "Settlement":
        """A record of what expires along so many paths."""
        shape = count, self.size if self._expiring else 0
        return Settlement(self._expiring, self.portfolio.outputs, np.zeros(shape))

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        """Independent latent vectors, or paths' ends followed by the losses that expire early."""
        if not self._expiring:
            return self.assets.points(rng, count)
        settled, losses = self.settlement(count), np.zeros(0)
        for period, losses in enumerate(self.assets.walk(rng, count), start=1):
            settled.add(period, losses)
        return Latents(np.hstack([losses, settled.losses]), np.ones(count))

    def losses_at(self, base: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """The columns' losses, and their totals."""
        base, settled = np.hsplit(base, [self.assets.size])
        draws = self.assets.losses_at(np.ascontiguousarray(base), scales)[0]
        losses = self.map.losses(draws)
        for pricer in self._expiring.values():
            add_columns(losses, self.portfolio.outputs[pricer.rows], -pricer.losses(draws))
        if self._expiring:
            losses += settled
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
