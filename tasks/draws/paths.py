"""Losses over several periods: each period's plain draw, stretched by the path's volatility.

Where factors have variances of their own, each period's common and specific parts are stretched
apart, so correlations rise with a factor's variance. In the last period those variances stretch
each asset's loss as a whole, which keeps the total monotone along a line.
"""

import math
from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np

from ...models.arrays import Floats
from ...models.dynamics import Horizon, Volatility
from ..compiled import inlined, kernel
from .factor_paths import FactorPaths
from .sampler import Latents, Sampler

_STEADY = Volatility(variance=1, omega=0, alpha=0, beta=1)


class Paths(NamedTuple):
    """Where a block of paths stands, by path and position."""

    losses: Floats  # so far, per unit of exposure
    variances: Floats  # of the next period, over that of the first
    levels: Floats  # the same by path and factor, if the model has any


class _Recursion(NamedTuple):
    exposures: Floats
    means: Floats  # of a period's loss, per unit of exposure
    terms: Floats  # (term, position): ω, α and γ over the first variance, β, and 1 over it
    bound: float  # on a return if they are compounded, and otherwise infinite
    news_df: float  # 0 if the news is the squared shock itself


class PathSampler:
    """Stands in for a sampler where only plain draws are needed. `daily` draws one period."""

    def __init__(self, daily: Sampler, horizon: Horizon) -> None:
        self.daily = daily
        self.horizon = horizon
        self.portfolio = daily.portfolio
        self.size = daily.size
        model, table = daily.portfolio.model, daily.losses.table
        # Only rough figures are needed of these, to scale errors and to start searches.
        medians, sizes = horizon.periods * table.medians, math.sqrt(horizon.periods) * table.sizes
        self.losses = replace(daily.losses, table=table._replace(medians=medians, sizes=sizes))
        variance, omega, alpha, beta, gamma = np.array(
            [astuple(model.garch.get(asset, _STEADY)) for asset in model.assets]
        ).T
        means = [
            margin.mean if asset in model.garch else 0.0 for asset, margin in model.margins.items()
        ]
        self._recursion = _Recursion(
            daily.portfolio.exposures,
            np.array(means),
            np.array([omega / variance, alpha / variance, gamma / variance, beta, 1 / variance]),
            horizon.bound or math.inf,
            model.factor_garch.news_df if model.factor_garch else 0.0,
        )
        self._factors = model.factor_garch and FactorPaths(daily, model.factor_garch)

    def start(self, count: int) -> Paths:
        """Paths with nothing behind them."""
        levels = np.ones((count, self._factors.count if self._factors else 0))
        return Paths(np.zeros((count, self.size)), np.ones((count, self.size)), levels)

    def advance(self, paths: Paths, latents: Latents, rng: np.random.Generator) -> None:
        """Take the paths through a period that is not the last."""
        drawn = self.daily.losses_at(*latents)[0]
        if self._factors:
            drawn = self._factors.stretched(drawn, latents, paths.levels, rng)
        _advance(self._recursion, drawn, paths.losses, paths.variances)

    def before_last(self, paths: Paths) -> None:
        """Make them ready for the last period."""
        if self._factors:
            np.multiply(paths.variances, self._factors.variances(paths.levels), paths.variances)

    def last_terms(self, paths: Paths) -> tuple[Floats, Floats, Floats, float]:
        """For the last period: the losses so far, its stretches, the means and the bound."""
        return paths.losses, np.sqrt(paths.variances), self._recursion.means, self._recursion.bound

    def ending(self, paths: Paths, latents: Latents, movement: Floats) -> tuple[Floats, Floats]:
        """The positions' losses after a last period, and their total's slope along `movement`."""
        derivatives, slopes = np.empty(paths.losses.shape), np.empty(len(paths.losses))
        losses, _ = self.daily.losses_at(*latents, derivatives)
        _end(self._recursion, losses, derivatives, movement, paths.losses, paths.variances, slopes)
        return losses, slopes * latents.scales

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Independent paths: the positions' losses, one path to a row, and their totals."""
        return self.losses_at(*self.points(rng, count))

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        """Independent paths, with their losses in place of latent vectors."""
        paths = self.start(count)
        for _ in range(self.horizon.periods - 1):
            self.advance(paths, self.daily.points(rng, count), rng)
        self.before_last(paths)
        _advance(self._recursion, self.daily.draw(rng, count)[0], paths.losses, paths.variances)
        return Latents(paths.losses * self.portfolio.exposures, np.ones(count))

    def losses_at(self, base: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """The positions' losses, and their totals."""
        return base, base.sum(axis=1)

    def losses_at_logits(self, logits: Floats, signs: Floats | float = 1.0) -> Floats:
        """Those of a single period, which start the search for a threshold."""
        return self.daily.losses_at_logits(logits, signs)


@inlined
def _kept(so_far: float, bound: float) -> float:
    """What is left of a unit of exposure."""
    return 1.0 if bound == math.inf else 1 - so_far


@kernel
def _advance(recursion: _Recursion, drawn: Floats, losses: Floats, variances: Floats) -> None:
    means, terms, bound = recursion.means, recursion.terms, recursion.bound
    units, df = 1 / recursion.exposures, recursion.news_df
    for row in range(len(drawn)):
        for i in range(len(means)):
            stretched = means[i] + (drawn[row, i] * units[i] - means[i]) * math.sqrt(
                variances[row, i]
            )
            loss = min(max(stretched, -bound), bound)
            losses[row, i] += _kept(losses[row, i], bound) * loss
            shock = loss - means[i]  # minus that to the return
            reaction = terms[1, i] + (terms[2, i] if shock > 0 else 0.0)
            if df:
                reaction *= (df + 1) / (df - 2 + shock * shock * terms[4, i] / variances[row, i])
            variances[row, i] = (
                terms[0, i] + reaction * shock * shock + terms[3, i] * variances[row, i]
            )


@kernel
def _end(
    recursion: _Recursion,
    drawn: Floats,
    derivatives: Floats,
    movement: Floats,
    losses: Floats,
    variances: Floats,
    slopes: Floats,
) -> None:
    """Overwrites `drawn` with the whole paths' losses."""
    exposures, means, bound = recursion.exposures, recursion.means, recursion.bound
    units = 1 / exposures
    for row in range(len(drawn)):
        slope = 0.0
        for i in range(len(means)):
            stretch, kept = math.sqrt(variances[row, i]), _kept(losses[row, i], bound)
            stretched = means[i] + (drawn[row, i] * units[i] - means[i]) * stretch
            loss = min(max(stretched, -bound), bound)
            drawn[row, i] = exposures[i] * (losses[row, i] + kept * loss)
            slope += (
                derivatives[row, i] * movement[i] * (stretch * kept if loss == stretched else 0.0)
            )
        slopes[row] = slope
