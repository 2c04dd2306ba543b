"""Tabulate each position's map from the copula's latent coordinate to its loss.

The exact map costs a distribution function and a quantile function for every value. The table
is a cubic Hermite interpolant whose error is measured at the middle of its cells, out to a tail
probability of 1e-15. A generalised Pareto tail continues it from there, so nothing is clipped.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import Any

import numpy as np
from scipy import special

from ...models.arrays import Floats, Integers
from ...models.errors import InputError
from ...models.margins import Margin
from ...models.portfolio import Portfolio
from .latents import FrailtyLatent, Latent, LatentGroups
from .t_margins import is_t, t_losses
from .table_kernels import OFFSET, Table

LAST_TABULATED = 1e-15  # tail probability, unless single precision gives out before
_LAST_TAILS = (LAST_TABULATED, 1e-12, 1e-9, 1e-6)
_WANTED_ERROR = 2e-6
_SIDES = np.array([[1.0], [-1.0]])
_CELL_BITS = range(5, 10)
_ROUGH_BITS, _ROUGH_ERROR, _MANY_MARGINS = 3, 1e-3, 8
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
        """The distance between the quartiles of each position's loss."""
        return np.abs(self.table.sizes)

    def weighted(self, weights: Floats, shifts: Floats | float = 0.0) -> "LossTable":
        """The table of each position's loss times its weight, plus its shift."""
        table = self.table._replace(
            medians=self.medians * weights + shifts, sizes=self.table.sizes * weights
        )
        return dataclasses.replace(self, table=table)

    def to_arrays(self) -> dict[str, Floats]:
        """The table as named arrays, for an archive."""
        parts = {name: np.asarray(x) for name, x in self.table._asdict().items()}
        return parts | {"cell_errors": self.cell_errors, "cell_tails": self.cell_tails}

    @staticmethod
    def from_arrays(arrays: Mapping[str, Floats]) -> "LossTable":
        """The inverse of `to_arrays`."""
        parts: list[Any] = [x if (x := arrays[name]).ndim else x.item() for name in Table._fields]
        return LossTable(Table(*parts), arrays["cell_errors"], arrays["cell_tails"])

    def relative_error(self, tail_probability: float) -> float:
        """The error that matters to an event of this probability: rarer cells count for less."""
        relevance = np.sqrt(np.minimum(self.cell_tails / tail_probability, 1))
        return float(np.max(self.cell_errors * relevance)) + _ROUNDING


def tabulate(
    portfolio: Portfolio, latents: LatentGroups, mixing_df: float, *, rough: bool = False
) -> LossTable:
    """The coarsest table that is accurate enough, or else the finest.

    A `rough` one is good to about four digits, which is plenty beside estimation error.
    """
    margins = [margin for margin in portfolio.model.margins.values() if not is_t(margin)]
    last_tail = _last_tail([*dict.fromkeys(margins)], [latent for latent, _ in latents])
    if rough:
        table = _tabulate(portfolio, latents, mixing_df, last_tail, _ROUGH_BITS)
        if table.relative_error(1e-4) <= _ROUGH_ERROR:
            return table
    for cell_bits in _CELL_BITS[:-1]:
        table = _tabulate(portfolio, latents, mixing_df, last_tail, cell_bits)
        if table.relative_error(1e-4) <= _WANTED_ERROR + _ROUNDING:
            return table
    return _tabulate(portfolio, latents, mixing_df, last_tail, _CELL_BITS[-1])


