"""The tasks that follow the assets' own fits. Each stage is fitted given those before it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....models.arrays import Floats, Integers
from ..margins import Status
from ..resample import Resample
from .assets import Assets, fit_shapes
from .correlations import Correlations, doubted_rates, fitted_news
from .factors import Factors
from .state import State, together
from .tails import Tails, one_way
from .target import Sample, shrunk_target, variances_left_out

# In the power with which the factors and correlations scale each asset's own volatility.
_SIZE_DOUBT = 0.7

_LEAST_NEWS = 0.05  # of the fitted reaction, so that a fit of a calm history is not wholly deaf


@dataclass(frozen=True)
class Common:
    """The assets and the factors at the history's end, and what is left for them to explain."""

    assets: Assets
    factors: Factors
    residuals: Floats
    divisors: Floats
    calmed: Floats
    sample: Sample
    resample: Resample

    @property
    def market(self) -> Floats:
        """Each asset's correlation with the first factor."""
        loadings = self.factors.loadings[:, 0] * np.sqrt(self.factors.variances.unit[0])
        return np.clip(loadings, -1, 1)


def fit_common(
    assets: Assets, returns: Floats, spans: Integers | None, resample: Resample
) -> Common:
    """Fit the factors, and run the history through them."""
    moving = 1 - (1 - _LEAST_NEWS) * (1 - assets.chance_of_moving(returns, spans))
    assets = replace(assets, variances=assets.variances.with_news_scaled(moving))
    shocks, variances, assets = assets.run(returns, spans)
    shared = together(shocks, spans)
    factors = Factors.fitted(shared, resample)
    factors = replace(factors, variances=factors.variances.with_news_scaled(moving))
    split, factors = factors.run(shared)
    effects, (common, specific) = factors.effects(split.variances), factors.calmed(split)
    sample = Sample.of(resample.of(common), resample.of(specific), factors.specific_variances)
    divisors = effects * np.sqrt(variances)
    return Common(assets, factors, shocks / effects, divisors, common + specific, sample, resample)


def fit_fold(common: Common, fold: int) -> Floats:
    """One fold of the target's cross-validation."""
    return variances_left_out(common.sample, fold)


def fit_correlations(
    common: Common, folds: Sequence[Floats], main_news: float | None
) -> Correlations:
    """They start from the target, and are run through the history.

    A refit is given the main fit's news, whose test needs consecutive periods.
    """
    target = shrunk_target(common.sample, folds)
    news = fitted_news(common.sample.filled, target) if main_news is None else main_news
    news, memory = doubted_rates(news, common.resample)
    return Correlations(news, common.sample.sizes, target, target, memory).after(common.calmed)


def fit_tails(common: Common, skewed: bool) -> Tails:
    """The copula's."""
    return Tails.fitted(common.calmed, common.market, common.resample, skewed=skewed)


def fit_margins(common: Common, rows: slice, statuses: list[Status], innovations: str) -> Floats:
    """`fit_shapes` of those assets, with the likelihood of their returns."""
    residuals = common.residuals[rows]
    shapes = fit_shapes(residuals, statuses, innovations, common.resample)
    shapes[:, 3] -= np.sum(np.log(common.divisors[rows]) * np.isfinite(residuals), axis=1)
    return shapes


def assembled(
    common: Common, correlations: Correlations, tails: Tails, blocks: Sequence[Floats]
) -> tuple[State, Floats, Floats]:
    """The state, the assets' mean returns, and their shapes."""
    shapes, market = np.vstack(blocks), common.market
    state = State(common.assets, common.factors, correlations, tails, shapes[:, 0])
    if common.resample.kept is not None:
        power = _SIZE_DOUBT * common.resample.doubts("sizes")
        state = replace(state, scales=state.scales * state.outlook()[1] ** power)
    return state, common.assets.means(market * one_way(market), common.resample), shapes
