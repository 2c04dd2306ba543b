"""A portfolio with positions that are not linear or margins that are not smooth, so that every
draw has to revalue them.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Floats, Integers
from .dynamics import ONE_PERIOD, Horizon
from .margins import Constant
from .margins.carriers import Carrier
from .measures.risk import RiskMeasure
from .model import Model
from .portfolio import CANCELLED, RIDING, Portfolio
from .positions import Position
from .positions.law import PositionLaw, standalone_risk

_LOGITS = np.linspace(-24, 24, 97)
_SMOOTHED_JUMP = 30.0  # in interquartile ranges of the widest loss that has no atoms


@dataclass(frozen=True, eq=False)
class RevaluedPortfolio(Portfolio):
    """Its columns are its `positions`, in their assets' order, and `exposures` their deltas."""

    linear = False

    positions: tuple[Position, ...]
    horizon: Horizon = ONE_PERIOD  # which the positions' losses cover

    @staticmethod
    def holding(
        model: Model, positions: Sequence[Position], horizon: Horizon = ONE_PERIOD
    ) -> "RevaluedPortfolio":
        """Those positions, and the model of their assets."""
        order = {asset: place for place, asset in enumerate(model.assets)}
        held = tuple(sorted(positions, key=lambda position: order[position.asset]))
        own = model.select(list(dict.fromkeys(position.asset for position in held)))
        return RevaluedPortfolio(own, np.array([p.delta_exposure for p in held]), held, horizon)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(position.position for position in self.positions)

    @property
    def underlyings(self) -> tuple[str, ...]:
        return tuple(position.asset for position in self.positions)

    @property
    def units(self) -> Portfolio:
        """A unit of each asset, or of its carrier."""
        laws = {asset: carrier.law for asset, carrier in self.carriers.items()}
        model = dataclasses.replace(self.model, margins={**self.model.margins, **laws})
        return Portfolio(model if laws else self.model, np.ones(len(self.assets)))

    @cached_property
    def carriers(self) -> dict[str, Carrier]:
        """By asset, for those that need one."""
        found = {}
        for asset, margin in self.model.margins.items():
            if isinstance(margin, Constant):  # it is lost in every period
                lost = self.horizon.mean(np.array(margin.mean), held=asset in self.compounded)
                found[asset] = Carrier(Constant(float(lost)))
            elif not margin.smooth:
                found[asset] = Carrier(margin)
        return found

    @cached_property
    def compounded(self) -> set[str]:
        """The assets whose returns compound over the horizon, because options are held on them."""
        return compounded_assets(self.positions, self.horizon)

    @property
    def expiring(self) -> dict[int, int]:
        """By the place of each position that ends before the horizon: the periods that it lasts."""
        periods = self.horizon.periods
        lifetimes = enumerate(position.lifetime(periods) for position in self.positions)
        return {place: lifetime for place, lifetime in lifetimes if lifetime < periods}

    @cached_property
    def moves_in_steps(self) -> bool:
        """Whether its loss is mostly jumps, with too little between them to smooth its law."""
        laws = [PositionLaw(self.model.margins[a], own) for a, own in self.by_asset.items()]
        jump = max((law.largest_jump for law in laws if not law.continuous), default=0)
        return jump > 0 and jump > _SMOOTHED_JUMP * max(law.smooth_spread for law in laws)

    @property
    def outputs(self) -> Integers:
        """Each position's column."""
        return np.arange(len(self.positions))

    @property
    def has_atoms(self) -> bool:
        """Whether a loss is known to take some value with a probability of its own."""
        return bool(self.carriers) or any(p.kind == "layer" for p in self.positions)

    @cached_property
    def by_asset(self) -> dict[str, list[Position]]:
        """Each asset's positions."""
        found: dict[str, list[Position]] = {asset: [] for asset in self.assets}
        for position in self.positions:
            found[position.asset].append(position)
        return found

    @cached_property
    def random(self) -> "RevaluedPortfolio | None":
        margins = self.model.margins
        random = [p for p in self.positions if not isinstance(margins[p.asset], Constant)]
        if len(random) == len(self.positions):
            return self
        return self.holding(self.model, random, self.horizon) if random else None

    @property
    def at_risk(self) -> "RevaluedPortfolio | None":
        return self.random

    def means(self) -> Floats:
        """Each loss that is certain. The others are left to the simulation, and are NaN."""
        means = np.full(len(self.positions), np.nan)
        for column, position in enumerate(self.positions):
            if isinstance(margin := self.model.margins[position.asset], Constant):
                means[column] = certain_loss(position, margin.mean, self.horizon, self.compounded)
        return means

    def asset_risk(self, asset: str, measure: RiskMeasure) -> float:
        return standalone_risk(self.model.margins[asset], self.by_asset[asset], measure)

    def supports(self) -> Floats:
        return np.tile([-np.inf, np.inf], (len(self.columns), 1))

    def bounds(self, horizon: Horizon) -> Floats:
        sums = np.zeros((len(self.columns), 2))
        if horizon.periods > 1:
            return sums + np.array([-np.inf, np.inf])
        margins = self.model.margins
        own = [PositionLaw(margins[p.asset], [p]).bounds for p in self.positions]
        np.add.at(sums, self.outputs, own)
        return sums

    def chances_above(self, losses: Floats) -> Floats:
        return (self._on_grid > losses[:, None]) @ (0.125 / np.cosh(_LOGITS / 2) ** 2)

    def tail_indices(self) -> tuple[Floats, Floats]:
        return self._indices[0], self._indices[1]

    @cached_property
    def _indices(self) -> Floats:
        # Linear positions on one side of an asset have the same tails.
        keys = [(p.asset, p.size > 0) if p.linear else p.position for p in self.positions]
        found = {
            key: PositionLaw(self.model.margins[p.asset], [p]).tail_indices
            for key, p in dict(zip(keys, self.positions, strict=True)).items()
        }
        return np.array([found[key] for key in keys]).T

    @cached_property
    def _on_grid(self) -> Floats:
        losses = {asset: margin.at_logit(_LOGITS) for asset, margin in self.model.margins.items()}
        return np.array([position.loss(losses[position.asset]) for position in self.positions])


