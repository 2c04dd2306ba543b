"""How an estimate stands against its allocation's tolerance."""

from dataclasses import dataclass

import numpy as np

from ...tasks.estimate import Estimate
from ..job.allocation_table import DEFAULT_TOLERANCE, AllocationTable

# A result below this share of the portfolio's interquartile range is as good as zero, and no
# relative tolerance could be met for it.
_NEGLIGIBLE = 0.02


@dataclass(frozen=True)
class Accuracy:
    """The worse of the contributions and the total."""

    relative_error: float
    excess: float  # the error over the one that is wanted
    at_floor: bool  # more draws would not help: numerical error dominates

    @staticmethod
    def of(table: AllocationTable, estimate: Estimate, spread: float) -> "Accuracy":
        """`spread` is about the interquartile range of the portfolio's loss."""
        tolerance, absolute = table.tolerance or DEFAULT_TOLERANCE, table.absolute_tolerance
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
        return Accuracy(relative, float(excesses.max()), bool(((excesses <= 1) | floored).all()))

    @property
    def met(self) -> bool:
        """Whether the tolerance is."""
        return self.excess <= 1

    def warnings(self, table: AllocationTable, draws: int) -> list[str]:
        """One if it is not, unless a number of draws was asked for in its place."""
        if self.met or (table.draws and not table.tolerance):
            return []
        remedy = "Raise draws." if table.draws else "Raise max_draws, or set absolute_tolerance."
        if self.at_floor:
            remedy = "It is limited by numerical error, which more draws would not reduce."
        return [
            f"The tolerance of {100 * (table.tolerance or DEFAULT_TOLERANCE):g}% was not reached: "
            f"after {draws:,} draws the relative error is {100 * self.relative_error:.3g}%. "
            f"{remedy}"
        ]
