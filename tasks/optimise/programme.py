"""What is asked of the weights, and the quadratic programme of one step towards it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import piqp
from scipy import optimize, sparse

from ...models.arrays import Floats
from ...models.errors import InputError

_ROUNDING = 1e-7  # of a weight, within which it is put on its bound or left untraded
_BREACH_PRICE = 1e3  # per unit of a limit that a step leaves breached


class Row(NamedTuple):
    """A linear constraint on the weights, under the name that a message gives it."""

    name: str
    coefficients: Floats
    low: float = -np.inf
    high: float = np.inf


class Tail(NamedTuple):
    """Scenarios whose ES is minimised exactly (Rockafellar and Uryasev 2000)."""

    losses: Floats  # by scenario and weight
    offsets: Floats  # the loss of all that is not traded
    shares: Floats  # each one's probability over the tail's


class Step(NamedTuple):
    """The weights that a programme found, with the multipliers of the sum and of each limit."""

    weights: Floats
    sum_price: float
    limit_prices: Floats
    var: float = 0.0  # of any `Tail`


@dataclass(frozen=True)
class Programme:
    """All that is known exactly. Weights, and risks too, are scaled to be of order 1."""

    held: Floats
    lower: Floats
    upper: Floats
    total: Row | None  # which keeps their sum
    rows: Sequence[Row] = ()
    costs: Floats | None = None  # for each unit that is traded
    turnover: float | None = None  # the most that may be traded

    def check(self) -> None:
        """Refuse constraints that conflict, and name as few of them as do."""
        names = [row.name for row in self._rows] + ["the turnover"] * (self.turnover is not None)
        if self._feasible(needed := [*names, "the bounds"]):
            return
        for name in [*needed]:
            if not self._feasible(rest := [x for x in needed if x != name]):
                needed = rest
        raise InputError(f"these cannot all be met: {'; '.join(needed)}. Loosen one.")

    def solved(
        self, hessian: Any, linear: Floats, limits: Sequence[Row] = (), tail: Tail | None = None
    ) -> Step:
        """Minimise ½w′Hw + linear′w, with the costs and any ES. `limits` give way at a price."""
        split, lower, upper = self._variables()
        size, extra = split.shape[1], len(tail.shares) + 1 if tail else 0
        base = self.held * (size > len(self.held))
        rows = [*self.rows, *limits]
        blocks = [
            [_matrix(rows, len(base)) @ split, -sparse.eye(len(rows), len(limits), -len(self.rows))]
        ]
        at = _matrix(rows, len(base)) @ base
        low, high = ([row[k] for row in rows] - at for k in (2, 3))
        costs = np.tile(0 * base if self.costs is None else self.costs, size // len(base))
        linear = np.r_[
            (linear + hessian @ base) @ split + costs, np.full(len(limits), _BREACH_PRICE)
        ]
        lower, upper = (
            np.r_[lower, np.zeros(len(limits))],
            np.r_[upper, np.full(len(limits), np.inf)],
        )
        if self.turnover is not None:
            blocks.append([sparse.coo_array(np.ones((1, size))), None])
            low, high = np.r_[low, -np.inf], np.r_[high, self.turnover]
        if tail:
            excesses = -sparse.hstack([np.ones((extra - 1, 1)), sparse.eye(extra - 1)])
            blocks = [[*x, None] for x in blocks] + [
                [sparse.coo_array(tail.losses @ split), None, excesses]
            ]
            low = np.r_[low, np.full(extra - 1, -np.inf)]
            high, linear = (
                np.r_[high, -tail.offsets - tail.losses @ base],
                np.r_[linear, 1, tail.shares],
            )
            lower, upper = (
                np.r_[lower, -np.inf, np.zeros(extra - 1)],
                np.r_[upper, np.full(extra, np.inf)],
            )
        sums = _matrix([self.total] if self.total else [], len(base))
        wanted = np.array([self.total.low] if self.total else []) - sums @ base
        square = hessian if size == len(base) else split.T @ hessian @ split
        matrices = [square, sums @ split, sparse.block_array(blocks)]
        found = _minimised(matrices, (linear, wanted, low, high, lower, upper), dense=not tail)
        weights = base + split @ found.x[:size]
        for mark in (self.held, self.lower, self.upper):
            weights = np.where(np.abs(weights - mark) < _ROUNDING, mark, weights)
        prices = np.array(found.z_u[len(self.rows) : len(rows)])
        return Step(weights, float(found.y.sum()), prices, float(found.x[-extra]))

    @property
    def _rows(self) -> list[Row]:
        return [self.total, *self.rows] if self.total else list(self.rows)

    def _variables(self) -> tuple[Any, Floats, Floats]:
        """The weights, or where trades count, the purchases and sales. With their bounds."""
        same = sparse.eye_array(len(self.held), format="csr")
        if self.costs is None and self.turnover is None:
            return same, self.lower, self.upper
        least, most = self.lower - self.held, self.upper - self.held
        return (
            sparse.hstack([same, -same]),
            np.r_[least, -most].clip(0),
            np.r_[most, -least].clip(0),
        )

    def _feasible(self, names: Sequence[str]) -> bool:
        rows, bounded = [row for row in self._rows if row.name in names], "the bounds" in names
        least, most = self.lower - self.held, self.upper - self.held
        if bounded and (least > most).any():
            return False
        ends = (
            (np.r_[least, -most].clip(0), np.r_[most, -least].clip(0)) if bounded else (0, np.inf)
        )
        matrix = _matrix(rows, len(least))
        lows, highs = ([row[k] for row in rows] - matrix @ self.held for k in (2, 3))
        turnover = self.turnover if "the turnover" in names else np.inf
        every = sparse.vstack([sparse.hstack([matrix, -matrix]), np.ones((1, 2 * len(least)))])
        constraints = optimize.LinearConstraint(every, np.r_[lows, 0], np.r_[highs, turnover])
        nothing = np.zeros(2 * len(least))
        return optimize.milp(
            nothing, constraints=constraints, bounds=optimize.Bounds(*ends)
        ).success


def _matrix(rows: Sequence[Row], size: int) -> Any:
    return sparse.csr_array(np.reshape([row.coefficients for row in rows], (len(rows), size)))


def _minimised(matrices: Sequence[Any], vectors: Sequence[Any], *, dense: bool) -> Any:
    """PIQP's result for the Hessian, the equalities and the inequalities, padded with zeros."""
    linear, wanted, *bounds = vectors
    heights, padded = (len(linear), len(wanted), len(bounds[0])), []
    for matrix, height in zip(matrices, heights, strict=True):
        if dense:
            own = np.zeros((height, len(linear)), order="F")
            own[: matrix.shape[0], : matrix.shape[1]] = (
                matrix.toarray() if sparse.issparse(matrix) else matrix
            )
        else:
            own = sparse.csc_matrix(matrix)
            own.resize(height, len(linear))
        padded.append(own)
    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
    solver.setup(padded[0], linear, padded[1], wanted, padded[2], *bounds)
    if (status := solver.solve()) == piqp.PIQP_DUAL_INFEASIBLE:
        raise InputError("the risk can be lowered without end. Give `bounds`.")
    if status != piqp.PIQP_SOLVED and not solver.result.info.primal_res < 1e-7:
        raise InputError("the optimiser found no weights that meet the constraints. Loosen them.")
    return solver.result
