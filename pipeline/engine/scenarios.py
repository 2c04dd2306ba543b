"""Run the methods for scenarios: one graph, which reads every piece of the rows twice."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from ...cluster.graph import Graph, gathered
from ...data.archive.scenarios import stored_scenarios
from ...data.archive.stages import Stage
from ...data.archive.store import Archive
from ...data.pieces import Piece
from ...data.rows import Rows, complete_blocks
from ...models.arrays import Floats
from ...models.errors import blamed_on
from ...models.holdings import Holdings
from ...tasks.methods.empirical.method import Empirical
from ...tasks.methods.empirical.screening import Kept, Screen, Summary, summarise
from ...tasks.question import Question
from ..results.allocation import Allocation
from .answers import has_answer, read_answer, write_answer
from .problem import Problem
from .stages import Stages

Blocks = Callable[[], Iterable[Floats]]  # a piece, which gives the positions' losses
_Wanted = Sequence[tuple[Question, Empirical, Stage]]


def solve_on_rows(chosen: Sequence[tuple[Problem, Any]], stages: Stages) -> Iterator[Allocation]:
    """The rows stay on the workers, which store only the answers."""
    holdings, workspace, every, missing = chosen[0][0].holdings, stages.workspace, [], []
    held = (
        holdings.exposures.tolist()
        if holdings.linear
        else [p.to_table() for p in holdings.positions]
    )
    for problem, method in chosen:
        question, name = problem.question, problem.question.name
        stage = stages.at(
            method.name, holdings.assets, held, name, question.asked(), dict(question.options)
        )
        every.append((question, method, stage))
        if has_answer(stage):
            workspace.progress.reuse(f"the answer to {name}")
        else:
            stage.describe(
                holdings.assets, holdings.exposures, {"stage": "empirical", "allocation": name}
            )
            missing.append(every[-1])
    if missing:
        graph, pieces = (
            Graph(),
            position_losses(stages.source.scenarios, holdings, workspace.archive),
        )
        plans = graph.add(_plans, missing, gathered([graph.add(summarise, x) for x in pieces]))
        kept = gathered([graph.add(_batches, missing, plans, piece) for piece in pieces])
        answers = [graph.add(_answer, missing, k, plans, kept) for k in range(len(missing))]
        workspace.compute("scenarios", graph, answers)
    for question, method, stage in every:
        yield Allocation._of(question, holdings, method, read_answer(stage), stage.key)


def position_losses(rows: Rows | None, holdings: Holdings, archive: Archive) -> list[Blocks]:
    """Each piece's. Rows that are in memory go to the archive first, for the workers to reach."""
    assert rows is not None
    pieces = (
        rows.pieces if rows.values is None else stored_scenarios(archive, rows.assets, rows.values)
    )
    return [partial(_losses, rows.source, piece, holdings) for piece in pieces]


def _losses(source: str, piece: Piece, holdings: Holdings) -> Iterator[Floats]:
    places = {asset: place for place, asset in enumerate(holdings.net_exposures)}
    columns = [places[asset] for asset in holdings.assets]
    for block in complete_blocks(source, piece, list(places)):
        yield holdings.losses(block[:, columns] if holdings.shared_assets else block)


def _plans(wanted: _Wanted, parts: Sequence[Summary]) -> list[Screen]:
    summary = Summary.pooled(parts)
    return [method.plan(question, summary) for question, method, _ in wanted]


def _batches(wanted: _Wanted, plans: Sequence[Screen], piece: Blocks) -> list[Kept]:
    pairs = list(zip(wanted, plans, strict=True))
    blocks = [[method.compute(plan, block) for (_, method, _), plan in pairs] for block in piece()]
    return [Kept.joined(own) for own in zip(*blocks, strict=True)]


def _answer(wanted: _Wanted, k: int, plans: Sequence[Screen], parts: Sequence[list[Kept]]) -> None:
    question, method, stage = wanted[k]
    with blamed_on(question.place):
        write_answer(stage, method.combine(plans[k], [part[k] for part in parts]))
