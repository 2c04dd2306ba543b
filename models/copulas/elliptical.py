"""The Gaussian and t copulas, and independence as a Gaussian copula without correlation."""

import dataclasses
import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, special

from ..arrays import Floats, Integers
from ..errors import InputError
from ..families import checked_number
from ..margins import Margin, Normal, StudentT
from .base import Copula, End
from .correlations import checked_correlation, checked_loadings, named_matrix, rows_named

RIDGE = 1e-11  # lets a singular matrix be solved for a vector in its range


@dataclass(frozen=True, eq=False)
class EllipticalCopula(Copula):
    """The copula of N/√V: N is normal with unit variances, and V is χ²/df, or 1."""

    construction = "elliptical"
    draws_given = True
    radially_symmetric = True

    @property
    def mixing_df(self) -> float:
        """The degrees of freedom of V: infinite where V is 1."""
        return math.inf

    @property
    def latent(self) -> Margin:
        """The law of one coordinate of N/√V."""
        return Normal() if math.isinf(self.mixing_df) else StudentT(self.mixing_df)

    @abstractmethod
    def correlation(self, size: int) -> Floats:
        """The correlation matrix of N for `size` assets."""

    def sample(self, rng: np.random.Generator, count: int, size: int) -> Floats:
        df = self.mixing_df
        normals = rng.standard_normal((count, size)) @ upper_factor(self.correlation(size))
        mixing = 1.0 if math.isinf(df) else rng.chisquare(df, (count, 1)) / df
        return self.latent.logit(normals / np.sqrt(mixing))

    def normal_mixture(self, size: int) -> tuple[Floats, float] | None:
        return self.correlation(size), self.mixing_df

    def latent_correlation(self, size: int) -> Floats:
        return self.correlation(size)

    def score_correlation(self, size: int) -> Floats:
        return self.correlation(size)

    def factors_given_normals(self, loadings: Floats, skew: Floats) -> tuple[Floats, Floats]:
        return regress_factors(self.correlation(len(loadings)), loadings)

    def has_density(self, size: int) -> bool:
        return bool(np.linalg.eigvalsh(self.correlation(size))[0] >= 1e-10)

    def lower_tail_dependence(self, size: int) -> np.ndarray:
        return np.full(size, math.isfinite(self.mixing_df))

    def ends(self, signs: Floats) -> Integers:
        size = len(signs)
        ends = np.full((size, 2), End.FINITE)
        others = (self.correlation(size) - np.eye(size)) * np.outer(signs, signs)
        ends[others.any(axis=1)] = End.SINGULAR
        ends[(others < 0).any(axis=1) | (math.isfinite(self.mixing_df) and size > 1)] = End.DIVERGES
        return ends

    def log_density_at_end(self, logits: Floats, position: int) -> float:
        return 0.0  # only an independent coordinate has such an end

    def joint_growth(self, rates: Floats, signs: Floats) -> tuple[float, float]:
        if math.isfinite(self.mixing_df):
            return rates.sum(), rates.sum()
        roots = np.sqrt(rates) * signs
        values, vectors = np.linalg.eigh(np.outer(roots, roots) * self.correlation(len(roots)))
        aligned = abs(vectors[:, -1].sum()) > np.abs(vectors[:, -1]).sum() - 1e-9
        return values[-1] * aligned, values[-1]


@dataclass(frozen=True, eq=False)
class Independence(EllipticalCopula):
    """Independent losses, which is a `Model`'s default.

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> copula = Independence()
    >>> Model({"A": Normal(), "B": Normal()}, copula).sample(1000, rng=0).shape
    (1000, 2)
    """

    family = "independence"

    @property
    def size(self) -> None:
        return None

    def select(self, positions: Integers) -> Self:
        return self

    def correlation(self, size: int) -> Floats:
        return np.eye(size)

    def with_latent_correlation(self, matrix: Floats) -> Any:
        return GaussianCopula(matrix) if np.triu(matrix, 1).any() else self

    def log_density(self, logits: Floats) -> Floats:
        return np.zeros(logits.shape[:-1])

    def gradient(self, logits: Floats) -> Floats:
        return np.zeros(logits.shape)

    def conditional(self, logits: Floats, position: int) -> Floats:
        return logits[..., position]


