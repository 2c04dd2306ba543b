"""The sampling stages of a run: one presample, and then each allocation to its tolerance."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...data.archive.groups import Dataset
from ...data.archive.names import digest
from ...data.archive.stages import Column, Stage, stage_description
from ...data.archive.store import Archive
from ...data.archive.temporary import stage_in
from ...models.dynamics import ONE_PERIOD, Horizon
from ...models.portfolio import Portfolio
from ...tasks.draws.presample import RANKS, Sketch
from ...tasks.draws.sampler import base_size
from ...tasks.estimate import Answer
from ...tasks.methods.base import REPLICATES, Estimator, Method
from ...tasks.tally.evidence import Shapes
from ..progress import Progress
from ..results.answers import has_answer, read_answer
from . import worker
from .aggregate import Sampled, assess
from .courses import course_for
from .donors import Donor
from .problem import Problem
from .rounds import Request, Steps, run_round
from .schedule import Schedule

_FEWEST_PRESAMPLE_BATCHES = 4


@dataclass(frozen=True)
class Sampling:
    """What the stages of one run share."""

    archive: Archive
    identity: Mapping[str, Any]
    portfolio: Portfolio  # the positions whose loss is random
    keep: int
    progress: Progress
    job: str = ""  # its digest
    horizon: Horizon = ONE_PERIOD

    def presample_draws(self, problem: Problem, method: Method) -> int:
        """The part of the presample that an allocation uses. Other allocations do not change it."""
        needed = method.presample_draws(problem.question, problem.most_draws(method))
        return max(needed, _FEWEST_PRESAMPLE_BATCHES * self._base)

    def presample(self, draws: int) -> Steps[list[Sketch]]:
        """The sketches of enough whole batches to hold `draws`."""
        assignment = self.assignment("presample", ())
        sums = {"total": Column(("rank",), (RANKS,)), "count": Column(("rank",), (RANKS,))}
        samples = {"loss": Column(("asset",), (len(self.portfolio.assets),), self._loss_type)}
        assignment.stage.describe(self.description({}, {"stage": "presample"}))
        assignment.stage.lay_out(sums, samples, self._base)
        sketches, reuse = [], partial(self.progress.reuse, "the presample")
        for slots in Schedule(self._base, 100 * draws, exact=False).rounds():
            needed = [slot for slot in slots if slot.start < draws]
            if not needed:
                break
            batches = yield from run_round(
                assignment, needed, "presample", reuse, worker.presample_batch
            )
            sketches += [Sketch(batch["total"], batch["count"]) for batch in batches]
        return sketches

    def formula(
        self, name: str, problem: Problem, method: Estimator
    ) -> Steps[tuple[Stage, Answer]]:
        """The answer of a method that draws nothing."""
        assignment = self.assignment(method.name, _identity(problem), name)
        stage = assignment.stage
        if has_answer(stage):
            self.progress.reuse(f"the answer to {name}")
        else:
            self.archive.write(
                stage.name, self.description({}, {"stage": method.name, "allocation": name})
            )
            yield Request(
                f"{name}: solving", [(worker.solve_exactly, assignment, problem.question)]
            )
        return stage, read_answer(stage)

    def allocation(
        self, name: str, problem: Problem, method: Method, presample: Sequence[Sketch]
    ) -> Steps[tuple[Stage, Sampled]]:
        """Calibrate, and then add rounds until the estimate is good enough or draws run out."""
        table, question = problem.table, problem.question
        starts = np.cumsum([0] + [sketch.draws for sketch in presample[:-1]])
        sketch = Sketch.pooled(
            presample[: int(np.searchsorted(starts, self.presample_draws(problem, method)))]
        )
        course, limit = course_for(problem, method), problem.most_draws(method)
        settings = _identity(problem), sketch.draws, course.identity, table.draws
        assignment = self.assignment(method.name, settings, name)
        stage, labels = assignment.stage, dict(method.labels)
        levels = {"level": np.array(question.measure.levels)} if question.tails.size else {}
        attributes = {"stage": method.name, "allocation": name, "job": self.job}
        donor = self._donor(stage) if method.replays and self.horizon == ONE_PERIOD else None
        stage.describe(
            self.description(
                levels | labels, attributes | ({"donor": asdict(donor)} if donor else {})
            )
        )
        reuse, task = partial(self.progress.reuse, name), course.task(stage, donor)
        if self.archive.has(worker.plan_group(stage)):
            plan = worker.read_plan(stage)
        else:
            call = (worker.calibrate, assignment, method, question, sketch)
            (plan,) = yield Request(f"{name}: calibrating", [call])
        self._lay_out(stage, method, method.shapes(question, plan), course.rows_per_chunk)

        batches, updates, status = course.accumulator(), {}, f"{name}: sampling"
        sampled = Sampled(method, plan, batches, 0)
        for slots in course.rounds(stage):
            for batch in (
                yield from run_round(assignment, slots, status, reuse, *task, question, updates)
            ):
                batches.add(batch)
            if donor and (borrowed := sum(map(donor.covers, slots))):
                self.progress.reuse(f"another allocation's draws for {name}", borrowed)
            draws = slots[-1].start + slots[-1].draws
            sampled = Sampled(method, plan, batches, draws, course.traces(stage, batches.batches))
            verdict = None if table.draws else assess(problem, sampled)
            if verdict is not None and verdict.finished:
                break
            # An event that a twentieth of the usual limit has not reached is seldom reached at all.
            if (
                verdict is None
                and 20 * draws > limit
                and table.event
                and not (table.draws or table.max_draws)
            ):
                break
            updates = method.replan(question, plan, batches.total())
            status = f"{name}: {draws:,} draws" + (
                f", error {verdict.accuracy.relative_error:.2%}" if verdict else ""
            )
        return stage, sampled

    def _donor(self, stage: Stage) -> Donor | None:
        if not self.archive.has(stage.name):
            return Donor.find(self.archive, self.portfolio, self.job)
        recorded = self.archive.read(stage.name).attributes.get("donor")
        return Donor(**recorded) if recorded else None

    def _lay_out(
        self, stage: Stage, method: Method, shapes: tuple[Shapes, Shapes], rows_per_chunk: int
    ) -> None:
        (sums, samples), types = shapes, {"loss": self._loss_type}
        stage.lay_out(
            {
                key: Column(("replicate", *method.dimensions[key]), (REPLICATES, *shape))
                for key, shape in sums.items()
            },
            {
                key: Column(method.dimensions[key], shape, types.get(key, "float64"))
                for key, shape in samples.items()
                if rows_per_chunk
            },
            rows_per_chunk,
        )

    @property
    def _span(self) -> dict[str, Any]:
        return {} if self.horizon == ONE_PERIOD else {"horizon": asdict(self.horizon)}

    @cached_property
    def _base(self) -> int:
        return base_size(len(self.portfolio.assets))

    @cached_property
    def _loss_type(self) -> str:
        """Single precision, unless a draw could overflow it."""
        return "float32" if np.min(self.portfolio.tail_indices()) > 2 else "float64"

    def assignment(self, kind: str, settings: Any, allocation: str = "") -> worker.Assignment:
        """That of a stage's tasks."""
        source = {key: value for key, value in self.identity.items() if key != "seed"}
        source |= self._span
        portfolio = digest(source, self.portfolio.assets, self.portfolio.exposures.tolist())
        seed = self.identity["seed"]
        key = f"{kind}-{digest(portfolio, seed, self.keep, allocation, settings)}"
        stage = stage_in(self.archive, key)
        return worker.Assignment(stage, portfolio, seed, self.keep, allocation, self.horizon)

    def description(self, labels: Mapping[str, Any], attributes: Mapping[str, Any]) -> Dataset:
        """That of a stage of this portfolio."""
        exposures = dict(zip(self.portfolio.assets, self.portfolio.exposures.tolist(), strict=True))
        return stage_description(exposures, {**attributes, **self._span}, **labels)


def _identity(problem: Problem) -> Any:
    """All that a method is told, as JSON data. Certain losses move a stated event's bounds."""
    event, table = problem.question.event, problem.table
    bounds = None if event is None else [event.lower.tolist(), event.upper.tolist()]
    return table.asked(), table.record()["options"], bounds
