"""The importance sampling of Arbenz, Cambou and Hofert (Targino et al. 2015, section 3.3).

A draw picks a rung k and a position, makes that position's tail probability less than 2⁻ᵏ, and
draws the others from the copula given it. This is the scheme's conditional form, which needs no
rejection. The weight depends on the coordinates' ranks alone, so no density is needed either.

Half of the mixing law treats every position alike, as the paper does, with rungs by the loss when
all move together. The other half follows each position's own jump and goes as deep as
its tail needs, which keeps the variance finite where the loss has none.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...models.arrays import Floats, Integers
from ...models.portfolio import Portfolio
from ..compiled import kernel
from ..draws.presample import Sketch
from ..draws.sampler import Latents, Sampler, blocks
from ..question import Question
from ..tally.evidence import Arrays
from .mc import CrudeMonteCarlo, plane_objection, window_plan

_USUAL_RUNGS, _MOST_RUNGS = 20, 500
_SIDES = np.array([1.0, -1.0])


@dataclass(frozen=True)
class Ladder:
    """The mixing law, by (side, position, rung). Side 0 is the margin's upper tail."""

    sampler: Sampler
    cumulative: Floats  # of the flattened law, which starts after the plain draws' share
    edges: Floats  # the size of the latent coordinate at which each rung starts
    ratios: Floats  # the density ratio that a coordinate on that rung adds

    @staticmethod
    def of(sampler: Sampler, masses: Floats) -> "Ladder":
        """The ladder with these masses. What they leave goes to plain draws."""
        logits = _logits(masses.shape[-1])
        edges = np.array([side * sampler.quantiles(side * logits).T for side in _SIDES])
        ratios = np.cumsum(masses / special.expit(-logits), axis=-1)
        return Ladder(sampler, 1 - masses.sum() + np.r_[0, np.cumsum(masses)], edges, ratios)


class ImportanceSampling(CrudeMonteCarlo):
    """Option `window`, as for `mc`."""

    name = "importance"
    batch_factor = 2
    lowest_tail_index = 1.05
    dimensions = dict(CrudeMonteCarlo.dimensions) | {"ladder": ("side", "asset", "rung")}

    def objection(self, question: Question, portfolio: Portfolio, draws: int) -> str | None:
        return plane_objection(question)

    def presample_draws(self, question: Question, draws: int) -> int:
        return 0

    def tune(
        self, question: Question, sampler: Sampler, presample: Sketch, rng: np.random.Generator
    ) -> Arrays:
        if not question.tails.size:
            return {"ladder": _masses(question, sampler, np.zeros(0))}
        # One position's jump sets a floor for a threshold that the presample did not reach.
        medians, signs = sampler.losses.medians, np.sign(sampler.portfolio.exposures)
        jumps = sampler.losses_at_logits(-special.logit(question.tails), signs) - medians
        seen = presample.exceeded_with(question.tails)
        thresholds = np.where(
            question.tails * presample.draws < 3,
            np.maximum(seen, medians.sum() + jumps.max(axis=1)),
            seen,
        )
        draws, plan = int(np.clip(4e6 / sampler.size, 2**14, 2**15)), {}
        for _ in range(2):
            ladder = Ladder.of(sampler, _masses(question, sampler, thresholds))
            totals, weights = [], []
            for count in blocks(draws, sampler.size):
                latents, _, drawn = self.draw(ladder, rng, count)
                totals.append(drawn)
                weights.append(self.weigh(ladder, latents, np.arange(count)))
            sketch = Sketch.pooled(list(map(Sketch, totals, weights)))
            plan = window_plan(question, sketch, draws)
            thresholds = plan["threshold"]
        return plan | {"ladder": _masses(question, sampler, thresholds)}

    def prepare(self, question: Question, sampler: Sampler, plan: Arrays) -> Ladder:
        return Ladder.of(sampler, plan["ladder"])

    def draw(
        self, prepared: Ladder, rng: np.random.Generator, count: int
    ) -> tuple[Latents, Floats, Floats]:
        sampler, cumulative = prepared.sampler, prepared.cumulative
        strata = (np.arange(count) + rng.random(count)) / count * cumulative[-1]
        chosen = np.searchsorted(cumulative, strata[strata > cumulative[0]]) - 1
        sides, positions, rungs = np.unravel_index(chosen, prepared.edges.shape)
        tails = 0.5 ** (rungs + 1) * (1 - rng.random(len(chosen)))
        given = sampler.points_given(rng, positions, -_SIDES[sides] * special.logit(tails))
        parts = zip(sampler.points(rng, count - len(chosen)), given, strict=True)
        latents = Latents(*map(np.concatenate, parts))
        return latents, *sampler.losses_at(*latents)

    def weigh(self, prepared: Ladder, latents: Latents, rows: Integers) -> Floats:
        ratios = np.full(len(rows), prepared.cumulative[0])
        _add_ratios(latents.base, latents.scales, rows, prepared.edges, prepared.ratios, ratios)
        return 1 / ratios

    def cautions(
        self, question: Question, portfolio: Portfolio, plan: Arrays, effective: int
    ) -> list[str]:
        return self.bias(question)


