"""What the factors' variances do to a period of a path, and how that period moves them on."""

import math
from dataclasses import astuple
from typing import Any

import numpy as np
from scipy import special

from ...models.arrays import Floats
from ...models.dynamics import FactorVolatility
from ...models.errors import InputError
from .sampler import Latents

_NODES, _WEIGHTS = special.roots_hermitenorm(24)


class FactorLevels:
    """The recursion of the factors' variances.

    `levels` are a path's variances over the first period's: the factors', then the specific.
    """

    def __init__(self, factors: FactorVolatility) -> None:
        variance, omega, *self._terms = np.array(
            [astuple(own) for own in (*factors.factors, factors.specific)]
        ).T
        self._omega, self._bound, self.count = omega / variance, factors.news_df, len(variance)

    def move(self, levels: Floats, shocks: Floats, specific: Floats) -> None:
        """Move the levels in place, given the standard shocks and the specific mean square."""
        bounded = (self._bound + 1) * shocks**2 / (self._bound - 2 + shocks**2)
        alpha, beta, gamma = self._terms
        falls = np.hstack([shocks, shocks[:, :1]]) > 0
        levels *= (alpha + gamma * falls) * np.column_stack([bounded, specific]) + beta
        levels += self._omega


class FactorPaths(FactorLevels):
    """The factors' variances along paths that are drawn from the model."""

    def __init__(self, daily: Any, factors: FactorVolatility) -> None:
        self._daily, df = daily, daily.copula.mixing_df
        if df <= 2:
            raise InputError(
                "the copula's df is at most 2, so factor_garch has no variance to move."
            )
        slopes, self._rest = daily.copula.factors_given_normals(factors.loadings, factors.skew)
        self._slopes = slopes.astype(np.float32)
        super().__init__(factors)

        logits = special.log_ndtr(_NODES) - special.log_ndtr(-_NODES)
        points, losses = daily.quantiles(logits), daily.losses_at_logits(logits)
        weights = _WEIGHTS / _WEIGHTS.sum()
        centres, means = weights @ points, weights @ losses
        points, losses = points - centres, losses - means
        self._mean_square = 1 / (1 - 2 / df)  # of the scale
        self._centres = np.zeros(self.count - 1)
        if daily.slant is not None:
            self._centres = factors.skew * math.sqrt(df) * special.beta(df / 2 - 0.5, 0.5) / math.pi
        self._sizes = np.sqrt(self._mean_square - self._centres**2)
        shared = factors.loadings * self._mean_square - np.outer(centres, self._centres)
        correlations = shared / np.outer(np.sqrt(weights @ points**2), self._sizes)
        along = weights @ (points * losses) / np.sqrt(weights @ points**2)
        betas = (correlations * along[:, None]).T
        self._parts = np.vstack([betas, means])
        shares = betas**2 / (weights @ losses**2)
        self._shares = np.vstack([shares, np.maximum(1 - shares.sum(axis=0), 0)])

    def rescale(
        self, drawn: Floats, latents: Latents, levels: Floats, rng: np.random.Generator
    ) -> Floats:
        """The losses with each part at its own variance. It changes `drawn` and `levels`."""
        noise = rng.standard_normal((len(drawn), self.count - 1)) @ self._rest
        normals = self._daily.normals_behind(latents, rng) @ self._slopes + noise
        shocks = (normals * latents.scales[:, None] - self._centres) / self._sizes
        sizes = np.sqrt(levels)
        common = np.column_stack([shocks * (sizes[:, :-1] - sizes[:, -1:]), 1 - sizes[:, -1]])
        drawn *= sizes[:, -1:]
        drawn += common @ self._parts
        self.move(levels, shocks, latents.scales**2 / self._mean_square)
        return drawn

    def variances(self, levels: Floats) -> Floats:
        """What the factors' levels multiply each position's variance by."""
        return levels @ self._shares

    def mean_variances(self, levels: Floats, shares: Floats) -> Floats:
        """The mean of `variances` over the positions, with these weights."""
        return levels @ (self._shares @ shares)
