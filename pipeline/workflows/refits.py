"""Estimation error: a task for each refit fits the model again, and solves it for every case."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...cluster.graph import Graph, send_once
from ...data.archive.batches import Batches, Bundle, Record, write_bundle
from ...data.archive.memory import stage_in
from ...data.archive.names import digest
from ...data.archive.refits import fault_in, lay_out_refits, refit_record
from ...data.archive.stages import Stage
from ...data.archive.store import Archive
from ...models.arrays import Floats
from ...models.errors import InputError
from ...models.holdings import Holdings
from ...tasks.estimate import Estimate
from ...tasks.methods.base import SamplingMethod
from ...tasks.precision import Precision
from ...tasks.question import Question
from ...tasks.records import Arrays, stored
from ...tasks.records import Record as TypedRecord
from ...tasks.refits import FOLDS, Refits, folded
from ...tasks.schedule import Slot
from ..engine.choice import choose_method, safer_methods
from ..engine.contest import CLEARLY_FASTER
from ..engine.problem import Problem
from ..engine.recent import Recent
from ..engine.rounds import Round
from ..engine.solution import Solution, WarmStart
from ..engine.solver import in_series, prepare, side_question
from ..engine.source import Source
from ..engine.stages import StageInputs
from ..engine.worker import shared
from ..engine.workspace import Workspace
from ..fitting.refit_warnings import BlindSpots, refit_warnings
from ..fitting.refitter import Refitter
from ..results.allocation import Allocation

_FEWEST_DRAWS, _RIVALS_TRIAL, _WORTH_A_RIVAL, _MOST_DRAWS = 2**11, 2**14, 2**13, 2**20
_FIRST_CHOICES = ("", "importance", "mc")  # by the number in a plan. The first leaves it to `auto`
# A refit's relative simulation error times √rows, which is about a third of estimation error.
_OF_THE_TOTAL, _OF_THE_POSITIONS = 0.4, 1.0
_MOST_PERIODS = 10  # over a horizon that error grows as if the rows were so many times fewer
_MOST_TOGETHER = 8  # refits in a task
_MOST_CASES = 1024  # whose plans a process keeps
_AS_BATCHES = 16  # a refit can be long, so it takes that many times as many to share tasks
_FAILURES = (InputError, ArithmeticError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class Case:
    """A question for one book, or for two that are to be compared and so share their draws."""

    question: Question
    books: tuple[Holdings, ...]
    archive: Archive | None = None  # that keeps its refits, if it is not the workspace's
    marginals: bool = False  # whether the books' marginal risks follow their contributions

    @property
    def columns(self) -> list[int]:
        """The number of values in each of its estimates."""
        listed = [
            book.grouped(self.question.by) if self.question.by else book for book in self.books
        ]
        counts = [len(book.positions) + (not self.question.additive) for book in listed]
        return counts * (1 + self.marginals)

    def key(self, identity: Mapping[str, Any]) -> str:
        """The key of its stage. Neither the tolerance nor the number of refits changes it."""
        books: list[Any] = [
            [position.to_table() for position in book.positions] for book in self.books
        ]
        books += [list(book.labels_in(self.question.by)) for book in self.books if self.question.by]
        return f"refits-{digest(self.question.name, self.question.asked(), books, identity)}"

    def refits(self, records: Iterable[Arrays]) -> list[Refits]:
        """The refits of each of its estimates, from the stage's batches."""
        found, faults, edges = [{} for _ in self.columns], {}, np.cumsum(self.columns)[:-1]
        for number, record in enumerate(records):
            if fault := fault_in(record):
                faults[number] = fault
                continue
            parts = (np.split(record[name], edges, axis=-1) for name in ("value", "deviation"))
            for own, values, deviations in zip(found, *parts, strict=True):
                own[number] = Estimate(values, deviations, 0 * values, self.question.additive)
        return [Refits(own, faults) for own in found]


