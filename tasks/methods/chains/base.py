"""Independent chains, run in segments, whose states are tallied like any other draws.

A task carries its own chains from round to round. A replicate is a few whole chains, so the
standard errors are batch means whose batches are independent, however slowly the chains mix.

A chain knows nothing of its event's probability. So each segment also makes a few `line` draws,
which refine VaR, put its error into the standard errors, and give the states their weight.
"""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from ....models.arrays import Floats
from ....models.portfolio import Portfolio
from ...chains import density, frame
from ...chains.diagnostics import PROBABILITIES
from ...chains.kernel import Kernel
from ...draws.presample import Sketch
from ...draws.sampler import Sampler
from ...question import Question
from ...tally import gini, levels, statistics
from ...tally.evidence import Arrays, Evidence, Plane, Weighted
from ..base import REPLICATES, Review, density_objection
from ..options import whole_option
from ..weighted import WeightedMethod, add_block
from .review import mixing_review
from .target import GUIDE, Target

TRACED_CHAINS = 2  # of each task, whose states are stored
_TRACED_STEPS, _WARM_UP = 128, 24
_CHUNK_VALUES = 1 << 20
_STATES_PER_LINE, _FEWEST_LINES = 8, 32
_LEAST_GUIDED = 0.01


@dataclass(frozen=True)
class Layout:
    """How the chains are spread over tasks."""

    tasks: int
    chains: int  # in each task
    traced: int  # the steps stored from each segment, which no segment has fewer of


@dataclass(frozen=True)
class Segment:
    """A task's sums, its chains' last states, and its traces by (chain, step, …)."""

    sums: Arrays
    state: Floats  # the losses, and then the weight
    traces: Arrays


@dataclass(frozen=True)
class Prepared:
    """A target and its tuned kernel."""

    target: Target
    kernel: Kernel


