"""The preprocessing of method `chebyshev`: node values by blocks of assets and of pairs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ....models.arrays import Floats, Integers
from ....models.model import Model
from ....models.portfolio import Portfolio
from ...precision import Call
from ...tally.blocks import Weighted
from . import transforms
from .binning import covariance_sums
from .engine import Draws, Share
from .quadrature import Quadrature
from .series import SINGLE_NODES, Intervals, coefficients

_ASSETS_PER_TASK, _ASSETS_PER_BLOCK, _FEWEST_TASKS = 8, 64, 8
_SAMPLE_VALUES, _SAMPLE_ROWS = 1 << 22, 1 << 14


@dataclass(frozen=True)
class Nodes:
    """The work behind one set of coefficients."""

    portfolio: Portfolio
    intervals: Intervals
    count: int  # of nodes for each variable of a pair
    pairs: tuple[Integers, Integers, Floats]  # with their correlations, for Fourier nodes
    draws: Draws | None
    shares: Sequence[Share]
    by_fourier: bool
    narrow: bool  # whether the set is for one solution alone

    def own_calls(self) -> Iterator[Call]:
        """The tasks for single assets, whose results `joined` puts together."""
        portfolio, size = self.portfolio, len(self.portfolio.assets)
        for rows in np.array_split(np.arange(size), -(-size // _ASSETS_PER_TASK)):
            margins = {a: portfolio.model.margins[a] for a in (portfolio.assets[k] for k in rows)}
            part = Portfolio.of(Model(margins), portfolio.exposures[rows])
            yield _own_nodes, part, self.intervals[rows], self.count, self.by_fourier

    def pair_calls(self, own: Any) -> Iterator[tuple[np.ndarray, list[Call]]]:
        """Each block's pairs, and the tasks for `pair_coefficients`, given the assets' own."""
        blocks, nodes = list(self._blocks()), self.intervals.nodes(self.count)
        count = max(_FEWEST_TASKS // max(len(blocks), 1), 1)
        groups = [list(self.shares[k::count]) for k in range(count) if self.shares[k::count]]
        laws = transforms.Standardised.of(self.portfolio) if self.by_fourier else None
        for rows in blocks:
            first, second, correlations = (part[rows] for part in self.pairs)
            calls: list[Call] = [(_fourier_nodes, laws, first, second, correlations, nodes)]
            if self.draws is not None:
                calls = [(_binned_nodes, self.draws, g, first, second, nodes, own) for g in groups]
            yield np.column_stack([first, second]), calls

    def _blocks(self) -> Iterator[Integers]:
        size = _ASSETS_PER_BLOCK if self.draws else _ASSETS_PER_BLOCK // 4
        one, other = self.pairs[0] // size, self.pairs[1] // size
        for a, b in combinations_with_replacement(range(other.max(initial=-1) + 1), 2):
            if (rows := np.flatnonzero((one == a) & (other == b))).size:
                yield rows


OwnNodes = tuple[Floats, Floats, Floats]  # coefficients, their errors, and E x⁺ at the pairs' nodes


def _own_nodes(
    portfolio: Portfolio, intervals: Intervals, count: int, by_fourier: bool
) -> OwnNodes:
    size = len(portfolio.assets)
    if by_fourier:
        laws, errors = transforms.Standardised.of(portfolio), np.full(size, transforms.ERROR)
        values = [laws.singles(cuts)[:2] for cuts in intervals.nodes(SINGLE_NODES * count).T]
    else:
        quadrature, cuts = Quadrature(portfolio), intervals.nodes(SINGLE_NODES * count).T
        errors, values = quadrature.errors, []
        for rule in quadrature.at_each(cuts, np.ones(size)):
            errors, excesses = np.maximum(errors, rule.errors), np.maximum(rule.x, 0)
            values.append((rule.mean(excesses**2), rule.mean(excesses)))
    table = np.array(values).transpose(2, 1, 0)
    # With an odd multiple of nodes, the pairs' nodes are among them.
    return coefficients(table, 1), errors, table[:, 1, SINGLE_NODES // 2 :: SINGLE_NODES]


def joined(parts: Sequence[OwnNodes]) -> list[Floats]:
    """The nodes of all the assets."""
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]


def _fourier_nodes(
    laws: transforms.Standardised,
    first: Integers,
    second: Integers,
    correlations: Floats,
    nodes: Floats,
) -> Floats:
    return laws.covariances(first, second, correlations, nodes, 1)[:, 0, :, 0, :]


def _binned_nodes(
    draws: Draws,
    shares: Sequence[Share],
    first: Integers,
    second: Integers,
    nodes: Floats,
    own: OwnNodes,
) -> Floats:
    return covariance_sums(map(draws.batch, shares), first, second, nodes, own[2])


def pair_coefficients(sums: Sequence[Floats], draws: int, size: int) -> Floats:
    """The coefficients of a block of pairs. For many assets they are in single precision."""
    series = coefficients(np.sum(sums, axis=0) / (draws or 1), 2)
    single = size > _ASSETS_PER_BLOCK and 1e-20 < np.abs(series).max() < 1e20
    return series.astype(np.float32) if single else series


def error_sample(draws: Draws, shares: Sequence[Share], size: int) -> Weighted:
    """A few draws stay with the coefficients, to give the sampling error at any solution."""
    rows = min(_SAMPLE_VALUES // size, _SAMPLE_ROWS)
    points = Weighted.joined([draws.batch(share) for share in shares if share[0].start < rows])
    return Weighted(points.losses[:rows], points.weights[:rows])
