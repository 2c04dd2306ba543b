"""The tasks that follow the assets' own fits. Each stage is fitted given those before it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....models.arrays import Floats, Integers
from ..margins import Status
from ..resample import Resample
from .assets import Assets, fit_shapes
from .correlations import Correlations, fit_news, perturb_rates
from .factors import Factors
from .state import State, simultaneous_shocks
from .tails import Tails, alignment
from .target import Sample, shrunk_target, variances_left_out

# In the power with which the factors and correlations scale each asset's own volatility.
_SIZE_SD = 0.7

_LEAST_NEWS = 0.05  # of the fitted reaction, so that a fit of a calm history is not wholly deaf


@dataclass(frozen=True)
class FactorFit:
    """The assets and the factors at the history's end, and what is left for them to explain."""

    assets: Assets
    factors: Factors
    residuals: Floats
    divisors: Floats
    scores: Floats  # devolatilised
    sample: Sample
    resample: Resample

    @property
    def market(self) -> Floats:
        """Each asset's correlation with the first factor."""
        loadings = self.factors.loadings[:, 0] * np.sqrt(self.factors.variances.unit[0])
        return np.clip(loadings, -1, 1)


def fit_factors(
    assets: Assets, returns: Floats, spans: Integers | None, resample: Resample
) -> FactorFit:
    """Fit the factors, and run the history through them."""
    moving = 1 - (1 - _LEAST_NEWS) * (1 - assets.probability_of_clustering(returns, spans))
    assets = replace(assets, variances=assets.variances.with_news_scaled(moving))
    shocks, variances, assets = assets.run(returns, spans)
    shared = simultaneous_shocks(shocks, spans)
    factors = Factors.fit(shared, resample)
    factors = replace(factors, variances=factors.variances.with_news_scaled(moving))
    split, factors = factors.run(shared)
    effects, (common, specific) = factors.effects(split.variances), factors.devolatilise(split)
    sample = Sample.of(resample.of(common), resample.of(specific), factors.specific_variances)
    residuals, divisors = shocks / effects, effects * np.sqrt(variances)
    return FactorFit(assets, factors, residuals, divisors, common + specific, sample, resample)


def fit_fold(common: FactorFit, fold: int) -> Floats:
    """One fold of the cross-validation of the correlations' target."""
    return variances_left_out(common.sample, fold)


def fit_correlations(
    common: FactorFit, folds: Sequence[Floats], main_news: float | None
) -> Correlations:
    """Fit the correlations' target and rates, and run the history through them.

    A refit is given the main fit's news, whose test needs consecutive periods.
    """
    target = shrunk_target(common.sample, folds)
    news = fit_news(common.sample.filled, target) if main_news is None else main_news
    news, memory = perturb_rates(news, common.resample)
    return Correlations(news, common.sample.sizes, target, target, memory).after(common.scores)


def fit_tails(common: FactorFit, skewed: bool) -> Tails:
    """Fit the copula's degrees of freedom and skew."""
    return Tails.fit(common.scores, common.market, common.resample, skewed=skewed)


def fit_margins(common: FactorFit, rows: slice, statuses: list[Status], innovations: str) -> Floats:
    """The `fit_shapes` of the assets in `rows`, with the log-likelihood of their returns."""
    residuals = common.residuals[rows]
    shapes = fit_shapes(residuals, statuses, innovations, common.resample)
    shapes[:, 3] -= np.sum(np.log(common.divisors[rows]) * np.isfinite(residuals), axis=1)
    return shapes


def assemble(
    common: FactorFit, correlations: Correlations, tails: Tails, blocks: Sequence[Floats]
) -> tuple[State, Floats, Floats]:
    """Join the stages into the model's state, the assets' mean returns, and their shapes."""
    shapes, market = np.vstack(blocks), common.market
    state = State(common.assets, common.factors, correlations, tails, shapes[:, 0])
    if common.resample.kept is not None:
        power = _SIZE_SD * common.resample.perturbation("sizes")
        state = replace(state, scales=state.scales * state.outlook()[1] ** power)
    return state, common.assets.means(market * alignment(market), common.resample), shapes
