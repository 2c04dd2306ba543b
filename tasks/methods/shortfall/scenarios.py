"""Shortfall risk on rows alone: the user's own, or the draws of groups, which have no margins.

With a kinked loss the solution mostly lies on kinks, where Newton's method would stall. So the
kinks are rounded off, over a width that shrinks until the solution no longer moves.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError
from ....models.measures.shortfall.loss import Loss
from ....models.positions.combined import as_held
from ...estimate import Estimate
from ...question import Question
from ...schedule import FEWEST_BATCHES
from ...tally.blocks import Weighted
from ..empirical.screening import Blocks, summarise, summary_of
from . import newton
from .draws import HEAVY_INDEX
from .engine import Draws, Engine, Share
from .evaluation import Evaluation
from .monte_carlo import Refinement
from .problem import Outcome, Problem, thin_tail_warnings
from .sampled import LossSums, Probe, average, pool, variance_draws

_GROUPS, _FEWEST_ROWS, _FEWEST_IN_WINDOW, _FEWEST_FOR_A_START = 128, 10, 100, 4096
_NO_VARIANCE = (
    "On paths with tails this heavy the loss function has no variance, so the result may be too "
    "low and its standard errors cannot be trusted. Use a loss function that grows more slowly, or "
    "`compound` with `max_return`."
)
_NARROWINGS, _STILL, _TIGHT = 9, 0.003, 0.003  # the last two in standard errors


class Scenarios:
    """Every step reads the rows again, a block at a time."""

    _status, _curved = "scenarios", np.inf  # the pieces that give the Hessian

    def __init__(
        self, question: Question, assets: tuple[str, ...], engine: Engine, pieces: Sequence[Blocks]
    ) -> None:
        self._pieces, self._engine = pieces, engine
        summary = summary_of(engine.map(self._status, [(summarise, piece) for piece in pieces]))
        if summary.rows < _FEWEST_ROWS:
            raise InputError(f"{summary.rows} scenarios are too few. Give {_FEWEST_ROWS} or more.")
        deviations, ends = np.sqrt(summary.squares[0, :-1] / summary.weight), [-np.inf, np.inf]
        # Rounding in a long sum gives even a certain loss a deviation, but it has no range.
        deviations = np.minimum(deviations, np.ptp(summary.highest, axis=0)[:-1])
        self.problem = Problem.of(
            question, assets, summary.means[:-1], deviations, np.tile(ends, (len(deviations), 1))
        )
        self.outcome, self.worth = Outcome(draws=summary.rows), np.inf
        self._highest = summary.highest.max(axis=0)[:-1]

    def settle(self) -> Estimate:
        """Solve the problem."""
        problem = self.problem
        start = self._highest if problem.loss.exponential else problem.start()
        estimate = self.solve(problem.loss, problem.unshocked, start)
        self.outcome.warnings += thin_tail_warnings(self.worth, self._status)
        return estimate

    def solve(self, loss: Loss, factors: Floats, start: Floats) -> Estimate:
        """Solve a neighbouring problem."""
        problem, region = self.problem, self.problem.region(factors, start)
        wide = problem.spreads * self.outcome.draws**-0.2
        evaluate = partial(self._evaluate, loss, factors)

        def solve_from(smooth: Floats | float, window: Floats, start: Floats) -> Floats:
            def tightly(allocation: Floats) -> Evaluation:
                here = evaluate(smooth, window, allocation)
                return replace(
                    here, deviations=here.deviations * (_TIGHT if loss.integrable else 0.5)
                )

            return newton.solve(tightly, start, region, problem.threshold).allocation

        def estimate_at(allocation: Floats, smooth: Floats | float) -> Estimate:
            """The errors need the law's Hessian, which only a wide window shows."""
            hessian = evaluate(wide * kinked, wide, allocation).hessian
            share = max(_FEWEST_IN_WINDOW * self.outcome.draws**-0.8, 1 / 16)
            # An atom in the window, but off the solution, is no part of it.
            if kinked and share < 0.5:
                narrow = np.diag(evaluate(share * wide, share * wide, allocation).hessian)
                window = np.where(narrow < np.diag(hessian) / 2, share * wide, wide)
                hessian = (
                    hessian
                    if (window == wide).all()
                    else evaluate(window, window, allocation).hessian
                )
            here = replace(evaluate(smooth, wide, allocation), hessian=hessian)
            return newton.Solution(
                allocation, newton.Conditions(here, allocation, region, problem.threshold)
            ).estimate()

        kinked = any(curve is not None and curve.kink for curve in (*loss.own, loss.pair))
        if not kinked:
            return estimate_at(solve_from(0.0, wide / 1e6 if loss.integrable else wide, start), 0.0)
        allocation, smooth, moves = solve_from(wide, wide, start), wide, np.zeros(len(start))
        first = estimate_at(allocation, wide)
        errors = np.maximum(np.nan_to_num(first.errors(), nan=np.inf), 1e-4 * problem.spreads)
        for _ in range(_NARROWINGS):
            smooth = smooth / 4
            moves = solve_from(smooth, smooth, allocation) - allocation
            allocation = allocation + moves
            if (np.abs(moves) < _STILL * errors).all() and abs(
                moves.sum()
            ) < _STILL * first.total_error:
                break
        last = estimate_at(allocation, smooth)
        return replace(
            last, floor=last.floor + (np.abs(moves) if last.identified else abs(moves.mean()))
        )

    def _evaluate(
        self,
        loss: Loss,
        factors: Floats,
        smooth: Floats | float,
        window: Floats,
        allocation: Floats,
    ) -> Evaluation:
        probe = Probe(loss, allocation, factors, window, smooth)
        size = self._engine.cluster_size()
        calls = [(_sums, x, probe, k < self._curved, size) for k, x in enumerate(self._pieces)]
        with np.errstate(all="ignore"):  # the solver steps back from an overflow
            sums = pool([part for part in self._engine.map(self._status, calls) if part])
            self.worth = variance_draws(sums)
        return average(sums)


