"""What a sampling task does: load its inputs from the archive, compute, and store its samples."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ...data.archive.chains import ChainStore
from ...data.archive.model import read_model
from ...data.archive.samples import write_samples
from ...models.grouped import GroupedPortfolio
from ...models.portfolio import Portfolio
from ...models.revalued import RevaluedPortfolio
from ...tasks.estimate import Answer
from ...tasks.methods.base import SamplingMethod
from ...tasks.methods.exact import Exact
from ...tasks.methods.mcmc.base import ChainMethod
from ...tasks.question import Question
from ...tasks.schedule import Layout, Slot
from ...tasks.simulate.constructions import sampler_for
from ...tasks.simulate.presample import presample
from ...tasks.simulate.sampler import Replay, Sampler
from ...tasks.streams import stream
from ...tasks.tally.blocks import Arrays
from ...tasks.tally.sketch import Sketch
from .answers import write_answer
from .stages import StageInputs
from .stored_draws import StoredDraws


def presample_batch(inputs: StageInputs, slot: Slot) -> Arrays:
    """Plain draws. Returns their sketch."""
    rng = stream(inputs.seed, "", "presample", slot.batch)
    sketch, losses = presample(sampler_of(inputs), slot.draws, rng, inputs.kept(slot))
    write_samples(inputs.stage, slot.start, {"loss": losses})
    return {"total": sketch.values, "count": sketch.counts}


def apply_formula(inputs: StageInputs, method: Exact, question: Question) -> None:
    """Store the closed form's answer."""
    write_answer(inputs.stage, Answer(method.solve(question, portfolio_of(inputs))))


def calibrate(
    inputs: StageInputs, method: SamplingMethod, question: Question, sketch: Sketch
) -> None:
    """Make the method's plan, and store it for the batches."""
    rng = stream(inputs.seed, inputs.allocation, f"{method.name} plan")
    plan = method.calibrate(question, sampler_of(inputs), sketch, rng)
    inputs.stage.write_plan(plan, method.dimensions)


def sample_batch(
    inputs: StageInputs,
    method: SamplingMethod,
    stored: StoredDraws | None,
    question: Question,
    updates: Arrays,
    slot: Slot,
) -> Arrays:
    """One batch under the stored plan with the round's `updates`. Returns its sums."""
    plan, prepared = _prepared(inputs, method, question)
    rng = stream(inputs.seed, inputs.allocation, method.name, slot.batch)
    if stored is not None and stored.covers(slot):
        losses = stored.losses(inputs.stage.archive, sampler_of(inputs).portfolio, slot)
        prepared = prepared if losses is None else Replay(losses)
    batch = method.compute(question, prepared, plan | updates, slot.draws, rng, inputs.kept(slot))
    write_samples(inputs.stage, slot.start, batch.samples)
    return batch.sums


def advance_chains(
    inputs: StageInputs,
    method: ChainMethod,
    layout: Layout,
    store: ChainStore,
    question: Question,
    updates: Arrays,
    slot: Slot,
) -> Arrays:
    """The same for one task's chains, which go on from where the archive has them."""
    plan, prepared = _prepared(inputs, method, question)
    number, task = divmod(slot.batch, layout.tasks)
    rng = stream(inputs.seed, inputs.allocation, method.name, task, number)
    segment = method.advance(
        prepared, plan | updates, layout, store.state_before(slot.batch), slot.draws, rng
    )
    store.write(slot.batch, segment.state, segment.traces)
    return segment.sums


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


class _Built:
    """All are keyed by digests of the content, so an entry cannot go stale."""

    def __init__(self) -> None:
        self.portfolios, self.samplers, self.plans = _Recent(2), _Recent(2), _Recent(16)


_of_process = _Built()
_built = ContextVar("built", default=_of_process)


@contextmanager
def building_apart() -> Iterator[None]:
    """For a task that solves a model of its own: no other thread waits for it, or keeps it."""
    token = _built.set(_Built())
    try:
        yield
    finally:
        _built.reset(token)


def _prepared(
    inputs: StageInputs, method: SamplingMethod, question: Question
) -> tuple[Arrays, Any]:
    def prepare() -> tuple[Arrays, Any]:
        plan = inputs.stage.read_plan()
        return plan, method.prepare(question, sampler_of(inputs), plan)

    return shared(inputs, prepare)


def shared(inputs: StageInputs, build: Callable[[], Any]) -> Any:
    """What a process builds once for all of a stage's tasks."""
    return _built.get().plans.get(inputs.stage, build)


def portfolio_of(inputs: StageInputs, known: Portfolio | None = None) -> Portfolio:
    """The stage's. The driver gives the one that it has, so that its own threads read no model."""

    def read() -> Portfolio:
        model = read_model(inputs.stage.archive)
        assets, exposures, positions, groups = inputs.stage.read_holdings()
        if groups:
            return GroupedPortfolio.of_groups(model, positions, groups, inputs.horizon)
        if positions:
            return RevaluedPortfolio.holding(model, positions, inputs.horizon)
        return Portfolio(model.select(assets), exposures)

    return _built.get().portfolios.get(inputs.portfolio_digest, lambda: known or read())


def sampler_of(inputs: StageInputs) -> Sampler:
    """That of the stage's portfolio."""
    return _built.get().samplers.get(
        inputs.portfolio_digest, lambda: sampler_for(portfolio_of(inputs), inputs.horizon)
    )
