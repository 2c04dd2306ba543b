"""A question about holdings, put as a method takes it, and its answer taken back to the positions.

Under a model, a method sees a `Portfolio` of the positions whose loss is random, with those that
are alike netted. Where groups count as one loss, its columns are the groups.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.errors import InputError, name_list
from ...models.events import Constraint, Event
from ...models.gearing import is_geared
from ...models.holdings import Holdings
from ...models.measures.risk import MEAN, RiskMeasure
from ...models.model import Model
from ...models.netting import Netting, net_alike, net_by_asset, net_by_factor
from ...models.portfolio import CANCELLED, Portfolio
from ...models.positions import Layer, Position
from ...models.positions.combined import Combined, as_held
from ...models.positions.law import standalone_risk, tail_indices_of
from ...tasks.estimate import Answer, Estimate
from ...tasks.methods.quick import quick_estimate
from ...tasks.methods.standalone import ELLIPTICAL, standalone_risks
from ...tasks.methods.survey import cover_means, cover_risks
from ...tasks.question import Question

_FINEST_WITH_LEVEL = 0.003  # a tolerance


@dataclass(frozen=True)
class Problem:
    """A question about some holdings, under a model or under scenarios.

    There is no `model` if scenarios answer the question. They have a column for each position.
    """

    asked: Question
    holdings: Holdings
    model: Model | None
    #: By name, the figures of parts of the book that were simulated on the way: values and errors.
    side_figures: dict[str, list[list[Any]]] = field(default_factory=dict)

    @cached_property
    def listed(self) -> Holdings:
        """What the answer has a value for: the positions, or their groups."""
        return self.holdings.grouped(self.asked.by) if self.asked.by else self.holdings

    @cached_property
    def members(self) -> Holdings:
        """The positions of which any amount is held, which are those that share a shortfall."""
        return self.holdings.select([k for k, p in enumerate(self.holdings.positions) if p.size])

    @cached_property
    def grouping(self) -> str:
        """The labels whose groups the method sees, if any. Euler contributions are summed later."""
        asked = self.asked
        if asked.by:
            return "" if self.model is not None and asked.is_euler else asked.by
        if not asked.shortfall:
            return ""
        if not self.members.linear or self.members.shared_assets:
            return "position"
        return "asset" if self._nonsmooth or self._combined or asked.horizon.periods > 1 else ""

    @property
    def names(self) -> tuple[str, ...]:
        """What the question calls each of those `listed`."""
        return self.listed.names if self.grouping == "position" else self.listed.assets

    @cached_property
    def whole(self) -> Portfolio:
        """All that is held, with the model of its factors."""
        assert self.model is not None
        horizon = self.asked.horizon
        if not self.grouping:
            return Portfolio.holding(self.model, self._netting.positions, horizon)
        positions = [position.over(horizon.periods) for position in self.members.positions]
        return Portfolio.holding(
            self.model, positions, horizon, self.members.labels_in(self.grouping)
        )

    @cached_property
    def part(self) -> Portfolio | None:
        """What a method is given of the model: None if there is nothing to simulate."""
        if self.model is None:
            return None
        if self.asked.shortfall and not self.grouping:
            return Portfolio.of(self.model, self.members.net_exposures)
        return self._random_part(self.whole)

    @cached_property
    def question(self) -> Question:
        """What the method is asked."""
        asked, held = self.asked, self.names
        asked.check_assets(held)
        if self.model is None:
            stated = asked.constraints
            return asked.about(held, Event.in_scenarios(stated, held) if stated else None)
        constraints = [self._on_columns(self._with_level_placed(x)) for x in asked.constraints]
        event = Event.of(constraints, self.whole) if constraints else None
        return asked.about(self.part.underlyings if self.part else (), event)

    def by_position(self, estimate: Estimate) -> Estimate:
        """Turn an estimate for the part's columns into one for what is `listed`."""
        if self.grouping:
            places = {name: k for k, name in enumerate(self.whole.columns)}
            estimate = estimate.picked([places.get(name, -1) for name in self.names])
            return self._net_of_means(estimate, self.holdings.members(self.grouping))
        return self._by_group(self._by_holding(estimate))

    def completed(self, answer: Answer | None) -> Answer:
        """The positions' answer, from the part's if there is a part."""
        asked, standalone = self.asked, None
        if asked.standalone and asked.is_euler and asked.horizon.periods == 1 and not asked.by:
            standalone = self._own_risks([asked.measure] * len(self.holdings.positions))
            standalone -= self.means.values if asked.net_of_mean else 0
        if answer is None:
            own = self._net_of_means(self._certain())
            return Answer(
                self._by_group(own), standalone=standalone, ungrouped=own if asked.by else None
            )
        own = self._by_holding(answer.estimate) if asked.by and not self.grouping else None
        warnings = (*answer.warnings, *self._horizon_warnings(), *self._level_warnings())
        return replace(
            answer.mapped(self.by_position),
            warnings=warnings,
            standalone=standalone,
            ungrouped=own,
            by_line=self._by_line and self._by_line[0].by_position(answer.estimate),
        )

    @cached_property
    def means(self) -> Estimate:
        """Each position's mean loss over the horizon, or NaN if it has none."""
        positions, periods = self.holdings.positions, self.asked.horizon.periods
        if loans := self.holdings.loans:
            return Estimate.certain(loans.expected_losses)
        if self._by_line:
            return self._by_line[0].means.summed(self._by_line[1])
        values, errors = np.zeros((2, len(positions)))
        simulated = [
            k
            for k, p in enumerate(positions)
            if p.size and not p.linear and (periods > 1 or len(p.factors) > 1)
        ]
        if covers := self._drawn_covers:
            simulated = [k for k in simulated if k not in covers]
            values[covers], errors[covers] = self._of_covers("means of covers", cover_means)
        for k in set(range(len(positions))).difference(simulated, covers):
            values[k] = self._own_risk(k, MEAN) if periods == 1 else self._mean_path(k)
        if simulated:
            values[simulated], errors[simulated] = self._side_figure("means", simulated, MEAN)
        return replace(Estimate.certain(values), floor=errors)

    @cached_property
    def _by_line(self) -> "tuple[Problem, Floats] | None":
        """The problem of `Holdings.by_line`, and the matrix that sums its positions."""
        asked = self.asked
        if self.model is None or not asked.is_euler or not (parts := self.holdings.by_line):
            return None
        alone = replace(asked, by="", standalone=False)
        return Problem(alone, parts[0], self.model, self.side_figures), parts[1]

    @cached_property
    def _drawn_covers(self) -> list[int]:
        """The places of the covers whose own laws only assembled years can give."""
        held = enumerate(self._on_factors if self.asked.horizon.periods == 1 else ())
        return [k for k, x in held if isinstance(x, Layer) and x.size and not x.plain]

    def _of_covers(self, name: str, figures: Callable[..., Any], *arguments: Any) -> Floats:
        """A side figure of the `_drawn_covers`."""
        if name not in self.side_figures:
            assert self.model is not None
            covers = [self.holdings.positions[k] for k in self._drawn_covers]
            found = figures(Portfolio.holding(self.model, covers), covers, *arguments)
            self.side_figures[name] = np.array(found).tolist()
        return np.array(self.side_figures[name])

    @cached_property
    def _nonsmooth(self) -> bool:
        margins = self.model.margins if self.model else {}
        return any(
            not margins[asset].smooth for asset in self.holdings.held_assets & margins.keys()
        )

    @cached_property
    def _combined(self) -> bool:
        """Whether any asset that is held is a combination of the model's factors."""
        return bool(self.model and self.holdings.held_assets & self.model.combinations.keys())

    @property
    def _compounds_geared(self) -> bool:
        """Whether a position's price compounds in a way that its factors' do not add up to."""
        assert self.model is not None
        every = self.model.combinations
        held = self.holdings.held_assets & every.keys()
        return bool(self.asked.horizon.bound) and any(is_geared(every[asset]) for asset in held)

    @cached_property
    def _netting(self) -> Netting:
        """A statistic of a net loss gives that of each position only if all lie on one side."""
        assert self.model is not None
        if self._by_line:
            return self._by_line[0]._netting
        holdings, asked, net = self.holdings, self.asked, self.holdings.net_exposures
        by_asset = not self._nonsmooth and all(p.linear or not p.size for p in holdings.positions)
        if by_asset and not asked.additive:
            by_asset = all(p.size * net[p.asset] > 0 for p in holdings.positions if p.size)
        if by_asset and self._combined and asked.additive and not self._compounds_geared:
            netting = net_by_factor(holdings, self.model.combinations)
            assert netting.spread is not None
            tracked = asked.constraints and np.abs(netting.spread).max() > 1 / CANCELLED
            if not tracked and all(self.model.margins[factor].smooth for factor in netting.homes):
                return netting
        if not by_asset or self._combined:
            positions = [position.over(asked.horizon.periods) for position in holdings.positions]
            return net_alike(positions, apart=not asked.additive)
        cancelled = any(not net[asset] for asset in holdings.held_assets)
        tracking = cancelled and self._random_part(Portfolio.of(self.model, net)) is not None
        return net_by_asset(holdings, tracking=tracking)

    @cached_property
    def _shares(self) -> tuple[Integers, Floats, Floats] | None:
        """Each position's column in the part, its share of that, and its loss if that is certain.

        It is None if the columns are just the positions.
        """
        assert self.part is not None
        homes, shares = self._netting.homes, self._netting.shares
        if self.part.columns == tuple(homes) and self.part is self.whole:
            return None
        places = {name: k for k, name in enumerate(self.part.columns)}
        certain = dict(zip(self.whole.columns, self.whole.certain_losses(), strict=True))
        losses = [
            0.0 if x in places or self.asked.kind == "std" else certain.get(x, 0) for x in homes
        ]
        return np.array([places.get(name, -1) for name in homes]), shares, shares * losses

    def _random_part(self, portfolio: Portfolio) -> Portfolio | None:
        return portfolio.random if self.asked.constraints else portfolio.at_risk

    def _by_holding(self, estimate: Estimate) -> Estimate:
        if self._by_line:
            return self._by_line[0]._by_holding(estimate).summed(self._by_line[1])
        if self._shares is not None:
            places, shares, certain = self._shares
            estimate = estimate.picked(places, shares).shift(certain)
        if self._netting.spread is not None:
            estimate = estimate.summed(self._netting.spread)
        return self._net_of_means(estimate)

    def _by_group(self, estimate: Estimate) -> Estimate:
        return estimate.summed(self.holdings.members(self.asked.by)) if self.asked.by else estimate

    def _net_of_means(self, estimate: Estimate, members: Floats | None = None) -> Estimate:
        if not self.asked.net_of_mean:
            return estimate
        means = self.means if members is None else self.means.summed(members)
        return estimate.shift(-means.values, means.floor)

    def _with_level_placed(self, constraint: Constraint) -> Constraint:
        """A VaR is simulated if it has no closed form, as for a group or over several periods."""
        if constraint.level is None or not self._simulates_level(constraint):
            return constraint
        names = self.holdings.assets if self._by_factor else self.whole.underlyings
        name = names[int(constraint.row(names).argmax())]
        homes = self.holdings.labels_in(self.grouping or "asset")
        rows = [k for k, home in enumerate(homes) if home == name]
        if Problem(Question(MEAN), self.holdings.select(rows), self.model).part is None:
            raise InputError(f"the loss of {name!r} is certain, so it is never beyond its VaR.")
        measure = RiskMeasure("var", (constraint.level,))
        values, _ = self._side_figure(f"{measure.title} of {name}", rows, measure)
        return replace(constraint, lower=float(np.sum(values)))

    def _on_columns(self, constraint: Constraint) -> Constraint:
        """The constraint on the factors' net positions, if those are what is simulated."""
        if constraint.weights is None or not self._by_factor:
            return constraint
        assert self._netting.spread is not None
        weights = (self._netting.spread @ constraint.row(self.holdings.assets)).tolist()
        return replace(constraint, weights=dict(zip(self._netting.homes, weights, strict=True)))

    @property
    def _by_factor(self) -> bool:
        return not self.grouping and self._netting.spread is not None

    def _simulates_level(self, constraint: Constraint) -> bool:
        joint = (constraint.weights or {}).keys() - set(self.whole.assets)
        joint = joint or self._drawn_covers
        return bool(self.grouping or self.asked.horizon.periods > 1 or joint or self._by_factor)

    def _side_figure(self, name: str, rows: list[int], measure: RiskMeasure) -> list[list[float]]:
        """The contributions to a measure of those positions by themselves, and their errors."""
        if name not in self.side_figures:
            question = Question(measure, horizon=self.asked.horizon, standalone=False)
            alone = Problem(question, self.holdings.select(rows), self.model)
            answer = alone.part and Answer(quick_estimate(alone.question, alone.part))
            found = alone.completed(answer).estimate
            self.side_figures[name] = [found.values.tolist(), found.errors().tolist()]
        return self.side_figures[name]

    def _own_risks(self, measures: Sequence[RiskMeasure]) -> Floats:
        if loans := self.holdings.loans:
            return loans.own_risks(measures[0])
        rows = range(len(self.holdings.positions))
        return np.array([self._own_risk(*pair) for pair in zip(rows, measures, strict=False)])

    def _own_risk(self, row: int, measure: RiskMeasure) -> float:
        """A position's risk over one period by itself."""
        assert self.model is not None
        position = self._on_factors[row]
        if measure.name == "mean" and as_held(position).linear and position.size:
            means = (self.model.margins[factor].mean for factor in position.factors)
            return float(position.loss(*map(np.array, means))) + 0.0
        if row in self._drawn_covers:
            if measure.name != "var" and min(tail_indices_of(position, self.model.margins)) <= 1:
                return np.nan
            risks = self._of_covers(f"{measure.title} of covers", cover_risks, measure)
            return risks.item(self._drawn_covers.index(row))
        if not position.size:
            return 0.0
        if len(position.factors) == 1:
            return standalone_risk(self.model.margins[position.asset], [position], measure) + 0.0
        if position.position in (known := self._joint_risks(measure)):
            return known[position.position]
        alone = Portfolio.holding(self.model, [position]).random
        if alone is None:
            return self.whole.loss_at_means(position) * (measure.name != "std")
        if Question(measure).tail_indices(alone)[0] <= 1:
            return np.nan
        return self._side_figure(f"{measure.title} of {position.position}", [row], measure)[0][0]

    def _joint_risks(self, measure: RiskMeasure) -> dict[str, float]:
        """By name, the stand-alone risks of positions of several factors, if quadrature can."""
        assert self.model is not None
        if measure not in self._joint_by_measure:
            held = [p for p in self._on_factors if p.size and p.factors[1:] and p.continuous]
            found, name = {}, f"stand-alone {measure.title}"
            if held and self.model.copula.construction in ELLIPTICAL:
                if name not in self.side_figures:
                    risks = standalone_risks(Portfolio.holding(self.model, held), measure)
                    # As text, since JSON has no infinity.
                    self.side_figures[name] = [[repr(risks[p.position]) for p in held]]
                values = map(float, self.side_figures[name][0])
                found = dict(zip((p.position for p in held), values, strict=True))
            self._joint_by_measure[measure] = found
        return self._joint_by_measure[measure]

    @cached_property
    def _on_factors(self) -> Sequence[Position]:
        assert self.model is not None
        return [Combined.of(p, self.model.combinations) for p in self.holdings.positions]

    @cached_property
    def _joint_by_measure(self) -> dict[RiskMeasure, dict[str, float]]:
        return {}

    def _mean_path(self, row: int) -> float:
        """A position's loss over the horizon if its factors lose their means in every period."""
        position = self._on_factors[row].over(self.asked.horizon.periods)
        assert self.model is not None
        legs = replace(self.whole, model=self.model.factors) if self.whole.geared else self.whole
        return float(np.nan_to_num(legs.loss_at_means(position)))

    def _level_warnings(self) -> Iterator[str]:
        fine = (self.asked.precision.tolerance or 1) < _FINEST_WITH_LEVEL
        if fine and any(c.level and self._simulates_level(c) for c in self.asked.constraints):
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
        """The answer where the portfolio's loss is certain, so that a crisis event says nothing."""
        asked, holdings = self.asked, self.holdings
        if asked.horizon.periods == 1:
            values = self._own_risks(asked.statistics_for(holdings.assets))
        elif asked.additive:
            values = np.array([self._mean_path(row) for row in range(len(holdings.positions))])
        else:
            raise InputError(
                "the portfolio's loss is certain. Remove the statistic or the horizon."
            )
        if asked.kind == "std":
            values[:] = 0
        if not asked.additive:
            values = np.r_[values, self.whole.means().sum()]
        if not np.isfinite(values).all():
            raise InputError("the positions cancel exactly, and have no mean to allocate.")
        return Estimate.certain(values, additive=asked.additive)
