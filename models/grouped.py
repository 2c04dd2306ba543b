"""A portfolio in which each group of positions, such as a member's, counts as one loss."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Floats, Integers
from .dynamics import ONE_PERIOD, Horizon
from .model import Model
from .positions import Position
from .revalued import RevaluedPortfolio


@dataclass(frozen=True, eq=False)
class GroupedPortfolio(RevaluedPortfolio):
    """Its columns are the groups, which events and statistics name in place of assets."""

    groups: tuple[str, ...] = ()  # each position's

    @staticmethod
    def of_groups(
        model: Model,
        positions: Sequence[Position],
        groups: Sequence[str],
        horizon: Horizon = ONE_PERIOD,
    ) -> "GroupedPortfolio":
        """Those positions, each in its group."""
        held = RevaluedPortfolio.holding(model, positions, horizon)
        homes = {p.position: group for p, group in zip(positions, groups, strict=True)}
        own = tuple(homes[position.position] for position in held.positions)
        exposures = np.bincount(_places(own), held.exposures).astype(float)
        return GroupedPortfolio(held.model, exposures, held.positions, horizon, own)

    @cached_property
    def columns(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return tuple(dict.fromkeys(self.groups))

    @property
    def underlyings(self) -> tuple[str, ...]:
        return self.columns

    @property
    def outputs(self) -> Integers:
        return _places(self.groups)

    @cached_property
    def random(self) -> "GroupedPortfolio":
        return self

    def means(self) -> Floats:
        return np.full(len(self.columns), np.nan)

    def chances_above(self, losses: Floats) -> Floats:
        """Through a single position."""
        return np.bincount(self.outputs, super().chances_above(losses[self.outputs])).astype(float)

    def tail_indices(self) -> tuple[Floats, Floats]:
        least = np.full((len(self.columns), 2), np.inf)
        np.minimum.at(least, self.outputs, self._indices.T)
        return least[:, 0], least[:, 1]


def _places(groups: Sequence[str]) -> Integers:
    places = {group: place for place, group in enumerate(dict.fromkeys(groups))}
    return np.array([places[group] for group in groups], int)
