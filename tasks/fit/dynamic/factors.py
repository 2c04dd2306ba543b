"""The common factors of the assets' shocks, each with its variance, and one for all the rest.

An asset's own GARCH reacts too little to a shock that is common to all, since it cannot tell that
from its own noise. The factors can.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ....models.arrays import Floats
from ..resample import WHOLE, Resample
from .gaps import sums_of_squares, without_gaps
from .variances import UNBOUNDED, Prior, Variances

_MOST_FACTORS, _LEAST_SHARE = 3, 0.08  # of the variance. Weaker factors add only noise
_FIRST = Prior((3.3, -3.0, 1.0), (2, 2, 10), df=10.0)
_OTHERS = Prior((2.5, -3.2, 0.0), (2, 2, 10), df=10.0)
_SPECIFIC = Prior((1.8, -0.9, 0.0), (4, 2, 10), df=1000.0, news_df=UNBOUNDED)
_MANY_ASSETS, _KRYLOV_STEPS = 200, 11
_KNEE = 3.0  # standard deviations, beyond which a score grows as the shock's square root
_USUAL_WORTH = 10  # periods: that of the median asset's loadings, for one with gaps


class Decomposition(NamedTuple):
    """Scores as factors and specific parts, with variances relative to their means."""

    factors: Floats  # by factor and period
    specific: Floats  # by asset and period
    variances: Floats  # by period: the factors', and then the specific part's


@dataclass(frozen=True)
class Factors:
    """A factor model. A score, the damped shock over `units`, is loadings × factors + specific."""

    units: Floats
    loadings: Floats
    specific_variances: Floats
    variances: Variances  # the factors', and then the specific part's

    @staticmethod
    def fit(shocks: Floats, resample: Resample = WHOLE) -> "Factors":
        """Fit the principal components that stand above the noise, and start their variances."""
        scores = _damp(shocks)
        units = _sizes(resample.of(scores))
        scores /= units[:, None]
        counted = resample.of(scores)
        seen = np.isfinite(counted)
        values, loadings = _components(without_gaps(counted), seen)
        if not seen.all():
            loadings = _regress_loadings(counted, seen, _factor_values(counted, loadings, values))
        factors = _factor_values(scores, loadings, values)
        specific = scores - loadings @ factors
        own = _sizes(resample.of(specific), np.maximum(1 - loadings**2 @ values, 0)) ** 2
        squares, fell = _news(factors, specific, own)
        levels, known = np.r_[values, 1], np.isfinite(squares[-1])
        # A mean of many squares is as telling as several single ones.
        worth = np.clip(2 / np.var(squares[-1, known]), 1, 4) if known.sum() > 1 else 0.0
        fits = [(_FIRST, 1.0), *[(_OTHERS, 1.0)] * (len(values) - 1), (_SPECIFIC, worth)]
        parts = []
        for k, (prior, weight) in enumerate(fits):
            news = squares[k : k + 1], fell[k : k + 1]
            fit = Variances.fit(*news, levels[k : k + 1], prior, weight, resample.for_part(k))
            parts.append(fit.shrink_news(*news, prior.df, resample))
        return Factors(units, loadings, own, Variances.concatenate(parts))

    @cached_property
    def projection(self) -> Floats:
        """The matrix that gives the factors from a period's scores, if none is missing."""
        return np.linalg.pinv(self.loadings)

    def run(self, shocks: Floats) -> tuple[Decomposition, "Factors"]:
        """Decompose these periods' shocks. Also return the factors after the last period."""
        scores, levels = _damp(shocks) / self.units[:, None], self.variances.unit
        factors = _factor_values(scores, self.loadings, levels[:-1])
        specific = scores - self.loadings @ factors
        path, after = self.variances.run(*_news(factors, specific, self.specific_variances))
        split = Decomposition(factors, specific, path / levels[:, None])
        return split, replace(self, variances=after)

    def devolatilise(self, split: Decomposition) -> tuple[Floats, Floats]:
        """The scores' common and specific parts, had every variance been at its mean."""
        sizes = np.sqrt(split.variances)
        return self.loadings @ (split.factors / sizes[:-1]), split.specific / sizes[-1]

    def effects(self, variances: Floats) -> Floats:
        """The approximate multiplier of each asset's volatility, from relative variances."""
        common = self.loadings**2 * self.variances.unit[:-1]
        shares = np.column_stack([common, self.specific_variances])
        return np.sqrt(shares / shares.sum(axis=1, keepdims=True) @ variances)

    def covariance(self, calm: Floats) -> Floats:
        """The next period's covariance of the scores, from that of devolatilised scores."""
        *sizes, specific = np.sqrt(self.variances.state[:, 0])
        extra, shared = self.loadings * (np.array(sizes) - specific), self.projection @ calm
        half = specific * shared + (shared @ self.projection.T) @ extra.T / 2
        matrix = np.hstack([extra, half.T]) @ np.vstack([half, extra.T])
        matrix += specific**2 * calm
        return matrix


