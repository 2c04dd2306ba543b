"""Answer from an archive's pools of draws where they suffice, and top them up where they do not."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...data.archive import pools
from ...models.errors import InputError
from ...tasks.estimate import Estimate
from ...tasks.methods.base import Method
from ...tasks.methods.pool import BATCHES, Pool, PooledDraws, PoolProposal, Reweighting, pool_draws
from ...tasks.precision import Parts
from ...tasks.streams import stream
from . import worker
from .aggregate import Aggregate
from .problem import Problem
from .solution import Solution
from .source import Source
from .stages import StageInputs, Stages

_MOST_EXCESS = 3.0  # of a pool's error over the tolerance, beyond which it saves under a ninth
_SERVED = 5.0  # the most that a pool's tail probability may be, over that of a question it serves
_FEWEST_EFFECTIVE = 300
_LARGEST_TABLE = 24 * 2**20  # bytes


def keep_pools(problems: Sequence[Problem], stages: Stages) -> list[str]:
    """Store pools for the problems' tails. Returns the key of the pool that serves each, if any.

    One pool serves all those with the same factors whose tails are near that of the widest.
    """
    pooled = [x.asked.horizon.periods == 1 and not (x.part and x.part.assembled) for x in problems]
    tails = [x.question.tails.max(initial=0) * own for x, own in zip(problems, pooled, strict=True)]
    keys, made, calls = [""] * len(problems), [], []
    for place in (k for k in np.argsort(tails)[::-1].tolist() if tails[k]):
        part, tail = problems[place].part, float(tails[place])
        assert part is not None
        near = (key for key, *own in made if own[0] == part.assets and own[1] < _SERVED * tail)
        if (key := next(near, None)) is None:
            tolerance = problems[place].asked.precision.tolerances[0]
            count = pool_draws(len(part.assets), tolerance)
            inputs = stages.of_draws("pool", part, (tail, count))
            made.append((key := inputs.stage.key, part.assets, tail))
            if not pools.has_pool(inputs.stage):
                inputs.describe(part, {"stage": "pool", "tail": tail})
                batches = [(_draw_batch, inputs, tail, count // BATCHES, k) for k in range(BATCHES)]
                calls.append((_write_pool, inputs, Parts(batches)))
        keys[place] = key
    stages.workspace.map("keeping draws for later questions", calls)
    return keys


def _draw_batch(inputs: StageInputs, tail: float, count: int, number: int) -> Pool:
    def proposal() -> PoolProposal:
        samplers = worker.sampler_of(inputs), worker.units_of(inputs)
        return PoolProposal(tail, *samplers, stream(inputs.seed, "", "pool plan"))

    return worker.shared(inputs.stage, proposal).batch(
        count, stream(inputs.seed, "", "pool", number)
    )


def _write_pool(inputs: StageInputs, batches: Sequence[Pool]) -> None:
    pool, table = Pool.joined(batches), worker.units_of(inputs).losses
    if table.table.cubics.nbytes <= _LARGEST_TABLE:
        pools.write_table(inputs.stage, pool.assets, table.to_arrays())
    pools.write_pool(inputs.stage, pool)


@dataclass(frozen=True)
class Reused:
    """What a pool says of a question, and its error over the tolerance."""

    solution: Solution
    excess: float

    @staticmethod
    def of(problem: Problem, method: Method, source: Source, seed: int) -> "Reused | None":
        """The best answer from the source's pools, unless none is worth having."""
        question, part = problem.question, problem.part
        free = question.method == "auto" and not question.precision.draws
        if not (
            source.lent and free and part and method.kind == "sampling" and question.has_crisis
        ):
            return None
        if part.assembled or Reweighting().why_not(question, part, 0):
            return None
        found = []
        for pool in map(source.lent.pool, source.lent.pool_stages):
            if set(part.assets) <= set(pool.assets) and (own := _from_pool(problem, pool, seed)):
                found.append(own)
                if own.suffices:
                    break
        return min(found, key=lambda own: own.excess, default=None)

    @property
    def suffices(self) -> bool:
        """Whether the answer meets its tolerance."""
        return self.excess <= 1

    def remainder(self, problem: Problem) -> Problem:
        """The problem for fresh draws, at the tolerance that the pool leaves to them."""
        asked = problem.asked
        precision = replace(asked.precision, slack=1 / math.sqrt(1 - self.excess**-2))
        return replace(problem, asked=replace(asked, precision=precision))

    def topped_up(self, fresh: Solution) -> Solution:
        """The two independent answers together, each weighted by the inverse of its variance."""
        own, other = self.solution.answer, fresh.answer
        variances = [_relative_variance(x.estimate) for x in (own, other)]
        share = variances[1] / sum(variances) if np.isfinite(variances).all() else 0.0
        answer = replace(
            other,
            estimate=_blend(own.estimate, other.estimate, share),
            ungrouped=other.ungrouped
            and own.ungrouped
            and _blend(own.ungrouped, other.ungrouped, share),
            diagnostics={**other.diagnostics, **_reused(own.diagnostics), "new_draws": other.draws},
            draws=own.draws + other.draws,
        )
        return replace(fresh, question=self.solution.question, answer=answer)


def reuse_notes(solutions: Sequence[Solution]) -> list[str]:
    """For each solution that rests on a pool: how much of it does."""
    notes = []
    for solution in solutions:
        if "reused_draws" in (found := solution.answer.diagnostics):
            more = f", topped up with {found['new_draws']:,}" if "new_draws" in found else ""
            notes.append(
                f"{found['reused_draws']:,} draws for {solution.question.name}, worth "
                f"{found['reused_effective_draws']:,} in its crisis event{more}"
            )
    return notes


def _from_pool(problem: Problem, pool: Pool, seed: int) -> Reused | None:
    question, method = problem.question, Reweighting()
    run, rng = Aggregate(problem, method), stream(seed, question.name, "pool")
    draws, count = PooledDraws.of(pool, run.portfolio), len(pool.weights)
    try:
        run.plan = method.calibrate(question, draws, draws.sketch(), rng)  # pyright: ignore[reportArgumentType]
        batches = [
            method.compute(question, draws, run.plan, count // BATCHES, rng, 0).sums
            for _ in range(BATCHES)
        ]
        run.extend(batches, BATCHES, count)
        solution = run.checked_solution(None)
    except InputError:  # the pool does not reach the event
        return None
    assert run.assessment is not None
    _, review, accuracy = run.assessment
    effective = review.diagnostics["effective_draws"]
    doubted = review.infinite_variance or not review.settled or effective < _FEWEST_EFFECTIVE
    if doubted or not accuracy.excess < _MOST_EXCESS:
        return None
    found = {"reused_draws": count, "reused_effective_draws": effective}
    answer = replace(solution.answer, diagnostics={**solution.answer.diagnostics, **found})
    return Reused(replace(solution, answer=answer), accuracy.excess)


def _reused(diagnostics: Mapping[str, int]) -> dict[str, int]:
    return {key: value for key, value in diagnostics.items() if key.startswith("reused")}


def _relative_variance(estimate: Estimate) -> float:
    errors = np.array([np.linalg.norm(estimate.errors()), estimate.total_error])
    return float(np.max(errors / np.maximum(estimate.sizes, 1e-300))) ** 2 + 1e-300


def _blend(one: Estimate, other: Estimate, share: float) -> Estimate:
    return replace(
        other,
        values=share * one.values + (1 - share) * other.values,
        deviations=np.vstack([share * one.deviations, (1 - share) * other.deviations]),
        floor=share * one.floor + (1 - share) * other.floor,
    )
