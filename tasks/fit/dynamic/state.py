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
from .correlations import Correlations
from .factors import Factors
from .tails import Dependence, Tails
from .variances import NEWS_DF, Variances

_JUMP = 4.0  # standard deviations


@dataclass(frozen=True)
class State:
    """`scales` are the standard deviations of the assets' residuals."""

    assets: Assets
    factors: Factors
    correlations: Correlations
    tails: Tails
    scales: Floats

    def after(self, returns: Floats, spans: Integers | None) -> "State":
        """Once those periods have passed. No parameter changes."""
        shocks, _, assets = self.assets.run(returns, spans)
        split, factors = self.factors.run(together(shocks, spans))
        correlations = self.correlations.after(np.add(*factors.calmed(split)))
        return replace(self, assets=assets, factors=factors, correlations=correlations)

    def outlook(self, factors: int | None = None) -> tuple[Floats, Floats, Dependence]:
        """For the next period: the assets' volatilities, the scores', and the copula."""
        matrix = self.factors.covariance(self.correlations.current)
        sizes = np.sqrt(np.diag(matrix))
        matrix /= np.outer(sizes, sizes)
        np.fill_diagonal(matrix, 1)
        volatilities = self.scales * sizes * np.sqrt(self.assets.variances.current)
        return volatilities, sizes, self.tails.dependence(matrix, factors)

    def each(self, returns: Floats, spans: Integers | None, first: int) -> Iterator["State"]:
        """After the `first` periods, and then after each further one."""
        state, edges = self, [0, *range(first, returns.shape[1] + 1)]
        for start, stop in itertools.pairwise(edges):
            if stop > start:
                own = None if spans is None else spans[:, start:stop]
                state = state.after(returns[:, start:stop], own)
            yield state

    def restarted(self) -> "State":
        """With the variances as they stood before the history's first period."""
        assets = replace(self.assets, variances=self.assets.variances.restarted())
        factors = replace(self.factors, variances=self.factors.variances.restarted())
        return replace(self, assets=assets, factors=factors)

    def standardised(self, returns: Floats, spans: Integers | None) -> tuple[Floats, Floats]:
        """The next periods' residuals, and the divisor of each and of the one after."""
        shocks, variances, assets = self.assets.run(returns, spans)
        split, factors = self.factors.run(together(shocks, spans))
        effects = factors.effects(np.column_stack([split.variances, factors.variances.state[:, 0]]))
        own = np.sqrt(np.column_stack([variances, assets.variances.current]))
        return shocks / effects[:, :-1], own * effects

    def factor_volatility(self, sizes: Floats, dependence: Dependence) -> FactorVolatility:
        """For paths, from the `outlook`. Each factor is taken net of those before it."""
        readers = self.factors.readers * sizes / np.sqrt(1 - 2 / math.pi * dependence.skew**2)
        shared = readers @ dependence.corr
        values = shared @ readers.T
        lower = np.linalg.cholesky(values + 1e-9 * np.diag(np.diag(values)))
        loadings, skew = (np.linalg.solve(lower, x) for x in (shared, readers @ dependence.skew))
        *factors, specific = self.factors.variances.onward()
        return FactorVolatility(loadings.T, skew, tuple(factors), specific, NEWS_DF)

    def arrays(self) -> dict[str, Any]:
        """As the archive keeps it."""
        factors, correlations = self.factors, self.correlations
        recursions = {"own": self.assets.variances, "factor": factors.variances}
        return {
            **{
                f"{name}_{key}": x
                for name, own in recursions.items()
                for key, x in vars(own).items()
            },
            "centre": self.assets.centres,
            "score_unit": factors.units,
            "score_loading": factors.loadings,
            "specific_variance": factors.specific_variances,
            "corr_news": np.array(correlations.news),
            "calm_size": correlations.sizes,
            "target_corr": correlations.target,
            "moving_corr": correlations.current,
            "copula_df": np.array(self.tails.df),
            "copula_shift": self.tails.shifts,
            "residual_sd": self.scales,
        }

    @staticmethod
    def of(stored: Any) -> "State":
        """The inverse of `arrays`."""

        def read(*names: str) -> list[Any]:
            return [np.asarray(stored[name]) for name in names]

        own, common = (
            Variances(*read(f"{name}_unit", f"{name}_terms", f"{name}_state"))
            for name in ("own", "factor")
        )
        centres, units, loadings, specific, df, shifts, scales = read(
            "centre", "score_unit", "score_loading", "specific_variance", "copula_df",
            "copula_shift", "residual_sd",
        )  # fmt: skip
        return State(
            Assets(centres, own),
            Factors(units, loadings, specific, common),
            Correlations(
                float(stored["corr_news"]), *read("calm_size", "target_corr", "moving_corr")
            ),
            Tails(float(df), shifts),
            scales,
        )


def together(shocks: Floats, spans: Integers | None) -> Floats:
    """Without those that span several periods, and so do not cover the same time as the rest.

    A jump on reopening stays, whole, since it is news that no other asset would show.
    """
    if spans is None:
        return shocks
    whole = shocks * np.sqrt(spans)
    jumps = (spans <= LONGEST_CLOSURE) & (np.abs(shocks) > _JUMP)
    return np.where((spans == 1) | jumps, whole, np.nan)