class Drawn(Scenarios):
    """Draws of the groups' losses, as many as the tolerance needs."""

    _status, _curved = "draws", FEWEST_BATCHES

    def __init__(self, question: Question, portfolio: Any, limit: int, engine: Engine) -> None:
        assert question.shortfall is not None
        orders = [
            curve.orders[1] for curve in question.shortfall.loss.for_assets(portfolio.columns).own
        ]
        heavy = np.min(portfolio.tail_indices()) < HEAVY_INDEX or portfolio.has_atoms
        tilted = heavy and question.horizon.periods == 1
        tilt = (1 + (max(orders, default=2) > 1),) if tilted else ()
        self.limit, self._engine = limit, engine
        light = np.min(portfolio.tail_indices()) > 2 * min(max(orders, default=2), 1e9)
        self._unsteady = question.horizon.periods > 1 and not (light or question.horizon.bound)
        self.draws = engine.draws(portfolio, tilt, limit, "float64")
        linear = all(as_held(position).linear for position in portfolio.positions)
        self._continuous = linear and not portfolio.has_atoms
        self._first = min(next(self.draws.round_ends()), limit)
        # Most of the way to the solution can be gone on a few of the draws.
        few = self._first // FEWEST_BATCHES
        start = few if self._continuous and few >= _FEWEST_FOR_A_START else self._first
        super().__init__(question, portfolio.columns, engine, self._pieces_of(start))

    def settle(self) -> Estimate:
        """Solve the problem, with as many draws as its tolerance needs."""
        estimate, problem = super().settle(), self.problem
        if self.outcome.draws < self._first:
            self.use(self._first)
            estimate = self.solve(problem.loss, problem.unshocked, estimate.values)
        run = Refinement(self, problem.loss, estimate)
        self._engine.to_tolerance(run)
        self.outcome.simulated, self.outcome.diagnostics = True, {"batches": len(self._pieces)}
        self.outcome.warnings = thin_tail_warnings(self.worth, self._status)
        self.outcome.warnings += [_NO_VARIANCE] * self._unsteady
        return run.estimate

    def use(self, count: int) -> None:
        """Use that many draws from now on."""
        self._pieces, self.outcome.draws = self._pieces_of(count), count

    def solve(self, loss: Loss, factors: Floats, start: Floats) -> Estimate:
        """Without atoms, so many draws leave no kink that a step could notice."""
        if not self._continuous:
            return super().solve(loss, factors, start)
        problem, window = self.problem, self.problem.spreads * self.outcome.draws**-0.2
        evaluate = partial(self._evaluate, loss, factors, 0.0, window)
        region = problem.region(factors, start)
        return newton.solve(evaluate, start, region, problem.threshold).estimate()

    def _pieces_of(self, count: int) -> list[Blocks]:
        return [partial(_batch, self.draws, x) for x in self._engine.shares(self.draws, count)]


def _batch(draws: Draws, share: Share) -> list[Weighted]:
    return [draws.batch(share)]


def _dealt(block: Weighted, cluster_size: int) -> Weighted:
    """The rows in an order that puts each cluster in one replicate, padded with no weight."""
    count, tile = len(block.weights), _GROUPS * cluster_size
    order = np.arange(count + -count % tile).reshape(-1, _GROUPS, cluster_size)
    order = order.swapaxes(1, 2).ravel()
    return Weighted(block.losses[order % count], block.weights[order % count] * (order < count))


def _sums(piece: Blocks, probe: Probe, hessian: bool, cluster_size: int) -> LossSums | None:
    total = None
    for rows in piece():
        block = _dealt(rows, cluster_size) if cluster_size > 1 else rows
        sums = probe.sums(block, _GROUPS, hessian=hessian)
        # Means are over the weights, whatever their unit.
        groups = np.arange(len(block.weights)) % _GROUPS
        sums = sums.replace(rows=np.bincount(groups, block.weights, _GROUPS).astype(float))
        if hessian:
            sums = sums.replace(
                hessian_rows=np.array(block.weights[: int(sums.hessian_rows)].sum())
            )
        if total:
            sums.add(total)
        total = sums
    return total
