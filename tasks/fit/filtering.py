"""Run returns through GARCH parameters that are already fitted."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...models.arrays import Floats, Integers
from .margins import LONGEST_CLOSURE, AssetFit, Status, loss_margin, per_period


def variances_after(
    fits: Sequence[AssetFit], returns: Floats, spans: Integers | None = None, silent: Any = 0
) -> Floats:
    """By asset: the forecast variance as fitted, and then after each further period.

    Where a return is missing, the variance moves to its expectation, for a few periods after the
    `silent` ones that the fit ended with. A return that spans several is then shared among them.
    """
    mu, omega, alpha, beta, gamma = _parameters(fits)
    variances = [np.array([fit.volatility for fit in fits]) ** 2]
    anchor, unseen = variances[0], np.zeros(len(fits), int)  # since the last return, or the fit
    spans = np.ones(returns.shape, int) if spans is None else spans
    for shock, span in zip((returns / np.sqrt(spans) - mu[:, None]).T, spans.T, strict=True):
        seen, last = np.isfinite(shock), variances[-1]
        news = np.where(seen, (alpha + gamma * (shock < 0)) * shock**2, (alpha + gamma / 2) * last)
        moving = seen | (silent + unseen < LONGEST_CLOSURE)
        after = np.where(moving, omega + news + beta * last, last)
        for k in np.flatnonzero(span > 1).tolist():
            powers = beta[k] ** np.arange(span[k] + 1)
            after[k] = (omega[k] + news[k]) * powers[:-1].sum() + powers[-1] * anchor[k]
        variances.append(after)
        anchor, unseen, silent = np.where(seen, after, anchor), (unseen + 1) * ~seen, silent * ~seen
    return np.array(variances).T


def silences(returns: Floats, silent: Integers) -> Integers:
    """By asset: the periods since its last return, at first and after each further period."""
    counts = [silent]
    for seen in np.isfinite(returns).T:
        counts.append((counts[-1] + 1) * ~seen)
    return np.array(counts).T


def at_variances(fits: Sequence[AssetFit], innovations: str, variances: Floats) -> list[AssetFit]:
    """The fits with their margins moved to these variances."""
    return [
        replace(fit, volatility=sd, margin=loss_margin(innovations, fit.mu, sd, fit.df, fit.skew))
        if fit.status == Status.CONVERGED
        else fit
        for fit, sd in zip(fits, np.sqrt(variances).tolist(), strict=True)
    ]


def residuals(
    fits: Sequence[AssetFit],
    returns: Floats,
    spans: Integers | None = None,
    fitted: int | None = None,
) -> Floats:
    """Each return less its mean, over its own period's volatility, as in the fit.

    The recursion starts from the variance of the first `fitted` periods, by default all.
    """
    mu, omega, alpha, beta, gamma = _parameters(fits)
    shocks = per_period(returns, spans) - mu[:, None]
    known = shocks[:, :fitted]
    start = np.nansum(known**2, axis=1) / np.maximum(np.isfinite(known).sum(axis=1), 1)
    steady = np.array([math.nan if f.status == Status.CONVERGED else f.volatility**2 for f in fits])
    variance = np.where(np.isnan(steady), omega + (alpha + gamma / 2 + beta) * start, steady)
    found = np.empty(shocks.shape)
    for period, shock in enumerate(shocks.T):
        found[:, period] = shock / np.sqrt(np.where(variance > 0, variance, np.inf))
        after = omega + (alpha + gamma * (shock < 0)) * shock**2 + beta * variance
        variance = np.where(np.isfinite(shock), after, variance)
    return found


def completed(found: Floats) -> Floats:
    """The residuals with their gaps filled, for filtered historical simulation.

    A missing one is the asset's beta times that period's mean residual, plus the next in turn of
    the asset's own departures from that regression. With under 20 of those, beta is the median
    asset's, and so are the departures.
    """
    seen = np.isfinite(found)
    market = np.nansum(found, axis=0) / np.maximum(seen.sum(axis=0), 1)
    betas = np.nansum(found * market, axis=1) / np.maximum(seen @ market**2, 1e-300)
    counts = seen.sum(axis=1)
    enough = np.flatnonzero(counts >= min(20, counts.max()))
    typical, whole = enough[np.argsort(betas[enough])[len(enough) // 2]], found.copy()
    for asset in np.flatnonzero(counts < found.shape[1]):
        like, gaps = asset if asset in enough else typical, ~seen[asset]
        own = (found[like] - betas[like] * market)[seen[like]]
        own = own if like == asset else np.roll(own, len(own) // 2 + asset)
        whole[asset, gaps] = betas[like] * market[gaps] + np.resize(own, gaps.sum())
    return whole


def historical_losses(centres: Floats, whole: Floats, volatilities: Floats) -> Floats:
    """A scenario of losses for each period's residuals, at these volatilities."""
    return -(centres + whole.T * volatilities)


def _parameters(fits: Sequence[AssetFit]) -> Floats:
    """Rows of μ, ω, α, β and γ. A fallback gets the terms of a constant variance."""
    rows = [
        (f.mu, f.omega, f.alpha, f.beta, f.gamma)
        if f.status == Status.CONVERGED
        else (f.mu, 0, 0, 1, 0)
        for f in fits
    ]
    return np.array(rows).T
