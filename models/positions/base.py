"""What every position provides."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..arrays import Floats
from ..families import checked_number

_STEP = 2.0**-20


@dataclass(frozen=True)
class Position(ABC):
    """Its fields are its keys in a job. `position` is its name."""

    kind: ClassVar[str]
    size_key: ClassVar[str] = "quantity"  # the field that its loss is proportional to
    linear: ClassVar[bool] = False
    riskless: ClassVar[bool] = False  # its asset then needs no data
    continuous: ClassVar[bool] = True  # whether its loss is known to have no jumps
    follows_price: ClassVar[bool] = False  # over a horizon, its asset's returns then compound

    position: str
    asset: str

    @abstractmethod
    def loss(self, asset_loss: Floats) -> Floats:
        """Its loss, where its asset loses this much per unit."""

    @property
    def delta_exposure(self) -> float:
        """The amount of the asset that has the same risk in a small move."""
        down, up = self.loss(np.array([-_STEP, _STEP])).tolist()
        return float(f"{(up - down) / (2 * _STEP):.8g}")

    @property
    def smoothly_monotone(self) -> bool:
        """Whether it is known to move one way only, and without a kink that matters."""
        return self.linear

    @property
    def monotone(self) -> bool:
        """The same, with no corner but at its `kinks`."""
        return self.smoothly_monotone

    @property
    def ceded(self) -> bool:
        """Whether it is reinsurance that was bought."""
        return False

    @property
    def kinks(self) -> Floats:
        """The asset's losses at which it may bend sharply."""
        return np.zeros(0)

    @property
    def size(self) -> float:
        """How much of it is held."""
        return getattr(self, self.size_key)

    def sized(self, size: float) -> Self:
        """The same, with that much held."""
        return dataclasses.replace(self, **{self.size_key: size})

    def converted(self, rate: float) -> Self:
        """The same in another currency, of which `rate` units buy one of its own."""
        return self.sized(self.size * rate)

    def over(self, periods: int) -> Self:
        """The same, where the asset's loss covers that many periods."""
        return self

    def lifetime(self, periods: int) -> int:
        """How many of them it lasts for, once it is `over` that many periods."""
        return periods

    def to_table(self) -> dict[str, Any]:
        """The position as a job states it."""
        return {
            "kind": self.kind,
            **{f.name: getattr(self, f.name) for f in dataclasses.fields(self)},
        }

    def _check(self, *keys: str, positive: bool = False) -> None:
        for key in keys:
            object.__setattr__(
                self, key, checked_number(key, getattr(self, key), positive=positive)
            )
