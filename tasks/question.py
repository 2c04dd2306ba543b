"""The question that an allocation answers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..models.arrays import Floats
from ..models.dynamics import ONE_PERIOD, Horizon
from ..models.errors import InputError, asset_suggestion
from ..models.events import Constraint, Event
from ..models.measures.risk import MEAN, RiskMeasure
from ..models.measures.shortfall.families import LossFamily
from ..models.portfolio import Portfolio
from .precision import Precision


@dataclass(frozen=True)
class Shortfall:
    """The cheapest allocation m with E[loss(X − m)] ≤ threshold, and its response to a shock."""

    loss: LossFamily
    threshold: float
    nonnegative: bool = False
    shock: Mapping[str, float] | None = None


@dataclass(frozen=True, eq=False)
class Question:
    """What to estimate, how, and how closely.

    The crisis event is that of `measure`, or else of `constraints`, and then the measure is the
    mean. A user names assets, and a method knows only columns. So `about` fills in `event` from
    `constraints`, and `statistics`: one for each column and a last for the portfolio, or none if
    all are the mean, which gives Euler contributions.
    """

    measure: RiskMeasure
    event: Event | None = None
    statistics: tuple[RiskMeasure, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    horizon: Horizon = ONE_PERIOD
    _: KW_ONLY
    name: str = ""  # it also keys the random streams
    place: str = ""  # where it was asked, for messages
    constraints: tuple[Constraint, ...] = ()
    statistic: RiskMeasure = MEAN
    asset_statistics: Mapping[str, RiskMeasure] = field(default_factory=dict)
    shortfall: Shortfall | None = None
    method: str = "auto"
    first_choice: str = ""  # the method that `auto` starts with, if a trial has found the fastest
    precision: Precision = field(default_factory=Precision)
    group_standalone: bool = False
    standalone: bool = True  # whether to give each position's risk by itself
    refits: int = 0
    by: str = ""  # a column of the holdings, each of whose groups counts as one loss
    net_of_mean: bool = False
    splits: bool = False  # whether to give the proportional and covariance splits too
    brief: bool = False  # whether its draws are one batch, after a short presample, as in a refit
    #: Whether it is one of a series of like solves, as in a backtest. Each then starts from the
    #: last one's plan, and also describes the tail beyond its level.
    in_series: bool = False

    def about(self, assets: Sequence[str], event: Event | None) -> "Question":
        """The question as a method takes it, whose columns are the losses of these assets."""
        statistics = () if self.additive else self.statistics_for(assets)
        return replace(self, event=event, statistics=statistics)

    def statistics_for(self, assets: Sequence[str]) -> tuple[RiskMeasure, ...]:
        """Each asset's statistic, and then the portfolio's."""
        return (*(self.asset_statistics.get(a, self.statistic) for a in assets), self.statistic)

    def check_assets(self, held: Sequence[str]) -> None:
        """Refuse a statistic or a shock for an asset that is not held."""
        shock = (self.shortfall and self.shortfall.shock) or {}
        for key, named in (("statistics", self.asset_statistics), ("shock", shock)):
            for asset in named.keys() - set(held):
                raise InputError(f"{key}: {asset!r} is not held. {asset_suggestion(asset, held)}")

    @property
    def additive(self) -> bool:
        """Whether every statistic is the mean."""
        return {self.statistic, *self.asset_statistics.values()} == {MEAN}

    @property
    def is_euler(self) -> bool:
        """Whether each answer is an exposure times the derivative of the portfolio's risk."""
        return self.additive and not self.constraints and not self.shortfall

    @property
    def title(self) -> str:
        """A heading such as "VaR 99.9%"."""
        span = f" over {self.horizon.periods} periods" if self.horizon.periods > 1 else ""
        if self.constraints:
            return f"{self.statistic.title} given the event{span}"
        title = self.measure.title + span + (" net of the mean" if self.net_of_mean else "")
        return title if self.additive else f"{self.statistic.title} given the {title} event"

    def asked(self) -> dict[str, Any]:
        """The job's keys that state what is estimated, as JSON data."""

        def stated(measure: RiskMeasure) -> dict[str, Any]:
            return {"measure": measure.name, "level": measure.level}

        asked = stated(self.measure) | ({"measure": None} if self.measure == MEAN else {})
        if self.measure.name == "gini":
            asked["loading"] = self.measure.loading
        if distortion := self.measure.distortion:
            asked[distortion.key] = distortion.parameter
        asked |= {key: x for key in ("by", "net_of_mean") if (x := getattr(self, key))}
        if self.horizon.periods > 1:
            asked["horizon"] = self.horizon.periods
        if self.horizon.bound is not None:
            asked |= {"compound": True, "max_return": self.horizon.bound}
        if shortfall := self.shortfall:
            asked |= {"loss": shortfall.loss.to_table(), "threshold": shortfall.threshold}
            asked["nonnegative"] = shortfall.nonnegative
            asked |= {"shock": shortfall.shock} if shortfall.shock else {}
        if self.constraints:
            asked["event"] = [constraint.to_table() for constraint in self.constraints]
        if not self.additive:
            asked["statistic"] = stated(self.statistic)
            asked["statistics"] = {a: stated(s) for a, s in self.asset_statistics.items()}
        return asked

    def to_table(self) -> dict[str, Any]:
        """All of the question's keys in a job."""
        how = {"group_standalone": self.group_standalone, "method": self.method}
        how |= {key: x for key in ("refits", "splits") if (x := getattr(self, key))}
        return self.asked() | how | self.precision.to_table() | {"options": dict(self.options)}

    @cached_property
    def tails(self) -> Floats:
        """The probability beyond each level."""
        return self.measure.tails

    @cached_property
    def kind(self) -> str:
        """The event's shape: "var", "rvar", "es", "event", or for none "std" or "distortion"."""
        if self.measure.distortion:
            return "distortion"
        return {"gini": "es", "mean": "event"}.get(self.measure.name, self.measure.name)

    @property
    def has_crisis(self) -> bool:
        """Whether there is an event to condition on, which is not the whole space."""
        whole_space = self.kind in ("std", "distortion")
        return not whole_space and (self.event is None or bool(len(self.event.weights)))

    def tail_indices(self, portfolio: Portfolio, highest: float = 2) -> Floats:
        """The tail index of what is averaged, for each position and then for the portfolio.

        Whether a stated event bounds a tail is only worked out for indices up to `highest`.
        """
        gains, losses = portfolio.tail_indices()
        if self.horizon.bound is not None:
            gains = losses = np.full(len(gains), math.inf)
        elif self.horizon.periods > 1:  # a shock of either sign makes later losses large
            garch, assets = portfolio.model.garch, set(portfolio.assets)
            moving = np.array(
                [x in garch if x in assets else bool(garch) for x in portfolio.underlyings]
            )
            gains, losses = np.where(moving, np.minimum(gains, losses), (gains, losses))
        if self.kind == "std":
            own = np.r_[np.minimum(gains, losses), min(gains.min(), losses.min())]
            return 1 / np.maximum(1 / own + 1 / own[-1], 1e-9)
        if distortion := self.measure.distortion:
            growths = 1 / np.r_[losses, losses.min()] + 1 - distortion.order
            return np.minimum(np.r_[gains, gains.min()], 1 / np.maximum(growths, 1e-9))
        if self.event is not None:
            down, up = (
                _in_event(self.event, portfolio.supports(), side, sign, highest)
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


def _in_event(event: Event, supports: Floats, indices: Floats, sign: int, highest: float) -> Floats:
    directions = np.vstack([np.eye(len(indices)), np.ones(len(indices))]) * sign
    indices = np.r_[indices, indices.min()]
    for column in np.flatnonzero(indices <= highest):
        if event.bounds(directions[column], supports):
            indices[column] = math.inf
    return indices
