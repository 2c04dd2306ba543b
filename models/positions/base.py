"""What every position provides."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..arrays import Floats
from ..families import checked_number
from .rays import growth_along_rays

_STEP = 2.0**-20


@dataclass(frozen=True)
class Position(ABC):
    """Something held, whose loss is a function of the losses of its risk `factors`.

    Its fields are its keys in a job. `position` is its name, and results list it under `asset`.
    """

    kind: ClassVar[str]
    size_key: ClassVar[str] = "quantity"  # the field that its loss is proportional to
    linear: ClassVar[bool] = False
    riskless: ClassVar[bool] = False  # its asset then needs no data
    continuous: ClassVar[bool] = True  # whether its loss is known to have no jumps
    follows_price: ClassVar[bool] = False  # over a horizon, its asset's returns then compound

    position: str
    asset: str

    @property
    def factors(self) -> tuple[str, ...]:
        """The risk factors that its loss depends on, in the order in which `loss` takes them."""
        return (self.asset,)

    @abstractmethod
    def loss(self, *factor_losses: Any, **keys: Any) -> Floats:
        """Its loss, given an array of losses per unit for each of its factors."""

    @property
    def deltas(self) -> tuple[float, ...]:
        """The amount of each factor that has the same risk in a small move."""
        steps = _STEP * np.eye(len(self.factors))
        slopes = (self.loss(*steps) - self.loss(*-steps)) / (2 * _STEP)
        return tuple(float(f"{slope:.8g}") for slope in slopes)

    @property
    def delta_exposure(self) -> float:
        """The sum of its deltas, which results show as its exposure."""
        return sum(self.deltas)

    @property
    def smoothly_monotone(self) -> bool:
        """Whether its loss is known to move one way only, and without a kink that matters."""
        return self.linear

    @property
    def monotone(self) -> bool:
        """Whether its loss is known to move one way only, with no corner but at its `kinks`."""
        return self.smoothly_monotone

    @property
    def ceded(self) -> bool:
        """Whether it is reinsurance that was bought."""
        return False

    @property
    def kinks(self) -> Floats:
        """The losses of its one factor at which it may bend sharply."""
        return np.zeros(0)

    @property
    def growth(self) -> Floats:
        """For a position of several factors: `growth_along_rays` of its loss."""
        return growth_along_rays(self.loss, len(self.factors))

    @property
    def size(self) -> float:
        """How much of it is held."""
        return getattr(self, self.size_key)

    def sized(self, size: float) -> Self:
        """A copy of which that much is held."""
        return dataclasses.replace(self, **{self.size_key: size})

    def converted(self, rate: float) -> Self:
        """A copy in another currency, of which `rate` units buy one of its own."""
        return self.sized(self.size * rate)

    def over(self, periods: int) -> Self:
        """A copy for factors' losses that cover that many periods."""
        return self

    def lifetime(self, periods: int) -> int:
        """How many periods it lasts for, once it is `over` that many."""
        return periods

    def to_table(self) -> dict[str, Any]:
        """The position as a job states it."""
        return {
            "kind": self.kind,
            **{f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.compare},
        }

    def _check(self, *keys: str, positive: bool = False) -> None:
        for key in keys:
            object.__setattr__(
                self, key, checked_number(key, getattr(self, key), positive=positive)
            )


def revalue(positions: Sequence[Position], factors: Sequence[str], losses: Floats) -> Floats:
    """The positions' losses, from a column of losses for each of `factors`. Others lose nothing."""
    columns, still = dict(zip(factors, losses.T, strict=True)), np.zeros(len(losses))
    return np.column_stack([p.loss(*(columns.get(x, still) for x in p.factors)) for p in positions])
