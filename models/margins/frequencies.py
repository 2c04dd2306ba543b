"""The law of a number of claims."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..arrays import Floats
from ..errors import InputError
from ..families import checked_number, table_of


@dataclass(frozen=True)
class Frequency(ABC):
    """The law of a number of claims N, whose variance is mean × (1 + dispersion)."""

    family: ClassVar[str]

    mean: float

    def __post_init__(self) -> None:
        for key, value in dataclasses.asdict(self).items():
            object.__setattr__(self, key, checked_number(key, value, positive=True))

    @property
    @abstractmethod
    def dispersion(self) -> float:
        """The variance over the mean, less 1. It is 0 for Poisson's law."""

    def log_generating(self, gap: Any) -> Any:
        """log E[(1 − gap)^N], which keeps the precision of a small gap. It may be complex."""
        spread = self.dispersion
        return -self.mean * (special.log1p(spread * gap) / spread if spread else gap)

    def survival(self, counts: Floats, kept: float = 1.0) -> Floats:
        """P(M > count), where M keeps each claim with that probability. A count may be −1."""
        spread, whole = self.dispersion * kept, np.maximum(counts, 0)
        if not spread:
            return np.where(counts < 0, 1, special.pdtrc(whole, self.mean * kept))
        beyond = special.betainc(whole + 1, self.mean / self.dispersion, spread / (1 + spread))
        return np.where(counts < 0, 1, beyond)

    def to_table(self) -> dict[str, Any]:
        """The frequency as a job states it."""
        return table_of(self)


@dataclass(frozen=True)
class Poisson(Frequency):
    """The number of claims, if they come independently.

    Parameters
    ----------
    mean : float
        Its mean, which is also its variance.

    Examples
    --------
    >>> Poisson(30).to_table()
    {'family': 'poisson', 'mean': 30.0}
    """

    family = "poisson"

    @property
    def dispersion(self) -> float:
        return 0.0


@dataclass(frozen=True)
class NegativeBinomial(Frequency):
    """A number of claims that varies more: Poisson's law, with a mean drawn from a gamma law.

    Parameters
    ----------
    mean : float
        Its mean.
    variance : float
        Its variance, which is larger.

    Examples
    --------
    >>> print(NegativeBinomial(30, variance=90).dispersion)
    2.0
    """

    variance: float

    family = "negative_binomial"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.variance < self.mean:
            raise InputError(
                f"the variance, {self.variance:g}, is below the mean, {self.mean:g}. A negative "
                "binomial's never is: correct it, or use 'poisson'."
            )

    @property
    def dispersion(self) -> float:
        return self.variance / self.mean - 1


FREQUENCIES: dict[str, type[Frequency]] = {x.family: x for x in (Poisson, NegativeBinomial)}
