"""What the methods on independent weighted draws share: all but how they draw."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from ...models.arrays import Floats
from ...models.portfolio import Portfolio
from ..question import Question
from ..simulate.sampler import Simulator
from ..tally import cells, distortion, gini, levels, means, statistics
from ..tally.blocks import Block, Weighted
from ..tally.plan import Plan
from ..tally.sketch import Sketch
from ..tally.sums import Count, Sums, labels_of, usual_lengths, usual_sums
from .base import REPLICATES, Batch, Review, SamplingMethod, replicate_sizes

_ENOUGH_BEYOND_CUT = 50
_ENOUGH_IN_SERIES = 30  # effective draws, where no single solve's error matters much
_PILOT_VALUES = 4e7
_RAREST_TABULATED = 1e-13
_THIN_WEIGHT = 0.01
ON_AN_ATOM = (
    "The portfolio's loss equals VaR with a probability above zero, as where a limit is "
    "exhausted, an option expires worthless or a few large loans default. The contributions take "
    "the mean over all those outcomes."
)
_OFF_THE_ATOM = "VaR was taken to lie on a loss that has a probability of its own, and does not."


Blocks = Iterator[tuple[Sums, Block]]  # each with its replicate's sums


class WeightedMethod(SamplingMethod):
    """A method that tunes itself, and turns random numbers into blocks of weighted draws."""

    labels = labels_of("term", "count", "part", "mass")
    enough_draws: ClassVar[int]  # the effective sample size from which its errors are believed
    lowest_tail_index: ClassVar[float]  # at or below it, its variance is infinite
    lands_on_planes: ClassVar[bool] = False  # whether it has weighted points on every level's

    @abstractmethod
    def tune(
        self, question: Question, sampler: Simulator, presample: Sketch, rng: np.random.Generator
    ) -> Plan:
        """The method's own part of the plan, with any thresholds."""

    @abstractmethod
    def draw_blocks(
        self, question: Question, prepared: Any, plan: Plan, draws: int, rng: np.random.Generator
    ) -> Iterator[Block]:
        """Blocks that hold `draws` draws between them."""

    def slopes(self, plan: Plan, sums: Sums) -> Floats:
        """dC/ds at each level: by default, the pilot's."""
        return plan.slope

    def replicates(
        self,
        question: Question,
        prepared: Any,
        plan: Plan,
        counts: Sequence[int],
        rng: np.random.Generator,
    ) -> Iterator[Iterable[Block]]:
        """The blocks of independent replicates of these sizes."""
        return (self.draw_blocks(question, prepared, plan, count, rng) for count in counts)

    def add_own(self, prepared: Any, plan: Plan, blocks: Blocks) -> None:
        """Go through all the blocks of a batch, and add to the sums that only this method keeps."""
        for _ in blocks:
            pass

    def warnings(self, question: Question, portfolio: Portfolio, plan: Plan) -> list[str]:
        """The method's own warnings."""
        return []

    def calibrate(
        self, question: Question, sampler: Simulator, presample: Sketch, rng: np.random.Generator
    ) -> Plan:
        plan = self.tune(question, sampler, presample, rng)
        plan = plan.replace(
            relative_error=self.numerical_error(question, sampler, plan),
            portfolio_spread=float(presample.exceeded_with(0.25) - presample.exceeded_with(0.75)),
            median=sampler.losses.medians,
            spread=sampler.losses.spreads,
        )
        if not question.statistics:
            return plan
        prepared, seed = self.prepare(question, sampler, plan), int(rng.integers(2**62))

        def pilot(tried: Plan, chunk: int) -> list[Block]:
            same = np.random.default_rng([seed, chunk])
            return list(self.draw_blocks(question, prepared, tried, 4096 * self.batch_factor, same))

        most = round(_PILOT_VALUES / max(sampler.size, 10) * self.batch_factor)
        cuts = statistics.first_plan(question, plan, pilot, most, sampler.portfolio.linear)
        return plan.replace(statistics=cuts)

    def numerical_error(self, question: Question, sampler: Simulator, plan: Plan) -> float:
        """The relative error of the tables and of the plan's cells, which no draws can reduce."""
        rarest = float(question.tails.min(initial=1 if question.tails.size else 1e-4))
        error = sampler.losses.relative_error(rarest)
        if plan.distortion:
            return error + distortion.SHAPE_ERROR
        return error + cells.PRO_RATA_ERROR if plan.cells and question.kind != "var" else error

    def replan(self, question: Question, plan: Plan, sums: Sums) -> Plan:
        moved = self.move_thresholds(question, plan, sums)
        if plan.statistics is None:
            return moved
        thresholds = plan.threshold, moved.threshold
        return moved.replace(
            statistics=statistics.refine_cuts(question, plan.statistics, sums, *thresholds)
        )

    def move_thresholds(self, question: Question, plan: Plan, sums: Sums) -> Plan:
        """The first plan, with its thresholds nearer to where the sums so far put VaR."""
        if plan.cells:
            return cells.move_thresholds(question.tails, plan, plan.cells, sums)
        if question.tails.size:
            return plan.replace(threshold=levels.refine_thresholds(question, plan, sums))
        return plan

    def wanted_sums(self, question: Question, plan: Plan) -> Sums:
        """The sums that the method keeps, each marked as `WANTED`."""
        return usual_sums(question, plan)

    def zero_sums(self, question: Question, plan: Plan) -> Sums:
        return self.wanted_sums(question, plan).zeros(REPLICATES, usual_lengths(question, plan))

    def compute(
        self,
        question: Question,
        prepared: Any,
        plan: Plan,
        draws: int,
        rng: np.random.Generator,
        keep: int,
    ) -> Batch:
        sums = self.zero_sums(question, plan)
        samples = Weighted(np.zeros((keep, len(plan.median))), np.zeros(keep))

        def in_halves(own: Sums, count: int) -> list[Block]:
            halves = [count // 2, count - count // 2]
            first, second = map(list, self.replicates(question, prepared, plan, halves, rng))
            gini.add(own, first, second, levels.tie(plan.spread))
            return first + second

        def tally() -> Blocks:
            start, counts = 0, replicate_sizes(draws)
            owns = [sums.replicate(number) for number in range(REPLICATES)]
            replicates = (
                map(in_halves, owns, counts)
                if sums.gini.size
                else self.replicates(question, prepared, plan, counts, rng)
            )
            for own, blocks in zip(owns, replicates, strict=True):
                for block in blocks:
                    add_block(question, own, plan, block)
                    for kept, values in zip(samples, block.sample, strict=True):
                        kept[start : start + block.draws] = values[: max(keep - start, 0)]
                    start += block.draws
                    yield own, block

        self.add_own(prepared, plan, tally())
        return Batch(sums, samples)

    def estimate(self, question: Question, plan: Plan, sums: Sums) -> Floats:
        values = self.contributions(question, plan, sums)
        if plan.statistics is None:
            return values
        return statistics.estimate(question, plan.statistics, sums, values)

    def contributions(self, question: Question, plan: Plan, sums: Sums) -> Floats:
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
        above = levels.missing(question, sums) * values - self.mass_gained(question, plan, sums)
        return values + question.measure.loading * gini.term(sums, question.tails[0], above)

    def mass_gained(self, question: Question, plan: Plan, sums: Sums) -> Floats:
        """The mean losses between the threshold and VaR, times the probability there."""
        on_plane = levels.on_planes(question, sums, self.slopes(plan, sums))[..., 0, :]
        return levels.missing(question, sums) * on_plane

    def at_levels(self, question: Question, plan: Plan, sums: Sums) -> Floats:
        """The contributions to VaR, RVaR or ES."""
        return levels.contributions(question, sums, self.slopes(plan, sums))

    def unseen_deviations(self, question: Question, plan: Plan, sums: Sums) -> list[Floats]:
        own, bounded = (
            question.measure.distortion,
            plan.distortion and plan.distortion.bounds_unseen,
        )
        return [distortion.unseen_part(own, sums)] if own and bounded else []

    def effective_draws(self, question: Question, sums: Sums) -> float:
        """The sample size that the standard errors rest on."""
        counted = question.kind == "rvar" or (self.lands_on_planes and question.tails.size)
        on_planes = levels.effective_draws(sums) if counted else ()
        return min([means.effective_draws(sums), *on_planes])

    def evidence(self, question: Question, plan: Plan, sums: Sums) -> float:
        """The effective draws behind the result. An atom at VaR may have nothing beyond it."""
        if plan.atom is not None:
            return float(levels.effective_draws(sums).min())
        return self.effective_draws(question, sums)

    def review(self, question: Question, portfolio: Portfolio, plan: Plan, sums: Sums) -> Review:
        effective, unsettled = int(self.evidence(question, plan, sums)), []
        cuts = plan.statistics
        remedy = "Raise draws" + ("." if self.name == "line" else ", or use method 'auto'.")
        if effective < (_ENOUGH_IN_SERIES if question.in_series else self.enough_draws):
            unsettled.append(
                f"The draws in the crisis event are worth only {effective} equal ones, too few to "
                f"trust the standard errors. {remedy}"
            )
        elif cuts:
            beyond = statistics.effective_draws(question, cuts, sums)
            if beyond < _ENOUGH_BEYOND_CUT:
                unsettled.append(
                    f"The draws beyond a statistic's level are worth only {beyond:.0f} equal ones, "
                    f"too few to trust the standard errors. {remedy}"
                )
            elif statistics.off_grid(question, cuts, sums):
                unsettled.append(
                    "A statistic's level lies beyond all of the trial draws, so its estimate is "
                    "only a bound. Use method 'auto', or another seed."
                )
        warnings, conflict = self.warnings(question, portfolio, plan), ""
        if plan.atom is not None:
            conflict = _OFF_THE_ATOM if levels.off_atoms(question, plan, plan.atom, sums) else ""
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
            probability = float(sums.event[Count.WEIGHT] / sums.event[Count.DRAWS])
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
            thin=statistics.thin_columns(question, cuts, sums) if cuts else (),
        )

    def infinite_variance(
        self, question: Question, portfolio: Portfolio, indices: Floats
    ) -> np.ndarray:
        """Which estimates have infinite variance, given the tail indices of what they average."""
        return indices <= self.lowest_tail_index


def add_block(question: Question, sums: Sums, plan: Plan, block: Block) -> None:
    """Add a block to one replicate's sums."""
    means.add(sums, block)
    levels.add(sums, plan, block)
    if question.kind == "std":
        means.add_moments(sums, plan, block.event)
    if plan.distortion:
        distortion.add(sums, plan.distortion, block.event)
    if plan.statistics:
        statistics.add(question, sums, plan.statistics, block)
