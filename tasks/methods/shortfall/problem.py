"""One shortfall problem, and what a scheme that solves it provides."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ....models.arrays import Floats
from ....models.measures.shortfall.families import CustomLoss
from ....models.measures.shortfall.loss import Loss
from ....models.portfolio import Portfolio
from ...estimate import Estimate
from ...precision import Accuracy
from ...question import Question, Shortfall
from .newton import Region

_FEWEST_BEHIND_VARIANCE = 25


@dataclass(frozen=True)
class Problem:
    """The positions whose exposure is not zero, and roughly where their losses lie."""

    question: Question
    assets: tuple[str, ...]
    centres: Floats
    spreads: Floats  # never zero
    ends: Floats  # (position, [least, greatest])

    @staticmethod
    def of(
        question: Question,
        assets: tuple[str, ...],
        centres: Floats,
        spreads: Floats,
        ends: Floats,
    ) -> "Problem":
        """A certain loss borrows the others' spread."""
        spreads = np.where(spreads > 1e-14 * np.abs(centres), spreads, 0)
        return Problem(
            question, assets, centres, np.where(spreads > 0, spreads, spreads.max() or 1), ends
        )

    @staticmethod
    def of_model(question: Question, portfolio: Portfolio) -> "Problem":
        """The problem of a portfolio under a model."""
        logits = np.outer(np.log([1 / 3, 1, 3]), np.ones(len(portfolio.assets)))
        first, median, third = portfolio.model.by_margin("at_logit", logits) * portfolio.exposures
        return Problem.of(
            question, portfolio.assets, median, np.abs(third - first), portfolio.supports()
        )

    @property
    def asked(self) -> Shortfall:
        """The loss function, the threshold c, and any shock."""
        assert self.question.shortfall is not None
        return self.question.shortfall

    @property
    def threshold(self) -> float:
        """The threshold c, which the expected loss may not exceed."""
        return self.asked.threshold

    def accuracy(self, estimate: Estimate, *, settled: bool = True) -> Accuracy:
        """How a solution stands against the tolerance."""
        spread = float(np.linalg.norm(self.spreads))
        return self.question.precision.accuracy(estimate, spread, settled=settled)

    @property
    def unshocked(self) -> Floats:
        """The factors of X itself."""
        return np.ones(len(self.assets))

    @cached_property
    def loss(self) -> Loss:
        """The one that was asked for."""
        return self.asked.loss.for_assets(self.assets)

    def with_alpha(self, alpha: float) -> Loss | None:
        """The problem's loss function with another systemic weight, if its family has one."""
        family = self.asked.loss
        if isinstance(family, CustomLoss):
            return None
        return replace(family, alpha=alpha).for_assets(self.assets)

    def start(self) -> Floats:
        """An allocation that is about as cheap as a risk-neutral one."""
        return self.centres - self.threshold / len(self.assets)

    def region(self, factors: Floats, centres: Floats | None = None) -> Region:
        """Under a loss that is linear below zero, no share exceeds the greatest loss."""
        loss = self.loss
        lower = np.full(len(factors), 0 if self.asked.nonnegative else -np.inf)
        capped = loss.integrable and not loss.exponential
        upper = np.maximum(self.ends[:, 1] * factors if capped else np.inf, lower)
        spreads = np.minimum(self.spreads, 1) if loss.exponential else self.spreads
        near = centres if loss.exponential and centres is not None else self.centres * factors
        return Region(lower, upper, near, spreads)


@dataclass
class Outcome:
    """What a scheme has to say about its main solution."""

    simulated: bool = False
    draws: int = 0
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)


class Scheme(Protocol):
    """A way to compute the expectations."""

    problem: Problem
    outcome: Outcome

    def settle(self) -> Estimate:
        """Solve the problem, with as many draws as its tolerance needs."""
        ...

    def solve(self, loss: Loss, factors: Floats, start: Floats) -> Estimate:
        """Solve a neighbouring problem, on the same draws."""
        ...


def thin_tail_warnings(worth: float, what: str) -> list[str]:
    """A warning if the loss's variance rests on too few draws."""
    warning = (
        f"The variance of the loss rests on only about {worth:.0f} of the {what}, so the result "
        "may be too low and its standard errors cannot be trusted. Use more, or a loss function "
        "that grows more slowly."
    )
    return [warning] * (not worth >= _FEWEST_BEHIND_VARIANCE)
