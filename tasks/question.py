"""What a method is asked to estimate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..models.arrays import Floats
from ..models.dynamics import ONE_PERIOD, Horizon
from ..models.events import Event
from ..models.measures import MEAN, RiskMeasure
from ..models.portfolio import Portfolio


@dataclass(frozen=True, eq=False)
class Question:
    """The crisis event is that of `measure`, or else `event`, and then the measure is the mean.

    `statistics` has one entry for each position and a last one for the portfolio. It is empty if
    they are all the mean, which gives Euler contributions.
    """

    measure: RiskMeasure
    event: Event | None = None
    statistics: tuple[RiskMeasure, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    horizon: Horizon = ONE_PERIOD

    @property
    def tails(self) -> Floats:
        """The probability beyond each level."""
        return self.measure.tails

    @property
    def kind(self) -> str:
        """The event's shape: "var", "rvar", "es", "event", or "std" for none at all."""
        return {"gini": "es", "mean": "event"}.get(self.measure.name, self.measure.name)

    @property
    def has_crisis(self) -> bool:
        """Whether there is an event to condition on, which is not the whole space."""
        return self.kind != "std" and (self.event is None or bool(len(self.event.weights)))

    def tail_indices(self, portfolio: Portfolio, highest: float = 2) -> Floats:
        """The tail index of what is averaged, for each position and then for the portfolio.

        Whether a stated event bounds a tail is only worked out for indices up to `highest`.
        """
        gains, losses = portfolio.tail_indices()
        if self.horizon.bound is not None:
            gains = losses = np.full(len(gains), math.inf)
        elif self.horizon.periods > 1:  # a shock of either sign makes later losses large
            moving = np.array([asset in portfolio.model.garch for asset in portfolio.assets])
            gains, losses = np.where(moving, np.minimum(gains, losses), (gains, losses))
        if self.kind == "std":
            own = np.r_[np.minimum(gains, losses), min(gains.min(), losses.min())]
            return 1 / np.maximum(1 / own + 1 / own[-1], 1e-9)
        if self.event is not None:
            down, up = (
                _in_event(self.event, portfolio, side, sign, highest)
                for side, sign in ((gains, -1), (losses, 1))
            )
        else:
            # Where S is bounded, a position is large only if another offsets it. Being on the
            # plane, or in a band, then costs one more power.
            down = np.r_[np.maximum(gains, _least_of_others(losses)), math.inf]
            up = np.r_[losses, losses.min()]
            if self.kind != "es":
                down = down + 1
                up = np.r_[np.maximum(losses, _least_of_others(gains)), math.inf] + 1
        names = np.array([statistic.name for statistic in self.statistics or (MEAN,)])
        return np.where(
            names == "mean", np.minimum(down, up), np.where(names == "es", up, math.inf)
        )


def _least_of_others(values: Floats) -> Floats:
    least, second = np.sort(np.r_[values, math.inf])[:2]
    return np.where(np.arange(len(values)) == values.argmin(), second, least)


def _in_event(
    event: Event, portfolio: Portfolio, indices: Floats, sign: int, highest: float
) -> Floats:
    directions = np.vstack([np.eye(len(indices)), np.ones(len(indices))]) * sign
    indices, supports = np.r_[indices, indices.min()], portfolio.supports()
    for column in np.flatnonzero(indices <= highest):
        if event.bounds(directions[column], supports):
            indices[column] = math.inf
    return indices
