"""Histories from a model whose next period's risk has a closed form.

Each asset is GARCH(1,1), and their shocks are multivariate t, with a market and three sectors.
With `moving`, the correlations follow Engle's DCC. The benchmarks use this too.
"""

import numpy as np
import pandas as pd
from scipy import stats

DF, LEVEL = 6, 0.975
_NEWS, _MEMORY, _WARM_UP = 0.02, 0.97, 500


class KnownMarket:
    def __init__(self, assets, days, seed, moving=False):
        rng = np.random.default_rng([seed, assets, days])
        market, sector = rng.uniform(0.45, 0.7, assets), rng.uniform(0.2, 0.45, assets)
        loadings = np.c_[market, sector[:, None] * (np.arange(assets)[:, None] % 3 == range(3))]
        target = loadings @ loadings.T
        np.fill_diagonal(target, 1)
        alpha, persistence = rng.uniform(0.04, 0.12, assets), rng.uniform(0.95, 0.99, assets)
        usual, self.means = rng.uniform(0.01, 0.025, assets) ** 2, rng.uniform(0, 6e-4, assets)

        variance, state, rows = usual, target, []
        root = np.linalg.cholesky(target)
        mixing = np.sqrt((DF - 2) / rng.chisquare(DF, (_WARM_UP + days, 1)))
        for shock in rng.standard_normal((_WARM_UP + days, assets)) * mixing:
            scores = root @ shock
            rows.append(self.means + np.sqrt(variance) * scores)
            variance = usual * (1 - persistence) + variance * (
                persistence + alpha * (scores**2 - 1)
            )
            if moving:
                state = (
                    target
                    + _NEWS * (np.outer(scores, scores) - target)
                    + _MEMORY * (state - target)
                )
                root = np.linalg.cholesky(state) / np.sqrt(np.diag(state))[:, None]
        names = [f"A{k:03}" for k in range(assets)]
        self.returns = pd.DataFrame(
            rows[_WARM_UP:], pd.bdate_range("2010-01-04", periods=days), names
        )
        self.covariance = root @ root.T * np.sqrt(np.outer(variance, variance))

    def book(self, kind):
        """A hedged book is long and short in turn, with no net exposure."""
        count = len(self.means)
        signs = {"long": np.ones(count), "hedged": (-1.0) ** np.arange(count)}[kind]
        return pd.Series(signs / count, self.returns.columns)

    def least_variance(self):
        """The book that an optimiser finds in this history."""
        weights = np.linalg.solve(self.returns.cov(), np.ones(len(self.means)))
        return pd.Series(weights / weights.sum(), self.returns.columns)

    def contributions(self, book):
        """The true ones, to expected shortfall at `LEVEL`."""
        weights, quantile = book.to_numpy(), stats.t.ppf(LEVEL, DF)
        tail = stats.t.pdf(quantile, DF) * (DF + quantile**2) / (DF - 1) / (1 - LEVEL)
        pulls = self.covariance @ weights
        return weights * (
            tail * np.sqrt(1 - 2 / DF) * pulls / np.sqrt(weights @ pulls) - self.means
        )

    def covered(self, allocation, book):
        """Whether each contribution's interval holds the truth, and last the total's."""
        truth = self.contributions(book)
        low, high = np.vstack([allocation.interval, allocation.total_interval]).T
        truth = np.r_[truth, truth.sum()]
        return (low <= truth) & (truth <= high)
