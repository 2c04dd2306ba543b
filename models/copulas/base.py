"""What every copula provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from ..arrays import Floats, Integers
from ..errors import InputError
from ..families import table_of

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

    A subclass needs only `sample`. The methods that need more then do not apply.
    """

    family: ClassVar[str] = ""
    construction: ClassVar[str] = "drawn"  # which samplers, lines and moves of `tasks` serve it
    draws_given: ClassVar[bool] = False  # whether it can draw the rest, given one coordinate
    external: ClassVar[bool] = False  # whether it is a program's code, which no archive can hold
    radially_symmetric: ClassVar[bool] = False  # whether it is its own survival copula
    archimedean: ClassVar[bool] = False
    notes: ClassVar[tuple[str, ...]] = ()  # on what was changed in it as stated

    @property
    def size(self) -> int | None:
        """The number of assets, or None if the copula suits any number."""
        return None

    def for_assets(self, assets: tuple[str, ...]) -> Self:
        """The copula for these assets, in their order. Raises if it does not suit them."""
        if self.size not in (None, len(assets)):
            raise InputError(
                f"it is for {self.size} assets, but there are {len(assets)} margins. "
                "Give corr one row and one column for each margin."
            )
        return self

    def select(self, positions: Integers) -> Self:
        """The copula of the assets at `positions`, in that order."""
        raise self._only_draws()

    def merged(self, members: Floats) -> Self:
        """The copula in which each column of `members` marks assets that become one coordinate.

        That has the mean of their correlations with the others, or else the first one's place.
        """
        return self.select(members.argmax(axis=0))

    def to_table(self) -> dict[str, Any]:
        """The copula as a job states it, with matrices left as arrays."""
        return table_of(self)

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int, size: int) -> Floats:
        """The logits of `count` independent points with `size` coordinates."""

    def fixed_draws(self) -> Floats | None:
        """The logits of all its points, if it is only a table of them."""
        return None

    def sample_given(self, rng: np.random.Generator, positions: Integers, logits: Floats) -> Floats:
        """A point for each of `logits`, which is that of its coordinate among `positions`."""
        raise self._only_draws()

    def log_density(self, logits: Floats) -> Floats:
        """The log density in u."""
        raise self._only_draws()

    def gradient(self, logits: Floats) -> Floats:
        """The gradient of `log_density` in the logits."""
        raise self._only_draws()

    def conditional(self, logits: Floats, position: int) -> Floats:
        """The logit of one coordinate's distribution function, given the others."""
        raise self._only_draws()

    def conditional_quantile(self, logits: Floats, position: int, wanted: Floats) -> Floats:
        """The logit of one coordinate at which `conditional` is `wanted`, given the others."""
        shape = np.broadcast_shapes(logits.shape[:-1], np.shape(wanted))
        point = np.broadcast_to(logits, (*shape, logits.shape[-1])).copy()
        point[..., position] = 0
        for step in FARTHEST_LOGIT / 2.0 ** np.arange(1, 54):
            point[..., position] += np.where(
                self.conditional(point, position) < wanted, step, -step
            )
        return point[..., position]

    def normal_mixture(self, size: int) -> tuple[Floats, float] | None:
        """For the copula of N/√V, the correlations of N and the df of V. Otherwise None."""
        return None

    def latent_correlation(self, size: int) -> Floats | None:
        """The correlations of the latent normals, with any hidden one last. None without any."""
        return None

    def with_latent_correlation(self, matrix: Floats) -> Self:
        """A copy with this `latent_correlation`, which may be for another number of assets."""
        return self

    def score_correlation(self, size: int) -> Floats:
        """The approximate correlations of the coordinates' normal scores."""
        logits = self.sample(np.random.default_rng(0), 50_000, size)
        return np.atleast_2d(np.corrcoef(special.ndtri_exp(special.log_expit(logits)).T))

    def factors_given_normals(self, loadings: Floats, skew: Floats) -> tuple[Floats, Floats]:
        """Regress factors on the latent normals, given their correlations with them.

        Returns the slopes, with any hidden normal last, and a root of the residual covariance.
        """
        raise InputError("it needs a Gaussian, t or skew-t copula.")

    def has_density(self, size: int) -> bool:
        """Whether the copula has a density, which it has not if some coordinates fix others."""
        return True

    def comonotone(self) -> np.ndarray:
        """Which pairs of coordinates are always equal: an empty matrix if none can be."""
        return np.zeros((0, 0), bool)

    def lower_tail_dependence(self, size: int) -> np.ndarray:
        """Whether each coordinate has lower tail dependence."""
        raise self._only_draws()

    def ends(self, signs: Floats) -> Integers:
        """An `End` for each coordinate at 0 and at 1, for exposures with these signs."""
        raise self._only_draws()

    def log_density_at_end(self, logits: Floats, position: int) -> Floats | float:
        """The log density of one coordinate's u given the others, at a `FINITE` end."""
        raise self._only_draws()

    def joint_growth(self, rates: Floats, signs: Floats) -> tuple[float, float]:
        """Bounds on the growth of Σ rate × −log(tail probability), in −log of its own tail.

        Each coordinate's tail is the upper one where its sign is positive.
        """
        raise self._only_draws()

    def _only_draws(self) -> InputError:
        return InputError("this copula gives only draws, and has no density.")
