"""Run the methods for a model: one presample, each question's plan, and then rounds of batches."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from ...data.archive.batches import Batches, split_into_bundles
from ...data.archive.fields import Field
from ...data.archive.names import digest
from ...models.dynamics import ONE_PERIOD
from ...models.errors import InputError, blamed_on
from ...models.portfolio import Portfolio
from ...tasks.methods.base import SamplingMethod
from ...tasks.precision import Accuracy, Call
from ...tasks.question import Question
from ...tasks.records import Arrays
from ...tasks.schedule import FEWEST_BATCHES, UNLIMITED, Schedule, Slot
from ...tasks.simulate.sampler import base_size
from ...tasks.tally.plan import Plan
from ...tasks.tally.sketch import RANKS, Sketch
from ...tasks.tally.statistics import has_quantiles
from ...tasks.tally.sums import Sums
from . import worker
from .aggregate import StoredAggregate, schedule_of
from .answers import has_answer, read_answer
from .problem import Problem
from .rounds import Round
from .solution import Solution
from .stages import Stages
from .stored_draws import StoredDraws

_FEWEST_PRESAMPLE_BATCHES, _BRIEF_PRESAMPLE = 4, 2048
_SURELY_NEEDED = 0.7  # of the draws that the error so far calls for


def solve_by_formula(chosen: Sequence[tuple[Problem, Any]], stages: Stages) -> Iterator[Solution]:
    """The solutions by methods that draw nothing."""
    for problem, method in chosen:
        question, answer, key = problem.question, None, ""
        if problem.part is not None:
            inputs = stages.of_draws(method.name, problem.part, _identity(problem), question.name)
            if has_answer(inputs.stage):
                stages.workspace.progress.reuse(f"the answer to {question.name}")
            else:
                inputs.describe(problem.part, {"stage": method.name, "allocation": question.name})
                call = worker.apply_formula, inputs, method, question
                stages.workspace.map(f"{question.name}: solving", [call])
            answer, key = read_answer(inputs.stage), inputs.stage.key
        with blamed_on(question.place):
            answer = problem.completed(answer)
        yield Solution.of(question, problem.holdings, method, answer, key)


def presample_slots(problem: Problem, method: SamplingMethod) -> list[Slot]:
    """The batches of plain draws from which the method starts its plan."""
    assert problem.part is not None
    question = problem.question
    short = question.brief or question.in_series
    base = _BRIEF_PRESAMPLE if short else base_size(problem.part.width)
    base = min(base, base_size(problem.part.width)) if problem.part.of_loans else base
    fewest = base * (1 if short or problem.part.of_loans else _FEWEST_PRESAMPLE_BATCHES)
    needed = method.presample_draws(question, schedule_of(problem, method).limit)
    return Schedule(base, UNLIMITED, exact=False).first(max(needed, fewest))


def calibrate(runs: Sequence["Run"], stages: Stages) -> None:
    """Give each run its plan, or else its `failure`. Runs of one horizon share a presample."""
    by_horizon, calls = defaultdict(list), {}
    for run in runs:
        by_horizon[run.question.horizon].append(run)
    for alike in by_horizon.values():
        sketches = _presample(max(alike, key=lambda run: len(run.presample)), stages)
        calls |= {run: call for run in alike for call in run.calibration(sketches)}
    failures = stages.workspace.map("calibrating", [(_failure_of, *x) for x in calls.values()])
    for run, failure in zip(calls, failures, strict=True):
        run.failure = failure


def _failure_of(function: Callable[..., None], *arguments: Any) -> InputError | None:
    try:
        return function(*arguments)
    except InputError as error:
        return error


class Run(StoredAggregate):
    """One question's stage under one method, which the loop refines."""

    failure: InputError | None = None  # why the method could make no plan
    pause_above: float | None = None  # it waits after its first round if more work is left
    _sketch: Sketch | None = None
    _laid_out = _reached = False

    def __init__(self, problem: Problem, method: SamplingMethod, stages: Stages) -> None:
        assert problem.part is not None
        question = problem.question
        schedule = schedule_of(problem, method)
        #: The part of it that this question uses, which other questions do not change.
        self.presample = presample_slots(problem, method)
        settings = (
            _identity(problem),
            self.presample[-1].end,
            schedule.identity,
            question.precision.draws,
            *_later_sums(question, problem.part, method),
        )
        self._inputs = stages.of_draws(method.name, problem.part, settings, question.name)
        self._inputs = self._inputs if method.keeps_samples else replace(self._inputs, keep=0)
        super().__init__(problem, method, self._inputs.stage)
        self._stages, self._rounds, self._donor = stages, schedule.rounds(), None
        self._coming, self._under_way = self._following(), deque[Round]()
        #: The draws and the total sums after each round that later ones may be planned from.
        self._totals: deque[tuple[int, Sums]] = deque([(0, Sums())])

    def calibration(self, sketches: Sequence[Sketch]) -> list[Call]:
        """Describe the stage, and return the task that makes its plan, unless it has one."""
        question, method, job = self.question, self.method, self._stages.workspace.job
        attributes: dict[str, Any] = {"stage": method.name, "allocation": question.name, "job": job}
        if method.replays and question.horizon == ONE_PERIOD and self.portfolio.linear:
            self._donor = StoredDraws.find(self.stage, self.portfolio, job)
            attributes |= {"donor": asdict(self._donor)} if self._donor else {}
        labels = {"level": question.measure.levels, **method.labels}
        purpose = digest(
            method.name,
            self._inputs.portfolio_digest,
            _identity(self.problem),
            _later_sums(question, self.portfolio, method),
        )
        self._inputs.describe(self.portfolio, attributes | {"labels": labels, "purpose": purpose})
        if (lent := self._stages.source.lent) and not self.chains and (plan := lent.plan(purpose)):
            self.stage.write_plan(plan, method.read_plan(plan).dimensions())
            self._stages.workspace.progress.reuse(f"the plan for {question.name}")
        self._sketch = Sketch.pooled(sketches[: len(self.presample)])
        call = worker.calibrate, self._inputs, method, question, self._sketch
        return [] if self.stage.has_plan() else [call]

    @property
    def calibrated(self) -> bool:
        """Whether the run has been given its presample."""
        return self._sketch is not None

    @property
    def work_to_try(self) -> float:
        """The work of the run's presample and first round, in plain draws."""
        return self.presample[-1].end + FEWEST_BATCHES * self.schedule.base * self._draw_cost

    @property
    def work_in_all(self) -> float:
        """The work that the tolerance will take, in plain draws: infinite if it is in doubt."""
        if self.failure or self.assessment is None:
            return math.inf
        _, review, accuracy = self.assessment
        doubted = review.infinite_variance or review.conflict or not review.settled
        return math.inf if doubted else self.draws * accuracy.excess**2 * self._draw_cost

    @property
    def work_left(self) -> float:
        """The work that the tolerance will still take, in plain draws."""
        return self.work_in_all - self.draws * self._draw_cost

    @property
    def paused(self) -> bool:
        """Whether the run is waiting, after its first round, to be compared with other methods."""
        accuracy = self.accuracy() if self.batches == FEWEST_BATCHES else None
        if self.pause_above is None or accuracy is None or accuracy.finished:
            return False
        return self.work_left > self.pause_above

    def result(self) -> Solution:
        """The run's checked solution. It raises `InputError` if the method failed."""
        if self.failure:
            raise self.failure
        return self.checked_solution(self._sketch)

    @property
    def _draw_cost(self) -> float:
        return self.method.draw_cost(self.question, self.portfolio)

    def next_round(self, accuracy: Accuracy | None) -> list[Call] | None:
        question, method, precision = self.question, self.method, self.question.precision
        self._reached |= accuracy is not None
        # An event that a twentieth of the usual limit has not reached is seldom reached at all.
        unreached = (
            not self._reached and question.constraints and 20 * self.draws > self.schedule.limit
        )
        if self.pause_above is not None and self.draws and (self.paused or not self.pause_above):
            return None
        if not (slots := self._coming) or (
            unreached and not (precision.draws or precision.max_draws)
        ):
            return None
        self._coming, progress = self._following(), self._stages.workspace.progress
        while self.schedule.reach(self._totals[0][0]) < slots[0].start:
            self._totals.popleft()
        self._under_way.append(Round(self._inputs, self.stored, slots, question.name, progress))
        if self._donor and (borrowed := sum(map(self._donor.covers, slots))):
            progress.reuse(f"another allocation's draws for {question.name}", borrowed)
        if not self._under_way[-1].missing:
            return []
        self._lay_out()
        task: Any = worker.sample_batch, self._inputs, method, self._donor
        if self.chains:
            task = worker.advance_chains, self._inputs, method, self.schedule.layout, self.chains
        draws, totals = self._totals[0]
        updates = _changes(self.plan, method.replan(question, self.plan, totals)) if draws else {}
        compute = partial(*task, question, updates)
        return self._under_way[-1].calls(compute, self._together(slots, accuracy))

    def foresees_round(self, accuracy: Accuracy | None) -> bool:
        foreseen = min(self._draws_needed(accuracy), self.schedule.reach(self.draws))
        return bool(self._coming) and self._coming[0].start <= foreseen

    def add(self, results: Sequence[Any]) -> None:
        finished = self._under_way.popleft()
        last = finished.slots[-1]
        self.extend(map(Sums.from_arrays, finished.sums(results)), last.batch + 1, last.end)
        if self.chains:
            self.chains.grow(self.batches // self.chains.tasks)
        if self._coming:
            self._totals.append((self.draws, self.sums.total))

    def _following(self) -> list[Slot]:
        """A higher max_draws could not complete a pool, so only whole ones are begun."""
        slots = next(self._rounds, [])
        if slots and not self.schedule.exact:
            last = split_into_bundles(
                range(slots[0].batch, slots[-1].batch + 1), self.method.bundle
            )[-1]
            if last.pooled and len(last.batches) < last.width:
                return slots[: -len(last.batches)]
        return slots

    def _draws_needed(self, accuracy: Accuracy | None) -> float:
        """The number of draws that the run will probably come to, at least."""
        if accuracy is None:
            return self.schedule.limit if self.schedule.exact else 0
        return min(_SURELY_NEEDED * self.draws * accuracy.excess**2, self.schedule.limit)

    def _together(self, slots: Sequence[Slot], accuracy: Accuracy | None) -> int:
        """The batches of one task: more where there are enough tasks to go round."""
        plannable = self.schedule.reach(self.draws) - self.draws
        draws = min(self._draws_needed(accuracy) - slots[0].start, plannable)
        batches = max(draws / slots[0].draws, len(slots))
        return self._stages.workspace.executor.together(batches, self.method.bundle)

    def _lay_out(self) -> None:
        if self._laid_out:
            return
        sums, self._laid_out = self.method.zero_sums(self.question, self.plan), True
        dimensions = sums.dimensions()
        fields = {
            name: Field(("replicate", *dimensions[name]), values.shape)
            for name, values in sums.to_arrays().items()
        }
        samples = (
            {} if self.chains else {"loss": _loss_field(self.portfolio), "weight": Field((), ())}
        )
        self.stored.lay_out(fields, samples, self.schedule.base)
        if self.chains:
            self.chains.create()


def _presample(run: Run, stages: Stages) -> list[Sketch]:
    """The sketch of each of the run's batches of plain draws."""
    portfolio, ranks = run.portfolio, Field(("rank",), (RANKS,))
    kept = {"usually_kept": 0} if portfolio.of_loans else {}  # nearly all of those would be zeros
    inputs = stages.of_draws("presample", portfolio, (), "", **kept)
    inputs.describe(portfolio, {"stage": "presample"})
    stored, workspace = Batches(inputs.stage), stages.workspace
    batches = Round(inputs, stored, run.presample, "the presample", workspace.progress)
    if batches.missing:
        samples = {"loss": _loss_field(portfolio)}
        stored.lay_out({"total": ranks, "count": ranks}, samples, run.presample[0].draws)
    computed = workspace.map("presample", batches.calls(partial(worker.presample_batch, inputs)))
    return [Sketch(x["total"], x["count"]) for x in batches.sums(computed)]


def _loss_field(portfolio: Portfolio) -> Field:
    """The layout of one stored draw: in single precision, unless it could overflow that."""
    dtype = "float32" if np.min(portfolio.tail_indices()) > 2 else "float64"
    return Field(("asset",), (len(portfolio.columns),), dtype)


def _changes(first: Plan, later: Plan) -> Arrays:
    """The arrays in which a later plan differs. Only these are sent to the workers."""
    old = first.to_arrays()
    return {name: x for name, x in later.to_arrays().items() if not np.array_equal(x, old[name])}


def _later_sums(question: Question, portfolio: Portfolio, method: SamplingMethod) -> list[str]:
    """What this stage tallies that not every archive's does. Those are read, but not continued."""
    curved = not portfolio.linear
    stepped = curved and (question.statistics or question.measure.name == "gini")
    windowed = method.name in ("mc", "importance") and question.tails.size
    automatic_var = question.method == "auto" and question.kind == "var"
    wanted = {
        "grid": has_quantiles(question),
        "cells": stepped or (windowed and (curved or automatic_var)),
        "far": question.measure.distortion or (portfolio.has_atoms and question.kind != "var"),
    }
    return [name for name, applies in wanted.items() if applies]


def _identity(problem: Problem) -> Any:
    """All that a method is told, as JSON data. Certain losses move a stated event's bounds."""
    question, event = problem.question, problem.question.event
    bounds = None if event is None else [event.lower.tolist(), event.upper.tolist()]
    return question.asked(), dict(question.options), bounds
