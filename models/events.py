"""Crisis events made of linear constraints on the positions' losses (Koike and Hofert 2020)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats
from .errors import InputError, asset_suggestion, blamed_on, suggestion
from .families import checked_number
from .measures.risk import RiskMeasure, checked_level
from .portfolio import Portfolio

_KEYS = ("weights", "min", "max", "asset", "level")


@dataclass(frozen=True)
class Constraint:
    """lower ≤ Σ weight × loss ≤ upper. With a `level`, lower is that VaR of its one position."""

    weights: Mapping[str, float] | None  # None for the whole portfolio
    lower: float = -math.inf
    upper: float = math.inf
    level: float | None = None

    @staticmethod
    def of(table: Any) -> "Constraint":
        """The constraint that one entry of a job's `event` states."""
        if not isinstance(table, Mapping):
            raise InputError("it must be a table, such as { weights = { A = 1 }, min = 20 }.")
        for key in table.keys() - set(_KEYS):
            raise InputError(f"unknown key {key!r}. {suggestion(str(key), _KEYS)}")
        if table.keys() & {"asset", "level"}:
            if table.keys() != {"asset", "level"}:
                raise InputError("'asset' and 'level' go together, with no other key.")
            return Constraint({str(table["asset"]): 1.0}, level=checked_level(table["level"]))
        if not table.keys() & {"min", "max"}:
            raise InputError("it needs a 'min', a 'max' or both.")
        lower = checked_number("min", table["min"]) if "min" in table else -math.inf
        upper = checked_number("max", table["max"]) if "max" in table else math.inf
        if lower > upper:
            raise InputError(f"the event is empty: min, {lower:g}, is above max, {upper:g}.")
        if "weights" not in table:
            return Constraint(None, lower, upper)
        if not isinstance(table["weights"], Mapping) or not any(table["weights"].values()):
            raise InputError("weights must be a table such as { A = 1 }, and not all 0.")
        weights = {str(a): checked_number(f"weights.{a}", x) for a, x in table["weights"].items()}
        return Constraint(weights, lower, upper)

    def to_table(self) -> dict[str, Any]:
        """The constraint as a job states it."""
        if self.weights is not None and self.level is not None:
            return {"asset": next(iter(self.weights)), "level": self.level}
        table = {"weights": self.weights, "min": self.lower, "max": self.upper}
        return {key: x for key, x in table.items() if x not in (None, math.inf, -math.inf)}

    def row(self, assets: Sequence[str]) -> Floats:
        """The weights in the order of `assets`."""
        if self.weights is None:
            return np.ones(len(assets))
        for asset in self.weights.keys() - set(assets):
            raise InputError(
                f"the event names {asset!r}, which is not held. {asset_suggestion(asset, assets)}"
            )
        return np.array([self.weights.get(asset, 0.0) for asset in assets])


def constraints_from(stated: Any) -> tuple[Constraint, ...]:
    """The constraints in a job's `event`: a list of tables, or just one."""
    tables = stated if isinstance(stated, list | tuple) else [stated]
    if not tables:
        raise InputError("event: it has no constraints. Add one, or allocate a measure.")
    constraints = []
    for number, table in enumerate(tables, start=1):
        with blamed_on(f"event, constraint {number}"):
            constraints.append(Constraint.of(table))
    return tuple(constraints)


