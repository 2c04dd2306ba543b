"""An answer, with what is needed to give the error of any sum of its parts."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..models.arrays import Floats, Integers
from ..models.measures.risk import RiskMeasure


@dataclass(frozen=True)
class Estimate:
    """A value for each position. If they do not add up, the portfolio's own value comes last."""

    values: Floats
    deviations: Floats  # (replicate, value): their product matrix is the sampling covariance
    floor: Floats  # a bound on each value's numerical error
    additive: bool = True
    identified: bool = True  # if not, only the total means anything

    @staticmethod
    def certain(values: Floats, *, additive: bool = True) -> "Estimate":
        """Values that have no error."""
        return Estimate(values, np.zeros((1, len(values))), np.zeros(len(values)), additive)

    @property
    def contribution(self) -> Floats:
        """The positions' values."""
        return self.values if self.additive else self.values[:-1]

    @property
    def total(self) -> float:
        """The portfolio's value."""
        return float(self.values.sum() if self.additive else self.values[-1])

    @property
    def sizes(self) -> Floats:
        """The norm of the contributions and the size of the total, which errors are relative to."""
        return np.array([np.linalg.norm(self.contribution), abs(self.total)])

    def errors(self, members: Floats | None = None) -> Floats:
        """The standard error of each position, or of each group: a column of `members`."""
        if not self.identified:
            whole = False if members is None else members.all(axis=0)
            return np.where(
                whole,
                self.total_error,
                np.full((self.values if members is None else members).shape[-1], np.nan),
            )
        if members is None:
            return self._own_errors()[: len(self.contribution)]
        known = np.isfinite(self.deviations).all(axis=0)
        sampling = np.linalg.norm(self.deviations[:, known] @ members[known], axis=0)
        return np.where(_any(members[~known]), np.nan, np.hypot(sampling, self.floor @ members))

    @property
    def total_error(self) -> float:
        """The standard error of the portfolio's value."""
        if not self.additive:
            return float(self._own_errors()[-1])
        return math.hypot(np.linalg.norm(self.deviations.sum(axis=1)), self.floor.sum())

    @property
    def total_floor(self) -> float:
        """The numerical part of the error of the portfolio's value."""
        return float(self.floor.sum() if self.additive else self.floor[-1])

    def among(self, positions: Integers, others: Floats, offset: float) -> "Estimate":
        """The estimate as part of a larger portfolio, whose other positions have certain values.

        `offset` is what they add to the portfolio's own value.
        """
        values = np.array(others) if self.additive else np.r_[others, offset]
        columns = positions if self.additive else np.r_[positions, len(others)]
        deviations, floor = np.zeros((len(self.deviations), len(values))), np.zeros(len(values))
        values[positions] = 0
        values[columns] += self.values
        deviations[:, columns], floor[columns] = self.deviations, self.floor
        return replace(self, values=values, deviations=deviations, floor=floor)

    def picked(
        self, positions: Sequence[int] | Integers, scales: Floats | float = 1.0
    ) -> "Estimate":
        """The estimate for those positions alone, times their scales. -1 stands for a certain 0."""
        columns = np.array(positions, int)
        scales = np.where(columns < 0, 0.0, scales)
        if not self.additive:
            columns, scales = np.r_[columns, -1], np.r_[scales, 1]
        values, deviations, floor = (
            np.where(scales == 0, 0.0, array[..., columns] * scales)
            for array in (self.values, self.deviations, self.floor)
        )
        return replace(self, values=values + 0.0, deviations=deviations, floor=np.abs(floor))

    def per_unit(self, sizes: Floats) -> "Estimate":
        """Each position's value over its size, or NaN where that is 0."""
        return self.picked(np.arange(len(sizes)), 1 / np.where(sizes, sizes, np.nan))

    def summed(self, members: Floats) -> "Estimate":
        """The estimate for groups, each of which is a column of `members`."""
        known = np.isfinite(self.deviations).all(axis=0)
        deviations = self.deviations[:, known] @ members[known]
        deviations[:, _any(members[~known])] = np.nan
        return replace(
            self,
            values=self.values @ members,
            deviations=deviations,
            floor=self.floor @ abs(members),
        )

    def shift(self, amounts: Floats, errors: Floats | float = 0.0) -> "Estimate":
        """The estimate with an amount added to each position's loss, and errors to its floor."""
        values, floor = amounts, errors + 0 * amounts
        if not self.additive:
            values, floor = np.r_[values, values.sum()], np.r_[floor, floor.sum()]
        return replace(self, values=self.values + values + 0.0, floor=self.floor + floor)

    def less(self, other: "Estimate", over: float = 1.0) -> "Estimate":
        """The difference, divided. The two have the same replicates, or one has no error."""
        deviations = self.deviations - (other.deviations if len(other.deviations) else 0)
        return Estimate(
            (self.values - other.values) / over,
            deviations / over,
            (self.floor + other.floor) / over,
            self.additive,
            self.identified and other.identified,
        )

    def less_unpaired(self, other: "Estimate") -> "Estimate":
        """The difference, with errors that hold at any correlation: Var ≤ 2(Var + Var)."""
        deviations = math.sqrt(2) * np.vstack([self.deviations, other.deviations])
        return replace(
            self.less(replace(other, deviations=other.deviations[:0])), deviations=deviations
        )

    @staticmethod
    def combined(terms: "Sequence[tuple[float, Estimate]]", *, paired: bool) -> "Estimate":
        """A weighted sum. Unless their replicates are `paired`, its errors are upper bounds."""
        parts = [weight * x.deviations for weight, x in terms if x.deviations.any()]
        deviations = np.zeros((1, len(terms[0][1].values)))
        if parts and paired and len({len(part) for part in parts}) == 1:
            deviations = np.sum(parts, axis=0)
        elif parts:
            deviations = math.sqrt(len(parts)) * np.vstack(parts)
        return Estimate(
            np.sum([weight * x.values for weight, x in terms], axis=0) + 0.0,
            deviations,
            np.sum([abs(weight) * x.floor for weight, x in terms], axis=0),
            terms[0][1].additive,
            all(x.identified for _, x in terms),
        )

    def without_errors(self, columns: Integers) -> "Estimate":
        """The estimate with no standard error for these columns."""
        deviations = self.deviations.copy()
        deviations[:, columns] = np.nan
        return replace(self, deviations=deviations)

    def _own_errors(self) -> Floats:
        return np.hypot(np.linalg.norm(self.deviations, axis=0), self.floor)