def _logits(rungs: int) -> Floats:
    return -special.logit(0.5 ** np.arange(1, rungs + 1))


def _masses(question: Question, sampler: Sampler, thresholds: Floats) -> Floats:
    index = max(float(question.tail_indices(sampler.portfolio).min()), 1.02)
    rungs = _USUAL_RUNGS / (1 - 1 / index) - math.log2(question.tails.min(initial=1))
    logits = _logits(min(round(rungs), _MOST_RUNGS))
    logits = logits[np.abs(sampler.quantiles(logits)).max(axis=1) < 1e100]
    chances, medians = special.expit(-logits), sampler.losses.medians
    moves = np.array([(sampler.losses_at_logits(side * logits) - medians).T for side in _SIDES])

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
        shared = _steps(np.clip(together, gap, top) * reached, chances)
        shared += shared.max() * (reached & (chances > question.tails[-1] / 2))
        shared = shared * losing.any(axis=-1, keepdims=True)
        own, plain = _steps(np.clip(losing, gap / 2, top) - gap / 2, chances), 0.1
    else:
        sizes = np.abs(moves) / sampler.losses.spreads[:, None]
        # A tail with no mean is one that the event bounds, or whose mean is not wanted.
        indices = np.array([m.tail_indices[::-1] for m in sampler.portfolio.model.margins.values()])
        power = 2 if question.kind == "std" else indices.T[..., None] > 1
        own, plain = _steps(sizes**power, chances), 0.3
        # Nothing says how rare a stated event is, so every usual rung gets the same share.
        shared = (
            own
            if question.event is None
            else _pushing(question, moves) * (chances > 0.5**_USUAL_RUNGS)
        )
    masses = sum(part / part.sum() for part in (shared, own) if part.any()) + np.zeros(own.shape)
    return masses * (1 - plain) / max(masses.sum(), 1e-300)


def _steps(objective: Floats, chances: Floats) -> Floats:
    """Masses under which the density ratio follows the objective from rung to rung."""
    return np.maximum(np.diff(objective, prepend=0), 0) * chances


def _pushing(question: Question, moves: Floats) -> Floats:
    """1 for each side of a position that moves some constraint towards being met."""
    assert question.event is not None
    event = question.event
    effects = event.weights[:, None, :] * moves[..., -1]
    helps = (effects > 0) & (event.lower > -np.inf)[:, None, None]
    helps |= (effects < 0) & (event.upper < np.inf)[:, None, None]
    return 1.0 * np.max(helps, axis=0)[..., None]


@kernel
def _add_ratios(
    base: Floats, scales: Floats, rows: Integers, edges: Floats, ratios: Floats, out: Floats
) -> None:
    for k in range(len(rows)):
        for i in range(base.shape[1]):
            point = base[rows[k], i] * scales[rows[k]]
            side, rung = 1 if point < 0 else 0, 0
            while rung + 1 < edges.shape[2] and abs(point) >= edges[side, i, rung + 1]:
                rung += 1
            out[k] += ratios[side, i, rung]
