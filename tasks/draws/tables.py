"""Tabulate each position's map from an elliptical copula's latent coordinate to its loss.

The exact map costs a distribution function and a quantile function for every value. The table
is a cubic Hermite interpolant whose error is measured at the middle of its cells, out to a tail
probability of 1e-15. A generalised Pareto tail continues it from there, so nothing is clipped.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...models.arrays import Floats
from ...models.copulas import EllipticalCopula
from ...models.errors import InputError
from ...models.margins import Margin
from ...models.portfolio import Portfolio
from .table_kernels import OFFSET, Table, surprise

_LAST_TAILS = (1e-15, 1e-12, 1e-9, 1e-6)
_WANTED_ERROR = 2e-6
_CELL_BITS = range(5, 10)
_ROUNDING = 2e-6  # single precision, and the last step of the root search


@dataclass(frozen=True)
class LossTable:
    """The table, with what is needed to judge its error."""

    table: Table
    cell_errors: Floats  # the worst error in each cell, relative to |loss − median| + spread
    cell_tails: Floats  # the probability beyond each cell's start

    @property
    def medians(self) -> Floats:
        """The median of each position's loss."""
        return self.table.medians

    @property
    def spreads(self) -> Floats:
        """The distance between its quartiles."""
        return np.abs(self.table.sizes)

    def relative_error(self, tail_probability: float) -> float:
        """The error that matters to an event of this probability: rarer cells count for less."""
        relevance = np.sqrt(np.minimum(self.cell_tails / tail_probability, 1))
        return float(np.max(self.cell_errors * relevance)) + _ROUNDING


def tabulate(portfolio: Portfolio, copula: EllipticalCopula) -> LossTable:
    """The coarsest table that is accurate enough, or else the finest."""
    for cell_bits in _CELL_BITS[:-1]:
        table = _tabulate(portfolio, copula, cell_bits)
        if table.relative_error(1e-4) <= _WANTED_ERROR + _ROUNDING:
            return table
    return _tabulate(portfolio, copula, _CELL_BITS[-1])


def _tabulate(portfolio: Portfolio, copula: EllipticalCopula, cell_bits: int) -> LossTable:
    latent, inverse_df = copula.latent, 1 / copula.mixing_df
    margins = list(portfolio.model.margins.values())
    distinct = {margin: index for index, margin in enumerate(dict.fromkeys(margins))}
    nodes = _nodes(_reach(latent, list(distinct)), cell_bits)
    widths = np.diff(nodes)
    # A kink can only lie in the body. Farther out, the error changes slowly from cell to cell.
    checked = np.flatnonzero((nodes[:-1] < 6) | (np.arange(len(widths)) % 4 == 0))
    tails = latent.survival(np.r_[nodes, (nodes[:-1] + widths / 2)[checked], 0])
    tails[-1] = 0.25

    losses = np.array([[m.upper_quantile(tails), m.quantile(tails)] for m in distinct])
    with np.errstate(all="ignore"):  # a loss may round to the end of its support
        densities = [
            m.log_density(x[:, : len(nodes)]) for m, x in zip(distinct, losses, strict=True)
        ]
        slopes = np.exp(latent.log_density(nodes) - np.array(densities))
    medians, spreads = losses[:, 0, 0], losses[:, 0, -1] - losses[:, 1, -1]
    standard = (losses - medians[:, None, None]) / spreads[:, None, None]
    values, exact = standard[..., : len(nodes)], standard[..., len(nodes) : -1]
    outward = np.array([[1], [-1]]) / spreads[:, None, None]
    slopes = np.where(np.isfinite(slopes), slopes, 0) * outward

    rise, entry, leave = np.diff(values), slopes[..., :-1] * widths, slopes[..., 1:] * widths
    cubics = np.zeros((*values.shape, 4), np.float32)
    cubics[..., 0] = values
    for power, terms in enumerate((entry, 3 * rise - 2 * entry - leave, entry + leave - 2 * rise)):
        cubics[..., :-1, power + 1] = terms
    middles = (values[..., :-1] + rise / 2 + (entry - leave) / 8)[..., checked]
    errors = np.max(np.abs(middles - exact) / (np.abs(exact) + 1), axis=(0, 1))
    ends = np.stack([values[..., -1], *_pareto_tails(slopes[..., -2:], nodes[-2:], inverse_df)], -1)

    rows, exposures = [distinct[margin] for margin in margins], portfolio.exposures
    table = Table(
        np.ascontiguousarray(cubics[rows].transpose(2, 1, 0, 3).reshape(-1, len(rows), 4)),
        ends[rows],
        medians[rows] * exposures,
        spreads[rows] * exposures,
        float(nodes[-1]),
        cell_bits,
        inverse_df,
    )
    return LossTable(table, errors, tails[checked])


def _reach(latent: Margin, margins: list[Margin]) -> float:
    """How far the table can go with its entries still within single precision's range."""
    for last_tail in _LAST_TAILS:
        tails = np.array([last_tail, 0.25])
        with np.errstate(all="ignore"):
            ranges = [m.upper_quantile(tails) - m.quantile(tails) for m in (latent, *margins)]
            if all(far / quartiles < 1e30 for far, quartiles in ranges):
                return float(latent.upper_quantile(tails)[0])
    raise InputError(
        "A margin or the copula has tails too heavy to simulate: its 99.9999% quantile is over "
        "1e30 times its interquartile range. Check the df, shape, sigma and scale parameters."
    )


def _nodes(reach: float, cell_bits: int) -> Floats:
    octaves = math.ceil(math.log2(1 + reach / OFFSET)) + 1
    octave, cell = np.divmod(np.arange(octaves << cell_bits), 1 << cell_bits)
    nodes = OFFSET * (2.0**octave * (1 + cell / (1 << cell_bits)) - 1)
    return nodes[: np.searchsorted(nodes, reach) + 1]


def _pareto_tails(slopes: Floats, nodes: Floats, inverse_df: float) -> tuple[Floats, Floats]:
    """The loss's rate of growth in −log tail probability, and that rate's own growth."""
    surprises, surprise_slopes = np.array([surprise(y, inverse_df) for y in nodes]).T
    rates = np.where(slopes.all(axis=-1, keepdims=True), slopes / surprise_slopes, np.nan)
    shapes = np.log(rates[..., 1] / rates[..., 0]) / (surprises[1] - surprises[0])
    return np.nan_to_num(rates[..., 1]), np.nan_to_num(shapes)