def run_refits(
    fitted: Archive, cases: Sequence[Case], identity: Mapping[str, Any], workspace: Workspace
) -> list[list[Refits]]:
    """Each case's refits. The archive `fitted` holds the data and its fit, and has that identity.

    The workspace keeps the refits, and only those that it lacks are computed.
    """
    seed, rounds, fit = identity["seed"], [], digest(identity)
    stages = [
        StageInputs(stage_in(x.archive or workspace.archive, x.key(identity)), fit, seed, 0)
        for x in cases
    ]
    for case, inputs in zip(cases, stages, strict=True):
        book, name, batches = case.books[0], case.question.name, Batches(inputs.stage)
        inputs.stage.describe(book.assets, book.exposures, {"stage": "refits", "allocation": name})
        lay_out_refits(batches, sum(case.columns), FOLDS)
        slots = [Slot(number, number, 1) for number in range(case.question.refits)]
        rounds.append(Round(inputs, batches, slots, f"the refits of {name}", workspace.progress))
    unplanned = [(x, own) for x, own in zip(cases, stages, strict=True) if not own.stage.has_plan()]
    workspace.map("planning the refits", [(_plan, fitted, *pair) for pair in unplanned])

    lacking: dict[int, list[int]] = {}  # the cases that each refit has yet to serve
    for place, own in enumerate(rounds):
        for bundle in own.missing:
            lacking.setdefault(bundle.batches.start, []).append(place)
    graph, wanted = Graph(), sorted(lacking.items())
    sent = graph.add(send_once, (cases, stages, fitted.lasting and fitted == workspace.archive))
    step = workspace.executor.together(len(wanted) / _AS_BATCHES, _MOST_TOGETHER) if wanted else 1
    tasks = [
        graph.add(_refits, fitted, sent, wanted[k : k + step]) for k in range(0, len(wanted), step)
    ]
    results = itertools.chain.from_iterable(workspace.compute("refitting", graph, tasks))
    computed: list[list[list[Arrays]]] = [[] for _ in cases]
    for (_, places), records in zip(wanted, results, strict=True):
        for place, record in zip(places, records, strict=True):
            computed[place].append([record])
    return [x.refits(own.sums(new)) for x, own, new in zip(cases, rounds, computed, strict=True)]


def blind_spots(fitted: Archive, identity: Mapping[str, Any], holdings: Holdings) -> BlindSpots:
    """The signs of estimation error that resampling cannot show, under the fit of that identity."""
    return _main(fitted, digest(identity)).blind_spots(holdings)


def with_refits(allocation: Allocation, refits: Refits, spots: BlindSpots | None) -> Allocation:
    """The allocation with its estimation error, and with the warnings about that."""
    estimate, found = allocation.estimate, allocation.adding(refits=refits)
    warnings = list(refit_warnings(refits, estimate))
    if spots is not None and found.whole_spread is not None:
        warnings += spots.warnings(found.whole_spread[0] / max(abs(estimate.total), 1e-300))
    return replace(found, warnings=(*found.warnings, *warnings))


def stored_refits(archive: Archive, key: str, question: Question, holdings: Holdings) -> Refits:
    """The refits of an allocation in the archive."""
    records = Batches(Stage(archive, key)).first(question.refits)
    return Case(question, (holdings,)).refits(records)[0]


class _RefitPlan(TypedRecord):
    """How each refit is solved."""

    draws: int
    method: int | None = None  # its place among `_FIRST_CHOICES`. Older archives have none
    stretches: Floats | None = stored("book", default=None)  # `BlindSpots.stretch`, likewise


class _Start(NamedTuple):
    """What every refit asks about a book, and any plan that it takes from the main fit."""

    question: Question
    warm_start: WarmStart | None


class _Main:
    """The main fit, and what a process has derived from it for the refits."""

    def __init__(self, refitter: Refitter) -> None:
        self.refitter, self.source = refitter, Source(refitter.model, None, {}, rough=True)
        self._starts, self._spots = Recent(_MOST_CASES), Recent(_MOST_CASES)

    def blind_spots(self, book: Holdings) -> BlindSpots:
        """What resampling cannot show of the book."""
        key = digest(book.net_exposures, sorted(book.held_assets))
        return self._spots.get(key, lambda: BlindSpots.of(self.refitter, book))

    def starts(self, case: Case, inputs: StageInputs, plan: _RefitPlan) -> list[_Start]:
        """Where the solve of each of the case's books starts."""

        def start(book: Holdings) -> _Start:
            asked = self._question(case, book, _FIRST_CHOICES[plan.method or 0], plan.draws)
            if not asked.in_series:
                return _Start(asked, None)
            brief = replace(asked, precision=Precision(draws=_FEWEST_DRAWS))
            solver = prepare(self.source, book, brief, inputs.seed, marginals=case.marginals)
            return _Start(asked, solver.solve().warm_start)

        return self._starts.get(inputs.stage, lambda: list(map(start, case.books)))

    def solved(self, case: Case, method: str, draws: int, seed: int) -> list[Solution]:
        """Each book's allocation, on the same random numbers as under any refit."""
        return [
            prepare(self.source, x, self._question(case, x, method, draws), seed).solve()
            for x in case.books
        ]

    def _question(self, case: Case, book: Holdings, method: str, draws: int) -> Question:
        question = side_question(replace(case.question, first_choice=method), self.source, draws)
        return in_series(question, self.source, book)


