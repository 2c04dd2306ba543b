"""A question about holdings, put as a method takes it, and its answer taken back to the positions.

Under a model, a method sees only the assets whose loss is random, each with its net exposure.
If any position is not linear, or any margin not smooth, it sees the positions themselves, with
those that are alike netted. Where groups count as one loss, it sees the groups.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError, name_list
from ...models.events import Constraint, Event
from ...models.grouped import GroupedPortfolio
from ...models.holdings import Holdings
from ...models.measures.risk import MEAN, RiskMeasure
from ...models.model import Model
from ...models.portfolio import Portfolio
from ...models.positions import Position
from ...models.positions.law import standalone_risk
from ...models.revalued import RevaluedPortfolio, certain_loss, compounded_assets, netted
from ...tasks.estimate import Answer, Estimate
from ...tasks.methods.line.method import quick_estimate
from ...tasks.question import Question

_FINEST_WITH_LEVEL = 0.003  # a tolerance


@dataclass(frozen=True)
class Problem:
    """There is no `model` if scenarios answer it. They have a column for each position."""

    asked: Question
    holdings: Holdings
    model: Model | None

    @cached_property
    def listed(self) -> Holdings:
        """What the answer has a value for: the positions, or their groups."""
        return self.holdings.grouped(self.asked.by) if self.asked.by else self.holdings

    @cached_property
    def rough_assets(self) -> list[str]:
        """Those held whose margin is not smooth."""
        margins, held = self.model.margins if self.model else {}, self.holdings.held_assets
        return [asset for asset, margin in margins.items() if asset in held and not margin.smooth]

    @cached_property
    def grouped(self) -> bool:
        """Whether the method sees groups. A model's Euler contributions are summed afterwards."""
        asked = self.asked
        if asked.by:
            return self.model is None or not asked.is_euler
        return bool(asked.shortfall and (self.rough_assets or asked.horizon.periods > 1))

    @property
    def revalued(self) -> bool:
        """Whether a draw of the assets is not enough."""
        return self.holdings.revalued or self.grouped or bool(self.rough_assets)

    @cached_property
    def whole(self) -> Portfolio:
        """The exposure to each asset that is held."""
        assert self.model is not None
        holdings = self.holdings
        if self.grouped:
            held, horizon = self.members, self.asked.horizon
            positions = [position.over(horizon.periods) for position in held.positions]
            groups = held.labels_in(self.asked.by or "asset")
            return GroupedPortfolio.of_groups(self.model, positions, groups, horizon)
        if self.revalued:
            return RevaluedPortfolio.holding(self.model, self._netted[0], self.asked.horizon)
        net = Portfolio.of(self.model, holdings.net_exposures)
        riders = holdings.simulated_exposures != holdings.net_exposures and self._random(net)
        return Portfolio.of(self.model, holdings.simulated_exposures) if riders else net

    @cached_property
    def members(self) -> Holdings:
        """The positions of which any amount is held, which are those that share a shortfall."""
        return self.holdings.select([k for k, p in enumerate(self.holdings.positions) if p.size])

    @cached_property
    def part(self) -> Portfolio | None:
        """What a method is given of the model: None if there is nothing to simulate."""
        if self.model is not None and self.asked.shortfall and not self.grouped:
            return Portfolio.of(self.model, self.members.net_exposures)
        return self.model and self._random(self.whole)

    @cached_property
    def question(self) -> Question:
        """What the method is asked."""
        asked, held = self.asked, self.listed.assets
        asked.check_assets(held)
        if self.model is None:
            stated = asked.constraints
            return asked.about(held, Event.in_scenarios(stated, held) if stated else None)
        constraints = list(map(self._placed, asked.constraints))
        event = Event.of(constraints, self.whole, asked.horizon) if constraints else None
        return asked.about(self.part.underlyings if self.part else (), event)

    def by_position(self, estimate: Estimate) -> Estimate:
        """The part's estimate, as one of what is `listed`."""
        if not self.grouped:
            return self._as_asked(self._shared(estimate))
        places = {name: k for k, name in enumerate(self.whole.columns)}
        estimate = estimate.picked([places.get(name, -1) for name in self.listed.names])
        return estimate.net_of(self._taken_off @ self.holdings.members(self.asked.by))

    def _as_asked(self, estimate: Estimate) -> Estimate:
        """From one of the positions."""
        estimate = estimate.net_of(self._taken_off) if self.asked.net_of_mean else estimate
        return estimate.summed(self.holdings.members(self.asked.by)) if self.asked.by else estimate

    def _shared(self, estimate: Estimate) -> Estimate:
        """Among each asset's positions, beside the certain losses."""
        assert self.part is not None
        places, holdings = {name: k for k, name in enumerate(self.whole.columns)}, self.holdings
        random, others = np.array([places[name] for name in self.part.columns]), self.means
        others = np.where(
            np.isin(range(len(others)), random) | (self.asked.kind == "std"), 0, others
        )
        estimate = estimate.among(random, others, float(others.sum()))
        if self.revalued:
            _, homes, shares = self._netted
            return estimate.picked([places.get(name, -1) for name in homes], shares)
        if holdings.assets == self.whole.assets:
            return estimate
        return estimate.picked([places[asset] for asset in holdings.assets], holdings.shares())

    def completed(self, answer: Answer | None) -> Answer:
        """The positions' answer, from the part's if there is a part."""
        asked, standalone = self.asked, None
        if asked.standalone and asked.is_euler and asked.horizon.periods == 1 and not asked.by:
            standalone = self._own_risks([asked.measure] * len(self.holdings.assets))
            standalone -= self._taken_off
        if answer is None:
            return Answer(self._as_asked(self._certain()), standalone=standalone)
        warnings = (*answer.warnings, *self._horizon_warnings(), *self._level_warnings())
        return replace(answer.mapped(self.by_position), warnings=warnings, standalone=standalone)

    @cached_property
    def means(self) -> Floats:
        """The mean loss of each of the whole's columns, over the horizon."""
        return self.whole.means_over(self.asked.horizon)

    @cached_property
    def position_means(self) -> Floats:
        """Each position's mean loss: NaN if it has none, or if only paths could give it."""
        holdings = self.holdings
        means = self._own_risks([MEAN] * len(holdings.positions))
        if self.asked.horizon.periods == 1:
            return means
        linear = np.array([position.linear or not position.size for position in holdings.positions])
        return np.where(linear, holdings.exposures * self._unit_means(holdings.assets), np.nan)

    @property
    def _taken_off(self) -> Floats:
        return self.position_means if self.asked.net_of_mean else 0 * self.holdings.exposures

    def _placed(self, constraint: Constraint) -> Constraint:
        """The VaR of a group, or over several periods, has no closed form, so it is simulated."""
        horizon, by = self.asked.horizon, self.asked.by if self.grouped else ""
        if constraint.level is None or not (self.grouped or horizon.periods > 1):
            return constraint
        assert self.model is not None
        name = self.whole.underlyings[int(constraint.row(self.whole.underlyings).argmax())]
        homes = self.members.labels_in(by or "asset")
        own = self.members.select([k for k, home in enumerate(homes) if home == name])
        measure = RiskMeasure("var", (constraint.level,))
        alone = Problem(Question(measure, horizon=horizon), own, self.model)
        if alone.part is None:
            raise InputError(f"the loss of {name!r} is certain, so it is never beyond its VaR.")
        found = alone.by_position(Estimate.certain(quick_estimate(alone.question, alone.part)))
        return replace(constraint, lower=found.total)

    @cached_property
    def _netted(self) -> tuple[list[Position], list[str], Floats]:
        positions = [
            position.over(self.asked.horizon.periods) for position in self.holdings.positions
        ]
        return netted(positions, apart=not self.asked.additive)

    def _random(self, portfolio: Portfolio) -> Portfolio | None:
        return portfolio.random if self.asked.constraints else portfolio.at_risk

    def _unit_means(self, assets: Sequence[str]) -> Floats:
        assert self.model is not None
        means = np.array([self.model.margins[asset].mean for asset in assets])
        return self.asked.horizon.mean(np.nan_to_num(means))

    def _own_risks(self, measures: Sequence[RiskMeasure]) -> Floats:
        assert self.model is not None
        margins, pairs = self.model.margins, zip(self.holdings.positions, measures, strict=False)
        return np.array(
            [standalone_risk(margins[p.asset], [p], measure) + 0.0 for p, measure in pairs]
        )

    def _level_warnings(self) -> Iterator[str]:
        asked = self.asked
        simulated = self.grouped or asked.horizon.periods > 1
        fine = (asked.precision.tolerance or 1) < _FINEST_WITH_LEVEL
        if simulated and fine and any(constraint.level for constraint in asked.constraints):
            yield (
                "The VaR behind the event's `level` was simulated to about a thousandth, and that "
                "error is not in the standard errors. For this tolerance, give `min` in its place."
            )

    def _horizon_warnings(self) -> Iterator[str]:
        assert self.part is not None
        model, bound = self.part.model, self.asked.horizon.bound
        if self.asked.horizon.periods > 1 and not model.garch:
            yield "The model has no GARCH terms, so the periods are independent and alike."
        if bound is not None:
            ends = np.array([[-bound], [bound]]).repeat(len(model.assets), axis=1)
            cut = np.flatnonzero(np.diff(model.by_margin("cdf", ends), axis=0)[0] < 0.999)
            if len(cut):
                yield (
                    f"max_return cuts off over 0.1% of the returns of "
                    f"{name_list([model.assets[k] for k in cut])}, which lowers their risk."
                )

    def _certain(self) -> Estimate:
        """Where the portfolio's loss is certain, the crisis event says nothing."""
        asked, holdings = self.asked, self.holdings
        values = self._own_risks(asked.statistics_for(holdings.assets))
        if asked.horizon.periods > 1:
            if not asked.additive:
                raise InputError(
                    "the portfolio's loss is certain. Remove the statistic or the horizon."
                )
            assert self.model is not None
            horizon, margins = asked.horizon, self.model.margins
            held = compounded_assets(holdings.positions, horizon)
            values = 0.0 + np.array(
                [
                    certain_loss(
                        p.over(horizon.periods), np.nan_to_num(margins[p.asset].mean), horizon, held
                    )
                    for p in holdings.positions
                ]
            )
        if asked.kind == "std":
            values[:] = 0
        if not asked.additive:
            values = np.r_[values, self.means.sum()]
        if not np.isfinite(values).all():
            raise InputError("the positions cancel exactly, and have no mean to allocate.")
        return Estimate.certain(values, additive=asked.additive)