def compounded_assets(positions: Sequence[Position], horizon: Horizon) -> set[str]:
    """The assets under options. All positions in them follow one price, so that hedges hold."""
    return {p.asset for p in positions if p.follows_price and p.size and horizon.periods > 1}


def certain_loss(position: Position, loss: float, horizon: Horizon, compounded: set[str]) -> float:
    """A position's loss over the horizon, if its asset loses the same in every period."""
    lifetime = dataclasses.replace(horizon, periods=position.lifetime(horizon.periods))
    return float(position.loss(lifetime.mean(np.array(loss), held=position.asset in compounded)))


def netted(
    positions: Sequence[Position], *, apart: bool
) -> tuple[list[Position], list[str], Floats]:
    """Positions that differ only in size as one, unless they must stay `apart`.

    Also returns, for each that was given, the name of the one that it is in and its share of that.
    Those that cancel ride along, and one of size 0 is in none.
    """
    alike: dict[object, list[Position]] = defaultdict(list)
    for position in (position for position in positions if position.size):
        unit = dataclasses.replace(position, position="", **{position.size_key: 1.0})
        alike[position.position if apart else unit].append(position)
    sums = [(sum(p.size for p in own), sum(abs(p.size) for p in own)) for own in alike.values()]
    if sums and all(abs(net) <= CANCELLED * gross for net, gross in sums):
        return netted(positions, apart=True)
    merged = [
        own[0].sized(net if abs(net) > CANCELLED * gross else RIDING * gross)
        for own, (net, gross) in zip(alike.values(), sums, strict=True)
    ]
    homes = {p.position: one for own, one in zip(alike.values(), merged, strict=True) for p in own}
    names = [homes[p.position].position if p.size else "" for p in positions]
    return merged, names, np.array([p.size and p.size / homes[p.position].size for p in positions])
