"""Pilot runs that aim an assembled portfolio's draws at a question's crisis event."""

import math

import numpy as np
from scipy import special

from ....models.arrays import Floats
from ...question import Question
from ...tally.blocks import Weighted, effective_size
from ..elliptical.direction import normalise
from ..lines import tuning
from ..sampler import Latents
from .ladders import Ladders, Rungs
from .sampler import AccountSampler

_DRAWS, _BRIEF_DRAWS = 8192, 2048
_FEWEST_POINTS, _MOST_VALUES = 50, 2**22  # that a proposal is tuned to, and of their ratios
_KEPT = 0.2  # of each usual share, whatever the pilot finds
_DEEP = 40  # rungs, for a measure that weighs every outcome
_NEAR = 0.7  # in logits, on each side of VaR


def aimed_rungs(question: Question, sampler: AccountSampler, rng: np.random.Generator) -> Rungs:
    """The usual rungs, tuned to the event if a pilot meets it often enough."""
    index = float(question.tail_indices(sampler.portfolio).min())
    if not question.has_crisis:
        return sampler.usual_rungs(index, _DEEP if question.measure.distortion else 10)
    depth = round(-math.log2(question.tails.min(initial=1 if question.tails.size else 1e-4))) + 3
    usual = rungs = sampler.usual_rungs(index, depth)
    top, draws = sampler.top.sampler, _BRIEF_DRAWS if question.brief else _DRAWS
    for last in (False, True):
        ladders = Ladders(top, rungs)
        latents = ladders.points(rng, draws)
        losses, weights = sampler.columns_at(rng, latents), 1 / ladders.density_ratios(latents)
        inside, beyond = _in_event(question, losses, weights)
        if effective_size(inside) < _FEWEST_POINTS:
            continue
        if not last and len(rungs.along):
            centre = inside @ latents.base / inside.sum()
            turned = normalise(top.times_inverse(centre), top.correlation)  # pyright: ignore[reportAttributeAccessIssue]
            rungs = rungs.replace(direction=turned) if turned.any() else rungs
            continue
        costs = tuning.costs(Weighted(losses, inside)) + 0.2 * (beyond / beyond.sum()) ** 2
        rows = np.flatnonzero(costs)
        rows = rows[:: math.ceil(len(rows) * len(usual.shares) / _MOST_VALUES)]
        ratios = ladders.parts(Latents(*(x[rows] for x in latents))) * weights[rows, None]
        floors = _KEPT * usual.shares
        rungs = rungs.with_shares(tuning.tune_weights(rungs.shares, floors, ratios, costs[rows]))
    return rungs


def _in_event(question: Question, losses: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The draws' weights in the crisis event or near it, and those in all the tail."""
    if question.event is not None:
        return (inside := weights * question.event.contains(losses)), inside
    totals = losses.sum(axis=1)
    order = np.argsort(-totals)
    reached, logit = np.cumsum(weights[order]) / weights.sum(), special.logit(question.tails[0])
    near = special.expit(logit + _NEAR * np.array([0.3 if question.kind == "es" else 1, -1]))
    low, high = totals[order[np.searchsorted(reached[:-1], near)]]
    beyond = weights * (totals >= low)
    return beyond * (totals <= high) if question.kind == "var" else beyond, beyond