@dataclass(frozen=True, eq=False)
class Event:
    """lower ≤ weights × losses ≤ upper, with a row for each constraint."""

    weights: Floats
    lower: Floats
    upper: Floats
    #: In scenarios: the columns of an asset whose sum is in its own tail, and that tail's size.
    beyond: tuple[tuple[tuple[int, ...], float], ...] = ()

    @staticmethod
    def in_scenarios(constraints: Sequence[Constraint], assets: Sequence[str]) -> "Event":
        """The event for rows with a column for each of `assets`, whose VaRs are not yet known."""
        stated = [c for c in constraints if c.level is None]
        weights = np.array([c.row(assets) for c in stated]).reshape(len(stated), len(assets))
        beyond = tuple(
            (tuple(np.flatnonzero(c.row(assets)).tolist()), 1 - c.level)
            for c in constraints
            if c.level
        )
        bounds = np.array([c.lower for c in stated]), np.array([c.upper for c in stated])
        return Event(weights, *bounds, beyond)

    @staticmethod
    def of(constraints: Sequence[Constraint], whole: Portfolio) -> "Event":
        """The event in terms of the random positions, less the constraints that are certain."""
        weights = np.array([constraint.row(whole.underlyings) for constraint in constraints])
        lower = np.array([_lower(constraint, whole) for constraint in constraints])
        upper = np.array([constraint.upper for constraint in constraints])
        if whole.has_atoms:
            lower, upper = _around_atoms(lower, upper)
        random = np.isin(whole.columns, whole.random.columns if whole.random else ())
        certain = weights[:, ~random] @ whole.certain_losses()[~random]
        weights, lower, upper = weights[:, random], lower - certain, upper - certain
        live = weights.any(axis=1)
        for row in np.flatnonzero(~live & ((lower > 0) | (upper < 0))):
            raise InputError(
                f"the event is empty: the losses in constraint {row + 1} are certain, and do not "
                "meet it. Change it."
            )
        event = Event(weights[live], lower[live], upper[live])
        if whole.random is not None:
            event._check_room(whole.random.supports())
        return event

    @property
    def equalities(self) -> NDArray[np.bool_]:
        """Which constraints are planes."""
        return self.lower == self.upper

    def inequalities(self) -> "Event":
        """The event without its planes."""
        rows = ~self.equalities
        return Event(self.weights[rows], self.lower[rows], self.upper[rows])

    def contains(self, losses: Floats, ignored: int = -1) -> NDArray[np.bool_]:
        """Whether each row of losses meets every constraint but the `ignored` one."""
        values = losses @ self.weights.T
        met = (values >= self.lower) & (values <= self.upper)
        return (met | (np.arange(len(self.lower)) == ignored)).all(axis=1)

    def contains_rows(self, losses: Floats) -> NDArray[np.bool_]:
        """Whether each of a user's rows is in it, where 0.1 + 0.2 is 0.3 however it is rounded.

        A value with a long binary fraction that fits in single precision was rounded to that.
        """
        with np.errstate(over="ignore"):
            single = (losses.astype(np.float32) == losses) & (losses * 256 % 1 != 0)
        double = (2 + np.count_nonzero(self.weights, axis=1)) * 2.0**-52
        sizes, weights = np.abs(losses), np.abs(self.weights.T)
        slack = sizes @ weights * double + (sizes * single) @ weights * 2.0**-24
        values = losses @ self.weights.T
        return ((values + slack >= self.lower) & (values - slack <= self.upper)).all(axis=1)

    def bounds(self, direction: Floats, supports: Floats) -> bool:
        """Whether direction · losses has an upper bound in the event."""
        rows = np.vstack([-self.weights[self.lower > -np.inf], self.weights[self.upper < np.inf]])
        steps = np.where(np.isinf(supports), np.sign(supports), 0)
        return _most(direction, rows, np.zeros(len(rows)), steps) < 1e-9

    def _check_room(self, supports: Floats) -> None:
        """Find the most slack that all constraints and supports can have at once."""
        size, planes = len(supports), np.r_[self.equalities, np.zeros(len(supports), bool)]
        weights = np.vstack([self.weights, np.eye(size)])
        lengths = np.tile(np.abs(weights).max(axis=1), 2)
        rows = np.column_stack(
            [np.vstack([-weights, weights]) / lengths[:, None], ~np.tile(planes, 2)]
        )
        limits = np.r_[-self.lower, -supports[:, 0], self.upper, supports[:, 1]] / lengths
        rows, limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]
        sizes = np.abs(limits[limits != 0])
        limits = limits / (np.median(sizes) if len(sizes) else 1)
        ranges = np.array([*[(-np.inf, np.inf)] * size, (0, 1)])
        if _most(np.eye(size + 1)[size], rows, limits, ranges) < 1e-12:
            raise InputError(
                "the event is empty: no losses that the margins allow meet all of its "
                "constraints. Loosen them. They apply to exposure × loss, and a loss is positive."
            )


def _around_atoms(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The bounds, moved so that an atom on one is inside, however it is rounded."""
    if (lower == upper).any():
        raise InputError(
            "a constraint whose min equals its max needs losses with a density, and zeros, claim "
            "counts and layers have none. Give a range."
        )
    return lower - 1e-9 * np.abs(lower) - 1e-100, upper + 1e-9 * np.abs(upper) + 1e-100


def _lower(constraint: Constraint, whole: Portfolio) -> float:
    if constraint.level is None or constraint.lower > -math.inf:
        return constraint.lower
    position = int(constraint.row(whole.assets).argmax())
    asset = whole.assets[position]
    if whole.random is None or asset not in whole.random.assets:
        raise InputError(
            f"the position in {asset!r} has a certain loss, so it is never beyond its VaR. Hold "
            "some of it, or name another."
        )
    return whole.asset_risk(asset, RiskMeasure("var", (constraint.level,)))


def _most(direction: Floats, rows: Floats, limits: Floats, ranges: Floats) -> float:
    """The greatest direction · x with rows × x ≤ limits and x in `ranges`; −∞ if there is none."""
    from scipy.optimize import linprog  # slow to import

    best = linprog(-direction, A_ub=rows, b_ub=limits, bounds=ranges)
    return -best.fun if best.success else -math.inf
