"""What a sampling task does: load its inputs from the archive, compute, and store its samples."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from ...data.archive.chains import ChainStore
from ...data.archive.model import read_model
from ...data.archive.samples import write_samples
from ...models.portfolio import Portfolio
from ...models.positions import Linear
from ...tasks.estimate import Answer
from ...tasks.methods.base import SamplingMethod
from ...tasks.methods.exact import Exact
from ...tasks.methods.mcmc.base import ChainMethod
from ...tasks.question import Question
from ...tasks.records import Arrays
from ...tasks.schedule import Layout, Slot
from ...tasks.simulate.presample import presample
from ...tasks.simulate.sampler import Replay, Simulator
from ...tasks.streams import stream
from ...tasks.tally.plan import Plan
from ...tasks.tally.sketch import Sketch
from .answers import write_answer
from .recent import Recent
from .source import Source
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
    inputs.stage.write_plan(plan.to_arrays(), plan.dimensions())


def sample_batch(
    inputs: StageInputs,
    method: SamplingMethod,
    stored: StoredDraws | None,
    question: Question,
    updates: Arrays,
    slot: Slot,
) -> Arrays:
    """Draw one batch under the stored plan with the round's `updates`, and return its sums."""
    plan, prepared = _prepare(inputs, method, question, updates)
    rng = stream(inputs.seed, inputs.allocation, method.name, slot.batch)
    if stored is not None and stored.covers(slot):
        losses = stored.losses(inputs.stage.archive, sampler_of(inputs).portfolio, slot)
        prepared = prepared if losses is None else Replay(losses)
    batch = method.compute(question, prepared, plan, slot.draws, rng, inputs.kept(slot))
    losses, weights = batch.samples
    write_samples(inputs.stage, slot.start, {"loss": losses, "weight": weights})
    return batch.sums.to_arrays()


def advance_chains(
    inputs: StageInputs,
    method: ChainMethod,
    layout: Layout,
    store: ChainStore,
    question: Question,
    updates: Arrays,
    slot: Slot,
) -> Arrays:
    """Run one segment of a task's chains, from where the archive has them, and return its sums."""
    plan, prepared = _prepare(inputs, method, question, updates)
    number, task = divmod(slot.batch, layout.tasks)
    rng = stream(inputs.seed, inputs.allocation, method.name, task, number)
    segment = method.advance(
        prepared, plan, layout, store.state_before(slot.batch), slot.draws, rng
    )
    store.write(slot.batch, segment.state, segment.traces)
    return segment.sums.to_arrays()


class _Built:
    """What a process has built for its latest stages. The keys are digests, so none goes stale."""

    def __init__(self) -> None:
        self.samplers, self.plans = Recent(2), Recent(16)


_sources, _of_process = Recent(1), _Built()
_built = ContextVar("built", default=_of_process)


@contextmanager
def building_apart() -> Iterator[None]:
    """Give a task that solves a book of its own a cache that other threads cannot evict from."""
    token = _built.set(_Built())
    try:
        yield
    finally:
        _built.reset(token)


def _prepare(
    inputs: StageInputs, method: SamplingMethod, question: Question, updates: Arrays
) -> tuple[Plan, Any]:
    """The round's plan, and what the method built from the first plan."""

    def build() -> tuple[Arrays, Any]:
        first = inputs.stage.read_plan()
        return first, method.prepare(question, sampler_of(inputs), method.read_plan(first))

    first, prepared = shared(inputs.stage, build)
    return method.read_plan(first | updates), prepared


def shared(key: Hashable, build: Callable[[], Any]) -> Any:
    """What a process builds once for all the tasks that give that key, such as their stage."""
    return _built.get().plans.get(key, build)


def portfolio_of(inputs: StageInputs) -> Portfolio:
    """The stage's portfolio, which a worker in another process reads from the archive."""
    if inputs.portfolio is not None:
        return inputs.portfolio
    model = _source_of(inputs).model
    assert model is not None
    assets, exposures, positions, groups = inputs.stage.read_holdings()
    positions = (
        inputs.positions or positions or list(map(Linear, assets, assets, exposures.tolist()))
    )
    return Portfolio.holding(model, positions, inputs.horizon, groups)


def sampler_of(inputs: StageInputs) -> Simulator:
    """The sampler of the stage's portfolio."""
    key = inputs.stage.archive.location, inputs.portfolio_digest
    lent = inputs.source and inputs.source.lent
    return _built.get().samplers.get(
        key, lambda: _source_of(inputs).sampler(portfolio_of(inputs), lent)
    )


def units_of(inputs: StageInputs) -> Any:
    """The sampler of a unit of each of the stage's factors."""
    return _source_of(inputs).sampler(portfolio_of(inputs).units)


def _source_of(inputs: StageInputs) -> Source:
    """The stage's source. One stands for all of its identity, so that their books share tables."""
    if inputs.source is not None and not inputs.source.identity:
        return inputs.source

    def first() -> Source:
        model = inputs.source.model if inputs.source else read_model(inputs.stage.archive)
        assert model is not None
        return Source(replace(model, copula=inputs.copula) if inputs.copula else model, None, {})

    copula = inputs.copula or (inputs.source and inputs.source.model and inputs.source.model.copula)
    return _sources.get((inputs.source_digest, getattr(copula, "source", 0) is None), first)
