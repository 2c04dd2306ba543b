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
from itertools import islice
from typing import Any, Generic, TypeVar

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError
from ....models.portfolio import Portfolio
from ...question import Question
from ...records import Arrays, Record
from ...schedule import ChainSchedule, Layout, Schedule
from ...simulate.markov import density
from ...simulate.markov.kernel import Kernel
from ...simulate.sampler import Simulator
from ...tally.blocks import Block, Weighted, effective_size
from ...tally.plan import Plan
from ...tally.sketch import Sketch
from ...tally.sums import Sums
from ..base import REPLICATES, Review
from ..needs import JOINT_DENSITY, Need
from ..options import whole_option
from ..weighted import WeightedMethod
from .diagnostics import PROBABILITIES
from .review import mixing_review
from .segments import Prepared, Segment, run_segment
from .target import GUIDE, ChainTuning, Target

FEW_PROPOSALS = "too few of line's draws fall in this event to serve as proposals. Use another."
_TRACED_STEPS = 128
_LEAST_GUIDED = 0.01
_QUANTILE_VALUES = 1 << 21
Settings = TypeVar("Settings", bound=Record)


class ChainMethod(WeightedMethod, Generic[Settings]):
    """A method that runs Markov chains. Option `tasks`: how many run side by side.

    A subclass makes and tunes the kernel.
    """

    options = ("tasks",)
    automatic = False
    needs = (*JOINT_DENSITY, Need.CRISIS)
    bundle = 1
    enough_draws = 0
    lowest_tail_index = 2.0
    reported = ("acceptance_rate",)
    labels = GUIDE.labels
    settings_type: type[Settings]

    @abstractmethod
    def tune_kernel(
        self, target: Target, points: Weighted, starts: Floats, rng: np.random.Generator
    ) -> Settings:
        """The kernel's settings, from a presample in the event and some states to try."""

    @abstractmethod
    def kernel(self, target: Target, settings: Settings) -> Kernel:
        """The kernel with those settings."""

    @abstractmethod
    def describe(self, question: Question, settings: Settings) -> dict[str, Any]:
        """What tuning chose, for the diagnostics."""

    def check_options(self, question: Question) -> None:
        whole_option(question, "tasks", 8, 256)

    def why_unsuitable(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        event, size = question.event, len(portfolio.assets)
        planes = int(question.kind == "var" if event is None else event.equalities.sum())
        if planes > 1 or planes >= len(portfolio.columns):
            return "the event leaves a chain no room to move, or lies on several planes"
        layout = self.layout(question, size, draws)
        if layout.traced < 8:
            return f"it needs {8 * layout.tasks * layout.chains:,} draws or more"
        margins = portfolio.model.margins if portfolio.linear else {}  # whose density it follows
        needed = min(math.log(1000 / question.tails.min(initial=1e-2)), 13.5)
        for margin, asset in {margin: asset for asset, margin in margins.items()}.items():
            bounded = [side for side in (-1, 1) if math.isfinite(margin.support[side > 0])]
            if any(density.last_logit(margin, side) < needed for side in bounded):
                return f"the loss of {asset} crowds at its bound, where its density is too steep"
        return None

    def layout(self, question: Question, size: int, draws: int) -> Layout:
        """The chains' layout: enough to share the cost of a step, but few enough to be long."""
        tasks = whole_option(question, "tasks", 8, 256) or 8
        fewest = REPLICATES * (1 + (question.measure.name == "gini"))
        chains = min(
            256 if size <= 8 else 64,
            max(draws // (256 * tasks) // fewest, 1) * fewest,
        )
        return Layout(tasks, chains, min(_TRACED_STEPS, draws // (tasks * chains)))

    def schedule(self, question: Question, size: int) -> Schedule:
        limit = self.most_draws(question, size)
        layout = self.layout(question, size, limit)
        return ChainSchedule(0, limit, bool(question.precision.draws), layout)

    def default_max_draws(self, size: int) -> int:
        return min(max(2 * 10**8 // size, 10**5), 2 * 10**7)

    def tune(
        self, question: Question, sampler: Any, presample: Sketch, rng: np.random.Generator
    ) -> Plan[ChainTuning]:
        plan = GUIDE.tune(question, sampler, presample, rng)
        draws = min(max(40 * sampler.size, 32768), 2 * 10**7 // sampler.size)
        if question.event is None:  # the thresholds stay as they are from here on
            plan, plain = plan.replace(median=sampler.losses.medians), Question(question.measure)
            batch = GUIDE.compute(plain, GUIDE.prepare(plain, sampler, plan), plan, draws, rng, 0)
            plan = GUIDE.move_thresholds(question, plan, batch.sums.total())
        target = Target(question, sampler, plan)
        points = target.guide_points(draws, rng).counted()
        probability = points.weights.sum() / draws
        worth = effective_size(points.weights)
        on_levels = question.event is None or target.event.equalities.any()
        guided = worth > _LEAST_GUIDED * draws or (worth > 20 and on_levels)
        if not (guided or sampler.portfolio.linear):
            raise InputError(FEW_PROPOSALS)
        if not guided:
            losses, probability = target.descend(draws // 8, rng)
            points, worth = Weighted(losses, np.ones(len(losses))), len(losses) / 10
        target = Target(question, sampler, plan, worth / draws if guided else 0.0)
        starts = target.starts(128 if sampler.size <= 64 else 32, rng).losses
        quantiles, quantile_draws = _quantiles(points, worth)
        tuning = ChainTuning(
            guide=plan.tuning,
            guided=target.guided,
            probability=probability,
            quantiles=quantiles,
            quantile_draws=quantile_draws,
            kernel=self.tune_kernel(target, points, starts, rng),
        )
        return plan.with_tuning(tuning)

    def numerical_error(self, question: Question, sampler: Simulator, plan: Plan) -> float:
        return super().numerical_error(question, sampler, plan) + density.ERROR

    def read_plan(self, arrays: Arrays) -> Plan[ChainTuning]:
        tuning = ChainTuning.from_arrays(arrays).replace(
            kernel=self.settings_type.from_arrays(arrays)
        )
        return Plan.from_arrays(arrays).with_tuning(tuning)

    def prepare(self, question: Question, sampler: Any, plan: Plan[ChainTuning]) -> Prepared:
        target = Target(question, sampler, plan.with_tuning(plan.tuning.guide), plan.tuning.guided)
        return Prepared(target, self.kernel(target, plan.tuning.kernel))

    def draw_blocks(
        self,
        question: Question,
        prepared: Prepared,
        plan: Plan[ChainTuning],
        draws: int,
        rng: np.random.Generator,
    ) -> Iterator[Block]:
        """Draws for a pilot: the guide's, or else those of chains from fresh starts."""
        if plan.tuning.guided:
            yield from prepared.target.guide(draws, rng, plan.threshold)
            return
        for step in islice(
            prepared.kernel.run(*prepared.target.starts(256, rng), rng), draws // 256
        ):
            points = Weighted(step.losses, np.ones(256))
            yield Block([], points, points)

    def move_thresholds(self, question: Question, plan: Plan, sums: Sums) -> Plan:
        """A chain's event is fixed once it has started."""
        return plan

    def advance(
        self,
        prepared: Prepared,
        plan: Plan[ChainTuning],
        layout: Layout,
        state: Floats | None,
        draws: int,
        rng: np.random.Generator,
    ) -> Segment:
        """Continue a task's chains for `draws` states between them. Without `state`, start them."""
        sums = self.zero_sums(prepared.target.question, plan)
        return run_segment(prepared, plan, sums, layout, state, draws, rng)

    def review_chains(
        self,
        review: Review,
        question: Question,
        portfolio: Portfolio,
        plan: Plan[ChainTuning],
        traces: Arrays,
        chains: int,
    ) -> Review:
        """Add to the review of the sums what the latest traces, of some of the chains, show."""
        unsettled, diagnostics = mixing_review(question, portfolio, plan, traces, chains)
        if "event_probability" in review.diagnostics:
            diagnostics["rough_event_probability"] = plan.tuning.probability
        return dataclasses.replace(
            review,
            settled=review.settled and not unsettled,
            warnings=(*unsettled, *review.warnings),
            diagnostics=diagnostics | self.describe(question, plan.tuning.kernel),
        )


def _quantiles(points: Weighted, worth: float) -> tuple[Floats, float]:
    """The quantiles of a presample in random order, and the equal draws that they are worth.

    For a large book, the first points will do.
    """
    count = min(max(_QUANTILE_VALUES // points.losses.shape[1], 4096), len(points.weights))
    losses, weights = points.losses[:count], points.weights[:count]
    order = np.argsort(losses, axis=0)
    below = np.cumsum(weights[order], axis=0) / weights.sum()
    rows = np.take_along_axis(order, (below[:, None] < PROBABILITIES[:, None]).sum(axis=0), axis=0)
    if count < len(points.weights):
        worth = min(worth, effective_size(weights))
    return np.take_along_axis(losses, rows, axis=0), worth
