"""Run one task's chains for a segment, tally their states, and keep traces of a few."""

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ....models.arrays import Floats
from ...records import Arrays
from ...schedule import Layout
from ...simulate.markov.kernel import Kernel
from ...tally import gini
from ...tally.blocks import Block, Plane, Weighted
from ...tally.plan import Plan
from ...tally.sums import Sums
from ..base import REPLICATES
from ..weighted import add_block
from .target import Target

TRACED_CHAINS = 2  # of each task, whose states are stored
_WARM_UP = 24
_CHUNK_VALUES = 1 << 20
_STATES_PER_LINE, _FEWEST_LINES = 8, 32


@dataclass(frozen=True)
class Segment:
    """A task's sums, its chains' last states, and its traces by (chain, step, …)."""

    sums: Sums
    state: Floats  # the losses, and then the weight
    traces: Arrays


@dataclass(frozen=True)
class Prepared:
    """A target and its tuned kernel."""

    target: Target
    kernel: Kernel


def run_segment(
    prepared: Prepared,
    plan: Plan,
    sums: Sums,
    layout: Layout,
    state: Floats | None,
    draws: int,
    rng: np.random.Generator,
) -> Segment:
    """Advance a task's chains by `draws` states, and add those to the `sums`."""
    target, size = prepared.target, len(plan.median)
    start = (
        target.starts(layout.chains, rng)
        if state is None
        else Weighted(state[:, :-1], state[:, -1])
    )
    run = islice(
        prepared.kernel.run(np.ascontiguousarray(start.losses), start.weights, rng),
        _WARM_UP * (state is None),
        None,
    )
    steps = math.ceil(draws / layout.chains)
    chunk = max(_CHUNK_VALUES // (layout.chains * size), 1)
    marks = (np.arange(1, layout.traced + 1) * steps) // layout.traced - 1
    traced, traces, last = [0, layout.chains // 2], [], None
    for first in range(0, steps, chunk):
        taken = list(islice(run, min(chunk, steps - first)))
        last, losses = taken[-1], np.array([step.losses for step in taken])
        counted = (first * layout.chains + np.arange(losses[..., 0].size) < draws).reshape(
            len(taken), -1
        )
        for number, chains in enumerate(np.split(np.arange(layout.chains), REPLICATES)):
            halves = [losses[:, half][counted[:, half]] for half in np.array_split(chains, 2)]
            _tally(target, sums.replicate(number), plan, halves, rng)
        for step in (
            taken[mark - first] for mark in marks[(marks >= first) & (marks < first + len(taken))]
        ):
            traces.append(
                {"posterior/loss": step.losses[traced]}
                | {f"sample_stats/{k}": x[traced] for k, x in step.statistics.items()}
            )
    assert last is not None
    stacked = {name: np.stack([trace[name] for trace in traces], axis=1) for name in traces[0]}
    return Segment(sums, np.column_stack([last.losses, last.weights]), stacked)


def _tally(
    target: Target, sums: Sums, plan: Plan, halves: list[Floats], rng: np.random.Generator
) -> None:
    """Add one replicate's states, which come as those of two independent halves."""
    question, losses = target.question, np.concatenate(halves)
    count, planes, weight = len(losses), [], 1.0
    if not count:
        return
    if question.event is None:
        lines = 2 * max(count // (2 * _STATES_PER_LINE), _FEWEST_LINES // 2)
        side, scale = target.guide(lines, rng), count / lines
        weight = sum(block.event.weights.sum() for block in side) / lines
        for parts in zip(*(block.planes for block in side), strict=True):
            points = Weighted.joined([part.points for part in parts])
            masses = scale * np.sum([part[1:] for part in parts], axis=0)
            planes.append(Plane(Weighted(points.losses, scale * points.weights), *masses))
    states = Weighted(losses, np.full(count, weight))
    if question.kind == "var":
        planes = [planes[0]._replace(points=states)]
    add_block(question, sums, plan, Block(planes, states, states))
    if sums.gini.size:  # the product of the two weights is the squared probability, to first order
        tail = float(question.tails[0])
        pairs = (
            Weighted(half, np.full(len(half), x))
            for half, x in zip(halves, (tail, 2 * weight - tail), strict=True)
        )
        first, second = ([Block([], half, half)] if len(half.weights) else [] for half in pairs)
        gini.add(sums, first, second, 0.0)
