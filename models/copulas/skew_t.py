"""The skew-t copula of Azzalini and Capitanio (2003), in which losses coincide more than gains."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, special

from ..arrays import Floats, Integers
from ..errors import InputError
from .base import Copula
from .elliptical import RIDGE, TCopula, regress_factors, upper_factor
from .skew_latent import SkewLatent, log_tilt, tilt_slopes

_MOST_EXPLAINED = 0.99
_LOGITS = math.pi * np.sinh(np.linspace(-3, 3, 73))  # of a double exponential rule on (0, 1)


@dataclass(frozen=True, eq=False)
class SkewTCopula(TCopula):
    """The copula of a t vector N/√V given Z > 0, for a hidden standard normal Z.

    Parameters
    ----------
    corr, df, loadings
        As for `TCopula`.
    skew : float or vector
        The correlation of Z with each coordinate of N, in the order of `corr`. Above 0, losses
        coincide more than gains.

    References
    ----------
    Azzalini and Capitanio (2003).

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> copula = SkewTCopula([[1, 0.5], [0.5, 1]], df=6, skew=0.6)
    >>> Model({"A": Normal(), "B": Normal()}, copula).sample(1000, rng=0).shape
    (1000, 2)
    """

    skew: Floats

    family = "skew_t"
    construction = "skewed"
    draws_given = True
    radially_symmetric = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "skew", _checked_skew(self.skew, self.size))
        explained = self.skew @ self._regression
        if not explained <= _MOST_EXPLAINED:
            raise InputError(
                f"skew is too strong for corr: skewᵀ corr⁻¹ skew is {explained:.3g}, and may be at "
                f"most {_MOST_EXPLAINED}. Scale it down, or make it alike for like assets."
            )

    @property
    def laws(self) -> SkewLatent:
        """The latent coordinates' laws. `latent` is the t law that they would have unskewed."""
        return SkewLatent(self.df, self.skew)

    @cached_property
    def slant(self) -> Floats:
        """The slant α: given Z > 0, the density of N is the normal one times 2Φ(αᵀN)."""
        return slant_of(self.skew, self._regression)

    def normal_mixture(self, size: int) -> None:
        return None

    def latent_correlation(self, size: int) -> Floats:
        return np.block([[self.corr, self.skew[:, None]], [self.skew, np.ones(1)]])

    def with_latent_correlation(self, matrix: Floats) -> Self:
        return dataclasses.replace(self, corr=matrix[:-1, :-1], skew=matrix[-1, :-1], loadings=None)

    def score_correlation(self, size: int) -> Floats:
        covariance = self.corr - 2 / math.pi * np.outer(self.skew, self.skew)  # given Z > 0
        deviations = np.sqrt(np.diag(covariance))
        return covariance / np.outer(deviations, deviations)

    def factors_given_normals(self, loadings: Floats, skew: Floats) -> tuple[Floats, Floats]:
        return regress_factors(self.latent_correlation(self.size), np.vstack([loadings, skew]))

    def sample(self, rng: np.random.Generator, count: int, size: int) -> Floats:
        normals = rng.standard_normal((count, size)) @ upper_factor(self.corr)
        sides = np.sign(normals @ self.slant + rng.standard_normal(count))
        scales = sides / np.sqrt(rng.chisquare(self.df, count) / self.df)
        return self.laws.logit(normals * scales[:, None])

    def log_density(self, logits: Floats) -> Floats:
        points = self.laws.at_logit(logits)
        own = self.laws.log_density(points).sum(axis=-1)
        return self._joint_log_density(points) + self._log_tilt(points) - own

    def gradient(self, logits: Floats) -> Floats:
        points = self.laws.at_logit(logits)
        pulls = points @ self._inverse[0]
        squares = np.sum(points * pulls, axis=-1, keepdims=True)
        along, outward = tilt_slopes((points @ self.slant)[..., None], squares, self.df, self.size)
        joint = along * self.slant + (outward - (self.df + self.size) / (self.df + squares)) * pulls
        log_rates = special.log_expit(logits) + special.log_expit(-logits)
        return (joint - self.laws.score(points)) * np.exp(log_rates - self.laws.log_density(points))

    def conditional(self, logits: Floats, position: int) -> Floats:
        """The t copula's conditional law, with the tilt averaged over each side of the point."""
        points = self.laws.at_logit(logits)
        law, centre, scale = self._law_given_others(points, position)
        plain, masses = law.logit((points[..., position] - centre) / scale), []
        weights = np.hypot(math.pi, _LOGITS) * special.expit(_LOGITS) * special.expit(-_LOGITS)
        for side in (1, -1):
            tails = np.multiply.outer(special.expit(_LOGITS), special.expit(side * plain))
            moved = np.repeat(points[None], len(_LOGITS), axis=0)
            quantiles = law.quantile(tails.clip(1e-300, 1 - 1e-16))
            moved[..., position] = centre + side * scale * quantiles
            masses.append(np.tensordot(weights, np.exp(self._log_tilt(moved)), 1))
        return plain + np.log(masses[0]) - np.log(masses[1])

    def conditional_quantile(self, logits: Floats, position: int, wanted: Floats) -> Floats:
        return Copula.conditional_quantile(self, logits, position, wanted)

    def _parameters_of(self, positions: Integers) -> dict[str, Any]:
        return super()._parameters_of(positions) | {"skew": self.skew[positions]}

    def _log_tilt(self, points: Floats) -> Floats:
        squares = np.sum(points * (points @ self._inverse[0]), axis=-1)
        return log_tilt(points @ self.slant, squares, self.df, self.size)

    @cached_property
    def _regression(self) -> Floats:
        factor = upper_factor(self.corr + RIDGE * np.eye(self.size))
        return linalg.cho_solve((factor, False), self.skew, check_finite=False)


def slant_of(skew: Floats, regression: Floats) -> Floats:
    """The slant α, from the skew and the regression of Z on N."""
    return regression / math.sqrt(1 - skew @ regression)


def _checked_skew(values: Any, size: int) -> Floats:
    try:
        skew = np.broadcast_to(np.array(values, dtype=float), size).copy()
    except (TypeError, ValueError):
        skew = np.array([math.nan])
    if not (np.abs(skew) < 1).all():
        raise InputError("skew must be a number between -1 and 1, or a list of one for each asset.")
    skew.flags.writeable = False
    return skew