@dataclass(frozen=True, eq=False)
class GaussianCopula(EllipticalCopula):
    """The copula of a normal vector. Extreme losses seldom come together under it.

    Parameters
    ----------
    corr : matrix
        The correlations, in the order of the margins, or as a DataFrame that names the assets. It
        may be singular. One that is nearly valid is repaired.
    loadings : matrix, optional
        By asset and factor, to make draws faster. They must give `corr` wherever it is not 1.

    Examples
    --------
    Kendall's tau is 2/π × arcsin(corr):

    >>> from scipy.stats import kendalltau
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(), "B": Normal()}, GaussianCopula([[1, 0.7], [0.7, 1]]))
    >>> print(f"{kendalltau(*model.sample(20_000, rng=0).T).statistic:.1f}")
    0.5
    """

    corr: Floats
    loadings: Floats | None = dataclasses.field(default=None, kw_only=True)

    family = "gaussian"

    def __post_init__(self) -> None:
        matrix, names = named_matrix(self.corr)
        matrix, notes = checked_correlation(matrix, names)
        object.__setattr__(self, "corr", matrix)
        object.__setattr__(self, "notes", notes)
        object.__setattr__(self, "_names", names)
        if self.loadings is not None:
            object.__setattr__(self, "loadings", checked_loadings(self.loadings, self.corr))

    @property
    def size(self) -> int:
        return len(self.corr)

    def for_assets(self, assets: tuple[str, ...]) -> Self:
        if not (names := vars(self)["_names"]):
            return super().for_assets(assets)
        rows, nameless = rows_named(names, assets), dataclasses.replace(self)
        return nameless.for_assets(assets) if rows is None else nameless.select(rows)

    def select(self, positions: Integers) -> Self:
        if np.array_equal(positions, np.arange(self.size)):
            return self
        return dataclasses.replace(self, **self._parameters_of(positions))

    def correlation(self, size: int) -> Floats:
        return self.corr

    def with_latent_correlation(self, matrix: Floats) -> Self:
        return dataclasses.replace(self, corr=matrix, loadings=None)

    def merged(self, members: Floats) -> Self:
        shares = members / members.sum(axis=0)
        latent = self.latent_correlation(self.size)
        shares = np.asarray(linalg.block_diag(shares, np.eye(len(latent) - self.size)))
        matrix = shares.T @ latent @ shares
        np.fill_diagonal(matrix, 1)
        return self.with_latent_correlation(matrix)

    def comonotone(self) -> np.ndarray:
        return self.corr == 1

    def log_density(self, logits: Floats) -> Floats:
        points = self.latent.at_logit(logits)
        return self._joint_log_density(points) - self.latent.log_density(points).sum(axis=-1)

    def gradient(self, logits: Floats) -> Floats:
        latent, df = self.latent, self.mixing_df
        points = latent.at_logit(logits)
        pulls = points @ self._inverse[0]
        if math.isfinite(df):
            pulls *= (df + self.size) / (df + np.sum(points * pulls, axis=-1, keepdims=True))
        log_rates = special.log_expit(logits) + special.log_expit(-logits)
        return -(pulls + latent.score(points)) * np.exp(log_rates - latent.log_density(points))

    def conditional(self, logits: Floats, position: int) -> Floats:
        law, centre, scale = self._given_others(logits, position)
        return law.logit((self.latent.at_logit(logits[..., position]) - centre) / scale)

    def conditional_quantile(self, logits: Floats, position: int, wanted: Floats) -> Floats:
        law, centre, scale = self._given_others(logits, position)
        return self.latent.logit(centre + scale * law.at_logit(wanted))

    def _parameters_of(self, positions: Integers) -> dict[str, Any]:
        loadings = None if self.loadings is None else self.loadings[positions]
        return {"corr": self.corr[np.ix_(positions, positions)], "loadings": loadings}

    def _joint_log_density(self, points: Floats) -> Floats:
        (precision, log_determinant), df, size = self._inverse, self.mixing_df, self.size
        squares = np.sum(points * (points @ precision), axis=-1)
        if math.isinf(df):
            joint = -0.5 * (squares + size * math.log(2 * math.pi))
        else:
            joint = math.lgamma((df + size) / 2) - math.lgamma(df / 2)
            joint -= (size * math.log(df * math.pi) + (df + size) * np.log1p(squares / df)) / 2
        return joint - log_determinant / 2

    def _given_others(self, logits: Floats, position: int) -> tuple[Margin, Floats, Floats]:
        others = np.where(np.arange(self.size) == position, 0.0, logits)
        return self._law_given_others(self.latent.at_logit(others), position)

    def _law_given_others(self, points: Floats, position: int) -> tuple[Margin, Floats, Floats]:
        """(law, centre, scale): given the others, a latent coordinate is centre + scale × law."""
        precision, df = self._inverse[0], self.mixing_df
        points = np.where(np.arange(self.size) == position, 0.0, points)
        pulls, variance = points @ precision, 1 / precision[position, position]
        centre = -pulls[..., position] * variance
        if math.isinf(df):
            return Normal(), centre, np.sqrt(variance)
        squares = np.sum(points * pulls, axis=-1) - centre**2 / variance
        freedom = df + self.size - 1
        return StudentT(freedom), centre, np.sqrt(variance * (df + squares) / freedom)

    @cached_property
    def _inverse(self) -> tuple[Floats, float]:
        values, vectors = np.linalg.eigh(self.corr)
        if values[0] < 1e-12:
            raise InputError("corr is singular, so the copula has no density.")
        return (vectors / values) @ vectors.T, float(np.log(values).sum())


