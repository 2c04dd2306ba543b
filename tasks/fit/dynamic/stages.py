"""The tasks of a fit. Each stage is fitted given those before it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....models.arrays import Floats, Integers
from ..margins import Status, panel_scale, per_period
from ..resample import WHOLE, Resample
from .assets import Assets, classify, fit_assets, fit_shapes
from .compression import Compression
from .correlations import Correlations, Rates
from .factors import Factors
from .state import State, simultaneous_shocks
from .tails import Tails, alignment
from .target import FOLDS, Sample, shrinkage_of, shrunk_target, target_after, variances_left_out

# In the power with which the factors and correlations scale each asset's own volatility.
_SIZE_SD = 0.7

_LEAST_NEWS = 0.05  # of the fitted reaction, so that a fit of a calm history is not wholly deaf


@dataclass(frozen=True)
class FactorFit:
    """The assets and the factors at the history's end, and what is left for them to explain."""

    assets: Assets
    factors: Factors
    residuals: Floats
    scales: tuple[Floats, Floats]  # of the residuals: the factors' effect, and the own variance
    scores: Floats  # devolatilised
    sample: Sample
    resample: Resample

    @property
    def market(self) -> Floats:
        """Each asset's correlation with the first factor."""
        loadings = self.factors.loadings[:, 0] * np.sqrt(self.factors.variances.unit[0])
        return np.clip(loadings, -1, 1)


@dataclass(frozen=True)
class Groundwork:
    """What all refits take from the main fit, since they would find nearly the same."""

    statuses: list[Status]
    typical: float  # the assets' median deviation
    moving: float  # the share of the fitted reaction to news that is believed
    rates: Rates  # of the correlations, whose test needs consecutive periods
    shapes: Floats  # 1/df and log skew
    shrinkage: Floats | None

    @staticmethod
    def of(
        main: State, statuses: list[Status], shapes: Floats, returns: Floats, spans: Integers | None
    ) -> "Groundwork":
        """That of the main fit to these returns."""
        assets, half = main.at_start().assets, Resample.draw(0, 0, returns.shape[1])
        sample = fit_factors(assets, returns, spans, half, 1.0).sample
        moving, rates = _belief_in_news(assets, returns, spans), main.correlations.rates
        typical = panel_scale(returns)[0]
        return Groundwork(statuses, typical, moving, rates, shapes, shrinkage_of(sample))


def fit_own(
    returns: Floats, spans: Integers | None, min_history: int, typical: float, longest: int
) -> tuple[list[Status], Assets]:
    """The status of each of a block's assets, and its own mean and variance."""
    returns = per_period(returns, spans)
    statuses = classify(returns, min_history, typical, longest)
    return statuses, fit_assets(returns, statuses, typical)


def refit(
    returns: Floats,
    spans: Integers | None,
    main: Groundwork,
    innovations: str,
    resample: Resample,
    *,
    skewed: bool,
) -> tuple[State, Floats, Floats]:
    """All the stages in turn, for one resample. The results are those of `assemble`."""
    assets = fit_assets(per_period(returns, spans), main.statuses, main.typical, resample)
    common = fit_factors(assets, returns, spans, resample, main.moving)
    if main.shrinkage is None:
        target = shrunk_target(common.sample, [fit_fold(common, fold) for fold in range(FOLDS)])
    else:
        target = target_after(common.sample, main.shrinkage)
    shapes = fit_shapes(common.residuals, main.statuses, innovations, resample, main.shapes)
    correlations = _correlations(common, target, main.rates)
    return assemble(common, correlations, fit_tails(common, skewed), [shapes])


def fit_factors(
    assets: Assets,
    returns: Floats,
    spans: Integers | None,
    resample: Resample = WHOLE,
    moving: float | None = None,
) -> FactorFit:
    """Fit the factors, and run the history through them."""
    moving = _belief_in_news(assets, returns, spans) if moving is None else moving
    assets = replace(assets, variances=assets.variances.with_news_scaled(moving))
    shocks, variances, assets = assets.run(returns, spans)
    shared = simultaneous_shocks(shocks, spans)
    factors = Factors.fit(shared, resample)
    factors = replace(factors, variances=factors.variances.with_news_scaled(moving))
    split, factors = factors.run(shared)
    effects, (common, specific) = factors.effects(split.variances), factors.devolatilise(split)
    sample = Sample.of(resample.of(common), resample.of(specific), factors.specific_variances)
    scores, scales = common + specific, (effects, variances)
    return FactorFit(assets, factors, shocks / effects, scales, scores, sample, resample)


def _belief_in_news(assets: Assets, returns: Floats, spans: Integers | None) -> float:
    return 1 - (1 - _LEAST_NEWS) * (1 - assets.probability_of_clustering(returns, spans))


def fit_fold(common: FactorFit, fold: int) -> Floats:
    """One fold of the cross-validation of the correlations' target."""
    return variances_left_out(common.sample, fold)


def fit_correlations(common: FactorFit, folds: Sequence[Floats]) -> Correlations:
    """Fit the correlations' target and rates, and run the history through them."""
    target = shrunk_target(common.sample, folds)
    return _correlations(common, target, Rates.fit(common.sample.filled, target))


def _correlations(common: FactorFit, target: Floats, rates: Rates) -> Correlations:
    news, memory = rates.weights(common.resample)
    return Correlations(news, common.sample.sizes, target, target, memory).after(common.scores)


def fit_tails(common: FactorFit, skewed: bool) -> Tails:
    """Fit the copula's degrees of freedom and skew."""
    return Tails.fit(common.scores, common.market, common.resample, skewed=skewed)


def fit_margins(common: FactorFit, rows: slice, statuses: list[Status], innovations: str) -> Floats:
    """The `fit_shapes` of the assets in `rows`, with the log-likelihood of their returns."""
    residuals = common.residuals[rows]
    shapes = fit_shapes(residuals, statuses, innovations, common.resample)
    effects, variances = (x[rows] for x in common.scales)
    shapes[:, 3] -= np.sum(np.log(effects**2 * variances) * np.isfinite(residuals), axis=1) / 2
    return shapes


def assemble(
    common: FactorFit, correlations: Correlations, tails: Tails, blocks: Sequence[Floats]
) -> tuple[State, Floats, Floats]:
    """Join the stages into the model's state, the assets' mean returns, and their shapes."""
    shapes, market = np.vstack(blocks), common.market
    compression = Compression.fit(common.scores, market, correlations.rates.belief, common.resample)
    tails = replace(tails, shifts=compression.loadings(tails.shifts))
    state = State(common.assets, common.factors, correlations, tails, shapes[:, 0], compression)
    if common.resample.kept is not None:
        power = _SIZE_SD * common.resample.perturbation("sizes")
        state = replace(state, scales=state.scales * np.sqrt(np.diag(state.covariance())) ** power)
    return state, common.assets.means(market * alignment(market), common.resample), shapes
