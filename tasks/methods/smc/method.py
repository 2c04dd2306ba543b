"""Method `smc`. A replicate is one population, and populations add by their normalising constants.

So the spread between them gives every standard error, however slowly the moves mix.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.measures.risk import MEAN, RiskMeasure
from ....models.portfolio import Portfolio
from ...estimate import LevelEstimate
from ...question import Question
from ...tally import levels
from ...tally.blocks import Block
from ...tally.jackknife import jackknife, with_floor
from ...tally.plan import Plan
from ...tally.sketch import Sketch
from ...tally.sums import WANTED, Sums, labels_of, usual_lengths, usual_sums
from ..base import REPLICATES, Review
from ..needs import JOINT_DENSITY, Need
from ..weighted import Blocks, WeightedMethod
from . import pilot, rungs
from .options import OPTIONS, Options
from .pilot import NestedSets
from .sampler import ParticleSampler

_FEWEST_PARTICLES = 2048  # 16 for each population of the first round
_TOGETHER_VALUES = 1 << 17  # of the populations that share their arrays


class SequentialMonteCarlo(WeightedMethod):
    """Sequential Monte Carlo, in which a draw is a particle.

    Its options are `levels`, `kernel`, `sweeps` and `resample_below`.
    """

    name = "smc"
    options = OPTIONS
    automatic = False
    needs = (*JOINT_DENSITY, Need.CRISIS)
    bundle = 1
    lands_on_planes = True
    enough_draws = 300
    lowest_tail_index = 2.0
    tunings = (NestedSets,)
    labels = WeightedMethod.labels | labels_of("health")

    def check_options(self, question: Question) -> None:
        Options.of(question)

    def why_unsuitable(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        event = question.event
        if event is not None and event.equalities.sum() > 1:
            return "its particles can land on only one constraint whose min equals its max"
        if draws < _FEWEST_PARTICLES:
            return f"it needs {_FEWEST_PARTICLES:,} draws or more"
        return None

    def default_max_draws(self, size: int) -> int:
        return min(max(2 * 10**7 // size, 10**5), 4 * 10**6)

    def first_batch(self, size: int) -> int:
        return 4096 if size <= 8 else 1024

    def tune(
        self, question: Question, sampler: Any, presample: Sketch, rng: np.random.Generator
    ) -> Plan[NestedSets]:
        if question.event is None:
            return pilot.plan_for_levels(question, sampler, rng)
        return pilot.plan_for_event(question.event, sampler, rng)

    def prepare(self, question: Question, sampler: Any, plan: Plan[NestedSets]) -> ParticleSampler:
        return ParticleSampler.of(question, sampler, plan.tuning)

    def draw_blocks(
        self,
        question: Question,
        prepared: ParticleSampler,
        plan: Plan[NestedSets],
        draws: int,
        rng: np.random.Generator,
    ) -> Iterator[Block]:
        return iter(prepared.draw_blocks(plan, np.array([draws]), rng) if draws else [])

    def replicates(
        self,
        question: Question,
        prepared: ParticleSampler,
        plan: Plan[NestedSets],
        counts: Sequence[int],
        rng: np.random.Generator,
    ) -> Iterator[Iterable[Block]]:
        together = max(_TOGETHER_VALUES // (max(*counts, 1) * len(plan.median)), 1)
        for start in range(0, len(counts), together):
            sizes = np.array(counts[start : start + together])
            blocks = iter(prepared.draw_blocks(plan, sizes[sizes > 0], rng) if sizes.any() else [])
            yield from ([next(blocks)] if size else [] for size in sizes)

    def zero_sums(self, question: Question, plan: Plan[NestedSets]) -> Sums:
        wanted = usual_sums(question, plan).replace(
            rung_scalars=WANTED, rung_plane=WANTED, rung_tail=WANTED, rung_health=WANTED
        )
        return wanted.zeros(REPLICATES, usual_lengths(question, plan) | {"rung": plan.tuning.count})

    def add_own(self, prepared: ParticleSampler, plan: Plan[NestedSets], blocks: Blocks) -> None:
        for sums, block in blocks:
            sums.add(block.source)

    def move_thresholds(self, question: Question, plan: Plan[NestedSets], sums: Sums) -> Plan:
        """Degenerate weights could send a threshold anywhere, so each stays near its first."""
        if question.event is not None:
            return plan
        tails, first = Options.of(question).tails, plan.tuning.thresholds
        refined = levels.refine_thresholds(
            Question(RiskMeasure("es", tuple(1 - tails))),
            plan.replace(threshold=first),
            Sums(scalars=sums.rung_scalars),
        )
        room = np.abs(first - plan.median.sum()) / 2 + plan.spread.max() / 4
        refined = np.maximum.accumulate(np.clip(refined, first - room, first + room))
        sets = plan.tuning.replace(thresholds=refined)
        return plan.replace(threshold=refined[rungs.places(question, tails)], tuning=sets)

    def estimate(self, question: Question, plan: Plan[NestedSets], sums: Sums) -> Floats:
        """The direct draws alone cover only part of the event, so some populations must arrive."""
        values = super().estimate(question, plan, sums)
        return np.where(rungs.survivors(sums)[..., None] >= 2, values, np.nan)

    def infinite_variance(
        self, question: Question, portfolio: Portfolio, indices: Floats
    ) -> np.ndarray:
        follows_jumps = question.kind == "es" and Options.of(question).kernel == "invariant"
        return indices <= (1.05 if follows_jumps else self.lowest_tail_index)

    def warnings(
        self, question: Question, portfolio: Portfolio, plan: Plan[NestedSets]
    ) -> list[str]:
        kernel = Options.of(question).kernel
        warning = (
            f"The {kernel} kernel's weights often have infinite variance. The result can then be "
            "far too low, by 35% for a Gumbel copula in the paper, and the standard errors do not "
            "show it. Use the default kernel."
        )
        return [] if kernel == "invariant" else [warning]

    def review(
        self, question: Question, portfolio: Portfolio, plan: Plan[NestedSets], sums: Sums
    ) -> Review:
        review = super().review(question, portfolio, plan, sums)
        unsettled, faults, diagnostics = rungs.health_review(question, sums)
        return dataclasses.replace(
            review,
            settled=review.settled and not unsettled,
            warnings=(*faults, *unsettled, *review.warnings),
            diagnostics={**review.diagnostics, **diagnostics},
        )

    def level_estimates(
        self, question: Question, portfolio: Portfolio, plan: Plan[NestedSets], replicates: Sums
    ) -> tuple[LevelEstimate, ...]:
        """ES at each level if that is the event and it has an error, and otherwise VaR."""
        replicates = rungs.rung_sums(replicates)
        total = replicates.total()
        shares = rungs.effective_shares(total)

        def lacks_variance(measure: RiskMeasure) -> np.ndarray:
            asked = Question(measure, question.event, options=question.options)
            return self.infinite_variance(asked, portfolio, asked.tail_indices(portfolio)[:-1])

        if question.event is None:
            last = RiskMeasure("es", question.measure.levels[-1:])
            name = "es" if question.kind == "es" and not lacks_variance(last).any() else "var"
            tails, unsure = (
                Options.of(question).tails,
                lacks_variance(dataclasses.replace(last, name=name)),
            )
            measures = [RiskMeasure(name, (round(1 - tail, 14),)) for tail in tails.tolist()]
        else:
            measures, unsure = [MEAN] * len(shares), lacks_variance(MEAN)
        found = []
        for rung, measure in enumerate(measures):
            values, deviations = jackknife(
                partial(rungs.allocation_at, rung, measure, plan.tuning.slopes), replicates, total
            )
            probability, spread = jackknife(partial(rungs.probability_at, rung), replicates, total)
            estimate = with_floor(Question(measure), plan, values, deviations)
            found.append(
                LevelEstimate(
                    measure,
                    estimate.without_errors(np.flatnonzero(unsure)),
                    float(probability),
                    float(np.linalg.norm(spread)),
                    float(shares[rung]),
                )
            )
        return tuple(found)
