"""A loan book's contributions, from the independence of its defaults given the factors.

The factors are shifted and the defaults are tilted, as in Glasserman and Li (2005). Each loan then
counts with its expected loss given all the others' fates. That is exact for loans of any size,
where a saddlepoint needs many small ones. The sums are kept in cells, so VaR may be an atom.
"""

from typing import Any

import numpy as np
from scipy import special

from ...models.arrays import Floats
from ...models.portfolio import Portfolio
from ..question import Question
from ..simulate.credit.aiming import aimed_shifts, pilot_draws, pilot_sketch
from ..simulate.credit.sampler import ShiftedDraws
from ..simulate.credit.shifts import Shifts
from ..tally import cells
from ..tally.blocks import Weighted
from ..tally.plan import Plan
from ..tally.sketch import Sketch
from ..tally.sums import WANTED, CellMass, Count, Sums, labels_of, usual_lengths
from .base import REPLICATES, Batch, Review, SamplingMethod
from .needs import Need
from .weighted import ON_AN_ATOM

_MANY, _VERY_MANY = 2000, 30_000  # loans, whose sums must be fewer
_FEW_CELLS = {
    "var": [-0.75, -0.45, -0.25, -0.08, 0.08, 0.25, 0.45, 0.75],
    "es": [-0.5, -0.15, -0.05, 0.05, 0.15, 0.5],
}
_LOWEST = 0.8  # the last edge, in logits of the tail's probability over the level's
_AIM = {"var": 0.6, "es": 0.1}  # likewise, the loss that is aimed at
_WIDTH, _DEGREE = 0.7, 2  # of the polynomial through the cells around VaR
_ENOUGH_DRAWS = 100
_LUMPY = (
    "A few large loans make VaR, and a slightly different loss comes from other loans. So its "
    "contributions are means over nearby losses, and their errors say how much those differ. "
    "ES has stable contributions."
)


class ConditionalDefaults(SamplingMethod):
    """Tilted defaults under shifted factors. It has no options."""

    name = "conditional"
    needs = (Need.LOANS,)
    bundle = 2  # a large book's sums are large
    keeps_samples = False
    tunings = (Shifts,)
    labels = labels_of("count", "cell_term")

    def why_unsuitable(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        if not question.is_euler or question.measure.name not in ("var", "es", "rvar"):
            return "it is for the contributions to VaR, RVaR and ES"
        return None

    def first_batch(self, size: int) -> int:
        return int(np.clip(2 ** round(np.log2(2**22 / size)), 1024, 8192))

    def slots(self, size: int) -> int | None:
        return 16 if size > _VERY_MANY else None

    def calibrate(
        self, question: Question, sampler: Any, presample: Sketch, rng: np.random.Generator
    ) -> Plan[Shifts]:
        tails, kind = question.tails, "var" if question.kind == "var" else "es"
        aim = float(special.expit(special.logit(tails[0]) + _AIM[kind]))
        draws = ShiftedDraws(sampler, aimed_shifts(sampler, aim, rng))
        many = sampler.size > _MANY
        sketch = pilot_sketch(draws, pilot_draws(sampler) * (2 if many else 4), rng)
        offsets = np.array(_FEW_CELLS[kind]) if many else cells.OFFSETS[cells.OFFSETS <= _LOWEST]
        tie = 1e-9 * sketch.values[0] + 1e-300
        own = cells.place_cells(sketch, tails, tie, offsets, 2 if many else cells.MOST_ATOMS)
        error = sampler.losses.relative_error(0) + cells.PRO_RATA_ERROR * (kind == "es")
        return Plan(
            median=np.zeros(sampler.size),
            spread=np.zeros(sampler.size),
            portfolio_spread=float(presample.exceeded_with(0.25) - presample.exceeded_with(0.75)),
            relative_error=error,
            cells=own,
            tuning=draws.shifts,
        )

    def replan(self, question: Question, plan: Plan, sums: Sums) -> Plan:
        return plan

    def zero_sums(self, question: Question, plan: Plan) -> Sums:
        wanted = Sums(event=WANTED, cell_mass=WANTED, cell_loss=WANTED)
        return wanted.zeros(_replicates(len(plan.median)), usual_lengths(question, plan))

    def prepare(self, question: Question, sampler: Any, plan: Plan) -> ShiftedDraws:
        return ShiftedDraws(sampler, plan.tuning)

    def compute(
        self,
        question: Question,
        prepared: ShiftedDraws,
        plan: Plan,
        draws: int,
        rng: np.random.Generator,
        keep: int,
    ) -> Batch:
        assert plan.cells is not None
        sums, edges = self.zero_sums(question, plan), plan.cells.edges
        for number in range(len(sums.event)):
            count, masses = (draws + number) // len(sums.event), sums.cell_mass[number]
            prepared.tallied(
                rng, count, edges=edges, cell_masses=masses, cell_losses=sums.cell_loss[number]
            )
            sums.event[number, Count.DRAWS] = count
            if edges[0] < 0:  # the first cell is that of no loss, which has all that the rest leave
                masses[0] = count - masses[1:, CellMass.WEIGHT].sum(), count
        return Batch(sums, Weighted(np.zeros((0, 0)), np.zeros(0)))

    def estimate(self, question: Question, plan: Plan, sums: Sums) -> Floats:
        assert plan.cells is not None
        if question.kind == "var":
            return cells.at_var(question.tails[0], plan.cells, sums, _WIDTH, _DEGREE)
        return cells.tail_means(question.tails, sums)

    def unseen_deviations(self, question: Question, plan: Plan, sums: Sums) -> list[Floats]:
        if plan.cells is None or question.kind != "var":
            return []
        return cells.var_doubts(question.tails[0], plan.cells, sums, _WIDTH, _DEGREE)

    def review(self, question: Question, portfolio: Portfolio, plan: Plan, sums: Sums) -> Review:
        assert plan.cells is not None
        width = _WIDTH if question.kind == "var" else None
        effective = int(cells.effective_draws(question.tails, plan.cells, sums, width))
        effective = min(effective, int(sums.event[Count.DRAWS]))  # a draw counts in several cells
        few = (
            f"The draws in the crisis event are worth only {effective} equal ones, too few to "
            "trust the standard errors. Raise draws."
        )
        on_atom = question.kind == "var" and cells.on_an_atom(question.tails, plan.cells, sums)
        warnings = [few] * (effective < _ENOUGH_DRAWS) + [ON_AN_ATOM] * on_atom
        return Review(
            effective >= _ENOUGH_DRAWS,
            tuple(warnings),
            diagnostics={"effective_draws": effective},
            lumpy=_LUMPY * (question.kind == "var"),
        )


def summed_vectors(question: Question, size: int) -> int:
    """About how many values a batch stores for each of so many loans."""
    few = _FEW_CELLS["var" if question.kind == "var" else "es"]
    return (
        _replicates(size) * len(question.tails) * (len(few if size > _MANY else cells.OFFSETS) + 1)
    )


def _replicates(size: int) -> int:
    return REPLICATES if size <= _MANY else 4 if size <= _VERY_MANY else 2
