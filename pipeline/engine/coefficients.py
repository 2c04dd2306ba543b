"""Chebyshev coefficients in the archive, and the graph that makes a set of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...cluster.graph import Graph, gather
from ...data.archive.names import digest
from ...data.archive.schema import CHEBYSHEV_PAIRS, CHEBYSHEV_SET
from ...data.archive.stages import Stage
from ...models.arrays import Floats
from ...tasks.methods.shortfall.interpolated import CoefficientSet
from ...tasks.methods.shortfall.nodes import Nodes, error_sample, joined, pair_coefficients
from ...tasks.methods.shortfall.series import Intervals, Series
from ...tasks.tally.blocks import Weighted


@dataclass(frozen=True)
class Coefficients:
    """Workers write the groups pairs-KEY-N, and the last task the group set-N that names them."""

    stage: Stage
    #: Those of another archive, whose sets come first, and the exposures over its own.
    lent: "tuple[Coefficients, Floats] | None" = None

    def intervals(self, number: int) -> Floats | None:
        if self.lent and (found := self.lent[0].intervals(number)) is not None:
            return found * self.lent[1][:, None]
        archive, path = self.stage.archive, self._path(f"{CHEBYSHEV_SET.path}-{number}")
        return archive.read(path)["interval"].values if archive.has(path) else None

    def load(self, number: int, *, joint: bool) -> CoefficientSet:
        if self.lent and self.lent[0].intervals(number) is not None:
            own, ratios = self.lent[0].load(number, joint=joint), self.lent[1]
            sample = own.sample and Weighted(own.sample.losses * ratios, own.sample.weights)
            return own._replace(series=own.series.scaled(ratios), sample=sample)
        stored = self.stage.archive.read(self._path(f"{CHEBYSHEV_SET.path}-{number}"))
        blocks = [
            self.stage.archive.read(self._path(name)) for name in stored.attrs["pairs"] * joint
        ]
        pairs = np.concatenate([x["position"].values for x in blocks] or [np.zeros((0, 2), int)])
        values = np.concatenate([x["coefficient"].values for x in blocks] or [np.zeros((0, 4, 4))])
        *bounds, errors = stored["interval"].values.T
        series = Series(
            Intervals(*bounds), stored["coefficient"].values, errors, *pairs.T, joint=values
        )
        sample = (
            Weighted(stored["loss"].values, stored["weight"].values) if "loss" in stored else None
        )
        return CoefficientSet(series, stored.attrs["narrow"], stored.attrs["draws"], sample)

    def graph(self, number: int, nodes: Nodes) -> tuple[Graph, list[Any]]:
        """The graph, which skips the blocks that the archive has, and its last task."""
        graph, names, written = Graph(), [], []
        draws, size = sum(used for _, used in nodes.shares), len(nodes.portfolio.assets)
        own = graph.add(joined, gather([graph.add(*call) for call in nodes.own_calls()]))
        # Blocks that a stopped run left behind are reused only on the very same intervals.
        drawn = (draws, nodes.draws.tilt) if nodes.draws else ()
        key = digest(nodes.intervals.lower.tolist(), nodes.intervals.upper.tolist(), drawn)
        for block, (pairs, calls) in enumerate(nodes.pair_calls(own)):
            names.append(f"{CHEBYSHEV_PAIRS.path}-{key}-{block}")
            if not self.stage.archive.has(self._path(names[-1])):
                sums = gather([graph.add(*call) for call in calls])
                written.append(graph.add(self._write_pairs, names[-1], pairs, sums, draws, size))
        sample = nodes.draws and graph.add(error_sample, nodes.draws, nodes.shares[:8], size)
        attributes = {"narrow": nodes.narrow, "pairs": names, "draws": draws}
        last = self._write_set, number, attributes, nodes.intervals, own, sample, gather(written)
        return graph, [graph.add(*last)]

    def _write_pairs(
        self, name: str, pairs: Floats, sums: list[Floats], draws: int, size: int
    ) -> None:
        series = pair_coefficients(sums, draws, size)
        content = CHEBYSHEV_PAIRS.dataset({}, position=pairs, coefficient=series)
        self.stage.archive.write(self._path(name), content)

    def _write_set(
        self, number: int, attributes: Any, bounds: Intervals, own: Any, sample: Any, _: Any
    ) -> None:
        frame = np.column_stack([bounds.lower, bounds.upper, bounds.centres, bounds.widths, own[1]])
        loss, weight = sample or (None, None)
        content = CHEBYSHEV_SET.dataset(
            attributes, interval=frame, coefficient=own[0], loss=loss, weight=weight
        )
        self.stage.archive.write(self._path(f"{CHEBYSHEV_SET.path}-{number}"), content)

    def _path(self, name: str) -> str:
        return f"{self.stage.name}/{name}"
