"""How closely a question is to be answered, and how an estimate stands against that."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..models.arrays import Floats
from .estimate import Estimate

DEFAULT_TOLERANCE, _LOOSEST_DEFAULT = 0.005, 0.05
_BESIDE_ESTIMATION = 0.2  # a simulation error of this share adds 2% to the estimation error
_FAR_EXCESS, _FAR_ERROR = 4, 0.02
# A result below this share of the portfolio's interquartile range is as good as zero, and no
# relative tolerance could be met for it.
_NEGLIGIBLE = 0.02

Call = tuple[Any, ...]  # a function and its arguments, to run as a task


class Parts(list[Call]):
    """A call's last argument, made of tasks of their own, whose results the call gets."""


@dataclass(frozen=True)
class Accuracy:
    """How an estimate stands against its tolerance, in the worse of contributions and total."""

    relative_error: float
    excess: float  # the error over the one that is wanted
    at_floor: bool  # the tolerance is met, or else numerical error dominates
    settled: bool  # whether enough draws lie behind the standard errors to believe them
    large: bool = False  # whether it matters, even beside the spread of the portfolio's loss

    @property
    def finished(self) -> bool:
        """Whether more draws would be of no use."""
        return self.settled and self.at_floor


@dataclass(frozen=True)
class Precision:
    """The job's keys of these names, and the estimation error if refits have measured it."""

    tolerance: float | None = None
    absolute_tolerance: float | None = None
    draws: int | None = None
    max_draws: int | None = None
    estimation_errors: tuple[float, float] = (0.0, 0.0)  # relative: contributions, and total
    total_only: bool = False  # whether the contributions need meet no tolerance
    slack: float = 1.0  # what the tolerances are multiplied by, as other draws will join these

    def to_table(self) -> dict[str, Any]:
        """The keys that a job states."""
        keys = "tolerance", "absolute_tolerance", "draws", "max_draws"
        return {key: value for key in keys if (value := getattr(self, key)) is not None}

    @property
    def tolerances(self) -> Floats:
        """The relative errors to reach, for the contributions and for the total."""
        if self.tolerance:
            return np.full(2, self.tolerance)
        small = _BESIDE_ESTIMATION * np.array(self.estimation_errors)
        return small.clip(DEFAULT_TOLERANCE, _LOOSEST_DEFAULT)

    def accuracy(self, estimate: Estimate, spread: float, *, settled: bool = True) -> Accuracy:
        """How an estimate stands. `spread` is about the interquartile range of the total loss."""
        tolerances, absolute = self.tolerances, self.absolute_tolerance
        tolerances, absolute = self.slack * tolerances, absolute and self.slack * absolute
        absolute = tolerances * _NEGLIGIBLE * spread if absolute is None else absolute
        own = 0 if self.total_only or not estimate.identified else np.linalg.norm(estimate.errors())
        errors, sizes = np.array([own, estimate.total_error]), estimate.sizes
        floors = np.array(
            [np.linalg.norm(estimate.floor[: len(estimate.contribution)]), estimate.total_floor]
        )
        excesses = errors / np.maximum(np.maximum(tolerances * sizes, absolute), 1e-100)
        floored = (floors > tolerances * sizes) & (errors < 1.5 * floors)
        relative = float(np.max(errors / np.maximum(sizes, 1e-100)))
        at_floor = bool(((excesses <= 1) | floored).all())
        large = bool(np.any(errors > _FAR_ERROR * np.maximum(sizes, spread)))
        return Accuracy(relative, float(excesses.max()), at_floor, settled, large)

    def is_far(self, accuracy: Accuracy) -> bool:
        """Whether a run that ends at this accuracy has no answer.

        Its error is then both large and several times the tolerance, or else rests on too few
        draws to be believed. A fixed number of draws with no tolerance asks for no accuracy.
        """
        far = accuracy.large and accuracy.excess > _FAR_EXCESS
        return self._has_tolerance and (far or not accuracy.settled)

    def warnings(self, accuracy: Accuracy, draws: int) -> list[str]:
        """A warning if the tolerance is not met, unless a number of draws stands in its place."""
        if accuracy.excess <= 1 or not self._has_tolerance:
            return []
        remedy = "Raise draws." if self.draws else "Raise max_draws, or set absolute_tolerance."
        if accuracy.at_floor:
            remedy = "It is limited by numerical error, which more draws would not reduce."
        return [
            f"The tolerance of {100 * self.tolerances.min():.3g}% was not reached: "
            f"after {draws:,} draws the relative error is {100 * accuracy.relative_error:.3g}%. "
            f"{remedy}"
        ]

    @property
    def _has_tolerance(self) -> bool:
        return bool(self.tolerance or not self.draws)


class Refinable(Protocol):
    """An estimate that rounds of draws improve. The engine decides when to stop."""

    question: Any
    draws: int

    def accuracy(self) -> Accuracy | None:
        """How the estimate stands, or None while too few draws have fallen in the event."""
        ...

    def next_round(self, accuracy: Accuracy | None) -> Sequence[Call] | None:
        """The tasks of the round after those under way, or None if the draws have run out."""
        ...

    def foresees_round(self, accuracy: Accuracy | None) -> bool:
        """Whether the next round can be planned already, and will probably be needed."""
        return False

    def add(self, results: Sequence[Any]) -> None:
        """Take in the oldest round under way, given what its tasks returned."""
        ...
