"""What every position provides."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..families import checked_number
from .rays import growth_along_rays
from .volatility_prior import is_noise, noise_draws

TRADING_DAY = 1 / 252
_STEP = 2.0**-20


def optional(default: Any) -> Any:
    """A field that a position's table leaves out while it has this default."""
    return dataclasses.field(default=default, metadata={"optional": True})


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

    position: str
    asset: str

    @property
    def factors(self) -> tuple[str, ...]:
        """The risk factors that its loss depends on, in the order in which `loss` takes them."""
        return (self.asset,)

    @property
    def observed_factors(self) -> list[str]:
        """The position's factors that have a history, which noise in a volatility has not."""
        return [factor for factor in self.factors if not is_noise(factor)]

    @property
    def compounding_factors(self) -> tuple[str, ...]:
        """The factors whose returns compound over a horizon, as it follows their levels."""
        return ()

    @property
    def proportional_factors(self) -> tuple[str, ...]:
        """For a position of several factors: those that its loss is about proportional to."""
        return ()

    @property
    def factor_classes(self) -> dict[str, str]:
        """The risk class of each factor that its own terms show not to be a price."""
        return {}

    @property
    def risk_stages(self) -> "list[tuple[str, Position]]":
        """The position as one risk class after another is let move, which ends with itself.

        A class's part of the loss is its stage's, less that of the stage before. An empty class
        stands for that of the position's asset.
        """
        return [("", self)]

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
    def value(self) -> float:
        """The position's market value today."""
        return 0.0

    @property
    def sensitivities(self) -> dict[str, float]:
        """The position's delta, and any vega, dv01 and spread_dv01, by name."""
        return {"delta": self.delta_exposure}

    @property
    def outright(self) -> bool:
        """Whether it is just an amount of its asset, in whatever currency that is priced."""
        return self.linear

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
        return self if size == self.size else dataclasses.replace(self, **{self.size_key: size})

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
        stated = (
            (field, getattr(self, field.name))
            for field in dataclasses.fields(self)
            if field.compare
        )
        return {"kind": self.kind} | {
            field.name: x.to_table() if hasattr(x, "to_table") else x
            for field, x in stated
            if not (field.metadata.get("optional") and x == field.default)
        }

    def _check_fractions(self, *keys: str, most: float = 1.0) -> None:
        self._check(*keys)
        for key in (key for key in keys if abs(getattr(self, key)) >= most):
            raise InputError(
                f"{key} is {getattr(self, key):g}. Give it as a fraction, such as 0.03."
            )

    def _check(self, *keys: str, positive: bool = False) -> None:
        for key in keys:
            object.__setattr__(
                self, key, checked_number(key, getattr(self, key), positive=positive)
            )


def revalue(
    positions: Sequence[Position], factors: Sequence[str], losses: Floats, *, noisy: bool = False
) -> Floats:
    """The positions' losses, from a column of losses for each of `factors`. Others lose nothing.

    If `noisy`, the noise in implied volatilities is drawn.
    """
    columns, still = dict(zip(factors, losses.T, strict=True)), np.zeros(len(losses))
    unseen = {x for p in positions for x in p.factors} - columns.keys() if noisy else ()
    columns |= {x: noise_draws(x, len(losses)) for x in unseen if is_noise(x)}
    return np.column_stack([p.loss(*(columns.get(x, still) for x in p.factors)) for p in positions])
