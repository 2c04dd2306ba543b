"""How closely a question is to be answered, and how an estimate stands against that."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .estimate import Estimate

DEFAULT_TOLERANCE = 0.005
# A result below this share of the portfolio's interquartile range is as good as zero, and no
# relative tolerance could be met for it.
_NEGLIGIBLE = 0.02

Call = tuple[Any, ...]  # a function and its arguments, to run as a task


class Parts(list[Call]):
    """As a call's last argument: tasks of their own, which it gets the results of."""


@dataclass(frozen=True)
class Accuracy:
    """That of the worse of the contributions and the total."""

    relative_error: float
    excess: float  # the error over the one that is wanted
    at_floor: bool  # the tolerance is met, or else numerical error dominates
    settled: bool  # whether enough draws lie behind the standard errors to believe them

    @property
    def finished(self) -> bool:
        """Whether more draws would be of no use."""
        return self.settled and self.at_floor


@dataclass(frozen=True)
class Precision:
    """The job's keys of these names."""

    tolerance: float | None = None
    absolute_tolerance: float | None = None
    draws: int | None = None
    max_draws: int | None = None

    def accuracy(self, estimate: Estimate, spread: float, *, settled: bool = True) -> Accuracy:
        """`spread` is about the interquartile range of the portfolio's loss."""
        tolerance, absolute = self.tolerance or DEFAULT_TOLERANCE, self.absolute_tolerance
        absolute = tolerance * _NEGLIGIBLE * spread if absolute is None else absolute
        own = np.linalg.norm(estimate.errors()) if estimate.identified else 0
        errors = np.array([own, estimate.total_error])
        floors = np.array(
            [np.linalg.norm(estimate.floor[: len(estimate.contribution)]), estimate.total_floor]
        )
        sizes = np.array([np.linalg.norm(estimate.contribution), abs(estimate.total)])
        excesses = errors / np.maximum(np.maximum(tolerance * sizes, absolute), 1e-100)
        floored = (floors > tolerance * sizes) & (errors < 1.5 * floors)
        relative = float(np.max(errors / np.maximum(sizes, 1e-100)))
        at_floor = bool(((excesses <= 1) | floored).all())
        return Accuracy(relative, float(excesses.max()), at_floor, settled)

    def warnings(self, accuracy: Accuracy, draws: int) -> list[str]:
        """One if the tolerance is not met, unless a number of draws was asked for in its place."""
        if accuracy.excess <= 1 or (self.draws and not self.tolerance):
            return []
        remedy = "Raise draws." if self.draws else "Raise max_draws, or set absolute_tolerance."
        if accuracy.at_floor:
            remedy = "It is limited by numerical error, which more draws would not reduce."
        return [
            f"The tolerance of {100 * (self.tolerance or DEFAULT_TOLERANCE):g}% was not reached: "
            f"after {draws:,} draws the relative error is {100 * accuracy.relative_error:.3g}%. "
            f"{remedy}"
        ]


class Refinable(Protocol):
    """An estimate that rounds of draws improve. The engine decides when to stop."""

    question: Any
    draws: int

    def accuracy(self) -> Accuracy | None:
        """None while too few draws have fallen in the event."""
        ...

    def next_round(self, accuracy: Accuracy | None) -> Sequence[Call] | None:
        """The tasks of the round after those under way, or None if the draws have run out."""
        ...

    def foresees_round(self, accuracy: Accuracy | None) -> bool:
        """Whether that round can be planned already, and will probably be needed."""
        return False

    def add(self, results: Sequence[Any]) -> None:
        """Take in the oldest round under way, given what its tasks returned."""
        ...
