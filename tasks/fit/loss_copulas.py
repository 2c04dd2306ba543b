"""Fit a copula to the ranks of losses. Ties get their mean rank.

Archimedean parameters maximise the pseudo-likelihood. Elliptical copulas are fitted as for price
histories, by inverting Kendall's tau.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from ...models.arrays import Floats
from ...models.copulas import (
    ClaytonCopula,
    Copula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    Independence,
    NestedClaytonCopula,
    TCopula,
)
from ...models.copulas.nested_clayton import LOWEST_THETA
from . import copula_df
from .correlation import Correlation, from_tau
from .kendall import kendall_block, rank

AUTOMATIC = ("independence", "gaussian", "t", "clayton", "gumbel", "frank")
FAMILIES = (*AUTOMATIC, "nested_clayton")
#: These differ from their survival copulas.
ASYMMETRIC = ("clayton", "gumbel", "frank", "nested_clayton")
_LONG = 5000  # rows. The kernels are for many short series, and SciPy serves the rest
_HIGHEST_THETA = 100.0


@dataclass(frozen=True)
class CopulaFit:
    """One candidate."""

    copula: Copula
    log_likelihood: float
    parameters: int

    @property
    def aic(self) -> float:
        """Akaike's criterion: lower is better."""
        return 2 * self.parameters - 2 * self.log_likelihood


def rank_logits(losses: Floats) -> Floats:
    """The logits of rank/(rows + 1), in each column."""
    logits = np.empty(losses.shape)
    for column, out in zip(losses.T, logits.T, strict=True):
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        out[:] = special.logit((np.cumsum(counts) - (counts - 1) / 2) / (len(column) + 1))[places]
    return logits


def correlation_of(logits: Floats) -> Correlation:
    """The elliptical copulas' matrix."""
    rows, size = logits.shape
    if rows < _LONG and size > 30:
        ranked = rank(np.ascontiguousarray(logits.T))
        return from_tau(*kendall_block(ranked, ranked))
    from scipy.stats import kendalltau  # slow to import

    tau = np.eye(size)
    for i, j in combinations(range(size), 2):
        tau[i, j] = tau[j, i] = np.asarray(kendalltau(logits[:, i], logits[:, j]))[0]
    return from_tau(tau, np.full((size, size), rows))


def fit_elliptical(
    family: str, logits: Floats, correlation: Correlation, likelihood: str
) -> CopulaFit:
    """The Gaussian or the t copula."""
    pairs = logits.shape[1] * (logits.shape[1] - 1) // 2
    if family == "gaussian":
        return _scored(GaussianCopula(correlation.matrix), logits, pairs)
    observations = copula_df.observations_for(likelihood, special.expit(logits.T), correlation)
    nodes = copula_df.fine_grid(
        [copula_df.log_likelihood(observations, df) for df in copula_df.COARSE_GRID]
    )
    df = copula_df.best_df(nodes, [copula_df.log_likelihood(observations, df) for df in nodes])
    return _scored(TCopula(correlation.matrix, df), logits, pairs + 1)


def fit_archimedean(family: str, logits: Floats, survival: bool) -> CopulaFit:
    """Independence, or a family with one parameter."""
    if family == "independence":
        return CopulaFit(Independence(), 0.0, 0)
    builders: list[Callable[[float], Copula]] = {
        "clayton": [lambda x: ClaytonCopula(x, survival=survival)],
        "gumbel": [lambda x: GumbelCopula(1 + x, survival=survival)],
        "frank": [
            lambda x, sign=sign: FrankCopula(sign * x, survival=survival)
            for sign in (1, -1)[: 1 + (logits.shape[1] == 2)]
        ],
    }[family]
    return min((_most_likely(build, logits) for build in builders), key=lambda fit: fit.aic)


def fit_nested(
    logits: Floats, survival: bool, assets: tuple[str, ...], groups: Sequence[Sequence[str]]
) -> CopulaFit:
    """Each group's theta from its own columns, and then the outer one from all."""
    tables = []
    for group in ([a for a in group if a in assets] for group in groups):
        if len(group) > 1:
            inner = fit_archimedean("clayton", logits[:, list(map(assets.index, group))], survival)
            tables.append({"assets": group, "theta": inner.copula.to_table()["theta"]})

    def build(theta: float) -> Copula:
        nested = [table | {"theta": max(table["theta"], theta)} for table in tables]
        return NestedClaytonCopula(theta, nested, survival=survival).for_assets(assets)

    fit = _most_likely(build, logits)
    return CopulaFit(fit.copula, fit.log_likelihood, 1 + len(tables))


def worst_pair(copula: Copula, logits: Floats) -> tuple[int, int, float, float]:
    """The pair whose rank correlation the copula misses most, with the observed and fitted ones."""
    drawn = copula.sample(np.random.default_rng(0), 10_000, logits.shape[1])
    observed, fitted = (np.corrcoef(special.expit(x).T) for x in (logits, drawn))
    i, j = np.unravel_index(np.argmax(np.triu(np.abs(observed - fitted))), observed.shape)
    return int(i), int(j), float(observed[i, j]), float(fitted[i, j])


def _scored(copula: Copula, logits: Floats, parameters: int) -> CopulaFit:
    parts = np.array_split(logits, 1 + logits.size // 2**21)
    return CopulaFit(
        copula, sum(float(copula.log_density(part).sum()) for part in parts), parameters
    )


def _most_likely(build: Callable[[float], Copula], logits: Floats) -> CopulaFit:
    from scipy.optimize import minimize_scalar  # slow to import

    best = minimize_scalar(
        lambda x: _scored(build(math.exp(x)), logits, 1).aic,
        bounds=(math.log(1.001 * LOWEST_THETA), math.log(_HIGHEST_THETA)),
        method="bounded",
    )
    return _scored(build(math.exp(best.x)), logits, 1)
