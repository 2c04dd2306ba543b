"""What every copula provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from ..arrays import Floats, Integers
from ..errors import InputError

FARTHEST_LOGIT = 690.0  # a tail probability of 1e-300


class End(IntEnum):
    """How one coordinate's density, given the others, behaves at an end of its range."""

    OPEN = 0  # the margin's support has no end there
    FINITE = 1
    SINGULAR = 2  # it has no finite limit
    DIVERGES = 3  # nor has its score a finite variance nearby


@dataclass(frozen=True, eq=False)
class Copula(ABC):
    """The dependence between the assets' losses.

    A point u of the unit cube is given by its logits, log(u/(1 − u)), along the last axis. They
    keep the precision of both tails, and a survival copula merely changes their sign.
    """

    family: ClassVar[str]
    construction: ClassVar[str]  # which samplers, lines and moves of `tasks.dependence` serve it
    radially_symmetric: ClassVar[bool] = False  # whether it is its own survival copula
    archimedean: ClassVar[bool] = False

    @property
    @abstractmethod
    def size(self) -> int | None:
        """The number of assets, or None if the copula suits any number."""

    def for_assets(self, assets: tuple[str, ...]) -> Self:
        """The copula as that of these assets, which it must suit."""
        if self.size not in (None, len(assets)):
            raise InputError(
                f"it is for {self.size} assets, but there are {len(assets)} margins. "
                "Give corr one row and one column for each margin."
            )
        return self

    @abstractmethod
    def select(self, positions: Integers) -> Self:
        """The copula of the assets at `positions`, in that order."""

    @abstractmethod
    def to_table(self) -> dict[str, Any]:
        """The copula as a job states it, with matrices left as arrays."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int, size: int) -> Floats:
        """The logits of `count` independent points with `size` coordinates."""

    @abstractmethod
    def log_density(self, logits: Floats) -> Floats:
        """The log density in u."""

    @abstractmethod
    def gradient(self, logits: Floats) -> Floats:
        """The gradient of `log_density` in the logits."""

    @abstractmethod
    def conditional(self, logits: Floats, position: int) -> Floats:
        """The logit of one coordinate's distribution function, given the others."""

    def conditional_quantile(self, logits: Floats, position: int, wanted: Floats) -> Floats:
        """The value of that coordinate at which `conditional` is `wanted`."""
        shape = np.broadcast_shapes(logits.shape[:-1], np.shape(wanted))
        point = np.broadcast_to(logits, (*shape, logits.shape[-1])).copy()
        point[..., position] = 0
        for step in FARTHEST_LOGIT / 2.0 ** np.arange(1, 54):
            point[..., position] += np.where(
                self.conditional(point, position) < wanted, step, -step
            )
        return point[..., position]

    def normal_mixture(self, size: int) -> tuple[Floats, float] | None:
        """If it is the copula of N/√V: the correlations of N, and V's degrees of freedom."""
        return None

    def latent_correlation(self, size: int) -> Floats | None:
        """If it is built on normals: their correlations, with any hidden one last."""
        return None

    def with_latent_correlation(self, matrix: Floats) -> Self:
        """The same family and tails with that matrix, for any number of assets."""
        return self

    def score_correlation(self, size: int) -> Floats:
        """About the correlations that normal margins would have."""
        logits = self.sample(np.random.default_rng(0), 50_000, size)
        return np.atleast_2d(np.corrcoef(special.ndtri_exp(special.log_expit(logits)).T))

    def factors_given_normals(self, loadings: Floats, skew: Floats) -> tuple[Floats, Floats]:
        """The regression on its normals of factors with these correlations, and what is left.

        Any hidden normal comes last. What is left is given as a square root of its covariance.
        """
        raise InputError("it needs a Gaussian, t or skew-t copula.")

    def has_density(self, size: int) -> bool:
        """False where some coordinates fix the others."""
        return True

    def comonotone(self) -> np.ndarray:
        """Which pairs of coordinates are always equal: an empty matrix if none can be."""
        return np.zeros((0, 0), bool)

    @abstractmethod
    def lower_tail_dependence(self, size: int) -> np.ndarray:
        """Which coordinates have it."""

    @abstractmethod
    def ends(self, signs: Floats) -> Integers:
        """An `End` for each coordinate at 0 and at 1, for exposures with these signs."""

    @abstractmethod
    def log_density_at_end(self, logits: Floats, position: int) -> Floats | float:
        """That of one coordinate's u given the others, where it lies at a `FINITE` end."""

    @abstractmethod
    def joint_growth(self, rates: Floats, signs: Floats) -> tuple[float, float]:
        """Bounds on the growth of Σ rate × −log(tail probability), in −log of its own tail.

        Each coordinate's tail is the upper one where its sign is positive.
        """
