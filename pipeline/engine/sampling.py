"""Run the methods for a model: one presample, each question's plan, and then rounds of batches."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from ...data.archive.stages import Column
from ...models.dynamics import ONE_PERIOD
from ...models.errors import blamed_on
from ...models.portfolio import Portfolio
from ...tasks.draws.presample import RANKS, Sketch
from ...tasks.draws.sampler import base_size
from ...tasks.methods.base import REPLICATES, SamplingMethod
from ...tasks.precision import Accuracy, Call
from ...tasks.schedule import UNLIMITED, Schedule
from ...tasks.tally.blocks import Arrays
from ...tasks.tally.statistics import has_quantiles
from ..results.allocation import Allocation
from . import worker
from .aggregate import Aggregate
from .answers import has_answer, read_answer
from .loop import run_to_tolerance
from .problem import Problem
from .stages import Round, Stages
from .stored_draws import StoredDraws

_FEWEST_PRESAMPLE_BATCHES, _BRIEF_PRESAMPLE = 4, 2048


def solve_by_formula(chosen: Sequence[tuple[Problem, Any]], stages: Stages) -> Iterator[Allocation]:
    """Those of a method that draws nothing."""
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
        yield Allocation._of(question, problem.holdings, method, answer, key)


def solve_by_sampling(
    chosen: Sequence[tuple[Problem, Any]], stages: Stages
) -> Iterator[Allocation]:
    """Questions of one horizon share a presample, and all share each round's graph."""
    runs, by_horizon = (
        [_Run(problem, method, stages) for problem, method in chosen],
        defaultdict(list),
    )
    for run in runs:
        by_horizon[run.question.horizon].append(run)
    calls = []
    for alike in by_horizon.values():
        sketches = _presample(max(alike, key=lambda run: len(run.presample)), stages)
        calls += [call for run in alike for call in run.calibration(sketches)]
    stages.workspace.map("calibrating", calls)
    run_to_tolerance(runs, stages.workspace)
    for run in runs:
        with blamed_on(run.question.place):
            allocation = run.allocation()
        yield allocation


class _Run(Aggregate):
    """One question's stage, which the loop refines."""

    def __init__(self, problem: Problem, method: SamplingMethod, stages: Stages) -> None:
        assert problem.part is not None
        question, size = problem.question, len(problem.part.assets)
        schedule = method.schedule(question, size)
        base = _BRIEF_PRESAMPLE if question.brief else base_size(size)
        fewest = base * (1 if question.brief else _FEWEST_PRESAMPLE_BATCHES)
        needed = max(method.presample_draws(question, schedule.limit), fewest)
        #: The part of it that this question uses, which other questions do not change.
        self.presample = Schedule(base, UNLIMITED, exact=False).first(needed)
        settings = (
            _identity(problem),
            self.presample[-1].end,
            schedule.identity,
            question.precision.draws,
            *["grid"] * has_quantiles(question),  # a stage with no grid is read, but not continued
        )
        self._inputs = stages.of_draws(
            method.name, problem.part, settings, question.name, question.horizon
        )
        super().__init__(problem, method, self._inputs.stage)
        self._stages, self._rounds, self._stored = stages, schedule.rounds(), None

    def calibration(self, sketches: Sequence[Sketch]) -> list[Call]:
        """Describe the stage, and return the task that makes its plan, unless it has one."""
        question, method, job = self.question, self.method, self._stages.workspace.job
        attributes: dict[str, Any] = {"stage": method.name, "allocation": question.name, "job": job}
        if method.replays and question.horizon == ONE_PERIOD and self.portfolio.linear:
            self._stored = StoredDraws.find(self.stage, self.portfolio, job)
            attributes |= {"donor": asdict(self._stored)} if self._stored else {}
        level = question.measure.levels or None
        self._inputs.describe(self.portfolio, attributes, level=level, **method.labels)
        sketch = Sketch.pooled(sketches[: len(self.presample)])
        call = worker.calibrate, self._inputs, method, question, sketch
        return [] if self.stage.has_plan() else [call]

    def next_round(self, accuracy: Accuracy | None) -> list[Call] | None:
        question, method, precision = self.question, self.method, self.question.precision
        # An event that a twentieth of the usual limit has not reached is seldom reached at all.
        unreached = (
            accuracy is None and question.constraints and 20 * self.draws > self.schedule.limit
        )
        slots = next(self._rounds, None)
        if slots is None or (unreached and not (precision.draws or precision.max_draws)):
            return None
        updates = method.replan(question, self.plan, self.sums.total()) if self.draws else {}
        if not self.draws:
            self._lay_out()
        task = worker.sample_batch, self._inputs, method, self._stored
        if self.chains:
            self.chains.grow(slots[-1].batch // self.chains.tasks + 1)
            task = worker.advance_chains, self._inputs, method, self.schedule.layout, self.chains
        self._round = Round(self._inputs, slots, question.name, self._stages.workspace)
        if self._stored and (borrowed := sum(map(self._stored.covers, slots))):
            what = f"another allocation's draws for {question.name}"
            self._stages.workspace.progress.reuse(what, borrowed)
        return [(*task, question, updates, slot) for slot in self._round.missing]

    def add(self, results: Sequence[Arrays]) -> None:
        for sums in self._round.sums(results):
            self.add_batch(sums)
        self.draws = self._round.slots[-1].end

    def _lay_out(self) -> None:
        method, schedule = self.method, self.schedule
        (sums, samples), types = (
            method.shapes(self.question, self.plan),
            {"loss": _loss_type(self.portfolio)},
        )
        self.stage.lay_out(
            {
                k: Column(("replicate", *method.dimensions[k]), (REPLICATES, *x))
                for k, x in sums.items()
            },
            {
                key: Column(method.dimensions[key], shape, types.get(key, "float64"))
                for key, shape in samples.items()
                if not self.chains
            },
            schedule.base,
        )
        if self.chains and schedule.layout:
            self.chains.create(schedule.layout.chains, len(self.portfolio.assets), method.reported)


def _presample(run: _Run, stages: Stages) -> list[Sketch]:
    """The sketch of each of the run's batches of plain draws."""
    portfolio, ranks = run.portfolio, Column(("rank",), (RANKS,))
    inputs = stages.of_draws("presample", portfolio, (), horizon=run.question.horizon)
    inputs.describe(portfolio, {"stage": "presample"})
    worker.portfolio_of(inputs, portfolio)
    samples = {"loss": Column(("asset",), (len(portfolio.columns),), _loss_type(portfolio))}
    inputs.stage.lay_out({"total": ranks, "count": ranks}, samples, run.presample[0].draws)
    batches = Round(inputs, run.presample, "the presample", stages.workspace)
    calls = [(worker.presample_batch, inputs, slot) for slot in batches.missing]
    return [
        Sketch(x["total"], x["count"])
        for x in batches.sums(stages.workspace.map("presample", calls))
    ]


def _loss_type(portfolio: Portfolio) -> str:
    """Single precision, unless a draw could overflow it."""
    return "float32" if np.min(portfolio.tail_indices()) > 2 else "float64"


def _identity(problem: Problem) -> Any:
    """All that a method is told, as JSON data. Certain losses move a stated event's bounds."""
    question, event = problem.question, problem.question.event
    bounds = None if event is None else [event.lower.tolist(), event.upper.tolist()]
    return question.asked(), dict(question.options), bounds
