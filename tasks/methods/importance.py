"""The importance sampling of Arbenz, Cambou and Hofert (Targino et al. 2015, section 3.3).

A draw picks a rung k and a position, makes that position's tail probability less than 2⁻ᵏ, and
draws the others from the copula given it. This is the scheme's conditional form, which needs no
rejection. The weight depends on the coordinates' ranks alone, so no density is needed either.

Half of the mixing law treats every position alike, as the paper does, with rungs by the loss when
all move together. The other half follows each position's own jump and goes as deep as
its tail needs, which keeps the variance finite where the loss has none. For a distortion measure,
the rungs follow each asset's loss times its weight in the measure.

One far coordinate among hundreds seldom takes the total with it. So in a large elliptical book,
some of the draws come from `Renewal`, which puts the book's main direction far out. An insurer's
assembled years have `Ladders` of both sorts, whose shares a pilot tunes.
"""

import math
from typing import Any

import numpy as np

from ...models.arrays import Floats, Integers
from ...models.portfolio import Portfolio
from ..question import Question
from ..records import Record, stored
from ..simulate.accounts.aiming import aimed_rungs
from ..simulate.accounts.ladders import Rungs
from ..simulate.accounts.sampler import AimedDraws
from ..simulate.constructions import construction_of
from ..simulate.credit.aiming import aimed_shifts
from ..simulate.credit.sampler import ShiftedDraws
from ..simulate.credit.shifts import Shifts
from ..simulate.elliptical.renewal import Renewal
from ..simulate.jumps import USUAL_RUNGS, JumpProposal, asset_masses, rungs_for, step_masses
from ..simulate.presample import first_thresholds
from ..simulate.sampler import DrawSource, Latents, Sampler, Simulator
from ..simulate.tables import LAST_TABULATED
from ..tally.plan import Plan
from ..tally.sketch import Sketch
from .mc import PLAIN_DEPTH, CrudeMonteCarlo, level_plan, why_no_hits
from .needs import Need

_EXTRAPOLATED = 0.1  # the relative error of a lognormal tail that a Pareto tail continues
_TOGETHER = 0.5  # the share of a large book's draws in which it moves as a whole
_USUAL_AIM = 0.002  # the tail of a loan book's factors, for a measure with no level
_CURVED_PILOT = 1e7  # values, so that the pilot meets the atoms near a level


class PositionJumps(Record):
    """The masses of a `JumpProposal` on linear positions."""

    masses: Floats = stored("side", "asset", "rung", name="ladder")


class FactorJumps(Record):
    """The masses of a `JumpProposal` on the risk factors."""

    masses: Floats = stored("side", "underlying", "rung", name="underlying_ladder")


class JumpDraws(DrawSource):
    """A portfolio's losses at latent vectors from a `JumpProposal` with these masses."""

    def __init__(self, sampler: Any, masses: Floats) -> None:
        factors = sampler if sampler.portfolio.linear else sampler.assets
        self._sampler, self.proposal = sampler, JumpProposal.of(factors, masses)

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        return self.proposal.points(rng, count)

    def losses_at(self, base: Floats, scales: Floats) -> tuple[Floats, Floats]:
        return self._sampler.losses_at(base, scales)

    def density_ratios(self, latents: Latents, rows: Integers) -> Floats:
        """The density of these draws over the model's."""
        return self.proposal.density_ratios(latents, rows)


class JointDraws(JumpDraws):
    """Jumps, and draws in which the whole book moves to a total between two bounds."""

    def __init__(
        self,
        sampler: Any,
        masses: Floats,
        renewal: Renewal,
        bounds: tuple[float, float],
        together: float = _TOGETHER,
    ) -> None:
        super().__init__(sampler, masses)
        self._renewal, self._bounds, self._together = renewal, bounds, together

    def points(self, rng: np.random.Generator, count: int) -> Latents:
        together = int(count * self._together + rng.random())
        jumps = super().points(rng, count - together)
        parts = zip(jumps, self._renewal.pairs(rng, together, *self._bounds), strict=True)
        return Latents(*map(np.concatenate, parts))

    def density_ratios(self, latents: Latents, rows: Integers) -> Floats:
        own = self._renewal.density_ratios(Latents(*(x[rows] for x in latents)), *self._bounds)
        jumps = super().density_ratios(latents, rows)
        return self._together * own + (1 - self._together) * jumps


