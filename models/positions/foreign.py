"""A position in another currency, whose loss is the change of its local value times the rate."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

from ..arrays import Floats
from .base import Position
from .risk_classes import CURRENCIES


@dataclass(frozen=True)
class Foreign(Position):
    """The `local` position, which is stated in the base at today's rate, and the rate's factor.

    If it is `hedged`, as a future is by its nature, only its profit is in the currency.
    """

    local: Position
    currency_factor: str
    hedged: bool = False

    @staticmethod
    def of(local: Position, currency_factor: str, hedged: bool = False) -> Position:
        """The position under its own name. With no factor, it is not foreign."""
        if not currency_factor or currency_factor in local.factors:
            return local
        unnamed = dataclasses.replace(local, position="")
        return Foreign(local.position, local.asset, unnamed, currency_factor, hedged)

    @property
    def kind(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.local.kind

    @property
    def size_key(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.local.size_key

    @property
    def continuous(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.local.continuous

    @property
    def factors(self) -> tuple[str, ...]:
        return *self.local.factors, self.currency_factor

    @property
    def compounding_factors(self) -> tuple[str, ...]:
        return self.local.compounding_factors

    @property
    def proportional_factors(self) -> tuple[str, ...]:
        return *self.local.proportional_factors, self.currency_factor

    @property
    def factor_classes(self) -> dict[str, str]:
        return self.local.factor_classes | {self.currency_factor: CURRENCIES}

    @property
    def risk_stages(self) -> list[tuple[str, Position]]:
        return [*self.local.risk_stages, (CURRENCIES, self)]

    @property
    def value_at_stake(self) -> float:
        """The part of its value that moves with the currency."""
        return 0.0 if self.hedged else self.local.value

    def loss(self, *factor_losses: Floats) -> Floats:
        *own, currency = factor_losses
        return self.local.loss(*own) * (1 - currency) + self.value_at_stake * currency

    @property
    def deltas(self) -> tuple[float, ...]:
        return *self.local.deltas, self.value_at_stake

    @property
    def delta_exposure(self) -> float:
        return self.local.delta_exposure

    @property
    def value(self) -> float:
        return self.local.value

    @property
    def sensitivities(self) -> dict[str, float]:
        return self.local.sensitivities

    @property
    def outright(self) -> bool:
        return self.local.linear and not self.hedged

    @property
    def ceded(self) -> bool:
        return self.local.ceded

    @property
    def size(self) -> float:
        return self.local.size

    def sized(self, size: float) -> Self:
        return (
            self if size == self.size else dataclasses.replace(self, local=self.local.sized(size))
        )

    def over(self, periods: int) -> Self:
        return dataclasses.replace(self, local=self.local.over(periods))

    def lifetime(self, periods: int) -> int:
        return self.local.lifetime(periods)

    def to_table(self) -> dict[str, Any]:
        abroad = {"currency_factor": self.currency_factor, "hedged": self.hedged}
        return self.local.to_table() | {"position": self.position} | abroad


def local_part(position: Position) -> Position:
    """The position without any currency risk that wraps it."""
    return position.local if isinstance(position, Foreign) else position