@dataclass(frozen=True, eq=False)
class TCopula(GaussianCopula):
    """The copula of a t vector. Extreme losses come together, and so do extreme gains.

    Parameters
    ----------
    corr : matrix
        The correlations, in the order of the margins, or as a DataFrame that names the assets. It
        may be singular.
    df : float
        The degrees of freedom. With fewer, extremes coincide more.
    loadings : matrix, optional
        By asset and factor, to make draws faster. They must give `corr` wherever it is not 1.

    References
    ----------
    Demarta and McNeil (2005).

    Examples
    --------
    Kendall's tau is 2/π × arcsin(corr), whatever `df` is:

    >>> from scipy.stats import kendalltau
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(), "B": Normal()}, TCopula([[1, 0.7], [0.7, 1]], df=4))
    >>> print(f"{kendalltau(*model.sample(20_000, rng=0).T).statistic:.1f}")
    0.5
    """

    df: float

    family = "t"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "df", checked_number("df", self.df, positive=True))

    @property
    def mixing_df(self) -> float:
        return self.df


def upper_factor(correlation: Floats) -> Floats:
    """An upper triangular U with UᵀU = correlation."""
    try:
        return np.linalg.cholesky(correlation).T
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        values[values < 1e-13 * values[-1]] = 0
        return np.linalg.qr((vectors * np.sqrt(values)).T)[1]


def regress_factors(correlation: Floats, loadings: Floats) -> tuple[Floats, Floats]:
    """The slopes of unit factors on correlated normals, and a root of the residual covariance."""
    slopes = np.linalg.solve(correlation + RIDGE * np.eye(len(correlation)), loadings)
    residual = np.eye(slopes.shape[1]) - loadings.T @ slopes
    values, vectors = np.linalg.eigh(np.nan_to_num(residual, nan=-1))
    if (values < -1e-4).any():
        raise InputError("no independent factors can have these loadings and the copula's corr.")
    return slopes, (vectors * np.sqrt(np.maximum(values, 0))).T
