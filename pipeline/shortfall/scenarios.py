"""Shortfall risk on the user's own rows.

With a kinked loss the solution mostly lies on kinks, where Newton's method would stall. So the
kinks are rounded off, over a width that shrinks until the solution no longer moves.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...data.pieces import Piece
from ...models.arrays import Floats
from ...models.errors import InputError
from ...models.losses.loss import Loss
from ...tasks.estimate import Estimate
from ...tasks.scenarios.screening import Summary
from ...tasks.shortfall import newton
from ...tasks.shortfall.evaluation import Evaluation
from ...tasks.shortfall.sampled import Probe, averaged, pooled, variance_draws
from ...tasks.tally.evidence import Arrays, Weighted
from ..job.allocation_table import AllocationTable
from ..scenarios.reader import Reader, summarise
from .case import Case, Compute, Findings, thin_evidence

_GROUPS, _FEWEST_ROWS = 128, 10
_NARROWINGS, _STILL, _TIGHT = 9, 0.003, 0.003  # the last two in standard errors


class Scenarios:
    """Every step reads the rows again, a block at a time."""

    def __init__(
        self, table: AllocationTable, reader: Reader, pieces: Sequence[Piece], compute: Compute
    ) -> None:
        self._reader, self._pieces, self._compute = reader, pieces, compute
        summary = Summary.pooled(compute("scenarios", [(summarise, reader, p) for p in pieces]))
        if summary.rows < _FEWEST_ROWS:
            raise InputError(f"{summary.rows} scenarios are too few. Give {_FEWEST_ROWS} or more.")
        deviations, ends = np.sqrt(summary.squares[0, :-1] / summary.rows), [-np.inf, np.inf]
        self.case = Case.of(
            table,
            reader.assets,
            summary.means[:-1],
            deviations,
            np.tile(ends, (len(deviations), 1)),
        )
        self.findings, self._worth = Findings("sampling", summary.rows), np.inf
        self._highest = summary.highest.max(axis=0)[:-1]

    def settle(self) -> Estimate:
        """Solve the case."""
        case = self.case
        start = self._highest if case.loss.exponential else case.start()
        estimate = self.solve(case.loss, case.unshocked, start)
        self.findings.warnings += thin_evidence(self._worth, "scenarios")
        return estimate

    def solve(self, loss: Loss, factors: Floats, start: Floats) -> Estimate:
        """Solve a neighbouring problem."""
        case, region = self.case, self.case.region(factors, start)
        wide = case.spreads * self.findings.draws**-0.2
        evaluate = partial(self._evaluate, loss, factors)

        def solved(smooth: Floats | float, window: Floats, start: Floats) -> Floats:
            def tightly(allocation: Floats) -> Evaluation:
                here = evaluate(smooth, window, allocation)
                return replace(
                    here, deviations=here.deviations * (_TIGHT if loss.integrable else 0.5)
                )

            return newton.solve(tightly, start, region, case.threshold).allocation

        def estimated(allocation: Floats, smooth: Floats | float) -> Estimate:
            """The errors need the law's Hessian, which only a wide window shows."""
            here = replace(
                evaluate(smooth, wide, allocation),
                hessian=evaluate(wide * kinked, wide, allocation).hessian,
            )
            return newton.Solution(
                allocation, newton.Conditions(here, allocation, region, case.threshold)
            ).estimate()

        kinked = any(curve is not None and curve.kink for curve in (*loss.own, loss.pair))
        if not kinked:
            return estimated(solved(0.0, wide / 1e6 if loss.integrable else wide, start), 0.0)
        allocation, smooth, moves = solved(wide, wide, start), wide, np.zeros(len(start))
        first = estimated(allocation, wide)
        errors = np.maximum(np.nan_to_num(first.errors(), nan=np.inf), 1e-4 * case.spreads)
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
        calls = [(_sums, self._reader, piece, probe) for piece in self._pieces]
        with np.errstate(all="ignore"):  # the solver steps back from an overflow
            sums = pooled(self._compute("scenarios", calls))
            self._worth = variance_draws(sums)
        return averaged(sums)


def _sums(reader: Reader, piece: Piece, probe: Probe) -> Arrays:
    total: Arrays = {}
    for block in reader.losses(piece):
        sums = probe.sums(Weighted(block, np.ones(len(block))), _GROUPS, hessian=True)
        total = {name: values + total.get(name, 0) for name, values in sums.items()}
    return total