def _damp(shocks: Floats) -> Floats:
    sizes = shocks * shocks  # in place from here, as these are the largest arrays of a fit
    sizes /= _KNEE**2
    sizes += 1
    return np.divide(shocks, np.sqrt(np.sqrt(sizes, out=sizes), out=sizes), out=sizes)


def _sizes(values: Floats, usual: Floats | float = 1.0) -> Floats:
    """Each row's root mean square. Gaps draw the mean square a little towards the `usual` one."""
    counts = np.isfinite(values).sum(axis=1)
    worth = _USUAL_WORTH * (1 - counts / max(counts.max(), 1)) + 1e-9
    return np.sqrt((sums_of_squares(values, 1) + worth * usual) / (counts + worth))


def _components(filled: Floats, seen: np.ndarray) -> tuple[Floats, Floats]:
    """The strong eigenvalues above the edge of Marchenko and Pastur's law, and their vectors."""
    size, periods = len(filled), max(int(seen.any(axis=0).sum()), 1)
    rows = filled / np.sqrt(np.maximum(seen.sum(axis=1, keepdims=True), 1))
    gram = rows @ rows.T if size <= rows.shape[1] else rows.T @ rows
    count = min(_MOST_FACTORS, len(gram))
    values, vectors = _leading(gram, count)
    least = max((1 + np.sqrt(size / periods)) ** 2, _LEAST_SHARE * size)
    count = max(int(np.sum(values > least)), 1)
    values, vectors = np.maximum(values[::-1][:count], 1e-6), vectors[:, ::-1][:, :count]
    vectors = vectors if size <= rows.shape[1] else rows @ vectors / np.sqrt(values)
    return values, vectors * np.where(vectors.sum(axis=0) < 0, -1, 1)


def _leading(matrix: Floats, count: int) -> tuple[Floats, Floats]:
    """The largest eigenvalues, rising, with their vectors.

    A large matrix is first projected on a Krylov space, which holds the strong ones to rounding.
    """
    if len(matrix) < _MANY_ASSETS:
        return linalg.eigh(matrix, subset_by_index=(len(matrix) - count, len(matrix) - 1))
    blocks = [np.random.default_rng(0).standard_normal((len(matrix), count + 1))]
    for _ in range(_KRYLOV_STEPS):
        blocks.append(np.linalg.qr(matrix @ blocks[-1])[0])
    basis = np.linalg.qr(np.hstack(blocks))[0]
    values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    return values[-count:], basis @ vectors[:, -count:]


def _factor_values(scores: Floats, loadings: Floats, values: Floats) -> Floats:
    """Each period's factors by least squares. The more assets are missing, the nearer to 0."""
    seen, count = np.isfinite(scores), len(values)
    if seen.all():
        return np.linalg.solve(loadings.T @ loadings + np.diag(1e-12 / values), loadings.T @ scores)
    products = np.einsum("ik,il->ikl", loadings, loadings).reshape(len(loadings), -1)
    matrices = (seen.T @ products).reshape(-1, count, count)
    ridges = ((~seen).T @ loadings**2 + 1e-12) / values
    sums = (without_gaps(scores).T @ loadings)[..., None]
    factors = np.linalg.solve(matrices + ridges[:, None] * np.eye(count), sums)[..., 0].T
    return np.where(seen.any(axis=0), factors, np.nan)


def _regress_loadings(scores: Floats, seen: np.ndarray, factors: Floats) -> Floats:
    """Each asset's loadings from its own periods. Gaps draw them towards the median asset's."""
    factors, counts = np.nan_to_num(factors), seen.sum(axis=1)
    products = np.einsum("kt,lt->tkl", factors, factors)
    matrices, sums = np.tensordot(seen, products, 1), without_gaps(scores) @ factors.T
    mean = products.mean(axis=0) + 1e-9 * np.eye(len(factors))
    alone = np.linalg.solve(matrices + 1e-6 * mean, sums[..., None])[..., 0]
    usual = np.median(alone[counts >= np.median(counts)], axis=0)
    worths = _USUAL_WORTH * (1 - counts / max(counts.max(), 1)) + 1e-6
    sums += np.outer(worths, mean @ usual)
    return np.linalg.solve(matrices + worths[:, None, None] * mean, sums[..., None])[..., 0]


def _news(factors: Floats, specific: Floats, variances: Floats) -> tuple[Floats, np.ndarray]:
    """The squared shocks that move the variances, and whether each fell."""
    seen = np.isfinite(specific)
    expected = np.full(seen.shape[1], variances.sum()) if seen.all() else variances @ seen
    telling = np.count_nonzero(seen, axis=0) > len(factors)
    expected = np.where(telling & (expected > 1e-6), expected, np.nan)
    spread = sums_of_squares(specific, 0) / expected
    return np.vstack([factors**2, spread]), np.vstack([factors, factors[:1]]) < 0
