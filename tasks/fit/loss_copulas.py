"""Fit a copula to the ranks of losses. Ties get their mean rank, unless they are `TiedRanks`.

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
from .tied_ranks import TiedRanks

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
        """Those alone."""
        return MeanRanks(self.logits[:, columns])

    def log_likelihood(self, copula: Copula) -> float:
        """That of whole rows."""
        parts = np.array_split(self.logits, 1 + self.logits.size // 2**21)
        return sum(float(copula.log_density(part).sum()) for part in parts)

    def correlations(self, drawn: Floats) -> tuple[Floats, Floats]:
        """Spearman's, of the data and of these logits."""
        observed, fitted = (
            np.asarray(np.corrcoef(special.expit(x).T)) for x in (self.logits, drawn)
        )
        return observed, fitted


Ranks = MeanRanks | TiedRanks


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
        return _scored(GaussianCopula(correlation.matrix), MeanRanks(logits), pairs)
    observations = copula_df.observations_for(likelihood, special.expit(logits.T), correlation)
    nodes = copula_df.fine_grid(
        [copula_df.log_likelihood(observations, df) for df in copula_df.COARSE_GRID]
    )
    df = copula_df.best_df(nodes, [copula_df.log_likelihood(observations, df) for df in nodes])
    return _scored(TCopula(correlation.matrix, df), MeanRanks(logits), pairs + 1)


def fit_tied_elliptical(family: str, ranks: TiedRanks) -> CopulaFit:
    """The same, where Kendall's tau would be biased."""
    return CopulaFit(*ranks.elliptical(family))


def fit_archimedean(family: str, ranks: Ranks, survival: bool) -> CopulaFit:
    """Independence, or a family with one parameter."""
    if family == "independence":
        return CopulaFit(Independence(), 0.0, 0)
    builders: list[Callable[[float], Copula]] = {
        "clayton": [lambda x: ClaytonCopula(x, survival=survival)],
        "gumbel": [lambda x: GumbelCopula(1 + x, survival=survival)],
        "frank": [
            lambda x, sign=sign: FrankCopula(sign * x, survival=survival)
            for sign in (1, -1)[: 1 + (ranks.size == 2)]
        ],
    }[family]
    return min((_most_likely(build, ranks) for build in builders), key=lambda fit: fit.aic)


def fit_nested(
    ranks: Ranks, survival: bool, assets: tuple[str, ...], groups: Sequence[Sequence[str]]
) -> CopulaFit:
    """Each group's theta from its own columns, and then the outer one from all."""
    tables = []
    for group in ([a for a in group if a in assets] for group in groups):
        if len(group) > 1:
            inner = fit_archimedean(
                "clayton", ranks.select(list(map(assets.index, group))), survival
            )
            tables.append({"assets": group, "theta": inner.copula.to_table()["theta"]})

    def build(theta: float) -> Copula:
        nested = [table | {"theta": max(table["theta"], theta)} for table in tables]
        return NestedClaytonCopula(theta, nested, survival=survival).for_assets(assets)

    fit = _most_likely(build, ranks)
    return CopulaFit(fit.copula, fit.log_likelihood, 1 + len(tables))


def worst_pair(copula: Copula, ranks: Ranks) -> tuple[int, int, float, float]:
    """The pair whose rank correlation the copula misses most, with the observed and fitted ones."""
    observed, fitted = ranks.correlations(
        copula.sample(np.random.default_rng(0), 10_000, ranks.size)
    )
    i, j = np.unravel_index(np.argmax(np.triu(np.abs(observed - fitted))), observed.shape)
    return int(i), int(j), float(observed[i, j]), float(fitted[i, j])


def _scored(copula: Copula, ranks: Ranks, parameters: int) -> CopulaFit:
    return CopulaFit(copula, ranks.log_likelihood(copula), parameters)


def _most_likely(build: Callable[[float], Copula], ranks: Ranks) -> CopulaFit:
    from scipy.optimize import minimize_scalar  # slow to import

    best = minimize_scalar(
        lambda x: _scored(build(math.exp(x)), ranks, 1).aic,
        bounds=(math.log(1.001 * LOWEST_THETA), math.log(_HIGHEST_THETA)),
        method="bounded",
    )
    return _scored(build(math.exp(best.x)), ranks, 1)