def _tabulate(
    portfolio: Portfolio, latents: LatentGroups, df: float, last_tail: float, cell_bits: int
) -> LossTable:
    margins, size = list(portfolio.model.margins.values()), len(portfolio.assets)
    reaches = [_reaches(latent, last_tail) for latent, _ in latents]
    nodes = _nodes(max(reach.max() for reach in reaches), cell_bits)
    cubics = np.empty((len(nodes), 2, size, 4), np.float32)
    ends, scales, errors, tails = np.empty((size, 2, 7)), np.empty((2, size)), [], []
    for (latent, columns), reach in zip(latents, reaches, strict=True):
        own, rows = [margins[column] for column in columns], list(range(len(columns)))
        if len(reach) == 1:  # under one law, equal margins have equal entries
            distinct = {margin: k for k, margin in enumerate(dict.fromkeys(own))}
            own, rows = list(distinct), [distinct[margin] for margin in own]
        part = _part(own, latent, nodes, reach)
        cubics[:, :, columns] = part.cubics[rows].transpose(2, 1, 0, 3)
        ends[columns], scales[:, columns] = part.ends[rows], part.scales[:, rows]
        errors.append(part.errors)
        tails.append(part.tails)
    medians, sizes = scales * portfolio.exposures
    limits = float(nodes[-1]), float(ends[..., 0].min())
    table = Table(cubics.reshape(-1, size, 4), ends, medians, sizes, *limits, cell_bits, 1 / df)
    return LossTable(table, np.concatenate(errors), np.concatenate(tails))


@dataclass(frozen=True)
class _Part:
    """The table's entries for margins that share a latent law."""

    cubics: Floats  # (margin, side, cell, power)
    ends: Floats
    scales: Floats  # the medians, and the distances between the quartiles
    errors: Floats
    tails: Floats


def _part(margins: list[Margin], latent: Latent, nodes: Floats, reaches: Floats) -> _Part:
    """Arrays are by law, side and point. There is one law, or one for each margin."""
    widths, count = np.diff(nodes), len(nodes)
    last = np.maximum(np.searchsorted(nodes, reaches, side="right") - 1, 1)
    # A kink can only lie in the body. Farther out, the error changes slowly from cell to cell.
    checked = np.flatnonzero((nodes[:-1] < 6) | (np.arange(len(widths)) % 4 == 0))
    grid = np.r_[nodes, (nodes[:-1] + widths / 2)[checked]]
    places = np.where(grid <= nodes[last][..., None], np.arange(len(grid)), last[..., None])
    with np.errstate(all="ignore"):  # past its own last node, a law may overflow
        logits = latent.logit((_SIDES * grid).T[..., None]).T
        latent_densities = latent.log_density((_SIDES * nodes).T[..., None]).T
    tails = special.expit(-_SIDES * np.take_along_axis(logits, places, 2))
    tails = np.dstack([tails, np.broadcast_to([0.5, 0.25], (*last.shape, 2))])
    latent_densities = np.take_along_axis(latent_densities, places[..., :count], 2)

    losses, densities = _losses(margins, tails, count)
    with np.errstate(all="ignore"):
        slopes = np.exp(latent_densities - densities)
    centred = np.abs(tails[:, 0, 0] - 0.5) < 1e-9
    medians = np.where(centred, losses[:, 0, 0], losses[:, 0, -2])
    spreads = losses[:, 0, -1] - losses[:, 1, -1]
    standard = (losses - medians[:, None, None]) / spreads[:, None, None]
    values, exact = standard[..., :count], standard[..., count:-2]
    slopes = np.where(np.isfinite(slopes), slopes, 0) * _SIDES / spreads[:, None, None]

    rise, entry, leave = np.diff(values), slopes[..., :-1] * widths, slopes[..., 1:] * widths
    cubics = np.zeros((*values.shape, 4), np.float32)
    cubics[..., 0] = values
    for power, terms in enumerate((entry, 3 * rise - 2 * entry - leave, entry + leave - 2 * rise)):
        cubics[..., :-1, power + 1] = terms
    middles = (values[..., :-1] + rise / 2 + (entry - leave) / 8)[..., checked]
    used = checked < last[..., None]
    errors = np.max(np.abs(middles - exact) / (np.abs(exact) + 1) * used, axis=0)

    hazards = np.exp(latent_densities) / tails[..., :count]
    ends = np.empty((len(margins), 2, 7))
    ends[..., 0], ends[..., 1], ends[..., 4] = nodes[last], _at(values, last), _at(hazards, last)
    ends[..., 2], ends[..., 3] = _pareto_tails(slopes / hazards, tails[..., :count], last)
    ends[..., 5:] = 0
    if isinstance(latent, FrailtyLatent):
        ends[..., 5:] = [latent.far_growth(far) for far in (_SIDES.T * nodes[last])[0].tolist()]
    cells, starts = used.any(axis=0), tails[..., checked].max(axis=0)
    return _Part(cubics, ends, np.array([medians, spreads]), errors[cells], starts[cells])


