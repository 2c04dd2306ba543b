"""Losses over several periods: each period's plain draw, stretched by the path's volatility.

Where factors have variances of their own, each period's common and specific parts are stretched
apart, so correlations rise with a factor's variance. In the last period those variances stretch
each asset's loss as a whole, which keeps the total monotone along a line.
"""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.combinations import Combinations, weight_matrix
from ...models.dynamics import Horizon, Volatility
from ...models.portfolio import Portfolio
from ..compiled import lean_kernel
from ..losses.curves import Curves
from .factor_paths import FactorPaths
from .sampler import DrawSource, Latents, Sampler

_STEADY = Volatility(variance=1, omega=0, alpha=0, beta=1)
_WIPED_OUT = 1e-9  # the least price, since a line needs a last period that moves


class Paths(NamedTuple):
    """Where a block of paths stands, by path and position."""

    losses: Floats  # so far, per unit of exposure
    variances: Floats  # of the next period, over that of the first
    levels: Floats  # the same by path and factor, if the model has any


#: Is told each period's number, and the paths' losses up to its end.
Watcher = Callable[[int, Floats], None]


class Gearing(NamedTuple):
    """The factors that are copied legs of geared combinations, whose prices compound."""

    legs: Integers
    weights: Floats  # by leg and leg: the first's weight, if both are of one combination

    def prices(self, losses: Floats) -> Floats:
        """By path and leg: its combination's price over the first, after these losses so far."""
        return np.maximum(1 - losses[:, self.legs] @ self.weights, 0)


class Recursion(NamedTuple):
    """How a period moves each position's loss and variance."""

    exposures: Floats
    units: Floats  # their inverses
    means: Floats  # of a period's loss, per unit of exposure
    terms: Floats  # (term, position): ω, α and γ over the first variance, β, and 1 over it
    rules: Floats  # (rule, position): a period's least and greatest loss, and 1 if it compounds
    news_df: float  # 0 if the news is the squared shock itself
    gearing: Gearing

    @staticmethod
    def of(
        portfolio: Portfolio, horizon: Horizon, held: Collection[str], geared: Combinations
    ) -> "Recursion":
        """The recursion of the portfolio's model. The returns of `held` assets compound."""
        model = portfolio.model
        moving = [asset in model.garch or bool(model.factor_garch) for asset in model.assets]
        variance, omega, alpha, beta, gamma = np.array(
            [astuple(model.garch.get(asset, _STEADY)) for asset in model.assets]
        ).T
        means = [
            margin.mean if asset in model.garch else 0.0 for asset, margin in model.margins.items()
        ]
        rules = horizon.rules(np.array([asset in held for asset in model.assets]), np.array(moving))
        weights = weight_matrix(model.assets, [*geared], geared) * rules[2, :, None]
        legs = np.flatnonzero(weights.any(axis=1))
        rules[2, legs] = 0
        return Recursion(
            portfolio.exposures,
            1 / portfolio.exposures,
            np.array(means),
            np.array([omega / variance, alpha / variance, gamma / variance, beta, 1 / variance]),
            rules,
            model.factor_garch.news_df if model.factor_garch else 0.0,
            Gearing(legs, weights[legs] @ (weights[legs] != 0).T),
        )

    def advance(self, drawn: Floats, losses: Floats, variances: Floats) -> None:
        """Add a period in place, given its losses at the first period's variances."""
        legs, prices = self.gearing.legs, self.gearing.prices(losses)
        before = losses[:, legs]
        _advance(self, np.ascontiguousarray(drawn), losses, variances)
        losses[:, legs] = before + prices * (losses[:, legs] - before)


