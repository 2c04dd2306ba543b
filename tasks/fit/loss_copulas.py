"""Fit a copula to the ranks of losses. Ties get their mean rank, unless they are `TiedRanks`.

Archimedean parameters maximise the pseudo-likelihood. Elliptical copulas are fitted as for price
histories, by inverting Kendall's tau.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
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
from . import copula_df
from .correlation import Correlation, from_tau
from .kendall import kendall_block, rank
from .tied_ranks import TiedRanks, minimise_between

AUTOMATIC = ("independence", "gaussian", "t", "clayton", "gumbel", "frank")
FAMILIES = (*AUTOMATIC, "nested_clayton")
#: These differ from their survival copulas.
ASYMMETRIC = ("clayton", "gumbel", "frank", "nested_clayton")
_LONG = 5000  # rows. The kernels are for many short series, and SciPy serves the rest
_HIGHEST_THETA = 100.0


@dataclass(frozen=True)
class CopulaFit:
    """A fitted candidate for the copula."""

    copula: Copula
    log_likelihood: float
    parameters: float

    @property
    def aic(self) -> float:
        """Akaike's criterion: lower is better."""
        return 2 * self.parameters - 2 * self.log_likelihood


@dataclass(frozen=True)
class MeanRanks:
    """The logits of the losses' ranks, which are taken as exact."""

    logits: Floats

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.logits.shape[1]

    def select(self, columns: list[int]) -> "MeanRanks":
        """The ranks of these columns."""
        return MeanRanks(self.logits[:, columns])

    def log_likelihood(self, copula: Copula) -> float:
        """The copula's pseudo-log-likelihood of whole rows."""
        parts = np.array_split(self.logits, 1 + self.logits.size // 2**21)
        return sum(float(copula.log_density(part).sum()) for part in parts)

    def correlations(self, drawn: Floats) -> tuple[Floats, Floats]:
        """Spearman's correlations of the data, and of the `drawn` logits."""
        return np.corrcoef(special.expit(self.logits).T), np.corrcoef(special.expit(drawn).T)


Ranks = MeanRanks | TiedRanks


def rank_logits(losses: Floats) -> Floats:
    """The logits of rank/(rows + 1), in each column."""
    logits = np.empty(losses.shape)
    for column, out in zip(losses.T, logits.T, strict=True):
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        out[:] = special.logit((np.cumsum(counts) - (counts - 1) / 2) / (len(column) + 1))[places]
    return logits


def correlation_of(logits: Floats) -> Correlation:
    """The correlation matrix of an elliptical copula, by inverting Kendall's tau."""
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
    """Fit the Gaussian or the t copula, given its correlations."""
    pairs = logits.shape[1] * (logits.shape[1] - 1) // 2
    if family == "gaussian":
        return _evaluate(GaussianCopula(correlation.matrix), MeanRanks(logits), pairs)
    observations = copula_df.observations_for(likelihood, special.expit(logits.T), correlation)
    likelihood_at = partial(copula_df.log_likelihood, observations)
    nodes = copula_df.fine_grid([likelihood_at(df) for df in copula_df.COARSE_GRID])
    df = copula_df.best_df(nodes, [likelihood_at(df) for df in nodes])
    return _evaluate(TCopula(correlation.matrix, df), MeanRanks(logits), pairs + 1)


def fit_tied_elliptical(family: str, ranks: TiedRanks) -> CopulaFit:
    """Fit the Gaussian or the t copula to tied ranks, where Kendall's tau would be biased."""
    return CopulaFit(*ranks.fit_elliptical(family))


def fit_archimedean(family: str, ranks: Ranks, survival: bool) -> CopulaFit:
    """Fit independence, or an Archimedean family by maximum pseudo-likelihood."""
    if family == "independence":
        return CopulaFit(Independence(), 0.0, 0)
    builders: list[Callable[[float], Copula]] = {
        "clayton": [lambda x: ClaytonCopula(x, survival=survival)],
        "gumbel": [lambda x: GumbelCopula(1 + x, survival=survival)],
        "frank": [
            lambda x, sign=sign: FrankCopula(sign * x, survival=survival)
            for sign in ((1, -1) if ranks.size == 2 else (1,))
        ],
    }[family]
    return min((_most_likely(build, ranks) for build in builders), key=lambda fit: fit.aic)


def fit_nested(
    ranks: Ranks, survival: bool, assets: tuple[str, ...], groups: Sequence[Sequence[str]]
) -> CopulaFit:
    """Fit a nested Clayton copula: each group's θ from its columns, then the outer θ from all."""
    tables = []
    for group in ([a for a in group if a in assets] for group in groups):
        if len(group) > 1:
            columns = [assets.index(asset) for asset in group]
            inner = fit_archimedean("clayton", ranks.select(columns), survival)
            tables.append({"assets": group, "theta": inner.copula.to_table()["theta"]})

    def build(theta: float) -> Copula:
        nested = [table | {"theta": max(table["theta"], theta)} for table in tables]
        return NestedClaytonCopula(theta, nested, survival=survival).for_assets(assets)

    fit = _most_likely(build, ranks)
    return CopulaFit(fit.copula, fit.log_likelihood, 1 + len(tables))


def worst_pair(copula: Copula, ranks: Ranks) -> tuple[int, int, float, float]:
    """The pair whose rank correlation the copula misses most, with the observed and fitted ones."""
    drawn = copula.sample(np.random.default_rng(0), 10_000, ranks.size)
    observed, fitted = ranks.correlations(drawn)
    i, j = np.unravel_index(np.argmax(np.triu(np.abs(observed - fitted))), observed.shape)
    return int(i), int(j), float(observed[i, j]), float(fitted[i, j])


def _evaluate(copula: Copula, ranks: Ranks, parameters: int) -> CopulaFit:
    return CopulaFit(copula, ranks.log_likelihood(copula), parameters)


def _most_likely(build: Callable[[float], Copula], ranks: Ranks) -> CopulaFit:
    bounds = math.log(1.001 * NestedClaytonCopula.lowest_theta), math.log(_HIGHEST_THETA)
    best, _ = minimise_between(lambda x: _evaluate(build(math.exp(x)), ranks, 1).aic, *bounds, 1e-5)
    return _evaluate(build(math.exp(best)), ranks, 1)
