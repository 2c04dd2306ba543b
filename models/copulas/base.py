"""What every copula provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from ..arrays import Integers


@dataclass(frozen=True, eq=False)
class Copula(ABC):
    """The dependence between the assets' losses."""

    family: ClassVar[str]

    @property
    @abstractmethod
    def size(self) -> int | None:
        """The number of assets, or None if the copula suits any number."""

    @abstractmethod
    def select(self, positions: Integers) -> Self:
        """The copula of the assets at `positions`, in that order."""

    @abstractmethod
    def to_table(self) -> dict[str, Any]:
        """The copula as a job states it, with matrices left as arrays."""