class PathSampler(DrawSource):
    """Plain draws of linear positions over several periods. `daily` draws one period."""

    def __init__(self, daily: Sampler, horizon: Horizon, revalued: Portfolio | None = None) -> None:
        """If `daily` draws the factors of a `revalued` portfolio, the paths are for that."""
        self.daily = daily
        self.horizon = horizon
        self.portfolio = portfolio = daily.portfolio
        self.size = daily.size
        medians, sizes = daily.losses.medians, daily.losses.table.sizes
        self._carried = None  # from the carriers of nonsmooth margins to those margins' losses
        if revalued and revalued.nonsmooth_margins:
            carriers = {asset: revalued.carriers[asset] for asset in revalued.nonsmooth_margins}
            margins = {**portfolio.model.margins, **{a: x.margin for a, x in carriers.items()}}
            portfolio = Portfolio.of(replace(portfolio.model, margins=margins), np.ones(self.size))
            self._carried = Curves.of(portfolio, carriers, medians, sizes)
            farthest = self._carried.losses((medians + 1e6 * sizes)[None])[0]  # of a rare claim
            medians = self._carried.medians
            sizes = np.maximum(self._carried.spreads, 1e-6 * (farthest - medians))
        # Only rough figures are needed of these, to scale errors and to start searches.
        medians, sizes = horizon.periods * medians, math.sqrt(horizon.periods) * sizes
        table = daily.losses.table._replace(medians=medians, sizes=sizes)
        errors = daily.losses.cell_errors + (self._carried.relative_error if self._carried else 0)
        self.losses = replace(daily.losses, table=table, cell_errors=errors)
        held, geared = (revalued.compounded, revalued.geared) if revalued else ((), {})
        self._recursion = Recursion.of(portfolio, horizon, held, geared)
        factors = portfolio.model.factor_garch
        self._factors = factors and FactorPaths(daily, factors)

    def weighted(self, weights: Floats) -> "PathSampler":
        """The sampler of each position's loss times its weight, none of which may be zero."""
        return PathSampler(self.daily.weighted(weights), self.horizon)

    def start(self, count: int) -> Paths:
        """Paths with nothing behind them."""
        levels = np.ones((count, self._factors.count if self._factors else 0))
        return Paths(np.zeros((count, self.size)), np.ones((count, self.size)), levels)

    def advance(self, paths: Paths, latents: Latents, rng: np.random.Generator) -> None:
        """Take the paths through a period that is not the last."""
        drawn = self._period(latents)
        if self._factors:
            drawn = self._factors.rescale(drawn, latents, paths.levels, rng)
        self._recursion.advance(drawn, paths.losses, paths.variances)

    def echoes(self) -> Floats:
        """The deviation that a shock in mid-path adds to a position's later loss, over its size."""
        _, alpha, gamma, beta, inverse = self._recursion.terms
        news = (alpha + gamma / 2) / inverse
        later = np.arange(min((self.horizon.periods + 1) // 2, 100))
        return np.sqrt(news * np.sum((news + beta)[:, None] ** later, axis=1))

    def mean_variances(self, paths: Paths, shares: Floats) -> Floats:
        """About each path's mean next variance, under these shares of the positions."""
        own = paths.variances @ shares
        return own * (self._factors.mean_variances(paths.levels, shares) if self._factors else 1)

    def before_last(self, paths: Paths) -> None:
        """Make the paths ready for their last period."""
        if self._factors:
            np.multiply(paths.variances, self._factors.variances(paths.levels), paths.variances)
        gearing = self._recursion.gearing
        prices = gearing.prices(paths.losses)
        paths.variances[:, gearing.legs] *= np.maximum(prices, _WIPED_OUT) ** 2
        paths.losses[:, gearing.legs] += (prices - 1) * self._recursion.means[gearing.legs]

    def last_terms(self, paths: Paths) -> tuple[Floats, Floats, Floats, Floats]:
        """For the last period: the losses so far, its stretches, the means and the rules."""
        return paths.losses, np.sqrt(paths.variances), self._recursion.means, self._recursion.rules

    def ending(self, paths: Paths, latents: Latents) -> tuple[Floats, Floats]:
        """The positions' losses after a last period, and their derivatives in its Y."""
        derivatives = np.empty(paths.losses.shape)
        losses, _ = self.daily.losses_at(*latents, derivatives)
        _end(self._recursion, losses, derivatives, paths.losses, paths.variances)
        return losses, derivatives

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        """Independent paths, with their losses in place of latent vectors."""
        *_, losses = self.walk(rng, count)
        return Latents(losses * self.portfolio.exposures, np.ones(count))

    def walk(self, rng: np.random.Generator, count: int) -> Iterator[Floats]:
        """Independent paths' losses per unit after each period, in one array that is reused."""
        paths = self.start(count)
        for _ in range(self.horizon.periods - 1):
            self.advance(paths, self.daily.points(rng, count), rng)
            yield paths.losses
        self.before_last(paths)
        last = self._period(self.daily.points(rng, count))
        _advance(self._recursion, np.ascontiguousarray(last), paths.losses, paths.variances)
        yield paths.losses

    def losses_at_logits(self, logits: Floats, signs: Floats | float = 1.0) -> Floats:
        """A single period's losses at those logits, which start the search for a threshold."""
        return self.daily.losses_at_logits(logits, signs)

    def chances_of_jumps(self, size: float) -> Floats:
        """The probability that each position loses that much above its median in one period."""
        return self.portfolio.chances_above(self.losses.medians + size)

    def _period(self, latents: Latents) -> Floats:
        drawn = self.daily.losses_at(*latents)[0]
        return self._carried.losses(drawn) if self._carried else drawn


@lean_kernel
def _advance(recursion: Recursion, drawn: Floats, losses: Floats, variances: Floats) -> None:
    means, terms, rules = recursion.means, recursion.terms, recursion.rules
    units, df = recursion.units, recursion.news_df
    for row in range(len(drawn)):
        for i in range(len(means)):
            stretched = means[i] + (drawn[row, i] * units[i] - means[i]) * math.sqrt(
                variances[row, i]
            )
            loss = min(max(stretched, rules[0, i]), rules[1, i])
            losses[row, i] += (1 - rules[2, i] * losses[row, i]) * loss
            shock = loss - means[i]  # minus that to the return
            reaction = terms[1, i] + (terms[2, i] if shock > 0 else 0.0)
            if df:
                reaction *= (df + 1) / (df - 2 + shock * shock * terms[4, i] / variances[row, i])
            variances[row, i] = (
                terms[0, i] + reaction * shock * shock + terms[3, i] * variances[row, i]
            )


@lean_kernel
def _end(
    recursion: Recursion, drawn: Floats, derivatives: Floats, losses: Floats, variances: Floats
) -> None:
    """Overwrites `drawn` and `derivatives` with those of the whole paths."""
    exposures, means, rules = recursion.exposures, recursion.means, recursion.rules
    for row in range(len(drawn)):
        for i in range(len(means)):
            stretch, kept = math.sqrt(variances[row, i]), 1 - rules[2, i] * losses[row, i]
            stretched = means[i] + (drawn[row, i] * recursion.units[i] - means[i]) * stretch
            loss = min(max(stretched, rules[0, i]), rules[1, i])
            drawn[row, i] = exposures[i] * (losses[row, i] + kept * loss)
            derivatives[row, i] *= stretch * kept if loss == stretched else 0.0
