"""The sampling stages of a run: one presample, and then each allocation to its tolerance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..data.archive.groups import Dataset, Variable
from ..data.archive.stages import Column, Stage
from ..data.archive.store import Archive
from ..models.portfolio import Portfolio
from ..tasks.combine import Accumulator
from ..tasks.draws.presample import RANKS, Sketch
from ..tasks.estimate import Answer
from ..tasks.methods.base import REPLICATES, Estimator, Method
from . import worker
from .aggregate import Sampled, assess
from .answers import has_answer, read_answer
from .problem import Problem
from .rounds import Request, Steps, digest, run_round
from .schedule import Schedule, base_size

_FEWEST_PRESAMPLE_BATCHES = 4


@dataclass(frozen=True)
class Sampling:
    """What the stages of one run share."""

    archive: Archive
    identity: Mapping[str, Any]
    portfolio: Portfolio  # the positions whose loss is random
    keep: int

    def presample_draws(self, problem: Problem, method: Method) -> int:
        """The part of the presample that an allocation uses. Other allocations do not change it."""
        needed = method.presample_draws(problem.question, problem.most_draws)
        return max(needed, _FEWEST_PRESAMPLE_BATCHES * self._base)

    def presample(self, draws: int) -> Steps[list[Sketch]]:
        """The sketches of enough whole batches to hold `draws`."""
        assignment = self._assignment("presample", ())
        sums = {"total": Column(("rank",), (RANKS,)), "count": Column(("rank",), (RANKS,))}
        samples = {"loss": Column(("asset",), (len(self.portfolio.assets),), self._loss_type)}
        assignment.stage.create(
            self._description({}, {"stage": "presample"}), sums, samples, self._base
        )
        sketches = []
        for slots in Schedule(self._base, 100 * draws, exact=False).rounds():
            needed = [slot for slot in slots if slot.start < draws]
            if not needed:
                break
            batches = yield from run_round(assignment, needed, "presample", worker.presample_batch)
            sketches += [Sketch(batch["total"], batch["count"]) for batch in batches]
        return sketches

    def formula(
        self, name: str, problem: Problem, method: Estimator
    ) -> Steps[tuple[Stage, Answer]]:
        """The answer of a method that draws nothing."""
        assignment = self._assignment(method.name, _identity(problem), name)
        stage = assignment.stage
        if not has_answer(stage):
            self.archive.write(
                stage.name, self._description({}, {"stage": method.name, "allocation": name})
            )
            yield Request(
                f"{name}: solving", [(worker.solve_exactly, assignment, problem.question)]
            )
        return stage, read_answer(stage)

    def allocation(
        self, name: str, problem: Problem, method: Method, presample: Sequence[Sketch]
    ) -> Steps[tuple[Stage, Sampled]]:
        """Calibrate, and then add rounds until the estimate is good enough or draws run out."""
        table, question, size = problem.table, problem.question, len(self.portfolio.assets)
        starts = np.cumsum([0] + [sketch.draws for sketch in presample[:-1]])
        sketch = Sketch.pooled(
            presample[: int(np.searchsorted(starts, self.presample_draws(problem, method)))]
        )
        limit = problem.most_draws
        schedule = Schedule.of(self._base * method.batch_factor, limit, exact=bool(table.draws))
        assignment = self._assignment(
            method.name, (_identity(problem), sketch.draws, schedule.base, table.draws), name
        )
        stage = assignment.stage

        sums, samples = method.shapes(question, size)
        levels = {"level": np.array(question.measure.levels)} if question.tails.size else {}
        labels = {**levels, **method.labels}
        stage.create(
            self._description(labels, {"stage": method.name, "allocation": name}),
            {
                key: Column(("replicate", *method.dimensions[key]), (REPLICATES, *shape))
                for key, shape in sums.items()
            },
            {
                key: Column(
                    method.dimensions[key], shape, self._loss_type if key == "loss" else "float64"
                )
                for key, shape in samples.items()
            },
            schedule.base,
        )
        if self.archive.has(worker.plan_group(stage)):
            plan = worker.read_plan(stage)
        else:
            call = (worker.calibrate, assignment, method, question, sketch)
            (plan,) = yield Request(f"{name}: calibrating", [call])

        batches, updates, status, draws = Accumulator(), {}, f"{name}: sampling", 0
        for slots in schedule.rounds():
            arguments = (method, question, updates)
            for batch in (
                yield from run_round(assignment, slots, status, worker.sample_batch, *arguments)
            ):
                batches.add(batch)
            draws = slots[-1].start + slots[-1].draws
            verdict = assess(problem, Sampled(method, plan, batches, draws))
            if verdict is not None and verdict.finished and not table.draws:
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
                f", error {verdict.relative_error:.2%}" if verdict else ""
            )
        return stage, Sampled(method, plan, batches, draws)

    @cached_property
    def _base(self) -> int:
        return base_size(len(self.portfolio.assets))

    @cached_property
    def _loss_type(self) -> str:
        """Single precision, unless a draw could overflow it."""
        return "float32" if np.min(self.portfolio.tail_indices()) > 2 else "float64"

    def _assignment(self, kind: str, settings: Any, allocation: str = "") -> worker.Assignment:
        source = {key: value for key, value in self.identity.items() if key != "seed"}
        portfolio = digest(source, self.portfolio.assets, self.portfolio.exposures.tolist())
        seed = self.identity["seed"]
        key = f"{kind}-{digest(portfolio, seed, self.keep, allocation, settings)}"
        return worker.Assignment(Stage(self.archive, key), portfolio, seed, self.keep, allocation)

    def _description(self, labels: Mapping[str, Any], attributes: Mapping[str, Any]) -> Dataset:
        variables: dict[str, Variable] = {
            "asset": (("asset",), self.portfolio.assets),
            "exposure": (("asset",), self.portfolio.exposures),
        }
        variables |= {dimension: ((dimension,), values) for dimension, values in labels.items()}
        return Dataset(variables, attributes)


def _identity(problem: Problem) -> Any:
    """All that a method is told, as JSON data. Certain losses move a stated event's bounds."""
    event, table = problem.question.event, problem.table
    bounds = None if event is None else [event.lower.tolist(), event.upper.tolist()]
    return table.asked(), table.record()["options"], bounds