@dataclass(frozen=True)
class LevelEstimate:
    """An allocation at one of the nested sets that lead to the crisis event."""

    measure: RiskMeasure  # the mean, on the way to a stated event
    estimate: Estimate
    probability: float  # of the set
    probability_error: float
    effective_share: float  # of the particles, before they were resampled


@dataclass(frozen=True)
class Tail:
    """The portfolio's loss beyond a level."""

    var: float
    es: float
    slices: Floats  # the means of equally likely slices of it, whose own mean is ES
    settled: bool  # whether the draws were enough for its tolerance, and to believe its errors


@dataclass(frozen=True)
class Answer:
    """What a method finds: an estimate, and all that it has to say about it."""

    estimate: Estimate
    warnings: tuple[str, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    draws: int = 0
    standalone: Floats | None = None  # each position's risk by itself
    level_estimates: tuple[LevelEstimate, ...] = ()
    related: Mapping[str, Estimate] = field(default_factory=dict)  # such as its sensitivity
    ungrouped: Estimate | None = None  # the risky positions' own, if its groups are their sums
    by_line: Estimate | None = (
        None  # for `Holdings.by_line` of the risky positions, if they have it
    )

    def mapped(self, function: Callable[[Estimate], Estimate]) -> "Answer":
        """The answer with the function applied to each of its estimates."""
        levels = tuple(replace(x, estimate=function(x.estimate)) for x in self.level_estimates)
        related = {name: function(estimate) for name, estimate in self.related.items()}
        return replace(
            self, estimate=function(self.estimate), level_estimates=levels, related=related
        )


def _any(members: Floats) -> np.ndarray:
    """Which columns have any member. The matrix may be sparse."""
    return abs(members).sum(axis=0) > 0