class ChainMethod(WeightedMethod):
    """A subclass makes and tunes the kernel. Option `tasks`: how many run side by side."""

    options = ("tasks",)
    automatic = False
    enough_draws = 0
    lowest_tail_index = 2.0
    reported: ClassVar[tuple[str, ...]] = ("acceptance_rate",)
    dimensions = dict(GUIDE.dimensions) | frame.DIMENSIONS | {
        "guided": (),
        "probability": (),
        "quantile": ("quantile_level", "asset"),  # of the presample in the event
        "quantile_draws": (),
    }  # fmt: skip
    labels = GUIDE.labels

    @abstractmethod
    def tune_kernel(
        self, target: Target, points: Weighted, starts: Floats, rng: np.random.Generator
    ) -> Arrays:
        """The kernel's part of the plan, from a presample in the event and some states to try."""

    @abstractmethod
    def kernel(self, target: Target) -> Kernel:
        """The kernel that the target's plan describes."""

    @abstractmethod
    def settings(self, question: Question, plan: Arrays) -> dict[str, Any]:
        """What tuning chose, for the diagnostics."""

    def check_options(self, question: Question) -> None:
        whole_option(question, "tasks", 8, 256)

    def objection(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        event, size = question.event, len(portfolio.assets)
        planes = int(question.kind == "var" if event is None else event.equalities.sum())
        if question.kind == "std" or (event is not None and not len(event.weights)):
            return "there is no crisis event to sample from"
        if planes > 1 or planes >= size:
            return "the event leaves a chain no room to move, or lies on several planes"
        layout = self.layout(question, size, draws)
        if layout.traced < 8:
            return f"it needs {8 * layout.tasks * layout.chains:,} draws or more"
        return density_objection(portfolio)

    def layout(self, question: Question, size: int, draws: int) -> Layout:
        """As many chains as share the cost of a step well, but few enough for each to be long."""
        tasks, fewest = (
            whole_option(question, "tasks", 8, 256) or 8,
            REPLICATES * (1 + (question.measure.name == "gini")),
        )
        chains = min(
            256 if size <= 8 else 64 if size <= 64 else 32,
            max(draws // (256 * tasks) // fewest, 1) * fewest,
        )
        return Layout(tasks, chains, min(_TRACED_STEPS, draws // (tasks * chains)))

    def default_max_draws(self, size: int) -> int:
        return min(max(2 * 10**8 // size, 10**5), 2 * 10**7)

    def tune(
        self, question: Question, sampler: Sampler, presample: Sketch, rng: np.random.Generator
    ) -> Arrays:
        plan, draws = (
            GUIDE.tune(question, sampler, presample, rng),
            min(max(40 * sampler.size, 32768), 2 * 10**7 // sampler.size),
        )
        if question.event is None:  # the thresholds stay as they are from here on
            plan |= {"median": sampler.losses.medians}
            plain = Question(question.measure)
            sums = GUIDE.compute(
                plain, GUIDE.prepare(plain, sampler, plan), plan, draws, rng, 0
            ).sums
            plan |= levels.refined_thresholds(
                question, plan, {name: x.sum(axis=0) for name, x in sums.items()}
            )
        target = Target(question, sampler, plan)
        points = target.guided(draws, rng).counted()
        probability = points.weights.sum() / draws
        worth = points.weights.sum() ** 2 / max(points.weights @ points.weights, 1e-300)
        guided = worth > _LEAST_GUIDED * draws or (
            worth > 20 and (question.event is None or target.event.equalities.any())
        )
        if not guided:
            losses, probability = target.descended(draws // 8, rng)
            points, worth = Weighted(losses, np.ones(len(losses))), len(losses) / 10
        order = np.argsort(points.losses, axis=0)
        below = np.cumsum(points.weights[order], axis=0) / points.weights.sum()
        rows = np.take_along_axis(
            order, (below[:, None] < PROBABILITIES[:, None]).sum(axis=0), axis=0
        )
        plan |= {
            "guided": np.array(guided * worth / draws),
            "probability": np.array(probability),
            "quantile": np.take_along_axis(points.losses, rows, axis=0),
            "quantile_draws": np.array(worth),
        }
        target = Target(question, sampler, plan)
        return plan | self.tune_kernel(
            target, points, target.starts(128 if sampler.size <= 64 else 32, rng).losses, rng
        )

    def calibrate(
        self, question: Question, sampler: Sampler, presample: Sketch, rng: np.random.Generator
    ) -> Arrays:
        plan = super().calibrate(question, sampler, presample, rng)
        return plan | {"relative_error": plan["relative_error"] + density.ERROR}

    def prepare(self, question: Question, sampler: Sampler, plan: Arrays) -> Prepared:
        target = Target(question, sampler, plan)
        return Prepared(target, self.kernel(target))

    def evidence(
        self,
        question: Question,
        prepared: Prepared,
        plan: Arrays,
        draws: int,
        rng: np.random.Generator,
    ) -> Iterator[Evidence]:
        """Draws for a pilot: the guide's, or else those of chains from fresh starts."""
        if plan["guided"]:
            yield from prepared.target.guide(draws, rng, {"threshold": plan["threshold"]})
            return
        for step in islice(
            prepared.kernel.run(*prepared.target.starts(256, rng), rng), draws // 256
        ):
            points = Weighted(step.losses, np.ones(256))
            yield Evidence([], points, points)

    def slopes(self, plan: Arrays, sums: Arrays) -> Floats:
        return plan["slope"]

    def replan(self, question: Question, plan: Arrays, sums: Arrays) -> Arrays:
        fixed = {"threshold": plan["threshold"]}
        return statistics.refined_cuts(question, plan, sums, fixed) if question.statistics else {}

    def advance(
        self,
        prepared: Prepared,
        plan: Arrays,
        layout: Layout,
        state: Floats | None,
        draws: int,
        rng: np.random.Generator,
    ) -> Segment:
        """Continue a task's chains for `draws` states between them. Without `state`, start them."""
        target, question, size = prepared.target, prepared.target.question, len(plan["median"])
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
        sums: Arrays = {
            name: np.zeros((REPLICATES, *shape))
            for name, shape in self.shapes(question, plan)[0].items()
        }
        steps, chunk = (
            math.ceil(draws / layout.chains),
            max(_CHUNK_VALUES // (layout.chains * size), 1),
        )
        marks = (np.arange(1, layout.traced + 1) * steps) // layout.traced - 1
        traced, traces, last = [0, layout.chains // 2], [], None
        for first in range(0, steps, chunk):
            taken = list(islice(run, min(chunk, steps - first)))
            last, losses = taken[-1], np.array([step.losses for step in taken])
            counted = (first * layout.chains + np.arange(losses[..., 0].size) < draws).reshape(
                len(taken), -1
            )
            for number, chains in enumerate(np.split(np.arange(layout.chains), REPLICATES)):
                own = {name: values[number, ...] for name, values in sums.items()}
                _tally(
                    target,
                    own,
                    plan,
                    [losses[:, half][counted[:, half]] for half in np.array_split(chains, 2)],
                    rng,
                )
            for step in (
                taken[mark - first]
                for mark in marks[(marks >= first) & (marks < first + len(taken))]
            ):
                traces.append(
                    {"posterior/loss": step.losses[traced]}
                    | {f"sample_stats/{k}": x[traced] for k, x in step.statistics.items()}
                )
        assert last is not None
        stacked = {name: np.stack([trace[name] for trace in traces], axis=1) for name in traces[0]}
        return Segment(sums, np.column_stack([last.losses, last.weights]), stacked)

    def review(
        self, question: Question, portfolio: Portfolio, plan: Arrays, sums: Arrays
    ) -> Review:
        """`sums` also holds the latest traces."""
        review, (doubts, diagnostics) = (
            super().review(question, portfolio, plan, sums),
            mixing_review(question, portfolio, plan, sums),
        )
        if "event_probability" in review.diagnostics:
            diagnostics["rough_event_probability"] = float(plan["probability"])
        return dataclasses.replace(
            review,
            settled=review.settled and not doubts,
            warnings=(*doubts, *review.warnings),
            diagnostics=diagnostics | self.settings(question, plan),
        )


def _tally(
    target: Target, sums: Arrays, plan: Arrays, halves: list[Floats], rng: np.random.Generator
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
    add_block(question, sums, plan, Evidence(planes, states, states))
    if "gini" in sums:  # the product of the two weights is the squared probability, to first order
        tail = float(question.tails[0])
        pairs = (
            Weighted(half, np.full(len(half), x))
            for half, x in zip(halves, (tail, 2 * weight - tail), strict=True)
        )
        gini.add(sums, *([Evidence([], half, half)] * bool(len(half.weights)) for half in pairs))
