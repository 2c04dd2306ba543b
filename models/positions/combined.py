"""A position on assets that a model gives as combinations of its factors."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import Floats
from ..combinations import Combinations, factors_behind, weight_matrix
from .base import Position


@dataclass(frozen=True)
class Combined(Position):
    """The `inner` position, as a function of the factors behind its own."""

    inner: Position
    combinations: Combinations = dataclasses.field(hash=False)

    @staticmethod
    def of(position: Position, combinations: Combinations) -> Position:
        """The position on factors alone, which it may be already."""
        if not (own := {x: combinations[x] for x in position.factors if x in combinations}):
            return position
        return Combined(position.position, position.asset, position, own)

    @property
    def kind(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.kind

    @property
    def continuous(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Lines know where a ladder or a layer bends only along a single factor."""
        return self.inner.continuous and self.kind not in ("ladder", "layer")

    @cached_property
    def factors(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return tuple(factors_behind(self.inner.factors, self.combinations))

    @property
    def compounding_factors(self) -> tuple[str, ...]:
        return tuple(factors_behind(self.inner.compounding_factors, self.combinations))

    @property
    def proportional_factors(self) -> tuple[str, ...]:
        return self.factors

    def loss(self, *factor_losses: Floats) -> Floats:
        losses = np.array(np.broadcast_arrays(*factor_losses))
        return self.inner.loss(*np.tensordot(self._weights, losses, (0, 0)))

    @property
    def deltas(self) -> tuple[float, ...]:
        return tuple((self._weights @ self.inner.deltas).tolist())

    @property
    def delta_exposure(self) -> float:
        return self.inner.delta_exposure

    @property
    def size(self) -> float:
        return self.inner.size

    def sized(self, size: float) -> Self:
        return dataclasses.replace(self, inner=self.inner.sized(size))

    def over(self, periods: int) -> Self:
        return dataclasses.replace(self, inner=self.inner.over(periods))

    def lifetime(self, periods: int) -> int:
        return self.inner.lifetime(periods)

    def to_table(self) -> dict[str, Any]:
        """The inner position's, since its model has the combinations."""
        return self.inner.to_table()

    @cached_property
    def _weights(self) -> Floats:
        return weight_matrix(self.factors, self.inner.factors, self.combinations)


def as_held(position: Position) -> Position:
    """The position on its own assets, whatever they are combinations of."""
    return position.inner if isinstance(position, Combined) else position
