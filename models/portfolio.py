"""Positions with the model of their risk factors: what a method simulates."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Floats, Integers
from .blending import model_of
from .combinations import Combinations
from .dynamics import ONE_PERIOD, Horizon
from .gearing import on_copied_legs, with_copied_legs
from .loans import LoanTable
from .margins import Constant
from .margins.carriers import Carrier
from .margins.empirical import Discrete
from .measures.risk import RiskMeasure
from .model import Model
from .positions import Layer, Linear, Loan, Position
from .positions.combined import Combined
from .positions.law import PositionLaw, standalone_risk, tail_indices_of
from .trees import ASSEMBLED

CANCELLED = 1e-12  # a net exposure below this share of the gross one is rounding
_NO_SAY = 2.0**-80  # an exposure below this share of the largest leaves every total as it is
_LOGITS = np.linspace(-24, 24, 97)
_SMOOTHED_JUMP = 30.0  # in interquartile ranges of the widest loss that has no atoms


@dataclass(frozen=True, eq=False)
class Portfolio:
    """Positions, in the order of their first factors, and the model of just those factors.

    A method splits the risk among its columns: the positions, or else their `groups`. The
    positions' losses cover the `horizon`.
    """

    model: Model
    positions: tuple[Position, ...]
    horizon: Horizon = ONE_PERIOD
    groups: tuple[str, ...] = ()  # each position's

    @staticmethod
    def holding(
        model: Model,
        positions: Sequence[Position],
        horizon: Horizon = ONE_PERIOD,
        groups: Sequence[str] = (),
    ) -> "Portfolio":
        """The portfolio of some positions, in any order, on a model that may have other factors."""
        model, positions = on_factors(model, positions, horizon)
        order = {asset: place for place, asset in enumerate(model.margins)}
        rows = range(len(positions))
        if not (positions and isinstance(positions[0], Loan)):  # whose order costs nothing
            rows = sorted(rows, key=lambda row: order[positions[row].factors[0]])
        return Portfolio(
            model_of(model.factors, {x for position in positions for x in position.factors}),
            tuple(positions[row] for row in rows),
            horizon,
            tuple(groups[row] for row in rows) if groups else (),
        )

    @staticmethod
    def of(
        model: Model, exposures: Mapping[str, float] | Floats, horizon: Horizon = ONE_PERIOD
    ) -> "Portfolio":
        """A linear position in each asset that is named, or for an array in each of the model's."""
        if not isinstance(exposures, Mapping):
            exposures = dict(zip(model.assets, exposures.tolist(), strict=True))
        return Portfolio.holding(model, [Linear(a, a, x) for a, x in exposures.items()], horizon)

    @property
    def assets(self) -> tuple[str, ...]:
        """The names of the risk factors, in order."""
        return self.model.assets

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The names of the losses that a method splits the risk among."""
        return tuple(dict.fromkeys(self.groups or [p.position for p in self.positions]))

    @cached_property
    def outputs(self) -> Integers:
        """Each position's column."""
        places = {name: place for place, name in enumerate(self.columns)}
        return np.array([places[x] for x in self.groups or self.columns], int)

    @cached_property
    def underlyings(self) -> tuple[str, ...]:
        """The name by which events and statistics know each column: its asset, or its group."""
        return self.columns if self.groups else tuple(p.asset for p in self.positions)

    @cached_property
    def exposures(self) -> Floats:
        """Each column's delta exposure."""
        return np.bincount(self.outputs, [p.delta_exposure for p in self.positions]).astype(float)

    @cached_property
    def linear(self) -> bool:
        """Whether each column is an exposure times a smooth factor of its own: the fastest case."""
        plain = not (self.groups or self.assembled) and self.underlyings == self.assets
        return plain and all(p.linear for p in self.positions) and not self.nonsmooth_margins

    @cached_property
    def assembled(self) -> bool:
        """Whether its years are put together line by line, as an insurer's model needs.

        That is so with a tree, an event table, an empirical margin, or a cover that is not plain.
        Loans count too, as their losses are no function of the factors alone.
        """
        return self.horizon.periods == 1 and (
            self.of_loans
            or self.model.copula.construction == ASSEMBLED
            or any(isinstance(x, Layer) and not x.plain for x in self.positions)
            or any(isinstance(margin, Discrete) for margin in self.model.margins.values())
        )

    @property
    def of_loans(self) -> bool:
        """Whether the positions are loans."""
        return bool(self.positions) and isinstance(self.positions[0], Loan)

    @cached_property
    def loans(self) -> LoanTable | None:
        """The positions as a table, if they are loans."""
        return LoanTable.of(self.positions)

    @property
    def width(self) -> int:
        """About how many random numbers a draw of one period takes."""
        return len(self.positions if self.of_loans else self.assets)

    @cached_property
    def joint(self) -> list[int]:
        """The places of the positions that depend on several factors."""
        return [k for k, position in enumerate(self.positions) if len(position.factors) > 1]

    @cached_property
    def opaque(self) -> bool:
        """Whether a position of several factors may jump, or bend where nothing shows it."""
        rough = set(self.nonsmooth_margins)
        for position in (self.positions[k] for k in (() if self.assembled else self.joint)):
            core = position.risk_stages[0][1]
            if rough.intersection(position.factors) or (core.factors[1:] and not core.continuous):
                return True
        return self.assembled

    @cached_property
    def by_asset(self) -> dict[str, list[Position]]:
        """Each factor's positions, of those that depend on it alone."""
        found: dict[str, list[Position]] = {asset: [] for asset in self.assets}
        for position in (p for p in self.positions if len(p.factors) == 1):
            found[position.asset].append(position)
        return found

    @cached_property
    def nonsmooth_margins(self) -> list[str]:
        """The factors whose margins have atoms or corners."""
        return [asset for asset, margin in self.model.margins.items() if not margin.smooth]

    @property
    def has_atoms(self) -> bool:
        """Whether a loss is known to take some value with a probability of its own."""
        return bool(self.carriers) or any(p.kind in ("layer", "loan") for p in self.positions)

    @cached_property
    def carriers(self) -> dict[str, Carrier]:
        """The smooth laws that are drawn in place of constant and nonsmooth margins, by factor."""
        found = {}
        for asset, margin in () if self.linear else self.model.margins.items():
            if isinstance(margin, Constant):  # it is lost in every period
                lost = self.horizon.mean(np.array(margin.mean), held=asset in self.compounded)
                found[asset] = Carrier(Constant(float(lost)))
            elif not margin.smooth:
                found[asset] = Carrier(margin)
        return found

    @property
    def units(self) -> "Portfolio":
        """One period of a unit of each factor, or of its carrier."""
        laws = {asset: carrier.law for asset, carrier in self.carriers.items()}
        model = self.model
        if laws:
            model = dataclasses.replace(model, margins={**model.margins, **laws})
        return Portfolio.of(model, np.ones(len(self.assets)))

    @cached_property
    def compounded(self) -> set[str]:
        """The assets whose returns compound over the horizon, because options are held on them."""
        return compounded_assets(self.positions, self.horizon)

    @cached_property
    def geared(self) -> Combinations:
        """The combinations that are held and that reset their weights along a path."""
        return geared_assets(self.positions)

    @cached_property
    def expiring(self) -> dict[int, int]:
        """By the place of each position that ends before the horizon: the periods that it lasts."""
        periods = self.horizon.periods
        lifetimes = enumerate(position.lifetime(periods) for position in self.positions)
        return {place: lifetime for place, lifetime in lifetimes if lifetime < periods}

    @cached_property
    def moves_in_steps(self) -> bool:
        """Whether its loss is mostly jumps, with too little between them to smooth its law."""
        laws = [PositionLaw(self.model.margins[a], own) for a, own in self.by_asset.items() if own]
        jump = max((law.largest_jump for law in laws if not law.continuous), default=0)
        return jump > 0 and jump > _SMOOTHED_JUMP * max(law.smooth_spread for law in laws)

    @cached_property
    def signs(self) -> Floats:
        """For a linear portfolio: which way the total moves with each factor, or 0 if it does not.

        Twins, whose losses are always the same, move it by the sum of their exposures.
        """
        net, equal = self.exposures.copy(), self.model.copula.comonotone()
        margins = [(m, self.model.garch.get(a)) for a, m in self.model.margins.items()]
        for row in np.flatnonzero(equal.sum(axis=1) > 1):
            twins = [k for k in np.flatnonzero(equal[row]) if margins[k] == margins[row]]
            held = self.exposures[twins]
            net[row] = held.sum() if abs(held.sum()) > CANCELLED * np.abs(held).sum() else 0.0
        return np.sign(net) * (np.abs(net) > _NO_SAY * np.abs(self.exposures).max())

    @cached_property
    def random(self) -> "Portfolio | None":
        """The part whose columns' losses are random, if there is one. Groups all count as such."""
        random = [p for p in self.positions if p.size and not self._is_certain(p)]
        if self.groups or len(random) == len(self.positions):
            return self if self.positions else None
        return Portfolio.holding(self.model, random, self.horizon) if random else None

    @property
    def at_risk(self) -> "Portfolio | None":
        """The random part, or None if its positions cancel, so that the total is certain."""
        random = self.random
        return None if random and random.linear and not random.signs.any() else random

    def scaled(self, multiples: Floats) -> "Portfolio":
        """A copy with each column's positions held that many times over."""
        pairs = zip(self.positions, multiples[self.outputs].tolist(), strict=True)
        return dataclasses.replace(self, positions=tuple(p.sized(p.size * x) for p, x in pairs))

    def certain_losses(self) -> Floats:
        """Each column's loss over the horizon if that is certain, and otherwise NaN."""
        if self.groups:
            return np.full(len(self.columns), np.nan)
        return np.array(
            [self.loss_at_means(p) if self._is_certain(p) else np.nan for p in self.positions]
        )

    def loss_at_means(self, position: Position) -> float:
        """A position's loss over the horizon, if its factors lose their means in every period."""
        if not position.size:
            return 0.0
        span = dataclasses.replace(self.horizon, periods=position.lifetime(self.horizon.periods))
        means = {asset: np.array(self.model.margins[asset].mean) for asset in position.factors}
        lost = (span.mean(mean, held=asset in self.compounded) for asset, mean in means.items())
        return float(position.loss(*lost)) + 0.0

    def means(self) -> Floats:
        """For a linear portfolio: each column's mean loss, or NaN where there is none."""
        return np.array([self.loss_at_means(position) for position in self.positions])

    def asset_risk(self, asset: str, measure: RiskMeasure) -> float:
        """The risk over one period of all the positions on one asset, by themselves."""
        return standalone_risk(self.model.margins[asset], self.by_asset[asset], measure)

    def supports(self) -> Floats:
        """The least and the greatest loss of each column, or infinite unless it is linear."""
        if not self.linear:
            return np.tile([-np.inf, np.inf], (len(self.columns), 1))
        model, ends = self.model, np.array([x.support for x in self.model.margins.values()])
        if self.horizon.periods > 1:  # a volatility that moves can stretch a loss without end
            moving = [[a in model.garch or bool(model.factor_garch)] for a in self.assets]
            ends = self.horizon.mean(np.where(moving, [-np.inf, np.inf], ends))
        return np.sort(ends * self.exposures[:, None], axis=1)

    @cached_property
    def bounds(self) -> Floats:
        """The least and the greatest loss of each column, where its positions are monotone."""
        if self.linear or self.joint or self.assembled or self.horizon.periods > 1:
            return self.supports()
        sums, margins = np.zeros((len(self.columns), 2)), self.model.margins
        own = [PositionLaw(margins[p.asset], [p]).bounds for p in self.positions]
        np.add.at(sums, self.outputs, own)
        return sums

    def chances_above(self, losses: Floats) -> Floats:
        """The probability that each column exceeds its loss in a period, through one factor."""
        if self.linear:
            own = zip(self.model.margins.values(), self.exposures, losses, strict=True)
            return np.array([(m.survival if held > 0 else m.cdf)(x / held) for m, held, x in own])
        if self.assembled:
            return np.zeros(len(losses))
        columns, values = self._on_grid
        chances = (values > losses[columns, None]) @ (0.125 / np.cosh(_LOGITS / 2) ** 2)
        return np.bincount(columns, chances).astype(float)

    def profiles(self, position: Position, logits: Floats, others: float = 0.0) -> Floats:
        """A position's loss as each of its factors in turn takes these logits.

        Its other factors take `others` times the logits, so that by default they are at their
        medians. The first axis is by factor.
        """
        moved = [self._at_logits(asset, logits) for asset in position.factors]
        rest = [self._at_logits(x, others * logits) for x in position.factors] if moved[1:] else []
        return np.array([position.loss(*rest[:k], x, *rest[k + 1 :]) for k, x in enumerate(moved)])

    def tail_indices(self) -> tuple[Floats, Floats]:
        """Each column's tail index on the side where it gains, and on the side where it loses."""
        return self._tail_indices[:, 0], self._tail_indices[:, 1]

    def _at_logits(self, asset: str, logits: Floats) -> Floats:
        if (key := (asset, logits.shape, logits.tobytes())) not in self._quantiles:
            self._quantiles[key] = self.model.margins[asset].at_logit(logits)
        return self._quantiles[key]

    @cached_property
    def _quantiles(self) -> dict[Hashable, Floats]:
        """What `_at_logits` has found, since many positions share a factor."""
        return {}

    def _is_certain(self, position: Position) -> bool:
        margins = self.model.margins
        if self.of_loans:
            return not position.size
        return not position.size or all(isinstance(margins[x], Constant) for x in position.factors)

    @cached_property
    def _tail_indices(self) -> Floats:
        least = np.full((len(self.columns), 2), np.inf)
        if self.of_loans:
            return least
        own = [tail_indices_of(position, self.model.margins) for position in self.positions]
        np.minimum.at(least, self.outputs, own)
        return least

    @cached_property
    def _on_grid(self) -> tuple[Integers, Floats]:
        """For each position and factor of it: its column, and its profile on a grid of logits."""
        rows = [self.profiles(position, _LOGITS) for position in self.positions]
        return self.outputs.repeat([len(own) for own in rows]), np.vstack(rows)


def on_factors(
    model: Model, positions: Sequence[Position], horizon: Horizon
) -> tuple[Model, Sequence[Position]]:
    """The positions as functions of factors alone, and a model that has all those factors."""
    if not model.combinations:
        return model, positions
    assets = {asset for position in positions for asset in position.factors}
    model = with_copied_legs(model, assets, compounded_assets(positions, horizon), horizon)
    return model, [Combined.of(position, model.combinations) for position in positions]


def geared_assets(positions: Sequence[Position]) -> Combinations:
    """The combinations under these positions that have copies of their legs."""
    combined = (position for position in positions if isinstance(position, Combined))
    return on_copied_legs({a: x for p in combined for a, x in p.combinations.items()})


def compounded_assets(positions: Sequence[Position], horizon: Horizon) -> set[str]:
    """The factors under options. All positions in them follow one level, so that hedges hold."""
    return {x for p in positions if p.size and horizon.periods > 1 for x in p.compounding_factors}
