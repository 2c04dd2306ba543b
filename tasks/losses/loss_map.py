"""The loss map: from draws of the risk factors to the losses of a portfolio's columns.

A portfolio that is `linear` needs none, as the table of its sampler holds the exposures. One whose
positions each depend on one factor has a `SeparableMap`, and any other a `JointMap`.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.combinations import weight_matrix
from ...models.margins.carriers import Carrier
from ...models.portfolio import Portfolio
from ...models.positions import Foreign, Position
from ...models.positions.combined import Combined, as_held
from ...models.positions.fixed_income import FixedIncome
from ...models.positions.options import Option
from .cash_flows import CashFlows
from .curve_kernels import add_columns, add_shares
from .curves import Curves
from .options import Options
from .pricers import (
    Carried,
    Combining,
    Converted,
    Exposures,
    Pricer,
    Revaluation,
    Tabulated,
    Together,
)

_DENSE = 50  # terms of a matrix product that cost as much as one curve
_PROBES, _WAYS = np.linspace(-8, 8, 9), 12  # in spreads of the factors, and their directions
_BLOCK_VALUES, _FEWEST_ROWS, _MOST_ROWS = 2**17, 64, 1024
_NO_SAY = 2.0**-70  # of the largest position: a smaller one leaves every total as it is
_JOINT_ERROR = 2e-6  # of the pricers' interpolation, with room for that of any curves


@dataclass(frozen=True)
class SeparableMap:
    """A sum of tabulated curves, one for each factor. Their kernels also give lines the slope."""

    curves: Curves
    exposures: Floats | None  # by factor and column, if this product can stand for the curves

    @property
    def medians(self) -> Floats:
        """The columns' losses at their factors' medians."""
        return self.curves.medians

    @property
    def spreads(self) -> Floats:
        """About how far each column's loss moves."""
        return self.curves.spreads

    @property
    def relative_error(self) -> float:
        """A bound on the error of tabulation, relative to a loss's size and spread."""
        return self.curves.relative_error

    def losses(self, draws: Floats) -> Floats:
        """The columns' losses, with a row for each row of the factors' draws."""
        return self.curves.losses(draws) if self.exposures is None else draws @ self.exposures

    def weighted_sums(self, draws: Floats, rows: Integers, shares: Floats, count: int) -> Floats:
        """The columns' losses in `count` rows, each of which sums its shares of some draws."""
        return self.curves.weighted_sums(draws, rows, shares, count)

    def net_losses(self, draws: Floats) -> Floats:
        """The total's parts by factor."""
        return self.curves.net_losses(draws)

    def weighted(self, weights: Floats) -> "SeparableMap":
        """The map of each column's loss times its weight."""
        exposures = None if self.exposures is None else self.exposures * weights
        return SeparableMap(self.curves.weighted(weights), exposures)


@dataclass(frozen=True)
class Factors:
    """A portfolio's factors as they are drawn: any carriers, and the draws' medians and spreads."""

    portfolio: Portfolio
    carriers: Mapping[str, Carrier]
    medians: Floats
    spreads: Floats
    combined: tuple[str, ...] = ()  # the assets whose losses follow the factors' in the draws

    def loss_map(self) -> "SeparableMap | JointMap":
        """The portfolio's map."""
        portfolio = self.portfolio
        if portfolio.joint:
            return JointMap(self)
        curves = Curves.of(portfolio, self.carriers, self.medians, self.spreads)
        return SeparableMap(curves, None if self.carriers else _exposures(portfolio))

    def pricer(self, held: Mapping[int, Position]) -> Pricer:
        """A pricer of these positions by their places, which takes each family of them at once."""
        families: dict[Hashable, dict[int, Position]] = defaultdict(dict)
        for row, position in held.items():
            families[self._family(row, position)][row] = position
        parts = [self._of_family(family, own) for family, own in families.items()]
        return parts[0] if len(parts) == 1 else Together(parts)

    def _family(self, row: int, position: Position) -> Hashable:
        if isinstance(position, Combined):
            return Combining
        if isinstance(position, Foreign):
            return Converted, position.currency_factor
        if isinstance(position, FixedIncome):
            return CashFlows, position.curve
        if len(position.factors) == 1 and position.asset in self.carriers:
            return Tabulated
        if isinstance(position, Option):
            return Options, position.exercised_early
        if position.linear:
            return Exposures
        return Tabulated if len(position.factors) == 1 and not self.combined else row

    def _of_family(self, family: Hashable, held: Mapping[int, Position]) -> Pricer:
        model, rows, positions = self.portfolio.model, np.array(list(held)), list(held.values())
        places = {"": -1} | {x: place for place, x in enumerate((*model.assets, *self.combined))}
        if family is Combining:
            return self._carried(self._of_combined(held), held)
        if isinstance(first := positions[0], Foreign):
            abroad = {row: p for row, p in held.items() if isinstance(p, Foreign)}
            local = self.pricer({row: position.local for row, position in abroad.items()})
            values = np.array([abroad[row].value_at_stake for row in local.rows.tolist()])
            factor = first.currency_factor
            return Converted(local, places[factor], self.carriers.get(factor), values)
        if family is Exposures:
            factors, sizes = [places[p.asset] for p in positions], [p.size for p in positions]
            return Exposures(rows, np.array(factors), np.array(sizes), len(places) - 1)
        if family is Tabulated:
            part = Portfolio.holding(model, positions, groups=list(map(str, held)))
            factors = model.indices(part.assets)
            curves = Curves.of(part, self.carriers, self.medians[factors], self.spreads[factors])
            return Tabulated(np.array(part.columns, int), factors, curves)
        if isinstance(first, FixedIncome):
            flows = [p for p in positions if isinstance(p, FixedIncome)]
            return self._carried(CashFlows(rows, flows, places), held)
        if isinstance(first, Option):
            options = [p for p in positions if isinstance(p, Option)]
            return self._carried(Options(rows, options, places), held)
        factors = np.array([places[factor] for factor in first.factors])
        return self._carried(Revaluation(first, rows.item(), factors), held)

    def _of_combined(self, held: Mapping[int, Position]) -> Pricer:
        model, positions = (
            self.portfolio.model,
            [p for p in held.values() if isinstance(p, Combined)],
        )
        every = {asset: own for p in positions for asset, own in p.combinations.items()}
        wider = replace(self, carriers={}, combined=tuple(every))
        inner = wider.pricer({row: as_held(position) for row, position in held.items()})
        used = np.unique(model.indices([factor for p in positions for factor in p.factors]))
        return Combining(inner, weight_matrix(model.assets, wider.combined, every), used)

    def _carried(self, pricer: Pricer, held: Mapping[int, Position]) -> Pricer:
        own = sorted({x for p in held.values() for x in p.factors} & self.carriers.keys())
        places = self.portfolio.model.indices(own).tolist()
        carriers = {place: self.carriers[x] for place, x in zip(places, own, strict=True)}
        return Carried(pricer, carriers) if carriers else pricer


