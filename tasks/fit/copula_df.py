"""The t copula's degrees of freedom, given its correlations.

The log-likelihood is evaluated on a coarse grid and then at Chebyshev nodes around the best point,
each an independent task, and the interpolant in log df is maximised. The default likelihood is a
composite one over pairs. The full one of Koike and Minami (2019, section 5.2) gives a df that is
far too high with hundreds of assets, because the correlation matrix is overfitted.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev
from scipy import linalg, special

from ...models.arrays import Floats, Integers
from ..compiled import lean_kernel
from .correlation import Correlation

LOWEST_DF, HIGHEST_DF = 2.0, 200.0
COARSE_GRID = np.geomspace(LOWEST_DF, HIGHEST_DF, 7)
FINE_NODES = 6

_PAIRS = 3000
_SCORES = np.linspace(-6, 6, 4097)


@dataclass(frozen=True)
class Observations:
    """The pseudo-observations, as places on a grid of normal scores, and what to compare."""

    places: Floats  # (asset, day), NaN where missing
    pairs: Integers | None  # None for the full likelihood
    correlations: Floats  # of the pairs, or else the Cholesky factor


def observations_for(
    likelihood: str, uniforms: Floats, correlation: Correlation
) -> Observations | None:
    """The observations for the "pairwise" or the "full" likelihood."""
    select = full_observations if likelihood == "full" else pairwise_observations
    return select(uniforms, correlation)


def pairwise_observations(uniforms: Floats, correlation: Correlation) -> Observations | None:
    """Pair each asset with a few others, spread evenly. None if no pair is informative."""
    size = len(uniforms)
    offsets = np.unique(np.linspace(1, size // 2, math.ceil(_PAIRS / size)).round().astype(int))
    first = np.tile(np.arange(size), len(offsets))
    second = (first + np.repeat(offsets, size)) % size
    pairs = np.unique(np.sort(np.column_stack([first, second]), axis=1), axis=0)
    values = correlation.unrepaired[*pairs.T]
    usable = correlation.measured[*pairs.T] & (np.abs(values) < 0.999)
    return Observations(_places(uniforms), pairs[usable], values[usable]) if usable.any() else None


def full_observations(uniforms: Floats, correlation: Correlation) -> Observations | None:
    """The largest gapless block of the longest series, or None if there is none."""
    present = np.isfinite(uniforms)
    order = np.argsort(-present.sum(axis=1), kind="stable")
    common = np.logical_and.accumulate(present[order], axis=0)
    areas = common.sum(axis=1) * np.arange(len(order))
    if not areas.any():
        return None
    last = int(areas.argmax())
    assets = np.sort(order[: last + 1])
    factor = np.linalg.cholesky(correlation.matrix[np.ix_(assets, assets)])
    return Observations(_places(uniforms[assets][:, common[last]]), None, factor)


def log_likelihood(observations: Observations | None, df: float) -> float:
    """The copula's log-likelihood, less terms that do not depend on `df`."""
    if observations is None:
        return 0.0
    latent, marginal = np.empty_like(observations.places), np.empty_like(observations.places)
    _interpolate(_table(float(df)), observations.places, latent, marginal)
    if observations.pairs is not None:
        pairs = observations.pairs, observations.correlations
        value, count = _pair_terms(latent, marginal, *pairs, df, np.ones(len(latent.T) + 8))
        return value + count * _constant(df, 2)
    size, days = len(latent), len(latent.T)
    whitened = linalg.solve_triangular(observations.correlations, latent, lower=True)
    squares = np.sum(whitened**2, axis=0)
    joint = (df + size) / 2 * np.log1p(squares / df).sum()
    return float(marginal.sum() - joint + days * _constant(df, size))


def fine_grid(coarse: Sequence[float]) -> Floats:
    """Nodes between the neighbours of the best point, given the values on `COARSE_GRID`."""
    best = int(np.argmax(coarse))
    ends = np.log(COARSE_GRID[[max(best - 1, 0), min(best + 1, len(coarse) - 1)]])
    return np.exp(np.interp(chebyshev.chebpts2(FINE_NODES), (-1, 1), ends))


def best_df(nodes: Floats, values: Sequence[float]) -> float:
    """The maximiser of the log-likelihood that has these values at the fine grid's nodes."""
    curve = Chebyshev.fit(np.log(nodes), values, len(nodes) - 1)
    grid = np.geomspace(nodes[0], nodes[-1], 4001)
    return round(float(grid[np.argmax(curve(np.log(grid)))]), 3)


@lru_cache(maxsize=64)  # the grids have 49 points in all, and every refit comes back to them
def _table(df: float) -> Floats:
    """At each normal score, the t quantile and its log density's fall from the centre."""
    quantiles = np.copysign(special.stdtrit(df, special.ndtr(-np.abs(_SCORES))), _SCORES)
    return np.array([quantiles, (df + 1) / 2 * np.log1p(quantiles**2 / df)])


def _constant(df: float, size: int) -> float:
    gamma = math.lgamma
    return gamma((df + size) / 2) + (size - 1) * gamma(df / 2) - size * gamma((df + 1) / 2)


def _places(uniforms: Floats) -> Floats:
    places = (special.ndtri(uniforms) - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
    return np.ascontiguousarray(np.clip(places, 0, len(_SCORES) - 2))


@lean_kernel
def _interpolate(table: Floats, places: Floats, latent: Floats, marginal: Floats) -> None:
    for i in range(places.shape[0]):
        for day in range(places.shape[1]):
            place = places[i, day]
            cell = int(place) if place >= 0 else 0
            share = place - cell
            latent[i, day] = (1 - share) * table[0, cell] + share * table[0, cell + 1]
            marginal[i, day] = (1 - share) * table[1, cell] + share * table[1, cell + 1]


@lean_kernel
def _pair_terms(
    latent: Floats,
    marginal: Floats,
    pairs: Integers,
    correlations: Floats,
    df: float,
    terms: Floats,
) -> tuple[float, int]:
    days = latent.shape[1]
    value, count = 0.0, 0
    for k in range(len(pairs)):
        i, j, rho = pairs[k, 0], pairs[k, 1], correlations[k]
        scale = 1 / (df * (1 - rho * rho))
        for day in range(days):
            x, y = latent[i, day], latent[j, day]
            term = 1 + (x * x - 2 * rho * x * y + y * y) * scale
            shared = not math.isnan(term)
            terms[day] = term if shared else 1.0
            value += marginal[i, day] + marginal[j, day] if shared else 0.0
            count += shared
        running = 1.0  # one logarithm serves many days
        for start in range(0, days, 8):
            product = 1.0
            for day in range(8):
                product *= terms[np.uint64(start + day)]
            running *= product
            if running > 1e100 or start + 8 >= days:
                value, running = value - (df + 2) / 2 * math.log(running), 1.0
    return value, count
