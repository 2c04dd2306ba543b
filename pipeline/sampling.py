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
from ..tasks.methods.base import REPLICATES, Method
from . import worker
from .aggregate import Sampled, assess
from .choice import most_draws
from .job import AllocationTable
from .rounds import Request, Steps, digest, run_round
from .schedule import Schedule, base_size

_FEWEST_PRESAMPLE_BATCHES = 4


@dataclass(frozen=True)
class Sampling:
    """What the stages of one run share."""

    archive: Archive
    identity: Mapping[str, Any]
    whole: Portfolio
    portfolio: Portfolio  # the part of it that is at risk
    keep: int

    def presample_draws(self, table: AllocationTable, method: Method) -> int:
        """The part of the presample that an allocation uses. Other allocations do not change it."""
        needed = method.presample_draws(table.question, most_draws(table, self.portfolio))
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

    def allocation(
        self, name: str, table: AllocationTable, method: Method, presample: Sequence[Sketch]
    ) -> Steps[Sampled]:
        """Calibrate, and then add rounds until the estimate is good enough or draws run out."""
        question, size = table.question, len(self.portfolio.assets)
        starts = np.cumsum([0] + [sketch.draws for sketch in presample[:-1]])
        sketch = Sketch.pooled(
            presample[: int(np.searchsorted(starts, self.presample_draws(table, method)))]
        )
        limit = most_draws(table, self.portfolio)
        schedule = Schedule.of(self._base * method.batch_factor, limit, exact=bool(table.draws))
        settings = table.record()
        asked = [settings[key] for key in ("measure", "level", "options")]
        assignment = self._assignment(
            method.name, (asked, sketch.draws, schedule.base, table.draws), name
        )
        stage = assignment.stage

        sums, samples = method.shapes(question, size)
        labels = {"level": np.array(question.measure.levels), **method.labels}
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
            call = (worker.calibrate, assignment, method.name, question, sketch)
            (plan,) = yield Request(f"{name}: calibrating", [call])

        batches, updates, status, draws = Accumulator(), {}, f"{name}: sampling", 0
        for slots in schedule.rounds():
            arguments = (method.name, question, updates)
            for batch in (
                yield from run_round(assignment, slots, status, worker.sample_batch, *arguments)
            ):
                batches.add(batch)
            draws = slots[-1].start + slots[-1].draws
            verdict = assess(table, self.whole, Sampled(method, stage, plan, batches, draws))
            if verdict is not None and verdict.finished and not table.draws:
                break
            updates = method.replan(question, plan, batches.total())
            status = f"{name}: {draws:,} draws" + (
                f", error {verdict.relative_error:.2%}" if verdict else ""
            )
        return Sampled(method, stage, plan, batches, draws)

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
