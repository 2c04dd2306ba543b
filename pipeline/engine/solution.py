"""What the engine finds for one question and one book."""

from dataclasses import dataclass, replace

import numpy as np

from ...models.holdings import Holdings
from ...models.portfolio import Portfolio
from ...tasks.estimate import Answer, Estimate, Tail
from ...tasks.methods.base import Method
from ...tasks.question import Question
from ...tasks.tally.plan import Plan


@dataclass(frozen=True)
class WarmStart:
    """A solve's plan with its last threshold, and the portfolio that it was for."""

    plan: Plan
    portfolio: Portfolio

    def suits(self, other: Portfolio) -> bool:
        """Whether another portfolio has the same columns, factors and kind of lines."""
        own = self.portfolio
        return (own.columns, own.assets, own.linear) == (other.columns, other.assets, other.linear)


@dataclass(frozen=True, eq=False)
class Solution:
    """Risk contributions and their standard errors, with how they were found.

    The answer has a value for each of the `holdings`, which are groups if the question has `by`.
    """

    question: Question
    holdings: Holdings
    answer: Answer
    method: str
    error_kind: str  # what the standard errors measure: "simulation", "numerical" or "sampling"
    stage: str = ""  # the key of the archive's stage that it rests on
    batches: int = 0  # how many of that stage's batches it used
    notes: tuple[str, ...] = ()  # such as why `auto` changed method
    #: Each position's contribution per unit of its size, if that was asked for. It is NaN where a
    #: position of size zero could not be tracked.
    marginal: Estimate | None = None
    tail: Tail | None = None  # for a solve in a series
    warm_start: WarmStart | None = None  # likewise, if its method can carry its plan

    @staticmethod
    def of(
        question: Question,
        holdings: Holdings,
        method: Method,
        answer: Answer,
        stage: str = "",
        batches: int = 0,
    ) -> "Solution":
        """The solution that a method's answer gives for these positions."""
        listed = holdings.grouped(question.by) if question.by else holdings
        simulated = "simulation" if answer.draws else "numerical"
        error_kind = "sampling" if method.for_scenarios else simulated
        return Solution(question, listed, answer, method.name, error_kind, stage, batches)

    @property
    def estimate(self) -> Estimate:
        """The contributions, with their covariance."""
        return self.answer.estimate

    @property
    def warnings(self) -> tuple[str, ...]:
        """The answer's warnings, and then the engine's notes."""
        return (*self.answer.warnings, *self.notes)

    def with_cash(self, holdings: Holdings) -> "Solution":
        """Extend a solution for the risky positions to all the holdings. Cash gets 0."""
        if holdings.risky is holdings:
            return self
        if self.question.by:
            return replace(self, holdings=holdings.grouped(self.question.by))
        places = np.full(len(holdings.positions), -1)
        places[holdings.risky_rows] = range(len(holdings.risky_rows))
        return self.for_holdings(holdings, places.tolist())

    def for_holdings(self, holdings: Holdings, places: list[int]) -> "Solution":
        """Relist the answer for `holdings`, each of which has its place in it, or -1 for 0."""
        answer = self.answer.mapped(lambda estimate: estimate.picked(places))
        if answer.standalone is not None:
            answer = replace(answer, standalone=np.r_[answer.standalone, 0][places])
        return replace(self, holdings=holdings, answer=answer)
