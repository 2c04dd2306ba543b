"""Paths of filtered historical simulation: past rows of residuals, drawn with replacement.

Each row moves the volatilities at which the next is taken, by the fit's own recursions
(Barone-Adesi, Giannopoulos and Vosper 1999).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.dynamics import Horizon
from ...models.gearing import on_copied_legs
from ...models.model import Model
from ...models.portfolio import Portfolio, compounded_assets, geared_assets, on_factors
from ...models.positions import Position
from ...models.positions.volatility_prior import is_noise, noise_draws
from ..streams import stream
from .factor_paths import FactorLevels
from .paths import Recursion
from .sampler import blocks

_USUAL_PATHS, _FEWEST_PATHS, _MOST_VALUES = 50_000, 2000, 10**9


@dataclass(frozen=True)
class HistoricalPaths:
    """Paths that are made of past rows of residuals.

    `rows` are one period's losses per unit at today's volatilities, by the model's assets.
    """

    rows: Floats
    model: Model
    horizon: Horizon
    seed: int
    draws: int | None = None
    copies: int = 0  # the last columns of `rows`, which repeat others for geared combinations

    @property
    def count(self) -> int:
        """The number of paths."""
        most = _MOST_VALUES // (self.horizon.periods * self.rows.shape[1])
        return self.draws or min(max(most, _FEWEST_PATHS), _USUAL_PATHS)

    def blocks(self, positions: Sequence[Position]) -> Iterator[tuple[Integers, Floats]]:
        """For each block of paths: the rows behind each, by period, and the positions' losses.

        The positions are `over` the horizon. No book changes the rows that are drawn.
        """
        if self.model.combinations:
            yield from self._on_factors(positions)
            return
        held, periods = compounded_assets(positions, self.horizon), self.horizon.periods
        observed = [position.observed_factors for position in positions]
        assets, counts = [x for own in observed for x in own], list(map(len, observed))
        lifetimes = np.repeat([position.lifetime(periods) for position in positions], counts)
        distinct, places = np.unique(self.model.indices(assets), return_inverse=True)
        model = self.model.select([self.model.assets[k] for k in distinct])
        units = Portfolio.of(model, np.ones(len(distinct)))
        recursion = Recursion.of(units, self.horizon, held, geared_assets(positions))
        factors, rng = self.model.factor_garch, stream(self.seed, "", "fhs")
        rows, moving = self.rows[:, distinct], factors and FactorLevels(factors)
        shocks, specific, shares = self._factor_parts(distinct) if moving else np.zeros((3, 0))
        for block, count in enumerate(blocks(self.count, self.rows.shape[1] - self.copies)):
            days = rng.integers(len(rows), size=(self.horizon.periods, count), dtype=np.int32)
            losses, variances = np.zeros((count, len(distinct))), np.ones((count, len(distinct)))
            levels = np.ones((count, len(shares)))
            at_ends = np.empty((count, len(places)))
            for period, own in enumerate(days, start=1):
                drawn = rows[own]
                if moving:
                    drawn = recursion.means + (drawn - recursion.means) * np.sqrt(levels @ shares)
                    moving.move(levels, shocks[own], specific[own])
                recursion.advance(drawn, losses, variances)
                at_ends[:, lifetimes == period] = losses[:, places[lifetimes == period]]
            found = []
            ends = np.split(at_ends.T, np.cumsum(counts)[:-1])
            for position, own in zip(positions, map(iter, ends), strict=True):
                moves = (
                    noise_draws(x, count, periods, block) if is_noise(x) else next(own)
                    for x in position.factors
                )
                found.append(position.loss(*moves))
            yield days, np.column_stack(found)

    def _on_factors(self, positions: Sequence[Position]) -> Iterator[tuple[Integers, Floats]]:
        """The `blocks` of a model with combinations, from its factors' rows."""
        whole, positions = on_factors(self.model, positions, self.horizon)
        weights = self.model.combine(np.eye(len(self.model.margins)))
        rows = np.linalg.lstsq(weights.T, self.rows.T)[0].T
        copied = on_copied_legs(whole.combinations)
        legs = self.model.indices([x for asset in copied for x in self.model.combinations[asset]])
        paths = replace(self, rows=np.hstack([rows, rows[:, legs]]), model=whole.factors)
        return replace(paths, draws=self.count, copies=len(legs)).blocks(positions)

    def _factor_parts(self, assets: Integers) -> tuple[Floats, Floats, Floats]:
        """Each row's factors and specific mean square, at unit size, and their shares by asset."""
        assert self.model.factor_garch is not None
        loadings, sizes = self.model.factor_garch.loadings, self.rows.std(axis=0)
        standard = (self.rows - self.rows.mean(axis=0)) / np.where(sizes > 0, sizes, np.inf)
        own = slice(len(loadings) - self.copies)
        shocks = np.linalg.lstsq(loadings[own], standard.T[own], rcond=1e-8)[0].T
        specific = np.mean((standard - shocks @ loadings.T)[:, own] ** 2, axis=1)
        specific = specific / specific.mean() if specific.mean() > 1e-9 else np.ones(len(specific))
        shares = loadings[assets].T ** 2
        shares = np.vstack([shares, np.maximum(1 - shares.sum(axis=0), 0)])
        return shocks / np.maximum(shocks.std(axis=0), 1e-9), specific, shares
