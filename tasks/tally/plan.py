"""A plan: what a sampling method learns before its first batch, and refines between rounds."""

import math
from typing import Any, Generic, TypeVar

from ...models.arrays import Floats
from ..records import ABSENT, Record, stored

Tuning = TypeVar("Tuning")
Other = TypeVar("Other")


class CellPlan(Record):
    """Cells of the portfolio's loss, which are narrow around each level. See `cells`."""

    #: A cell does not hold its lower edge, and the last cell has no upper one.
    edges: Floats = stored("cell", name="cell_edge")
    atoms: Floats = stored("cell", name="cell_atom")  # 1 where the cell is an atom


class DistortionPlan(Record):
    """Steps of the portfolio's loss, on each of which g′ is constant. See `distortion`."""

    edges: Floats = stored("step_edge", name="step_edge")  # rising. A step holds its upper edge
    slopes: Floats = stored("step", name="step_slope")
    bins: Floats = stored("step", name="step_bin")
    bounds_unseen: bool = False  # whether the errors include `unseen_part`


class StatisticPlan(Record):
    """Provisional quantiles of each column, given the crisis event. See `statistics`."""

    cuts: Floats = stored("cut_number", "column", name="cut")
    #: Each window is relative to its cut, and is empty if the column is certain there.
    windows: Floats = stored("cut_number", "column", "end", name="cut_window")
    cut_slopes: Floats = stored("cut_number", "column", name="cut_slope")  # in the threshold
    statistic_slopes: Floats = stored("column", name="statistic_slope")
    draws: float = stored(name="cut_draws")  # of the run's own, that the first cuts are worth
    grid: Floats = stored("column", "knot", default=ABSENT)
    stepped: Floats = stored("column", default=ABSENT)  # 1 where an atom is near the level


class Steering(Record):
    """The constraint of a stated event that lines cross, as if its weighted sum were the total."""

    constraint: int
    weights: Floats = stored("asset", name="steering")


class Plan(Record, Generic[Tuning]):
    """Where a method's draws are tallied, and in `tuning`, the method's own way to draw them."""

    median: Floats = stored("asset", default=ABSENT)
    spread: Floats = stored("asset", default=ABSENT)  # the distance between the quartiles
    portfolio_spread: float = math.nan
    relative_error: float = math.nan  # the numerical error, which no number of draws reduces

    threshold: Floats = stored("level", default=ABSENT)
    threshold_draws: float = math.nan  # of the run's own, that the first thresholds are worth
    slope: Floats = stored("level", "asset", default=ABSENT)  # the pilot's dC/ds
    slope_error: Floats | None = stored("level", "asset", default=None)
    #: 1 where VaR is an atom of the portfolio's loss, whose points then make up the plane.
    atom: Floats | None = stored("level", default=None)
    #: A window is relative to its threshold. Its inner pair of edges gives the density.
    window: Floats = stored("level", "edge", default=ABSENT)
    keeps_atoms: bool = False  # whether a loss on an atom stays there as points move onto the plane
    jump_share: Floats | None = stored("asset", default=None)  # of the tail, if errors count it
    #: The sizes of the book that the pilot saw, if the plan is carried to others in a series.
    tuned_sizes: Floats | None = stored("asset", default=None)

    cells: CellPlan | None = None
    distortion: DistortionPlan | None = None
    statistics: StatisticPlan | None = None
    steering: Steering | None = None
    tuning: Tuning = stored(default=None)

    def with_tuning(self, tuning: Other) -> "Plan[Other]":
        """The plan with that way to draw."""
        plan: Any = self.replace(tuning=tuning)
        return plan
