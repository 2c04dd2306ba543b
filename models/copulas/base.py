"""What every copula provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..arrays import Floats, Integers
from ..errors import InputError

FARTHEST_LOGIT = 690.0  # a tail probability of 1e-300


@dataclass(frozen=True, eq=False)
class Copula(ABC):
    """The dependence between the assets' losses.

    A point u of the unit cube is given by its logits, log(u/(1 − u)), along the last axis. They
    keep the precision of both tails, and a survival copula merely changes their sign.
    """

    family: ClassVar[str]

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