class ImportanceSampling(CrudeMonteCarlo):
    """Weighted draws in which one position is put far out. Option `window`, as for `mc`."""

    name = "importance"
    batch_factor = 2
    replays = False
    needs = (Need.ONE_PERIOD, Need.DRAWS_GIVEN)
    lowest_tail_index = 1.05
    tunings = (PositionJumps, FactorJumps, Rungs, Shifts)

    def draw_cost(self, question: Question, portfolio: Portfolio) -> float:
        return 1.2 if portfolio.assembled else 3 + 60 / max(len(portfolio.assets), 8)

    def why_unsuitable(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        return why_no_hits(question)

    def presample_draws(self, question: Question, draws: int) -> int:
        return 0

    def tune(
        self, question: Question, sampler: Any, presample: Sketch, rng: np.random.Generator
    ) -> Plan:
        if sampler.portfolio.assembled:
            return self._assembled_plan(question, sampler, rng)
        if question.measure.distortion:
            masses = _distortion_masses(question, sampler)
            depth = masses.shape[-1] * math.log(2)
            plan = self.distortion_plan(question, sampler, JumpDraws(sampler, masses), depth, rng)
            return plan.with_tuning(FactorJumps(masses=masses))

        def pilot_plan(masses: Floats, draws: int) -> Plan:
            if not question.tails.size:
                return Plan()
            pilot = self.pilot(JumpDraws(sampler, masses), sampler.size, draws, rng)
            return level_plan(question, sampler, pilot, draws)

        draws = int(np.clip(4e6 / sampler.size, 2**14, 2**15))
        if not sampler.portfolio.linear:
            masses = _asset_masses(question, sampler)
            plan = pilot_plan(masses, int(np.clip(_CURVED_PILOT / sampler.size, draws, 2**18)))
            return plan.with_tuning(FactorJumps(masses=masses))
        plan = Plan()
        if question.tails.size:
            plan = Plan(threshold=first_thresholds(question.tails, sampler, presample))
            for _ in range(2):
                plan = pilot_plan(_masses(question, sampler, plan.threshold), draws)
        return plan.with_tuning(PositionJumps(masses=_masses(question, sampler, plan.threshold)))

    def _assembled_plan(self, question: Question, sampler: Any, rng: np.random.Generator) -> Plan:
        if not sampler.portfolio.of_loans:
            tuning = aimed_rungs(question, sampler, rng)
        elif question.tails.size:
            tuning = aimed_shifts(sampler, 2 * question.tails.item(0), rng)
        else:  # every outcome counts, so the defaults are not tilted
            tuning = aimed_shifts(sampler, _USUAL_AIM, rng).replace(target=0.0, plain=0.5)
        aimed = self.prepare(question, sampler, plan := Plan(tuning=tuning))
        if question.measure.distortion:
            depth = (
                tuning.jumps.shape[-1] * math.log(2) if isinstance(tuning, Rungs) else PLAIN_DEPTH
            )
            plan = self.distortion_plan(question, sampler, aimed, depth, rng)
        elif question.tails.size:
            draws = 2 ** (13 if question.brief else 15)
            plan = level_plan(question, sampler, self.pilot(aimed, sampler.size, draws, rng), draws)
        return plan.with_tuning(tuning)

    def numerical_error(self, question: Question, sampler: Simulator, plan: Plan) -> float:
        """A distortion may weigh losses beyond the tables, where only power tails go on exactly."""
        error = super().numerical_error(question, sampler, plan)
        distortion, portfolio = question.measure.distortion, sampler.portfolio
        if not distortion or portfolio.assembled or np.isfinite(portfolio.tail_indices()[1]).all():
            return error
        chances, moves = rungs_for(sampler, math.inf, 1.0, distortion)
        terms = np.maximum(moves, 0).sum(axis=(0, 1)) * -np.gradient(distortion.at(chances))
        beyond = terms[chances < LAST_TABULATED].sum() / max(terms.sum(), 1e-300)
        return error + _EXTRAPOLATED * beyond

    def prepare(self, question: Question, sampler: Any, plan: Plan) -> Any:
        if sampler.portfolio.of_loans:
            return ShiftedDraws(sampler, plan.tuning)
        if sampler.portfolio.assembled:
            return AimedDraws(sampler, plan.tuning)
        masses, levels = plan.tuning.masses, plan.threshold.tolist()
        aimed = levels and sampler.portfolio.linear
        if renewal := aimed and construction_of(sampler.portfolio).renewal(sampler):
            return JointDraws(sampler, masses, renewal, (levels[0], math.inf))
        return JumpDraws(sampler, masses)

    def weigh(self, prepared: Any, latents: Latents, rows: Integers) -> Floats:
        return 1 / prepared.density_ratios(latents, rows)

    def jump_shares(self, question: Question, portfolio: Portfolio, plan: Plan) -> Floats:
        """Zeros, since no jump is rare among this method's draws."""
        return np.zeros(len(plan.median))


def aimed_draws(question: Question, sampler: Any, presample: Sketch, together: float) -> JumpDraws:
    """Draws that aim at the question's tail, with no pilot. In a large book that share is joint."""
    if not sampler.portfolio.linear:
        return JumpDraws(sampler, _asset_masses(question, sampler))
    thresholds = first_thresholds(question.tails, sampler, presample)
    masses = _masses(question, sampler, thresholds)
    if renewal := construction_of(sampler.portfolio).renewal(sampler):
        return JointDraws(sampler, masses, renewal, (thresholds.item(0), math.inf), together)
    return JumpDraws(sampler, masses)


def _asset_masses(question: Question, sampler: Simulator) -> Floats:
    """The masses for curved positions: by each asset's own losses, and down to a level."""
    if question.kind == "std":
        return 0.6 * asset_masses(sampler, 2)
    own = asset_masses(sampler, 1)
    deepest = -math.log2(question.tails.min(initial=1 if question.tails.size else 1e-4)) + 4
    sides = own.sum(axis=-1, keepdims=True) * (np.arange(own.shape[-1]) < deepest)
    return 0.4 * own + 0.4 * sides / max(sides.sum(), 1e-300)


def _masses(question: Question, sampler: Sampler, thresholds: Floats) -> Floats:
    index = max(float(question.tail_indices(sampler.portfolio).min()), 1.02)
    chances, moves = rungs_for(sampler, index, float(question.tails.min(initial=1)))
    medians = sampler.losses.medians

    if question.tails.size:
        losing = np.maximum(moves, 0)
        gap = max(float(thresholds[0] - medians.sum()), 1e-3 * float(sampler.losses.spreads.sum()))
        top = (
            math.inf
            if question.kind == "es"
            else max(2 * float(thresholds[-1] - medians.sum()), 2 * gap)
        )
        together = losing.sum(axis=(0, 1))
        # The event needs some coordinate on the rung where all together would reach it, or beyond.
        reached = np.r_[together[1:], np.inf] > 0.8 * gap
        shared = step_masses(np.clip(together, gap, top) * reached, chances)
        shared += shared.max() * (reached & (chances > question.tails[-1] / 2))
        shared = shared * losing.any(axis=-1, keepdims=True)
        own, plain = step_masses(np.clip(losing, gap / 2, top) - gap / 2, chances), 0.1
    else:
        sizes = np.abs(moves) / sampler.losses.spreads[:, None]
        # A tail with no mean is one that the event bounds, or whose mean is not wanted.
        indices = np.array([m.tail_indices[::-1] for m in sampler.portfolio.model.margins.values()])
        power = 2 if question.kind == "std" else indices.T[..., None] > 1
        own, plain = step_masses(sizes**power, chances), 0.3
        # Nothing says how rare a stated event is, so every usual rung gets the same share.
        shared = (
            own
            if question.event is None
            else _pushing(question, moves) * (chances > 0.5**USUAL_RUNGS)
        )
    masses = sum(part / part.sum() for part in (shared, own) if part.any()) + np.zeros(own.shape)
    return masses * (1 - plain) / max(masses.sum(), 1e-300)


def _distortion_masses(question: Question, sampler: Simulator) -> Floats:
    assert question.measure.distortion is not None
    index = max(float(question.tail_indices(sampler.portfolio).min()), 1.02)
    chances, moves = rungs_for(sampler, index, 1.0, question.measure.distortion)
    sizes = np.abs(moves) + np.abs(moves[..., 3:4]).sum(axis=1, keepdims=True) / moves.shape[1]
    weights = np.where(moves[..., -1:] > 0, question.measure.distortion.slope(chances), 1)
    masses = step_masses(sizes * np.maximum(weights, 1) - sizes[..., :1], chances)
    return masses * 0.7 / max(masses.sum(), 1e-300)


def _pushing(question: Question, moves: Floats) -> Floats:
    """1 for each side of a position that moves some constraint towards being met."""
    assert question.event is not None
    event = question.event
    effects = event.weights[:, None, :] * moves[..., -1]
    helps = (effects > 0) & (event.lower > -np.inf)[:, None, None]
    helps |= (effects < 0) & (event.upper < np.inf)[:, None, None]
    return 1.0 * np.max(helps, axis=0)[..., None]
