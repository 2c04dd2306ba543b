"""The tasks that follow the assets' own fits. Each stage is fitted given those before it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....models.arrays import Floats, Integers
from ..margins import Status
from .assets import Assets, fit_shapes
from .correlations import Correlations, fitted_news
from .factors import Factors
from .state import State, together
from .tails import Tails, one_way
from .target import Sample, shrunk_target, variances_left_out


@dataclass(frozen=True)
class Common:
    """The assets and the factors at the history's end, and what is left for them to explain."""

    assets: Assets
    factors: Factors
    residuals: Floats
    divisors: Floats
    calmed: Floats
    sample: Sample

    @property
    def market(self) -> Floats:
        """Each asset's correlation with the first factor."""
        loadings = self.factors.loadings[:, 0] * np.sqrt(self.factors.variances.unit[0])
        return np.clip(loadings, -1, 1)


def fit_common(assets: Assets, returns: Floats, spans: Integers | None) -> Common:
    """Fit the factors, and run the history through them."""
    shocks, variances, assets = assets.run(returns, spans)
    split, factors = Factors.fitted(together(shocks, spans)).run(together(shocks, spans))
    effects, (common, specific) = factors.effects(split.variances), factors.calmed(split)
    sample = Sample.of(common, specific, factors.specific_variances)
    divisors = effects * np.sqrt(variances)
    return Common(assets, factors, shocks / effects, divisors, common + specific, sample)


def fit_fold(common: Common, fold: int) -> Floats:
    """One fold of the target's cross-validation."""
    return variances_left_out(common.sample, fold)


def fit_correlations(common: Common, folds: Sequence[Floats]) -> Correlations:
    """They start from the target, and are run through the history."""
    target = shrunk_target(common.sample, folds)
    news = fitted_news(common.sample.filled, target)
    return Correlations(news, common.sample.sizes, target, target).after(common.calmed)


def fit_tails(common: Common, skewed: bool) -> Tails:
    """The copula's."""
    return Tails.fitted(common.calmed, common.market, skewed=skewed)


def fit_margins(common: Common, rows: slice, statuses: list[Status], innovations: str) -> Floats:
    """`fit_shapes` of those assets, with the likelihood of their returns."""
    residuals = common.residuals[rows]
    shapes = fit_shapes(residuals, statuses, innovations)
    shapes[:, 3] -= np.sum(np.log(common.divisors[rows]) * np.isfinite(residuals), axis=1)
    return shapes


def assembled(
    common: Common, correlations: Correlations, tails: Tails, blocks: Sequence[Floats]
) -> tuple[State, Floats, Floats]:
    """The state, the assets' mean returns, and their shapes."""
    shapes, market = np.vstack(blocks), common.market
    state = State(common.assets, common.factors, correlations, tails, shapes[:, 0])
    return state, common.assets.means(market * one_way(market)), shapes
