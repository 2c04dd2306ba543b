"""What the methods on independent weighted draws share: all but how they draw."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from ...models.arrays import Floats
from ...models.portfolio import Portfolio
from ..question import Question
from ..simulate.sampler import Sampler
from ..tally import cells, distortion, gini, levels, means, statistics
from ..tally.blocks import Arrays, Block, Shapes
from ..tally.means import Count
from ..tally.sketch import Sketch
from .base import REPLICATES, Batch, Review, SamplingMethod, replicate_sizes

_ENOUGH_BEYOND_CUT = 50
_ENOUGH_IN_SERIES = 30  # effective draws, where no single solve's error matters much
_PILOT_VALUES = 4e7
_RAREST_TABULATED = 1e-13
_THIN_WEIGHT = 0.01
ON_AN_ATOM = (
    "The portfolio's loss equals VaR with a probability above zero, as where a limit is "
    "exhausted or an option expires worthless. The contributions take the mean over all those "
    "outcomes."
)
_OFF_THE_ATOM = "VaR was taken to lie on a loss that has a probability of its own, and does not."

DIMENSIONS = {
    "relative_error": (),
    "portfolio_spread": (),  # spreads are distances between quartiles
    "median": ("asset",),
    "spread": ("asset",),
    "loss": ("asset",),
    "weight": (),
    **levels.DIMENSIONS,
    **means.DIMENSIONS,
    **gini.DIMENSIONS,
    **distortion.DIMENSIONS,
    **statistics.DIMENSIONS,
}
LABELS = levels.LABELS | means.LABELS | statistics.LABELS | distortion.LABELS

Blocks = Iterator[tuple[Arrays, Block]]  # each with its replicate's sums


class WeightedMethod(SamplingMethod):
    """A subclass tunes itself, and turns random numbers into blocks of weighted draws."""

    enough_draws: ClassVar[int]  # the effective sample size from which its errors are believed
    lowest_tail_index: ClassVar[float]  # at or below it, its variance is infinite
    lands_on_planes: ClassVar[bool] = False  # whether it has weighted points on every level's

    @abstractmethod
    def tune(
        self, question: Question, sampler: Sampler, presample: Sketch, rng: np.random.Generator
    ) -> Arrays:
        """The method's own part of the plan, with any thresholds."""

    @abstractmethod
    def draw_blocks(
        self, question: Question, prepared: Any, plan: Arrays, draws: int, rng: np.random.Generator
    ) -> Iterator[Block]:
        """Blocks that hold `draws` draws between them."""

    def slopes(self, plan: Arrays, sums: Arrays) -> Floats:
        """dC/ds at each level: by default, the pilot's."""
        return plan["slope"]

    def replicates(
        self,
        question: Question,
        prepared: Any,
        plan: Arrays,
        counts: Sequence[int],
        rng: np.random.Generator,
    ) -> Iterator[Iterable[Block]]:
        """The blocks of independent replicates of these sizes."""
        return (self.draw_blocks(question, prepared, plan, count, rng) for count in counts)

    def own_shapes(self, question: Question, plan: Arrays) -> Shapes:
        """The shapes of any further sums."""
        return {}

    def add_own(self, prepared: Any, plan: Arrays, blocks: Blocks) -> None:
        """Go through all the blocks of a batch, and add to those further sums."""
        for _ in blocks:
            pass

    def warnings(
        self, question: Question, portfolio: Portfolio, plan: Arrays, effective: int
    ) -> list[str]:
        """The method's own warnings."""
        return []

    def calibrate(
        self, question: Question, sampler: Sampler, presample: Sketch, rng: np.random.Generator
    ) -> Arrays:
        table = sampler.losses
        rarest = float(question.tails.min(initial=1 if question.tails.size else 1e-4))
        plan = self.tune(question, sampler, presample, rng) | {
            "relative_error": np.array(table.relative_error(rarest)),
            "portfolio_spread": presample.exceeded_with(0.25) - presample.exceeded_with(0.75),
            "median": table.medians,
            "spread": table.spreads,
        }
        if question.measure.distortion:
            plan["relative_error"] = np.array(plan["relative_error"] + distortion.SHAPE_ERROR)
        if "cell_edge" in plan and question.kind != "var":
            plan["relative_error"] = np.array(plan["relative_error"] + cells.PRO_RATA_ERROR)
        if not question.statistics:
            return plan
        prepared, seed = self.prepare(question, sampler, plan), int(rng.integers(2**62))

        def pilot(changes: Arrays, chunk: int) -> list[Block]:
            same = np.random.default_rng([seed, chunk])
            return list(
                self.draw_blocks(question, prepared, plan | changes, 4096 * self.batch_factor, same)
            )

        most = round(_PILOT_VALUES / max(sampler.size, 10) * self.batch_factor)
        return plan | statistics.first_plan(question, plan, pilot, most, sampler.portfolio.linear)

    def replan(self, question: Question, plan: Arrays, sums: Arrays) -> Arrays:
        updates = levels.refined_thresholds(question, plan, sums) if question.tails.size else {}
        if question.statistics:
            updates |= statistics.refined_cuts(question, plan, sums, updates)
        return updates

    def shapes(self, question: Question, plan: Arrays) -> tuple[Shapes, Shapes]:
        size = len(plan["median"])
        sums = levels.shapes(question, size) | means.shapes(question.kind, size)
        if question.measure.name == "gini":
            sums |= gini.shapes(size)
        if question.measure.distortion:
            sums |= distortion.shapes(plan)
        if question.statistics:
            sums |= statistics.shapes(question, plan)
        return sums | self.own_shapes(question, plan), {"loss": (size,), "weight": ()}

    def compute(
        self,
        question: Question,
        prepared: Any,
        plan: Arrays,
        draws: int,
        rng: np.random.Generator,
        keep: int,
    ) -> Batch:
        sums, samples = self.shapes(question, plan)
        batch = Batch(
            {name: np.zeros((REPLICATES, *shape)) for name, shape in sums.items()},
            {name: np.zeros((keep, *shape)) for name, shape in samples.items()},
        )

        def in_halves(own: Arrays, count: int) -> list[Block]:
            halves = [count // 2, count - count // 2]
            first, second = map(list, self.replicates(question, prepared, plan, halves, rng))
            gini.add(own, first, second, levels.tie(plan.get("spread", np.zeros(1))))
            return first + second

        def tallied() -> Blocks:
            start, counts = 0, replicate_sizes(draws)
            owns = [{n: x[k, ...] for n, x in batch.sums.items()} for k in range(REPLICATES)]
            replicates = (
                map(in_halves, owns, counts)
                if "gini" in sums
                else self.replicates(question, prepared, plan, counts, rng)
            )
            for own, blocks in zip(owns, replicates, strict=True):
                for block in blocks:
                    add_block(question, own, plan, block)
                    for name, values in zip(("loss", "weight"), block.sample, strict=True):
                        batch.samples[name][start : start + block.draws] = values[
                            : max(keep - start, 0)
                        ]
                    start += block.draws
                    yield own, block

        self.add_own(prepared, plan, tallied())
        return batch

    def estimate(self, question: Question, plan: Arrays, sums: Arrays) -> Floats:
        values = self.contributions(question, plan, sums)
        return statistics.estimate(question, plan, sums, values) if question.statistics else values

    def contributions(self, question: Question, plan: Arrays, sums: Arrays) -> Floats:
        """The Euler contributions, or the means in a stated event."""
        if question.kind == "std":
            return means.deviation_shares(plan, sums)
        if question.measure.distortion:
            return distortion.contributions(question.measure.distortion, sums)
        if question.kind == "event":
            return means.means(sums)
        values = self.at_levels(question, plan, sums)
        if question.measure.name != "gini":
            return values
        above = levels.missing(question, sums) * values - self.gained(question, plan, sums)
        return values + question.measure.loading * gini.term(sums, question.tails[0], above)

    def gained(self, question: Question, plan: Arrays, sums: Arrays) -> Floats:
        """The mean losses between the threshold and VaR, times the probability there."""
        on_plane = levels.on_planes(question, sums, self.slopes(plan, sums))[..., 0, :]
        return levels.missing(question, sums) * on_plane

    def at_levels(self, question: Question, plan: Arrays, sums: Arrays) -> Floats:
        """The contributions to VaR, RVaR or ES."""
        return levels.contributions(question, sums, self.slopes(plan, sums))

    def unseen_deviations(self, question: Question, plan: Arrays, sums: Arrays) -> list[Floats]:
        own = question.measure.distortion
        return [distortion.unseen_part(own, sums)] if own and "bounds_unseen" in plan else []

    def effective_draws(self, question: Question, sums: Arrays) -> float:
        """The sample size that the standard errors rest on."""
        counted = question.kind == "rvar" or (self.lands_on_planes and question.tails.size)
        on_planes = levels.effective_draws(sums) if counted else ()
        return min([means.effective_draws(sums), *on_planes])

    def evidence(self, question: Question, plan: Arrays, sums: Arrays) -> float:
        """The effective draws behind the result. An atom at VaR may have nothing beyond it."""
        if "atom" in plan:
            return float(levels.effective_draws(sums).min())
        return self.effective_draws(question, sums)

    def review(
        self, question: Question, portfolio: Portfolio, plan: Arrays, sums: Arrays
    ) -> Review:
        effective, unsettled = int(self.evidence(question, plan, sums)), []
        remedy = "Raise draws" + ("." if self.name == "line" else ", or use method 'auto'.")
        if effective < (_ENOUGH_IN_SERIES if question.in_series else self.enough_draws):
            unsettled.append(
                f"The draws in the crisis event are worth only {effective} equal ones, too few to "
                f"trust the standard errors. {remedy}"
            )
        elif question.statistics:
            beyond = statistics.effective_draws(question, plan, sums)
            if beyond < _ENOUGH_BEYOND_CUT:
                unsettled.append(
                    f"The draws beyond a statistic's level are worth only {beyond:.0f} equal ones, "
                    f"too few to trust the standard errors. {remedy}"
                )
            elif statistics.off_grid(question, plan, sums):
                unsettled.append(
                    "A statistic's level lies beyond all of the trial draws, so its estimate is "
                    "only a bound. Use method 'auto', or another seed."
                )
        warnings, conflict = self.warnings(question, portfolio, plan, effective), ""
        if "atom" in plan:
            conflict = _OFF_THE_ATOM * levels.off_atoms(question, plan, sums)
            warnings.append(conflict or ON_AN_ATOM)
        if (own := question.measure.distortion) and (
            thin := distortion.thin_weight(own, sums)
        ) > _THIN_WEIGHT:
            unsettled.append(
                f"{thin:.1%} of the measure's weight lies on losses that were seldom drawn, too "
                f"much to trust the standard errors. {remedy}"
            )
        indices = question.tail_indices(portfolio)[: len(question.statistics) or -1]
        diagnostics: dict[str, Any] = {"effective_draws": effective}
        if question.event is not None and not question.event.equalities.any():
            probability = float(sums["event"][Count.WEIGHT] / sums["event"][Count.DRAWS])
            diagnostics["event_probability"] = probability
            if probability < _RAREST_TABULATED:
                warnings.append(
                    f"The event's probability is {probability:.1g}. That far out the margins' "
                    "tails are extrapolated, and that error is not in the standard errors."
                )
        return Review(
            settled=not unsettled,
            warnings=(*unsettled, *warnings),
            infinite_variance=tuple(
                np.flatnonzero(self.infinite_variance(question, portfolio, indices)).tolist()
            ),
            diagnostics=diagnostics,
            conflict=conflict,
            thin=statistics.thin_columns(question, plan, sums) if question.statistics else (),
        )

    def infinite_variance(
        self, question: Question, portfolio: Portfolio, indices: Floats
    ) -> np.ndarray:
        """Which estimates have infinite variance, given the tail indices of what they average."""
        return indices <= self.lowest_tail_index


def add_block(question: Question, sums: Arrays, plan: Arrays, block: Block) -> None:
    """Add a block to one replicate's sums."""
    means.add(sums, block)
    levels.add(sums, plan, block)
    if question.kind == "std":
        means.add_moments(sums, plan, block.event)
    if question.measure.distortion:
        distortion.add(sums, plan, block.event)
    if question.statistics:
        statistics.add(question, sums, plan, block)
