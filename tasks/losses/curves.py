"""Tabulate each position's loss as a function of its asset's: its curve.

Every strike and every rung of a ladder is a knot, so a kink is exact. Between them, cells are
halved until cubics fit. A draw then costs a few multiplications for each option.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.cubics import Cubics
from ...models.errors import blamed_on
from ...models.margins.carriers import Carrier
from ...models.portfolio import Portfolio
from ...models.positions import Position
from . import curve_kernels
from .curve_kernels import BUCKETS, CUBIC, END, HALFWAY, ORIGIN, TURNED, TURNING, CurveTable

_STEPS = 2.0 ** np.r_[-1, 0, np.arange(1, 7, 0.5), 7, 8, 10, 14, 20, 30, 40]  # in spreads
_PROBES = np.linspace(-8, 8, 33)
_FEW_POSITIONS, _TOLERANCES = 200, (1e-9, 1e-7)
_CARRIED_TOLERANCE, _NARROWEST = 2e-6, 1e-7  # a margin's own knots are no smoother than that
# A last, linear step leaves an error of about its square, but a margin is steep beside an atom.
_ROOT_TOLERANCES = 1e-3, 1e-5


@dataclass(frozen=True)
class Curves:
    """The tabulated losses of positions that each depend on one factor.

    `medians` are the columns' losses at their assets' medians. `spreads` are rough.
    """

    table: CurveTable
    medians: Floats
    spreads: Floats
    relative_error: float

    @staticmethod
    def of(
        portfolio: Portfolio, carried: Mapping[str, Carrier], medians: Floats, spreads: Floats
    ) -> "Curves":
        """The curves for draws with these medians and spreads, of each factor or its carrier."""
        held, outputs = list(portfolio.by_asset.values()), portfolio.outputs
        carriers = [carried.get(asset) for asset in portfolio.assets]
        columns = np.r_[0, np.cumsum([len(own) for own in held])]
        tolerance = _TOLERANCES[bool(columns[-1] > _FEW_POSITIONS)]
        assets = zip(held, carriers, medians, spreads, strict=True)
        parts = [_fit(*asset, tolerance) for asset in assets]
        errors = [16 * _CARRIED_TOLERANCE + x.margin.numerical_error for x in carriers if x]
        places = [(i, k) for i, own in enumerate(held) for k in range(len(own))]
        fits, centres, widths = zip(*parts, strict=True)
        origins, terms = zip(*(fit.continued() for fit in fits), strict=True)
        counts = [len(own) for own in origins]
        cells = np.zeros((sum(counts), TURNING + 1))
        cells[:, ORIGIN] = np.concatenate(origins)
        cells[:, END] = np.concatenate([np.r_[fit.knots, np.inf] for fit in fits])
        shares = np.linspace(-1, 1, BUCKETS + 1)[1:-1]
        edges = np.r_[-np.inf, HALFWAY * shares / (1 - np.abs(shares)) - 1e-9]
        firsts = [
            start + np.searchsorted(fit.knots, median + spread * edges)
            for start, fit, median, spread in zip(
                np.cumsum([0, *counts]), fits, medians, spreads, strict=False
            )
        ]
        per_cell = np.repeat(np.diff(columns), counts)
        table = CurveTable(
            cells,
            cells[:, END].copy(),
            np.array(firsts, np.uint32),
            np.array(medians, float),
            HALFWAY * spreads,
            np.column_stack([places, outputs]).astype(np.uint64),
            (np.cumsum(per_cell) - per_cell).astype(np.uint64),
            np.concatenate([own.transpose(0, 2, 1).reshape(-1, 4) for own in terms]),
            _ROOT_TOLERANCES[any(carriers)],
        )
        sums: Any = (np.bincount(outputs, np.concatenate(x)) for x in (centres, widths))
        return Curves(_with_sums(table), *sums, relative_error=max(errors, default=16 * tolerance))

    def losses(self, asset_losses: Floats) -> Floats:
        """The positions' losses, with a row for each row of the assets' losses."""
        count = len(asset_losses)
        return self.weighted_sums(asset_losses, np.arange(count), np.ones(count), count)

    def weighted_sums(
        self, asset_losses: Floats, rows: Integers, shares: Floats, count: int
    ) -> Floats:
        """The positions' losses in `count` rows, each of which sums its shares of some points."""
        out = np.zeros((count, len(self.medians)))
        curve_kernels.add_losses(self.table, asset_losses, rows, shares, out)
        return out

    def net_losses(self, asset_losses: Floats) -> Floats:
        """The sum of each asset's positions."""
        out = np.empty(asset_losses.shape)
        curve_kernels.net_losses(self.table, np.ascontiguousarray(asset_losses), out)
        return out

    def bends(self) -> Floats:
        """By cell: the integral of `TURNED` from the median's cell to its origin."""
        cells, firsts = self.table.cells, self.table.first_cells.astype(int)
        widths = np.nan_to_num(cells[:, END] - cells[:, ORIGIN], posinf=0)
        rises, bends = widths * (cells[:, TURNED] + cells[:, TURNING] * widths / 2), 0 * widths
        for first, middle, end in zip(
            firsts[:, 0], firsts[:, BUCKETS // 2], np.r_[firsts[1:, 0], len(cells)], strict=True
        ):
            bends[first:end] = _summed_outwards(rises[first:end], middle - first)
        return bends

    def weighted(self, weights: Floats) -> "Curves":
        """The curves of each column's loss times its weight."""
        table, own = self.table, weights[self.table.columns[:, 2]]
        columns = [*np.flatnonzero(table.columns[:, 1] == 0), len(own)]
        counts = np.diff(np.r_[table.first_cells[:, 0], len(table.cells)])
        pieces = zip(columns[:-1], columns[1:], counts, strict=True)
        factors = np.concatenate([np.tile(own[a:b], count) for a, b, count in pieces])
        table = _with_sums(table._replace(coefficients=table.coefficients * factors[:, None]))
        return dataclasses.replace(
            self,
            table=table,
            medians=self.medians * weights,
            spreads=self.spreads * np.abs(weights),
        )


def _fit(
    positions: Sequence[Position],
    carrier: Carrier | None,
    median: float,
    spread: float,
    tolerance: float,
) -> tuple[Cubics, Floats, Floats]:
    def losses(points: Floats) -> Floats:
        points = carrier.loss(points) if carrier else points
        return np.column_stack([position.loss(points) for position in positions])

    near, far = np.split(losses(median + spread * np.r_[_PROBES, 16 * _PROBES]), 2)
    centre = near[len(near) // 2]
    # An option far from the money is judged by what it could lose, and not by the little it does.
    scales = np.maximum(np.ptp(near, axis=0), 1e-3 * np.ptp(far, axis=0))
    floors = 1e-5 * np.abs(losses(np.array([-1.0, 1.0]))).max(axis=0)
    usual = median + spread * np.r_[-_STEPS, 0, _STEPS]
    kinks = np.unique(np.concatenate([position.kinks for position in positions]))
    kinks = np.unique(carrier.kinks(kinks)) if carrier else kinks
    closeness = (_CARRIED_TOLERANCE, _NARROWEST) if carrier else (tolerance, 0.0)
    if len(kinks):
        after = np.searchsorted(kinks, usual - 1e-3 * spread)
        usual = usual[after == np.searchsorted(kinks, usual + 1e-3 * spread)]
    knots = np.unique(np.r_[usual, kinks])
    # Strikes that differ only by rounding would leave a cell with no slope to measure.
    knots = knots[np.diff(knots, prepend=-np.inf) > 1e-13 * np.abs(knots)]
    with blamed_on(positions[0].asset):
        fit = Cubics.fitted(losses, knots, np.maximum(scales, floors), *closeness)
    return fit, centre, np.maximum(scales / 16, 1e-100)


def _with_sums(table: CurveTable) -> CurveTable:
    """The table with the sums of each asset's positions filled in."""
    cells = table.cells.copy()
    terms = np.add.reduceat(table.coefficients, table.offsets.astype(int))
    widths = np.nan_to_num(cells[:, END] - cells[:, ORIGIN], posinf=0)
    entry, leave = 2 * terms[:, 2], 2 * terms[:, 2] + 6 * terms[:, 3] * widths
    rates = np.maximum(np.abs(entry), np.abs(leave))
    slopes = terms[:, 1] + widths * (entry + leave) / 2
    turns = rates * widths + np.abs(np.roll(terms[:, 1], -1) - slopes)
    starts = table.first_cells[:, 0].astype(int)
    for first, middle, end in zip(
        starts,
        table.first_cells[:, BUCKETS // 2].tolist(),
        np.r_[starts[1:], len(cells)],
        strict=True,
    ):
        cells[first:end, TURNED] = _summed_outwards(turns[first:end], middle - first)
    cells[:, CUBIC : CUBIC + 4], cells[:, TURNING] = terms, rates
    monotone = all(map(_monotone, np.split(terms, starts[1:])))
    return table._replace(cells=cells, monotone=monotone)


def _summed_outwards(rises: Floats, middle: int) -> Floats:
    """The sum of the rises from the middle cell to each, so far ones cost near ones no digits."""
    return np.r_[-np.cumsum(rises[:middle][::-1])[::-1], 0, np.cumsum(rises[middle:-1])]


def _monotone(terms: Floats) -> bool:
    """Whether one asset's cells all rise, or all fall, but for rounding and far beyond them."""
    values = terms[:, 0]
    rises = np.diff(values)
    signs = np.sign(rises[np.abs(rises) > 1e-9 * (np.abs(values[1:]) + np.median(np.abs(values)))])
    return len(set(signs.tolist())) < 2
