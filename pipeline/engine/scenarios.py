"""Run the methods for scenarios: one graph, which reads every piece of the rows twice."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...cluster.graph import Graph, gather
from ...data.archive.scenarios import stored_scenarios
from ...data.archive.stages import Stage
from ...data.archive.store import Archive
from ...data.scenarios.pieces import Piece
from ...data.scenarios.rows import Rows, complete_blocks
from ...models.arrays import Floats, Integers
from ...models.errors import blamed_on
from ...models.holdings import Holdings
from ...tasks.methods.empirical.method import Empirical
from ...tasks.methods.empirical.over_paths import answer_over
from ...tasks.methods.empirical.resampling import with_clustered_errors
from ...tasks.methods.empirical.screening import (
    Blocks,
    Kept,
    Screen,
    Summary,
    is_smoothed,
    summarise,
    summary_of,
)
from ...tasks.question import Question
from ...tasks.simulate.historical_paths import HistoricalPaths
from ...tasks.streams import stream
from ...tasks.tally.blocks import Weighted
from ..job.allocation_table import UNFILTERED
from .answers import has_answer, read_answer, write_answer
from .problem import Problem
from .solution import Solution
from .stages import Stages

_Wanted = Sequence[tuple[Question, Empirical, Stage]]


@dataclass(frozen=True)
class _Clustered:
    """The rows of a period loss table, which fit in memory, with several samples of each period."""

    pieces: Sequence[Blocks]
    samples: int


def solve_on_rows(chosen: Sequence[tuple[Problem, Any]], stages: Stages) -> Iterator[Solution]:
    """The rows stay on the workers, which store only the answers."""
    source = stages.source
    for plain, rows in ((False, source.scenarios), (True, source.past or source.scenarios)):
        if own := [x for x in chosen if (x[1].name == UNFILTERED) == plain]:
            yield from _solve_on(own, replace(stages, source=replace(source, scenarios=rows)))


def _solve_on(chosen: Sequence[tuple[Problem, Any]], stages: Stages) -> Iterator[Solution]:
    holdings, workspace, every = chosen[0][0].holdings, stages.workspace, []
    missing: dict[str, list[Any]] = {}  # by the column that groups the positions
    calls, samples = [], stages.source.scenarios.samples if stages.source.scenarios else 1
    for problem, method in chosen:
        question, name, listed = problem.question, problem.question.name, problem.listed
        identity = name, question.asked(), dict(question.options)
        paths = question.horizon.periods > 1
        identity += (stages.seed, question.precision.draws) * paths
        # A stored answer that was not smoothed or clustered must not stand for one that is.
        identity += ("smoothed",) * is_smoothed(question) + ("clustered",) * (samples > 1)
        stage = stages.at(method.name, holdings.assets, held_in(holdings, question.by), *identity)
        every.append((question, method, stage))
        if has_answer(stage):
            workspace.progress.reuse(f"the answer to {name}")
        else:
            attributes = {"stage": "empirical", "allocation": name}
            stage.describe(listed.assets, listed.exposures, attributes)
            if paths:
                drawn = stages.source.historical_paths(question, stages.seed)
                calls.append((_answer_over, question, drawn, holdings, stage))
            else:
                missing.setdefault(question.by, []).append(every[-1])
    if calls:
        stored_pieces(stages.source.scenarios, workspace.archive)  # for later workflows
        workspace.map("historical paths", calls)
    for by, wanted in missing.items():
        graph = Graph()
        pieces = position_losses(stages.source.scenarios, holdings, workspace.archive, by)
        plans = graph.add(_plans, wanted, gather([graph.add(summarise, x) for x in pieces]))
        kept = gather([graph.add(_batches, wanted, plans, piece) for piece in pieces])
        clustered = _Clustered(pieces, samples) if samples > 1 else None
        answers = [
            graph.add(_answer, wanted, k, plans, kept, clustered) for k in range(len(wanted))
        ]
        workspace.compute("scenarios", graph, answers)
    for question, method, stage in every:
        yield Solution.of(question, holdings, method, read_answer(stage), stage.key)


def held_in(holdings: Holdings, by: str) -> list[Any]:
    """What identifies the positions beside their assets, and any groups of them."""
    tables = [position.to_table() for position in holdings.positions]
    groups = [holdings.labels_in(by)] if by else []
    return (holdings.exposures.tolist() if holdings.linear else tables) + groups


def position_losses(
    rows: Rows | None, holdings: Holdings, archive: Archive, by: str = ""
) -> list[Blocks]:
    """A reader of the positions' or groups' losses for each piece of the rows.

    Rows that are in memory go to the archive, for the workers.
    """
    assert rows is not None
    pieces = stored_pieces(rows, archive)
    read = partial(complete_blocks, rows.source, probability=rows.probability)
    return [partial(_losses, partial(read, piece), holdings, by) for piece in pieces]


def stored_pieces(rows: Rows | None, archive: Archive) -> Sequence[Piece]:
    """The pieces from which workers can read the rows."""
    assert rows is not None
    return rows.pieces if rows.values is None else stored_scenarios(archive, rows)


def path_losses(
    paths: HistoricalPaths, holdings: Holdings, by: str = ""
) -> Iterator[tuple[Integers, Floats]]:
    """The rows behind each block of paths, and the losses of its positions or their groups."""
    for days, losses in paths.blocks([p.over(paths.horizon.periods) for p in holdings.positions]):
        yield days, losses @ holdings.members(by) if by else losses


def _answer_over(
    question: Question, paths: HistoricalPaths, holdings: Holdings, stage: Stage
) -> None:
    losses = partial(path_losses, paths, holdings, question.by)
    with blamed_on(question.place):
        write_answer(stage, answer_over(question, losses, len(paths.rows), [paths.seed]))


def _losses(read: Callable[..., Any], holdings: Holdings, by: str) -> Iterator[Weighted]:
    factors, members = list(holdings.net_exposures), holdings.members(by) if by else None
    for block, weights in read(factors):
        if members is None:
            yield Weighted(holdings.losses_at(factors, block, noisy=True), weights)
            continue
        parts = np.array_split(block, 1 + len(holdings.positions) // len(factors) * holdings.linear)
        losses = [holdings.losses_at(factors, x, noisy=True) @ members for x in parts]
        yield Weighted(np.vstack(losses), weights)


def _plans(wanted: _Wanted, parts: Sequence[list[Summary]]) -> list[Screen]:
    summary = summary_of(parts)
    return [method.plan(question, summary) for question, method, _ in wanted]


def _batches(wanted: _Wanted, plans: Sequence[Screen], piece: Blocks) -> list[Kept]:
    pairs = list(zip(wanted, plans, strict=True))
    blocks = [[method.compute(plan, block) for (_, method, _), plan in pairs] for block in piece()]
    return [Kept.joined(own) for own in zip(*blocks, strict=True)]


def _answer(
    wanted: _Wanted,
    k: int,
    plans: Sequence[Screen],
    parts: Sequence[list[Kept]],
    clustered: _Clustered | None,
) -> None:
    question, method, stage = wanted[k]
    with blamed_on(question.place):
        answer = method.combine(plans[k], [part[k] for part in parts if part])
        if clustered:
            rows = Weighted.joined([block for piece in clustered.pieces for block in piece()])
            rng = stream(0, "", "periods")
            answer = with_clustered_errors(answer, question, rows, rng, clustered.samples)
        write_answer(stage, answer)
