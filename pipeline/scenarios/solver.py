"""Answer allocations from the user's own scenarios: one graph, which reads every piece twice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...cluster.executors import Executor
from ...cluster.graph import Graph, gathered
from ...data.archive.names import digest
from ...data.archive.stages import Stage, stage_description
from ...data.archive.store import Archive
from ...data.pieces import Piece
from ...data.rows import Rows
from ...models.errors import InputError, blamed_on
from ...models.events import Event
from ...tasks.question import Question
from ...tasks.scenarios import empirical
from ...tasks.scenarios.screening import Kept, Query, Screen, Summary
from ..job.allocation_table import EMPIRICAL, HISTORICAL, AllocationTable
from ..job.submission import Submission
from ..progress import Progress
from ..results.answers import Solved, has_answer, read_answer, write_answer
from .reader import Reader, pieces_of, summarise

_SAME_AS_EMPIRICAL = ("auto", EMPIRICAL, HISTORICAL, "exact", "mc")


def queries_for(
    submission: Submission, assets: Sequence[str], tables: Mapping[str, AllocationTable]
) -> dict[str, Query]:
    """Each allocation's query. Whatever cannot be done is refused here."""
    queries = {}
    for name, table in tables.items():
        with submission.blamed("allocate", name):
            queries[name] = query_for(table, assets)
    return queries


@dataclass(frozen=True)
class ScenarioSolver:
    """The rows stay on the workers, which store only the answers."""

    submission: Submission
    rows: Rows
    archive: Archive
    executor: Executor
    progress: Progress

    def solve(
        self, exposures: Mapping[str, float], tables: Mapping[str, AllocationTable]
    ) -> dict[str, Solved]:
        """The answers by name."""
        reader = Reader.of(self.rows, exposures)
        assets = reader.assets
        queries, stages = queries_for(self.submission, assets, tables), {}
        methods = {name: "kernel" if query.kernel else EMPIRICAL for name, query in queries.items()}
        methods |= {
            name: HISTORICAL for name, table in tables.items() if table.method == HISTORICAL
        }
        for name, table in tables.items():
            key = digest(
                assets, reader.exposures.tolist(), name, table.asked(), table.record()["options"]
            )
            stages[name] = Stage(self.archive, f"{methods[name]}-{key}")
        missing = {name: stage for name, stage in stages.items() if not has_answer(stage)}
        for name in (name for name in stages if name not in missing):
            self.progress.reuse(f"the answer to {name}")
        if missing:
            self._compute(reader, {name: queries[name] for name in missing}, missing)
        return {
            name: Solved(read_answer(stage), methods[name], "sampling", stage.key)
            for name, stage in stages.items()
        }

    def _compute(
        self, reader: Reader, queries: Mapping[str, Query], stages: Mapping[str, Stage]
    ) -> None:
        graph, pieces = Graph(), pieces_of(self.rows, self.archive)
        exposures = dict(zip(reader.assets, reader.exposures.tolist(), strict=True))
        for name, stage in stages.items():
            stage.describe(stage_description(exposures, {"stage": EMPIRICAL, "allocation": name}))
        summaries = [graph.add(summarise, reader, piece) for piece in pieces]
        screens = graph.add(_screens, dict(queries), gathered(summaries))
        kept = gathered([graph.add(_keep, reader, piece, screens) for piece in pieces])
        wanted = [
            graph.add(_answer, name, self.submission.place("allocate", name), stage, screens, kept)
            for name, stage in stages.items()
        ]
        self.progress.follow("scenarios", self.executor, graph, wanted)


def _screens(queries: Mapping[str, Query], parts: Sequence[Summary]) -> dict[str, Screen]:
    summary = Summary.pooled(parts)
    return {name: Screen.of(query, summary) for name, query in queries.items()}


def _keep(reader: Reader, piece: Piece, screens: Mapping[str, Screen]) -> dict[str, Kept]:
    blocks = [
        {name: s.keep(block) for name, s in screens.items()} for block in reader.losses(piece)
    ]
    return {name: Kept.joined([block[name] for block in blocks]) for name in screens}


def _answer(
    name: str,
    place: str,
    stage: Stage,
    screens: Mapping[str, Screen],
    parts: Sequence[dict[str, Kept]],
) -> None:
    with blamed_on(place):
        write_answer(
            stage, empirical.solve(screens[name], Kept.joined([part[name] for part in parts]))
        )


def query_for(table: AllocationTable, assets: Sequence[str]) -> Query:
    """One allocation's."""
    kernel = table.method == "kernel" and table.measure == "var" and table.additive
    if not kernel and (table.method not in _SAME_AS_EMPIRICAL or table.options):
        raise InputError(
            f"method {table.method!r}{' with options' * bool(table.options)} does not apply to "
            f"scenarios. Use {EMPIRICAL!r}, or for VaR contributions 'kernel'."
        )
    table.check_assets(assets)
    stated = [c for c in table.constraints if c.level is None]
    beyond = [
        (int(c.row(assets).argmax()), 1 - c.level) for c in table.constraints if c.level is not None
    ]
    event = None
    if table.constraints:
        weights = np.array([c.row(assets) for c in stated]).reshape(len(stated), len(assets))
        event = Event(
            weights, np.array([c.lower for c in stated]), np.array([c.upper for c in stated])
        )
    statistics = () if table.additive else table.statistics_for(assets)
    return Query(
        Question(table.risk_measure, event, statistics, table.options), tuple(beyond), kernel
    )
