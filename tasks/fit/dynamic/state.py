"""The dynamic model's parameters and where its recursions stand, for the random assets."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....models.arrays import Floats, Integers
from ....models.dynamics import FactorVolatility
from ..margins import LONGEST_CLOSURE
from .assets import Assets
from .compression import Compression
from .correlations import Correlations
from .factors import Factors
from .tails import Dependence, Tails
from .variances import NEWS_DF, Variances

_JUMP = 4.0  # standard deviations


@dataclass(frozen=True)
class State:
    """The dynamic model after some period. `scales` are the residuals' standard deviations."""

    assets: Assets
    factors: Factors
    correlations: Correlations
    tails: Tails
    scales: Floats
    compression: Compression

    def after(self, returns: Floats, spans: Integers | None) -> "State":
        """The state after these returns. No parameter changes."""
        shocks, _, assets = self.assets.run(returns, spans)
        split, factors = self.factors.run(simultaneous_shocks(shocks, spans))
        correlations = self.correlations.after(np.add(*factors.devolatilise(split)))
        return replace(self, assets=assets, factors=factors, correlations=correlations)

    def covariance(self) -> Floats:
        """That of the next period's scores."""
        factors = self.factors
        market, variance = factors.projection[0], float(factors.variances.state[0, 0])
        calm = self.compression.covariance(self.correlations.current, market, variance)
        return factors.covariance(calm)

    def outlook(self, factors: int | None = None) -> tuple[Floats, Floats, Dependence]:
        """The next period's volatilities of the assets and of the scores, and its copula."""
        matrix = self.covariance()
        sizes = np.sqrt(np.diag(matrix))
        matrix /= np.outer(sizes, sizes)
        np.fill_diagonal(matrix, 1)
        volatilities = self.scales * sizes * np.sqrt(self.assets.variances.current)
        return volatilities, sizes, self.tails.dependence(matrix, factors)

    def each(self, returns: Floats, spans: Integers | None, first: int) -> Iterator["State"]:
        """The state after the `first` periods, and then after each further one."""
        state, edges = self, [0, *range(first, returns.shape[1] + 1)]
        for start, stop in itertools.pairwise(edges):
            if stop > start:
                own = None if spans is None else spans[:, start:stop]
                state = state.after(returns[:, start:stop], own)
            yield state

    def at_start(self) -> "State":
        """The state with its variances as they stood before the history's first period."""
        assets = replace(self.assets, variances=self.assets.variances.at_start())
        factors = replace(self.factors, variances=self.factors.variances.at_start())
        return replace(self, assets=assets, factors=factors)

    def standardise(self, returns: Floats, spans: Integers | None) -> tuple[Floats, Floats]:
        """The residuals of these returns, and the scale of each period and of the next."""
        shocks, variances, assets = self.assets.run(returns, spans)
        split, factors = self.factors.run(simultaneous_shocks(shocks, spans))
        effects = factors.effects(np.column_stack([split.variances, factors.variances.state[:, 0]]))
        own = np.sqrt(np.column_stack([variances, assets.variances.current]))
        return shocks / effects[:, :-1], own * effects

    def factor_volatility(self, sizes: Floats, dependence: Dependence) -> FactorVolatility:
        """The factors' recursions for paths. Each factor is taken net of those before it."""
        projection = self.factors.projection * sizes / np.sqrt(1 - 2 / math.pi * dependence.skew**2)
        shared = projection @ dependence.corr
        values = shared @ projection.T
        lower = np.linalg.cholesky(values + 1e-9 * np.diag(np.diag(values)))
        loadings, skew = (np.linalg.solve(lower, x) for x in (shared, projection @ dependence.skew))
        *factors, specific = self.factors.variances.as_garch()
        return FactorVolatility(loadings.T, skew, tuple(factors), specific, NEWS_DF)

    def arrays(self) -> dict[str, Any]:
        """The state as arrays of the archive's group /fit."""
        factors, correlations = self.factors, self.correlations
        return {
            **{f"own_{key}": x for key, x in vars(self.assets.variances).items()},
            **{f"factor_{key}": x for key, x in vars(factors.variances).items()},
            "centre": self.assets.centres,
            "score_unit": factors.units,
            "score_loading": factors.loadings,
            "specific_variance": factors.specific_variances,
            "corr_news": np.array(correlations.news),
            "corr_memory": np.array(correlations.memory),
            "calm_size": correlations.sizes,
            "target_corr": correlations.target,
            "moving_corr": correlations.current,
            "copula_df": np.array(self.tails.df),
            "copula_shift": self.tails.shifts,
            "residual_sd": self.scales,
            "compression": self.compression.rates,
        }

    @staticmethod
    def of(stored: Any) -> "State":
        """The state that the archive's group /fit holds."""

        def read(*names: str) -> list[Any]:
            return [np.asarray(stored[name]) for name in names]

        own = Variances(*read("own_unit", "own_terms", "own_state"))
        common = Variances(*read("factor_unit", "factor_terms", "factor_state"))
        news, df = float(stored["corr_news"]), float(stored["copula_df"])
        # An archive of format 2 may lack these two.
        rates = np.asarray(stored.get("compression", 0 * stored["centre"]))
        memory = float(stored.get("corr_memory", Correlations.memory))
        return State(
            Assets(np.asarray(stored["centre"]), own),
            Factors(*read("score_unit", "score_loading", "specific_variance"), variances=common),
            Correlations(news, *read("calm_size", "target_corr", "moving_corr"), memory=memory),
            Tails(df, *read("copula_shift")),
            np.asarray(stored["residual_sd"]),
            Compression(rates),
        )


def simultaneous_shocks(shocks: Floats, spans: Integers | None) -> Floats:
    """The shocks, with NaN for any that spans several periods and so is not simultaneous.

    A jump on reopening stays, whole, since it is news that no other asset would show.
    """
    if spans is None:
        return shocks
    whole = shocks * np.sqrt(spans)
    jumps = (spans <= LONGEST_CLOSURE) & (np.abs(shocks) > _JUMP)
    return np.where((spans == 1) | jumps, whole, np.nan)
