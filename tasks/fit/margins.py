"""One asset's loss in the next period: from GARCH, or from a stated fallback."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from enum import StrEnum

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.margins import Constant, Margin, Normal, SkewT, StudentT
from .garch import Garch, Terms, fit_garch
from .garch_likelihood import skew_t_moments
from .resample import WHOLE, Resample

FALLBACK_DF = 4.0
FEWEST_FOR_VOLATILITY = 20
LONGEST_CLOSURE = 5  # periods. After a longer silence an asset's variance is no longer moved on
_RESOLUTION = 1e-13  # returns that differ by less are equal but for rounding


class Status(StrEnum):
    """How an asset's margin came about. The last three use the fallback."""

    CONVERGED = "converged"
    CONSTANT = "constant"
    SHORT = "short"
    STALE = "stale"
    FAILED = "failed"


@dataclass(frozen=True)
class AssetFit:
    """The margin and its diagnostics, in the units of the returns."""

    margin: Margin
    status: Status
    observations: int
    volatility: float  # the next period's standard deviation
    mu: float = 0.0
    omega: float = math.nan
    alpha: float = math.nan
    beta: float = math.nan
    gamma: float = math.nan
    df: float = math.nan
    skew: float = math.nan
    log_likelihood: float = math.nan


def panel_scale(returns: Floats) -> tuple[float, int]:
    """The median volatility of the rows that have enough returns, and the longest row's count."""
    counts = np.isfinite(returns).sum(axis=1)
    sizes = np.sqrt(np.nansum(returns**2, axis=1) / np.maximum(counts, 1))
    usable = (sizes > 0) & (counts >= min(FEWEST_FOR_VOLATILITY, counts.max()))
    return float(np.median(sizes[usable])) if usable.any() else 0.0, int(counts.max())


def fit_block(
    returns: Floats,
    innovations: str,
    min_history: int,
    typical: float,
    longest: int,
    asymmetric: bool = False,
    spans: Integers | None = None,
    resample: Resample = WHOLE,
    main: Sequence[AssetFit] = (),
) -> tuple[list[AssetFit], Floats]:
    """Fit each row, in which NaN marks a missing day. Returns the fits and the residuals.

    `typical` and `longest` are the `panel_scale` of all the assets.
    A return that `spans` k periods has k times the variance. It has no residual here, since it
    does not cover the same time as the other assets' returns. A refit starts from the `main`
    fits, and gives the residuals of its own rows.
    """
    fits, residuals = [], np.full(returns.shape, np.nan)
    spans = np.ones(returns.shape, int) if spans is None else spans
    for k, (row, own, out) in enumerate(zip(returns, spans, residuals, strict=True)):
        days = np.flatnonzero(np.isfinite(row))
        seen = row[days] / np.sqrt(own[days])
        if is_constant(seen, longest):
            mean = float(seen.mean())
            fits.append(AssetFit(Constant(0 - mean), Status.CONSTANT, len(seen), 0.0, mu=mean))
            continue
        counted, start = resample.among(days), main[k] if main else None
        status, garch = _try_garch(seen, innovations, min_history, asymmetric, counted, start)
        if garch is None:
            fits.append(_fallback(seen, status, innovations, typical, counted))
        else:
            unseen = len(row) - 1 - int(days[-1])
            garch = garch.over_spans(seen, own[days])
            fits.append(_forecast(garch, innovations, unseen if unseen <= LONGEST_CLOSURE else 0))
        out[days] = seen if garch is None else garch.residuals
        out[own > 1] = np.nan
    return fits, resample.of(residuals)


def per_period(returns: Floats, spans: Integers | None) -> Floats:
    """The returns, with any that spans several periods scaled to the variance of one."""
    return returns if spans is None else returns / np.sqrt(spans)


def is_constant(seen: Floats, longest: int) -> bool:
    """Whether the returns are all the same, and enough to believe it."""
    return len(seen) >= min(FEWEST_FOR_VOLATILITY, longest) and bool(np.ptp(seen) <= _RESOLUTION)


def is_stale(seen: Floats) -> bool:
    """Whether so many returns are equal that the t likelihood would shrink the scale to 0."""
    return len(_moves(seen)) < len(seen) / 2


def _moves(seen: Floats) -> Floats:
    moves = np.abs(seen - np.median(seen))
    return moves[moves > _RESOLUTION]


def _try_garch(
    seen: Floats,
    innovations: str,
    min_history: int,
    asymmetric: bool,
    resample: Resample,
    main: AssetFit | None,
) -> tuple[Status, Garch | None]:
    if main is not None and main.status != Status.CONVERGED:
        return main.status, None
    if len(seen) < min_history:
        return Status.SHORT, None
    if is_stale(seen):
        return Status.STALE, None
    start = None if main is None else Terms(**_terms_of(main))
    garch = fit_garch(seen, innovations, asymmetric=asymmetric, resample=resample, main=start)
    if not garch.converged:
        return Status.FAILED, None
    # A run of unchanged prices does the same to the variance, and the forecast with it.
    if math.sqrt(min(garch.next_variance, garch.lowest_variance)) < 0.02 * np.median(_moves(seen)):
        return Status.STALE, None
    return Status.CONVERGED, garch


def _forecast(garch: Garch, innovations: str, unseen: int) -> AssetFit:
    volatility = math.sqrt(garch.variance_after(unseen))
    margin = loss_margin(innovations, garch.mu, volatility, garch.df, garch.skew)
    figures = _terms_of(garch) | {"log_likelihood": garch.log_likelihood}
    return AssetFit(margin, Status.CONVERGED, len(garch.residuals), volatility, **figures)


def _terms_of(fit: AssetFit | Garch) -> dict[str, float]:
    return {field.name: getattr(fit, field.name) for field in fields(Terms)}


def _fallback(
    seen: Floats, status: Status, innovations: str, typical: float, resample: Resample
) -> AssetFit:
    """A fit with zero mean, constant volatility and a tail as heavy as a typical stock's."""
    counted = resample.usable(seen)
    volatility = math.sqrt(np.mean(counted**2)) if len(seen) else 0.0
    if len(seen) < FEWEST_FOR_VOLATILITY:
        volatility = max(volatility, typical)
    df = math.inf if innovations == "normal" else FALLBACK_DF
    family = "normal" if innovations == "normal" else "student_t"
    margin = loss_margin(family, 0.0, volatility, df, 1.0) if volatility else Constant(0.0)
    return AssetFit(margin, status, len(seen), volatility, df=df, skew=1.0)


def loss_margin(family: str, mu: float, volatility: float, df: float, skew: float) -> Margin:
    """The law of minus a return with this mean and standard deviation."""
    if family == "normal":
        return Normal(0 - mu, volatility)
    mean, sd = skew_t_moments(df, skew)
    scale = volatility / sd
    if family == "student_t":
        return StudentT(df, 0 - mu, scale)
    return SkewT(df, 1 / skew, scale * mean - mu, scale)