def _at(values: Floats, places: Integers) -> Floats:
    return np.take_along_axis(values, places[..., None], 2)[..., 0]


def _losses(margins: list[Margin], tails: Floats, count: int) -> tuple[Floats, Floats]:
    """Each margin's losses at its tail probabilities, and the first ones' log densities."""
    tails = np.broadcast_to(tails, (len(margins), *tails.shape[1:]))
    losses, densities = np.empty(tails.shape), np.empty((len(margins), 2, count))
    together = np.array([is_t(margin) for margin in margins])
    together &= together.sum() >= _MANY_MARGINS
    if together.any():
        losses[together], found = t_losses([*compress(margins, together)], tails[together])
        densities[together] = found[..., :count]
    for row in np.flatnonzero(~together):
        losses[row], densities[row] = _exact(margins[row], tails[row].tobytes(), count)
    return losses, densities


@lru_cache(maxsize=2048)  # about 10 kB each. Many books, or groups, of one model share them
def _exact(margin: Margin, tails: bytes, count: int) -> tuple[Floats, Floats]:
    """A margin's losses at these tail probabilities by side, and the first ones' log densities."""
    upper, lower = np.frombuffer(tails).reshape(2, -1)
    losses = np.array([margin.upper_quantile(upper), margin.quantile(lower)])
    with np.errstate(all="ignore"):  # a loss may round to the end of its support
        return losses, margin.log_density(losses[:, :count])


def _last_tail(margins: list[Margin], latents: Sequence[Latent]) -> float:
    """How far the table can go with its entries still within single precision's range."""
    for last_tail in _LAST_TAILS:
        tails = np.array([last_tail, 0.25])
        with np.errstate(all="ignore"):
            ranges = [m.upper_quantile(tails) - m.quantile(tails) for m in margins]
            ranges += [
                [_reaches(latent, tail).sum(axis=1).max() for tail in tails] for latent in latents
            ]
            if all(far / quartiles < 1e30 for far, quartiles in ranges):
                return last_tail
    raise InputError(
        "A margin or the copula has tails too heavy to simulate: its 99.9999% quantile is over "
        "1e30 times its interquartile range. Check the df, shape, sigma and scale parameters."
    )


def _reaches(latent: Latent, tail: float) -> Floats:
    """How far out the latent quantiles with that tail probability lie, by law and side."""
    return np.abs(latent.at_logit(-special.logit(tail) * _SIDES)).T


def _nodes(reach: float, cell_bits: int) -> Floats:
    octaves = math.ceil(math.log2(1 + reach / OFFSET)) + 1
    octave, cell = np.divmod(np.arange(octaves << cell_bits), 1 << cell_bits)
    nodes = OFFSET * (2.0**octave * (1 + cell / (1 << cell_bits)) - 1)
    return nodes[: np.searchsorted(nodes, reach) + 1]


def _pareto_tails(rates: Floats, tails: Floats, ends: Integers) -> Floats:
    """The loss's rate of growth in −log tail probability at the `ends`, and that rate's growth.

    The second spans a good distance, because some of SciPy's far quantiles are rough.
    """
    starts = np.minimum(np.argmax(tails <= 100 * _at(tails, ends)[..., None], axis=2), ends - 1)
    pair = np.array([_at(rates, starts), _at(rates, ends)])
    near, far = np.where(pair.all(axis=0), pair, np.nan)
    return np.nan_to_num([far, np.log(far / near) / np.log(_at(tails, starts) / _at(tails, ends))])