def _plan(fitted: Archive, case: Case, inputs: StageInputs) -> None:
    """Find the method and the fewest draws that are enough, on the main fit. None may be."""
    main, question = _main(fitted, inputs.portfolio_digest), case.question
    problem = Problem(replace(question, method="auto"), case.books[0].risky, main.source.model)
    usual = choose_method(problem)
    plans = {"": _enough_draws(main, case, "", inputs.seed)}
    costs = {"": plans[""] or math.inf}
    if isinstance(usual, SamplingMethod) and problem.part and plans[""] > _WORTH_A_RIVAL:
        costs[""] *= usual.draw_cost(question, problem.part)
        for rival in safer_methods(problem, usual):
            plans[rival.name] = _enough_draws(main, case, rival.name, inputs.seed)
            cost = CLEARLY_FASTER * rival.draw_cost(question, problem.part)
            costs[rival.name] = cost * plans[rival.name] or math.inf
    best = min(costs, key=costs.__getitem__)
    plan = _RefitPlan(
        draws=min(plans[best], _MOST_DRAWS),
        method=_FIRST_CHOICES.index(best),
        stretches=np.array([main.blind_spots(book).stretch for book in case.books]),
    )
    inputs.stage.write_plan(plan.to_arrays(), plan.dimensions())


def _enough_draws(main: _Main, case: Case, method: str, seed: int) -> int:
    """How many draws of that method a trial says are enough, or 0 if none reach the event."""
    draws = _RIVALS_TRIAL if method else _FEWEST_DRAWS
    while draws <= _MOST_DRAWS:
        try:
            found = main.solved(case, method, draws, seed)
        except InputError:
            draws *= 4
            continue
        if method and any(own.method != method for own in found):
            return 0
        rows = main.refitter.rows / min(case.question.horizon.periods, _MOST_PERIODS)
        excess = max(_excess(own.estimate, rows) for own in found)
        return draws * 2 ** math.ceil(math.log2(max(excess**2, 1)))
    return 0


def _excess(estimate: Estimate, rows: float) -> float:
    """The error over what is allowed. A hedge's total is held against its positions' size."""
    size, total = np.maximum(estimate.sizes, 1e-300)
    errors = np.nan_to_num([estimate.total_error, np.linalg.norm(estimate.errors())])
    allowed = _OF_THE_TOTAL * max(total, size), _OF_THE_POSITIONS * size
    return float(np.clip(errors * math.sqrt(rows) / allowed, 0, 1e3).max())


def _refits(
    fitted: Archive,
    every: tuple[Sequence[Case], Sequence[StageInputs], bool],
    wanted: Sequence[tuple[int, list[int]]],
) -> list[list[Arrays]]:
    """The refits of these numbers, each for the cases in these places."""
    cases, stages, writing = every
    return [
        _refit(fitted, number, [cases[k] for k in places], [stages[k] for k in places], writing)
        for number, places in wanted
    ]


def _refit(
    fitted: Archive,
    number: int,
    cases: Sequence[Case],
    stages: Sequence[StageInputs],
    writing: bool,
) -> list[Arrays]:
    """One refit's record for each case, which it stores. With `writing`, so is its model."""
    seed, source, records = stages[0].seed, None, []
    main = _main(fitted, stages[0].portfolio_digest)
    for case, inputs in zip(cases, stages, strict=True):
        plan = _RefitPlan.from_arrays(inputs.stage.read_plan())
        try:
            if not plan.draws:
                raise InputError(f"{_MOST_DRAWS:,} draws are too few to reach the crisis event.")
            if source is None:
                model = main.refitter.kept_refit(fitted, seed, number, writing=writing)
                source = Source(model, None, {}, rough=True)
            solutions = [
                prepare(source, book, own.question, seed, marginals=case.marginals).solve(
                    warm_start=own.warm_start
                )
                for book, own in zip(case.books, main.starts(case, inputs, plan), strict=True)
            ]
            found = [folded(own.estimate) for own in solutions]
            found += [
                folded(replace(x.marginal, values=np.nan_to_num(x.marginal.values)))
                for x in solutions
                if x.marginal
            ]
            stretches = itertools.cycle([1.0] if plan.stretches is None else plan.stretches)
            values = np.hstack([x.values * by for x, by in zip(found, stretches, strict=False)])
            if not np.isfinite(values).all():
                raise ArithmeticError("a contribution is not finite.")
            record = refit_record(values, np.hstack([x.deviations for x in found]))
        except _FAILURES as error:
            blank = np.zeros((FOLDS, sum(case.columns)))
            record = refit_record(blank[0], blank, str(error) or type(error).__name__)
        bundle = Bundle(range(number, number + 1), 1)
        write_bundle(inputs.stage, bundle, [Record(number, 1, 0, record)])
        records.append(record)
    return records


def _main(fitted: Archive, fit: str) -> _Main:
    return shared((fitted.location, fit), lambda: _Main(Refitter.read(fitted)))