class JointMap:
    """The map of a portfolio in which some position depends on several factors.

    It has the members of a `SeparableMap`, and also the total's gradient and bend for lines.
    """

    relative_error = _JOINT_ERROR

    def __init__(self, factors: Factors) -> None:
        portfolio, self._factors = factors.portfolio, factors
        self.pricer = factors.pricer(dict(enumerate(portfolio.positions)))
        self._outputs, self._size = portfolio.outputs[self.pricer.rows], len(portfolio.columns)
        widest = max(len(portfolio.assets), len(portfolio.positions))
        #: So many draws are best revalued at once.
        self.block = int(np.clip(_BLOCK_VALUES // widest, _FEWEST_ROWS, _MOST_ROWS))
        ways = np.random.default_rng(0).integers(-1, 2, (_WAYS, len(factors.medians)))
        ways[0] = 1
        moves = np.kron(_PROBES[:, None], ways * factors.spreads)
        near, far = (np.ptp(self.pricer.losses(factors.medians + x * moves), 0) for x in (1, 16))
        widths = np.maximum(np.maximum(near, 1e-3 * far), 1e-99)
        sizes = np.abs([position.size for position in portfolio.positions])
        counted = np.flatnonzero(sizes >= _NO_SAY * sizes.max()).tolist()
        #: The pricer of the total, without the positions that are only tracked.
        self.summed = self.pricer
        if len(counted) < len(sizes):
            self.summed = factors.pricer({row: portfolio.positions[row] for row in counted})
        self.spreads = np.bincount(self._outputs, widths / 16).astype(float)
        self.medians = self.losses(factors.medians[None])[0]

    def losses(self, draws: Floats) -> Floats:
        """The columns' losses, with a row for each row of the factors' draws."""
        out = np.zeros((len(draws), self._size))
        for start in range(0, len(draws), self.block):
            rows = slice(start, start + self.block)
            add_columns(out[rows], self._outputs, self.pricer.losses(draws[rows]))
        return out

    def weighted_sums(self, draws: Floats, rows: Integers, shares: Floats, count: int) -> Floats:
        """The columns' losses in `count` rows, each of which sums its shares of some draws."""
        out, counted = np.zeros((count, self._size)), np.flatnonzero(shares)
        for start in range(0, len(counted), self.block):
            own = counted[start : start + self.block]
            losses = self.pricer.losses(draws[own])
            add_shares(out, rows[own], shares[own], self._outputs, losses)
        return out

    def net_losses(self, draws: Floats) -> Floats:
        """The total's parts by factor: what each does while the others are at their medians."""
        out = np.full(draws.shape, self.medians.sum() / draws.shape[1])
        self.summed.add_net_losses(draws, self._factors.medians, out)
        return out

    def weighted(self, weights: Floats) -> "JointMap":
        """The map of each column's loss times its weight."""
        return JointMap(replace(self._factors, portfolio=self._factors.portfolio.scaled(weights)))


LossMap = SeparableMap | JointMap


def _exposures(portfolio: Portfolio) -> Floats | None:
    """The exposures by factor and column, if all positions are linear and a product is faster."""
    positions, shape = portfolio.positions, (len(portfolio.assets), len(portfolio.columns))
    if not all(p.linear for p in positions) or math.prod(shape) > _DENSE * len(positions):
        return None
    exposures, rows = np.zeros(shape), portfolio.model.indices([p.asset for p in positions])
    np.add.at(exposures, (rows, portfolio.outputs), [p.size for p in positions])
    return exposures
