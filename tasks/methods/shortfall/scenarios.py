"""Shortfall risk on the user's own rows.

With a kinked loss the solution mostly lies on kinks, where Newton's method would stall. So the
kinks are rounded off, over a width that shrinks until the solution no longer moves.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError
from ....models.losses.loss import Loss
from ...estimate import Estimate
from ...question import Question
from ...tally.blocks import Arrays, Weighted
from ..empirical.screening import Summary, summarise
from . import newton
from .engine import Engine
from .evaluation import Evaluation
from .problem import Outcome, Problem, thin_tail_warnings
from .sampled import Probe, averaged, pooled, variance_draws

_GROUPS, _FEWEST_ROWS = 128, 10
_NARROWINGS, _STILL, _TIGHT = 9, 0.003, 0.003  # the last two in standard errors


class Scenarios:
    """Every step reads the rows again, a block at a time."""

    def __init__(self, question: Question, assets: tuple[str, ...], engine: Engine) -> None:
        self._pieces, self._engine = engine.scenarios(), engine
        summary = Summary.pooled(engine.map("scenarios", [(summarise, p) for p in self._pieces]))
        if summary.rows < _FEWEST_ROWS:
            raise InputError(f"{summary.rows} scenarios are too few. Give {_FEWEST_ROWS} or more.")
        deviations, ends = np.sqrt(summary.squares[0, :-1] / summary.rows), [-np.inf, np.inf]
        self.problem = Problem.of(
            question, assets, summary.means[:-1], deviations, np.tile(ends, (len(deviations), 1))
        )
        self.outcome, self._worth = Outcome(draws=summary.rows), np.inf
        self._highest = summary.highest.max(axis=0)[:-1]

    def settle(self) -> Estimate:
        """Solve the problem."""
        problem = self.problem
        start = self._highest if problem.loss.exponential else problem.start()
        estimate = self.solve(problem.loss, problem.unshocked, start)
        self.outcome.warnings += thin_tail_warnings(self._worth, "scenarios")
        return estimate

    def solve(self, loss: Loss, factors: Floats, start: Floats) -> Estimate:
        """Solve a neighbouring problem."""
        problem, region = self.problem, self.problem.region(factors, start)
        wide = problem.spreads * self.outcome.draws**-0.2
        evaluate = partial(self._evaluate, loss, factors)

        def solved(smooth: Floats | float, window: Floats, start: Floats) -> Floats:
            def tightly(allocation: Floats) -> Evaluation:
                here = evaluate(smooth, window, allocation)
                return replace(
                    here, deviations=here.deviations * (_TIGHT if loss.integrable else 0.5)
                )

            return newton.solve(tightly, start, region, problem.threshold).allocation

        def estimated(allocation: Floats, smooth: Floats | float) -> Estimate:
            """The errors need the law's Hessian, which only a wide window shows."""
            here = replace(
                evaluate(smooth, wide, allocation),
                hessian=evaluate(wide * kinked, wide, allocation).hessian,
            )
            return newton.Solution(
                allocation, newton.Conditions(here, allocation, region, problem.threshold)
            ).estimate()

        kinked = any(curve is not None and curve.kink for curve in (*loss.own, loss.pair))
        if not kinked:
            return estimated(solved(0.0, wide / 1e6 if loss.integrable else wide, start), 0.0)
        allocation, smooth, moves = solved(wide, wide, start), wide, np.zeros(len(start))
        first = estimated(allocation, wide)
        errors = np.maximum(np.nan_to_num(first.errors(), nan=np.inf), 1e-4 * problem.spreads)
        for _ in range(_NARROWINGS):
            smooth = smooth / 4
            moves = solved(smooth, smooth, allocation) - allocation
            allocation = allocation + moves
            if (np.abs(moves) < _STILL * errors).all() and abs(
                moves.sum()
            ) < _STILL * first.total_error:
                break
        last = estimated(allocation, smooth)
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
        calls = [(_sums, piece, probe) for piece in self._pieces]
        with np.errstate(all="ignore"):  # the solver steps back from an overflow
            sums = pooled(self._engine.map("scenarios", calls))
            self._worth = variance_draws(sums)
        return averaged(sums)


def _sums(piece: Callable[[], Iterable[Floats]], probe: Probe) -> Arrays:
    total: Arrays = {}
    for block in piece():
        sums = probe.sums(Weighted(block, np.ones(len(block))), _GROUPS, hessian=True)
        total = {name: values + total.get(name, 0) for name, values in sums.items()}
    return total
