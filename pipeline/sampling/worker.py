"""What a sampling task does: load its inputs from the archive, compute, and write its batch."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...data.archive.chains import ChainStore
from ...data.archive.groups import Dataset
from ...data.archive.model import model_from_dataset
from ...data.archive.stages import Stage
from ...models.dynamics import ONE_PERIOD, Horizon
from ...models.portfolio import Portfolio
from ...tasks.draws import sampler_over
from ...tasks.draws.presample import Sketch, presample
from ...tasks.draws.sampler import Replay, Sampler
from ...tasks.estimate import Answer
from ...tasks.methods.base import Method
from ...tasks.methods.chains.base import ChainMethod
from ...tasks.methods.chains.segments import Layout
from ...tasks.methods.exact import Exact
from ...tasks.question import Question
from ...tasks.streams import stream
from ...tasks.tally.evidence import Arrays
from ..results.answers import write_answer
from .donors import Donor
from .schedule import Slot


@dataclass(frozen=True)
class Assignment:
    """What the tasks of one stage share. It is small, and holds no samples and no model."""

    stage: Stage
    portfolio_digest: str
    seed: int
    keep: int  # the stage's first draws that are stored
    allocation: str = ""
    horizon: Horizon = ONE_PERIOD

    def kept(self, slot: Slot) -> int:
        """How many of this batch's draws are stored."""
        return min(max(self.keep - slot.start, 0), slot.draws)


def presample_batch(assignment: Assignment, slot: Slot) -> Arrays:
    """Plain draws. Returns their sketch."""
    rng = stream(assignment.seed, "", "presample", slot.batch)
    sketch, losses = presample(sampler_of(assignment), slot.draws, rng, assignment.kept(slot))
    sums = {"total": sketch.values, "count": sketch.counts}
    assignment.stage.write_batch(slot.batch, slot.draws, sums, slot.start, {"loss": losses})
    return sums


def solve_exactly(assignment: Assignment, question: Question) -> None:
    """Store the closed form's answer."""
    write_answer(assignment.stage, Answer(Exact().solve(question, _portfolio(assignment))))


def calibrate(assignment: Assignment, method: Method, question: Question, sketch: Sketch) -> Arrays:
    """Make the method's plan, and store it for the batches."""
    rng = stream(assignment.seed, assignment.allocation, f"{method.name} plan")
    plan = method.calibrate(question, sampler_of(assignment), sketch, rng)
    variables = {name: (method.dimensions[name], values) for name, values in plan.items()}
    assignment.stage.archive.write(plan_group(assignment.stage), Dataset(variables))
    return plan


def sample_batch(
    assignment: Assignment,
    method: Method,
    donor: Donor | None,
    question: Question,
    updates: Arrays,
    slot: Slot,
) -> Arrays:
    """One batch under the stored plan with the round's `updates`. Returns its sums."""
    plan, prepared = _prepared(assignment, method, question)
    rng = stream(assignment.seed, assignment.allocation, method.name, slot.batch)
    if donor is not None and donor.covers(slot):
        losses = donor.losses(assignment.stage.archive, sampler_of(assignment).portfolio, slot)
        prepared = prepared if losses is None else Replay(losses)
    keep = assignment.kept(slot)
    batch = method.compute(question, prepared, plan | updates, slot.draws, rng, keep)
    assignment.stage.write_batch(slot.batch, slot.draws, batch.sums, slot.start, batch.samples)
    return batch.sums


def advance_chains(
    assignment: Assignment,
    method: ChainMethod,
    layout: Layout,
    store: ChainStore,
    question: Question,
    updates: Arrays,
    slot: Slot,
) -> Arrays:
    """The same for one task's chains, which go on from where the archive has them."""
    plan, prepared = _prepared(assignment, method, question)
    number, task = divmod(slot.batch, layout.tasks)
    rng = stream(assignment.seed, assignment.allocation, method.name, task, number)
    segment = method.advance(
        prepared, plan | updates, layout, store.state_before(slot.batch), slot.draws, rng
    )
    store.write(slot.batch, segment.state, segment.traces)
    assignment.stage.write_batch(slot.batch, slot.draws, segment.sums, slot.start, {})
    return segment.sums


def plan_group(stage: Stage) -> str:
    """Where a stage's plan is stored."""
    return f"{stage.name}/plan"


def read_plan(stage: Stage) -> Arrays:
    """The stored plan."""
    variables = stage.archive.read(plan_group(stage)).variables
    return {name: values for name, (_, values) in variables.items()}


class _Recent:
    """The last few values built in this process. Threads wait for one build, and share it."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._values: OrderedDict[Any, Any] = OrderedDict()

    def get(self, key: Any, build: Callable[[], Any]) -> Any:
        with self._lock:
            if key not in self._values:
                self._values[key] = build()
                if len(self._values) > self._size:
                    self._values.popitem(last=False)
            self._values.move_to_end(key)
            return self._values[key]


# Both are keyed by digests of the content, so an entry cannot go stale.
_samplers, _plans = _Recent(2), _Recent(16)


def _prepared(assignment: Assignment, method: Method, question: Question) -> tuple[Arrays, Any]:
    def prepare() -> tuple[Arrays, Any]:
        plan = read_plan(assignment.stage)
        return plan, method.prepare(question, sampler_of(assignment), plan)

    return shared(assignment, prepare)


def shared(assignment: Assignment, build: Callable[[], Any]) -> Any:
    """What a process builds once for all of a stage's tasks."""
    return _plans.get(assignment.stage, build)


def _portfolio(assignment: Assignment) -> Portfolio:
    archive = assignment.stage.archive
    stage, model = archive.read(assignment.stage.name), model_from_dataset(archive.read("model"))
    return Portfolio(model.select(stage["asset"].tolist()), stage["exposure"])


def sampler_of(assignment: Assignment) -> Sampler:
    """That of the stage's portfolio."""
    return _samplers.get(
        assignment.portfolio_digest,
        lambda: sampler_over(_portfolio(assignment), assignment.horizon),
    )
