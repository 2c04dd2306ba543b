"""The loss map: from draws of the risk factors to the losses of a portfolio's columns.

Any position can be revalued by calling its `loss`. There are faster ways for most:

- a portfolio that is `linear` needs no map, as the table of its sampler holds the exposures;
- linear positions in groups are a matrix product;
- other positions on one factor are tabulated as `Curves`, whose kernels also give lines the slope.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.margins.carriers import Carrier
from ...models.portfolio import Portfolio
from ...models.positions import Position
from ...models.positions.rays import rays
from .curves import Curves

_DENSE = 50  # terms of a matrix product that cost as much as one curve
_PROBES = np.linspace(-8, 8, 33)  # in spreads of the factors


@dataclass(frozen=True)
class Revaluation:
    """A position that is revalued by its own `loss`, from its factors or their carriers."""

    position: Position
    factors: Integers
    carriers: tuple[Carrier | None, ...]
    column: int

    def loss(self, draws: Floats) -> Floats:
        """The position's loss in each row of all the factors' draws."""
        pairs = zip(self.carriers, draws[:, self.factors].T, strict=True)
        return self.position.loss(*(carrier.loss(x) if carrier else x for carrier, x in pairs))


@dataclass(frozen=True)
class LossMap:
    """The map from draws of the risk factors to the losses of a portfolio's columns.

    `medians` are the columns' losses at their factors' medians, and `spreads` are rough.
    """

    curves: Curves | None
    curve_factors: Integers | slice  # where the curves' factors and columns are among all
    curve_columns: Integers | slice
    exposures: Floats | None  # by factor and column, if this product can stand for all the rest
    revaluations: tuple[Revaluation, ...]
    medians: Floats
    spreads: Floats

    @staticmethod
    def of(
        portfolio: Portfolio, carriers: dict[str, Carrier], medians: Floats, spreads: Floats
    ) -> "LossMap":
        """The map for draws with these medians and interquartile ranges, by factor."""
        single = portfolio
        factors = columns = slice(None)
        if portfolio.joint:
            single = _on_single_factors(portfolio)
            factors = portfolio.model.indices(single.assets if single else [])
            columns = np.array(
                [portfolio.columns.index(x) for x in (single.columns if single else ())], int
            )
        curves = single and Curves.of(single, carriers, medians[factors], spreads[factors])
        centres, widths = np.zeros((2, len(portfolio.columns)))
        if curves:
            centres[columns], widths[columns] = curves.medians, curves.spreads
        revaluations = tuple(revaluation_of(portfolio, carriers, k) for k in portfolio.joint)
        for own in revaluations:
            ways = np.zeros((len(rays(len(own.factors))), len(medians)))
            ways[:, own.factors] = rays(len(own.factors))
            moves = np.kron(_PROBES[:, None], ways * spreads)
            near, far = (np.ptp(own.loss(medians + reach * moves)) for reach in (1, 16))
            centres[own.column] += own.loss(medians[None])[0]
            widths[own.column] += max(near, 1e-3 * far, 1e-99) / 16
        exposures = None if carriers else _exposures(portfolio)
        return LossMap(curves, factors, columns, exposures, revaluations, centres, widths)

    @property
    def relative_error(self) -> float:
        """A bound on the error of tabulation, relative to a loss's size and spread."""
        return self.curves.relative_error if self.curves else 0.0

    def losses(self, draws: Floats) -> Floats:
        """The columns' losses, with a row for each row of the factors' draws."""
        if self.exposures is not None:
            return draws @ self.exposures
        if self.curves and not self.revaluations:
            return self.curves.losses(draws)
        losses = np.zeros((len(draws), len(self.medians)))
        if self.curves:
            own = np.ascontiguousarray(draws[:, self.curve_factors])
            losses[:, self.curve_columns] = self.curves.losses(own)
        for revaluation in self.revaluations:
            losses[:, revaluation.column] += revaluation.loss(draws)
        return losses

    def net_losses(self, draws: Floats) -> Floats:
        """The total's parts by factor. Several factors share a position's loss equally."""
        parts = np.zeros(draws.shape)
        if self.curves:
            parts[:, self.curve_factors] = self.curves.net_losses(draws[:, self.curve_factors])
        for own in self.revaluations:
            parts[:, own.factors] += own.loss(draws)[:, None] / len(own.factors)
        return parts

    def weighted(self, weights: Floats) -> "LossMap":
        """The map of each column's loss times its weight."""
        revaluations = tuple(
            replace(own, position=own.position.sized(own.position.size * weights.item(own.column)))
            for own in self.revaluations
        )
        return replace(
            self,
            curves=self.curves and self.curves.weighted(weights[self.curve_columns]),
            exposures=None if self.exposures is None else self.exposures * weights,
            revaluations=revaluations,
            medians=self.medians * weights,
            spreads=self.spreads * np.abs(weights),
        )


def revaluation_of(portfolio: Portfolio, carriers: dict[str, Carrier], place: int) -> Revaluation:
    """The revaluation of the position in that place."""
    position = portfolio.positions[place]
    own = tuple(carriers.get(factor) for factor in position.factors)
    factors = portfolio.model.indices(position.factors)
    return Revaluation(position, factors, own, int(portfolio.outputs[place]))


def _on_single_factors(portfolio: Portfolio) -> Portfolio | None:
    rows = [k for k in range(len(portfolio.positions)) if k not in portfolio.joint]
    if not rows:
        return None
    groups = [portfolio.columns[portfolio.outputs[k]] for k in rows]
    positions = [portfolio.positions[k] for k in rows]
    return Portfolio.holding(portfolio.model, positions, portfolio.horizon, groups)


def _exposures(portfolio: Portfolio) -> Floats | None:
    """The exposures by factor and column, if all positions are linear and a product is faster."""
    positions, shape = portfolio.positions, (len(portfolio.assets), len(portfolio.columns))
    if not all(p.linear for p in positions) or math.prod(shape) > _DENSE * len(positions):
        return None
    exposures, rows = np.zeros(shape), portfolio.model.indices([p.asset for p in positions])
    np.add.at(exposures, (rows, portfolio.outputs), [p.size for p in positions])
    return exposures
