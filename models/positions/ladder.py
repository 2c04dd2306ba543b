"""Any pricer's output, as profits at a few moves of the asset."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..families import checked_number
from .base import Position


@dataclass(frozen=True)
class Ladder(Position):
    """Profits at some returns or changes of a level, and in straight lines between and beyond."""

    kind = "ladder"

    moves: tuple[float, ...]
    profits: tuple[float, ...]
    quantity: float = 1.0

    def __post_init__(self) -> None:
        self._check("quantity")
        for key in ("moves", "profits"):
            object.__setattr__(self, key, _numbers(key, getattr(self, key)))
        if len(self.moves) != len(self.profits):
            raise InputError(
                f"the ladder has {len(self.moves)} moves and {len(self.profits)} profits. Give one "
                "profit for each move."
            )
        for move, following in pairwise(self.moves):
            if following <= move:
                raise InputError(
                    f"the ladder's moves must rise, but {following:g} follows {move:g}. Sort them, "
                    "and the profits with them."
                )

    def loss(self, asset_loss: Floats) -> Floats:
        moves, profits = np.array(self.moves), np.array(self.profits)
        steps = np.searchsorted(moves[1:-1], -asset_loss)
        slopes = np.diff(profits) / np.diff(moves)
        return -self.quantity * (profits[steps] - slopes[steps] * (asset_loss + moves[steps]))

    @property
    def kinks(self) -> Floats:
        return -np.array(self.moves)


def _numbers(key: str, given: Any) -> tuple[float, ...]:
    if isinstance(given, str | Mapping) or not isinstance(given, Collection) or len(given) < 2:
        raise InputError(f"{key} must be a list of two or more numbers, not {given!r:.40}.")
    return tuple(checked_number(f"each of {key}", value) for value in given)
