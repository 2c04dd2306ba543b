"""What a method provides. One that samples calibrates, computes a batch, and combines batches.

A batch is made of `REPLICATES` independent replicates, and reports only sums over the draws of
each. Sums add, so batches combine by addition, and the spread between replicates gives the error
of any estimate and of any group of assets, however the draws within a replicate depend on one
another.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ...models.arrays import Floats
from ...models.portfolio import Portfolio
from ..estimate import LevelEstimate
from ..question import Question
from ..records import Arrays, Record, read_first
from ..schedule import FEWEST_BATCHES, Schedule
from ..simulate.sampler import Simulator, base_size
from ..tally.blocks import Weighted
from ..tally.plan import Plan
from ..tally.sketch import Sketch
from ..tally.sums import Sums
from .needs import Need

REPLICATES = 16


@dataclass(frozen=True)
class Batch:
    """Sums by replicate, and the draws that were asked to be kept."""

    sums: Sums
    samples: Weighted


@dataclass(frozen=True)
class Review:
    """A method's verdict on its own sums."""

    settled: bool  # whether there is enough evidence to believe the standard errors
    warnings: tuple[str, ...] = ()
    infinite_variance: tuple[int, ...] = ()  # positions, or past them the portfolio, with no error
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    thin: tuple[int, ...] = ()  # columns whose VaR is excused from the default tolerance
    #: What to say if only `unseen_deviations` keep the contributions from the default tolerance,
    #: where more draws may never reduce those. They are then excused from it.
    lumpy: str = ""
    conflict: str = ""  # why the estimate cannot be right, if its own sums show that


class Method:
    """A way to answer a question. It holds no state."""

    name: ClassVar[str]
    kind: ClassVar[str]  # how the engine runs it: "formula", "sampling", "rows" or "shortfall"
    for_scenarios: ClassVar[bool] = False  # in place of a model
    aliases: ClassVar[tuple[str, ...]] = ()  # other names that a job may give it
    options: ClassVar[tuple[str, ...]] = ()
    needs: ClassVar[tuple[Need, ...]] = ()
    automatic: ClassVar[bool] = True  # whether `auto` may choose it
    biased: ClassVar[bool] = False  # by design, so that a position's figure may pass its bounds

    def check_options(self, question: Question) -> None:
        """Raise `InputError` for a bad value among `options`."""

    def preferred(self, question: Question, portfolio: Portfolio) -> bool:
        """Whether `auto` should put the method before all the others."""
        return False

    def default_max_draws(self, size: int) -> int:
        """A few CPU minutes, for any number of assets."""
        return min(max(10**10 // size, 10**6), 10**8)

    def most_draws(self, question: Question, size: int) -> int:
        """The number of draws at which a run ends, whatever its error."""
        stated = question.precision.draws or question.precision.max_draws
        return stated or self.default_max_draws(size * question.horizon.periods)

    def why_not(self, question: Question, portfolio: Portfolio | None, draws: int) -> str | None:
        """Why the method cannot answer in `draws` draws, or None. Scenarios have no portfolio."""
        for need in self.needs:
            if portfolio and not need.is_met(question, portfolio):
                return need.value
        return self.why_unsuitable(question, portfolio, draws)

    def why_unsuitable(self, question: Question, portfolio: Any, draws: int) -> str | None:
        """Any reason of the method's own why it cannot answer, once its `needs` are met."""
        return None


class SamplingMethod(Method, ABC):
    """A method that makes a plan, draws batches under it, and estimates from their sums."""

    kind = "sampling"
    batch_factor: ClassVar[int] = 1  # cheap draws come in larger batches
    bundle: ClassVar[int] = FEWEST_BATCHES  # stored together, and lost together if a run is killed
    keeps_samples: ClassVar[bool] = True
    replays: ClassVar[bool] = False  # whether it needs only the losses of plain draws, as it stores

    reported: ClassVar[tuple[str, ...]] = ()  # what any chains trace beside the losses
    tunings: ClassVar[tuple[type[Record], ...]] = ()  # what the `tuning` of its plans may be
    labels: ClassVar[dict[str, tuple[str, ...]]]  # along dimensions of its plans and sums

    def draw_cost(self, question: Question, portfolio: Portfolio) -> float:
        """The time of a draw over that of a plain one. No clock sets it, so runs repeat exactly."""
        return 1.0

    def first_batch(self, size: int) -> int:
        """The draws in a batch of the first round."""
        return base_size(size) * self.batch_factor

    def slots(self, size: int) -> int | None:
        """The batches whose sums are held apart, if memory needs them to be fewer than usual."""
        return None

    def schedule(self, question: Question, size: int) -> Schedule:
        """The batches of each round, for that many assets."""
        exact = bool(question.precision.draws)
        if question.brief:
            return Schedule(*[self.most_draws(question, size)] * 2, exact=exact)
        return Schedule.of(self.first_batch(size), self.most_draws(question, size), exact=exact)

    def presample_draws(self, question: Question, draws: int) -> int:
        """The presample's least size, for a run of at most `draws`."""
        return 0

    @abstractmethod
    def calibrate(
        self, question: Question, sampler: Simulator, presample: Sketch, rng: np.random.Generator
    ) -> Plan:
        """The plan for the first round."""

    def read_plan(self, arrays: Arrays) -> Plan:
        """Rebuild one of the method's plans from its stored arrays."""
        return Plan.from_arrays(arrays).with_tuning(read_first(self.tunings, arrays))

    def starts_warm(self, question: Question, portfolio: Portfolio) -> bool:
        """Whether, in a series of solves, the method makes a plan that `carry` takes on."""
        return False

    def carry(
        self, question: Question, sampler: Simulator, plan: Plan, rng: np.random.Generator
    ) -> Plan | None:
        """An earlier solve's plan, adapted to this sampler, or None if the two are too unlike."""
        return None

    @abstractmethod
    def replan(self, question: Question, plan: Plan, sums: Sums) -> Plan:
        """The first plan, improved by the sums so far."""

    @abstractmethod
    def zero_sums(self, question: Question, plan: Plan) -> Sums:
        """The sums of a batch with no draws yet, by replicate."""

    def prepare(self, question: Question, sampler: Simulator, plan: Plan) -> Any:
        """What a worker builds once from the first plan, and passes to each `compute`."""
        return sampler

    @abstractmethod
    def compute(
        self,
        question: Question,
        prepared: Any,
        plan: Plan,
        draws: int,
        rng: np.random.Generator,
        keep: int,
    ) -> Batch:
        """Draw one batch, with samples for its first `keep` draws."""

    @abstractmethod
    def estimate(self, question: Question, plan: Plan, sums: Sums) -> Floats:
        """Contributions from sums, which may have leading axes. NaN if there are too few draws.

        If the question has statistics, the portfolio's own comes last.
        """

    @abstractmethod
    def review(self, question: Question, portfolio: Portfolio, plan: Plan, sums: Sums) -> Review:
        """What the user should know about the estimate from these sums."""

    def unseen_deviations(self, question: Question, plan: Plan, sums: Sums) -> list[Floats]:
        """Errors that all the replicates share, and so cannot show."""
        return []

    def level_estimates(
        self, question: Question, portfolio: Portfolio, plan: Plan, replicates: Sums
    ) -> tuple[LevelEstimate, ...]:
        """The allocations that the method passed on its way, from the sums by replicate."""
        return ()


def replicate_sizes(draws: int) -> list[int]:
    """The draws of each replicate of a batch, split as evenly as can be."""
    return [(draws + index) // REPLICATES for index in range(REPLICATES)]
