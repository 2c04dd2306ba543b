"""The preprocessing of method `chebyshev`: node values by blocks of assets and of pairs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ...cluster.graph import Graph, gathered
from ...data.archive.groups import Dataset
from ...data.archive.stages import Stage
from ...models.arrays import Floats, Integers
from ...models.losses.curves import Hinge
from ...models.model import Model
from ...models.portfolio import Portfolio
from ...tasks.shortfall import fourier
from ...tasks.shortfall.binning import covariance_sums
from ...tasks.shortfall.chebyshev import SINGLE_NODES, Intervals, coefficients
from ...tasks.shortfall.quadrature import Quadrature
from ...tasks.tally.evidence import Weighted
from .draws import Draws, Share

_ASSETS_PER_TASK, _ASSETS_PER_BLOCK, _FEWEST_TASKS = 8, 64, 8
_SAMPLE_VALUES, _SAMPLE_ROWS = 1 << 22, 1 << 14


@dataclass(frozen=True)
class Preprocessing:
    """Workers write the groups pairs-KEY-N, and the last task the group NAME itself."""

    stage: Stage
    name: str
    key: str  # of the intervals and the draws
    portfolio: Portfolio
    intervals: Intervals
    count: int  # of nodes for each variable of a pair
    pairs: tuple[Integers, Integers, Floats]  # with their correlations, for Fourier nodes
    draws: Draws | None
    shares: Sequence[Share]
    by_fourier: bool

    def graph(self, attributes: dict[str, Any]) -> tuple[Graph, list[Any]]:
        """The graph, which skips the blocks that the archive has, and its last task."""
        graph, portfolio, size = Graph(), self.portfolio, len(self.portfolio.assets)
        parts = []
        for assets in np.array_split(np.arange(size), -(-size // _ASSETS_PER_TASK)):
            margins = {
                portfolio.assets[k]: portfolio.model.margins[portfolio.assets[k]] for k in assets
            }
            part = Portfolio(Model(margins), portfolio.exposures[assets])
            parts.append(
                graph.add(_own_nodes, part, self.intervals[assets], self.count, self.by_fourier)
            )
        own, blocks, written = graph.add(_joined, gathered(parts)), list(self._blocks()), []
        count, draws = max(_FEWEST_TASKS // max(len(blocks), 1), 1), sum(n for _, n in self.shares)
        groups = [list(self.shares[k::count]) for k in range(count)]
        names = [f"pairs-{self.key}-{k}" for k in range(len(blocks))]
        nodes = self.intervals.nodes(self.count)
        for name, rows in zip(names, blocks, strict=True):
            if self.stage.archive.has(f"{self.stage.name}/{name}"):
                continue
            first, second, correlations = (part[rows] for part in self.pairs)
            if self.draws is None:
                laws = fourier.Standardised.of(portfolio)
                sums = [graph.add(_fourier_nodes, laws, first, second, correlations, nodes)]
            else:
                sums = [
                    graph.add(_binned_nodes, self.draws, group, first, second, nodes, own)
                    for group in groups
                    if group
                ]
            written.append(
                graph.add(
                    _write_pairs, self.stage, name, first, second, gathered(sums), draws or 1, size
                )
            )
        described = attributes | {"pairs": names, "draws": draws}
        arguments = (
            self.stage,
            self.name,
            self.intervals,
            described,
            own,
            self.draws,
            self.shares[:8],
        )
        return graph, [graph.add(_write_set, *arguments, gathered(written))]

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
        laws, errors = fourier.Standardised.of(portfolio), np.full(size, fourier.ERROR)
        values = [laws.singles(cuts)[:2] for cuts in intervals.nodes(SINGLE_NODES * count).T]
    else:
        quadrature = Quadrature(portfolio)
        errors, values = quadrature.errors, []
        for cuts in intervals.nodes(SINGLE_NODES * count).T:
            rule = quadrature.at(cuts, np.ones(size))
            excesses = Hinge().at(rule.x, 0, 0)[0]
            values.append((rule.mean(excesses**2), rule.mean(excesses)))
    table = np.array(values).transpose(2, 1, 0)
    # With an odd multiple of nodes, the pairs' nodes are among them.
    return coefficients(table, 1), errors, table[:, 1, SINGLE_NODES // 2 :: SINGLE_NODES]


def _joined(parts: Sequence[OwnNodes]) -> list[Floats]:
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]


def _fourier_nodes(
    laws: fourier.Standardised,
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


def _write_pairs(
    stage: Stage,
    name: str,
    first: Integers,
    second: Integers,
    sums: Sequence[Floats],
    draws: int,
    size: int,
) -> None:
    series = coefficients(np.sum(sums, axis=0) / draws, 2)
    single = size > _ASSETS_PER_BLOCK and 1e-20 < np.abs(series).max() < 1e20
    variables = {
        "position": (("pair", "member"), np.column_stack([first, second])),
        "coefficient": (
            ("pair", "degree", "other_degree"),
            series.astype(np.float32) if single else series,
        ),
    }
    stage.archive.write(f"{stage.name}/{name}", Dataset(variables))


def _write_set(
    stage: Stage,
    name: str,
    intervals: Intervals,
    attributes: dict[str, Any],
    own: OwnNodes,
    draws: Draws | None,
    shares: Sequence[Share],
    _: Any,
) -> None:
    """A few draws stay with the coefficients, to give the sampling error at any solution."""
    frame = np.column_stack(
        [intervals.lower, intervals.upper, intervals.centres, intervals.widths, own[1]]
    )
    variables = {
        "interval": (("asset", "bound"), frame),
        "coefficient": (("asset", "expectation", "degree"), own[0]),
    }
    if draws is not None:
        rows = min(_SAMPLE_VALUES // len(frame), _SAMPLE_ROWS)
        points = Weighted.joined([draws.batch(share) for share in shares if share[0].start < rows])
        variables["loss"] = (("draw", "asset"), points.losses[:rows])
        variables["weight"] = (("draw",), points.weights[:rows])
    stage.archive.write(f"{stage.name}/{name}", Dataset(variables, attributes))
