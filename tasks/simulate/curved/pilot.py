"""Pilot runs that find the thresholds, and tune the lines to the points that they found."""

import math
from typing import Any

import numpy as np

from ....models.arrays import Floats
from ...tally.blocks import Arrays, Weighted, effective_size
from ..elliptical.direction import normalised
from ..elliptical.lines import Parameter
from ..elliptical.pilot import matched_gamma
from ..frailty import shared_frailty
from ..lines import tuning
from ..lines.target import Target
from ..revalued import RevaluedSampler
from . import modes
from .elliptical import EllipticalRevaluedLines
from .frailty import FrailtyRevaluedLines
from .lines import Hits, Lines, RevaluedLines

_ENOUGH_POINTS = 30  # that count in full, before a component is moved to them


def elliptical_pilot(
    target: Target, sampler: RevaluedSampler, rng: np.random.Generator, most: int = 4096
) -> Arrays:
    """The plan for the first round."""
    draws, profile = _draws(sampler, most), modes.Profile(sampler)
    mains, factors = modes.directions(target, profile, rng)
    plan: Arrays = {}
    floors = early_floors = np.zeros(0)
    for _ in range(2):  # the second time, the thresholds are known
        plan, floors = modes.first_mixture(target, profile, mains, factors)
        if sampler.periods > 1:
            early, early_floors = modes.early_mixture(target, profile, mains)
            plan |= early
        lines, crossings = target.explore(EllipticalRevaluedLines(sampler, plan), rng, draws)
        plan |= _adapted(target, sampler, plan, len(mains), lines, crossings[0].hits)
        mains = plan["ray_direction"][: len(mains)]
    lines_sampler = EllipticalRevaluedLines(sampler, plan)
    lines, crossings = target.explore(lines_sampler, rng, 2 * draws)
    plan |= _tuned_shares(target, lines_sampler, lines, crossings, floors, plan, early_floors)
    return plan | _thresholds(target, lines_sampler, lines)


def frailty_pilot(target: Target, sampler: RevaluedSampler, rng: np.random.Generator) -> Arrays:
    """The same under a frailty copula."""
    draws, profile = _draws(sampler, 4096), modes.Profile(sampler)
    _, shares, floors = profile.axes(target)
    sizes = np.maximum(profile.sizes / profile.sizes.sum(), 1e-12)
    breadth = max(-math.log(target.tails.min()) / 2, 1.2 / (1 - 1 / profile.tail_index), 1.5)
    plan = {
        "ray_share": (shares + sizes) / (shares.sum() + sizes.sum()),
        "frailty": shared_frailty.defensive(breadth),
    }
    plan |= modes.tail_plan(target, profile, math.inf)
    lines, crossings = target.explore(FrailtyRevaluedLines(sampler, plan), rng, draws)
    weights = np.sum([x.weights / max(x.weights.sum(), 1e-300) for x in crossings], axis=0)
    if weights.any():
        plan["frailty"] = shared_frailty.fitted(
            lines.source[weights > 0], weights[weights > 0], breadth
        )
    lines_sampler = FrailtyRevaluedLines(sampler, plan)
    lines, crossings = target.explore(lines_sampler, rng, 2 * draws)
    plan |= _tuned_shares(target, lines_sampler, lines, crossings, floors + 0.1 * sizes, plan)
    return plan | _thresholds(target, lines_sampler, lines)


def _draws(sampler: RevaluedSampler, most: int) -> int:
    return int(np.clip(500_000 // sampler.daily.size, 1024, most))


def _thresholds(target: Target, sampler: RevaluedLines, lines: Lines) -> Arrays:
    """The thresholds after one more step of the search, and dC/ds with its error.

    The slope is measured over about the distance by which a run will move the threshold. Where S
    has a plateau it can change fast, and half the gap between its two sides is taken for its error.
    """
    if target.stated:
        return target.plan(sampler, lines, [])
    slopes, errors = np.zeros((2, len(target.tails), sampler.sampler.size))
    for level, tail in enumerate(target.tails):
        target.thresholds[level], crossing, terms = target.locate(sampler, lines, level)
        if target.thresholds[level] in sampler.atoms:
            continue
        here, doubt = (
            np.average(crossing.losses, 0, crossing.weights),
            terms.std() / len(terms) ** 0.5,
        )
        step = min(
            np.clip(doubt, 0.02 * tail, 0.1 * tail) / crossing.weights.mean(),
            target.stride(here.sum()) / 2,
        )
        moved = (sampler.cross(lines, here.sum() + side * step) for side in (-1, 1))
        changes = [np.average(x.losses, 0, x.weights) - here for x in moved if x.weights.any()]
        if sides := [change / change.sum() for change in changes if change.sum()]:
            slopes[level], errors[level] = (sides[0] + sides[-1]) / 2, (sides[0] - sides[-1]) / 2
    atoms = np.isin(target.thresholds, sampler.atoms)
    return {
        "threshold": np.sort(target.thresholds),
        "threshold_draws": np.array(float(len(lines.weights))),
        "slope": slopes,
        "slope_error": errors,
    } | ({"atom": 1.0 * atoms} if atoms.any() else {})


def _adapted(
    target: Target, sampler: RevaluedSampler, plan: Arrays, modes: int, lines: Lines, hits: Hits
) -> Arrays:
    """Turn each mode to the mean gradient of the points on its own side, and fit its V to them."""
    directions, gammas = plan["ray_direction"].copy(), plan["ray_gamma"].copy()
    owned = hits.ratios * (hits.weights / max(hits.weights.sum(), 1e-300))[:, None]
    mixing = lines.source.mixing[hits.lines]
    for ray, weights in enumerate(owned[:, :modes].T):
        weights = weights * (hits.slopes[:, ray] > 0)
        if effective_size(weights) > _ENOUGH_POINTS:
            turned = normalised(weights @ hits.gradients, sampler.daily.correlation)
            directions[ray] = turned if turned.any() else directions[ray]
            if lines.ratios is not None:
                gammas[ray] = matched_gamma(target, mixing, weights)
    return {"ray_direction": directions, "ray_gamma": gammas}


def _tuned_shares(
    target: Target,
    sampler: RevaluedLines,
    lines: Lines,
    crossings: list[Any],
    floors: Floats,
    plan: Arrays,
    early_floors: Floats | None = None,
) -> Arrays:
    """The shares that give the least variance, on the planes and beyond them."""
    found: list[tuple[Hits, Floats]] = []
    for crossing in crossings:
        for hits, counts in (
            (crossing.hits, target.kind == "var"),
            (sampler.beyond(lines, crossing).hits, target.kind != "var"),
        ):
            if hits.weights.any():
                points = Weighted(sampler.sampler.curves.losses(hits.asset_losses), hits.weights)
                shares = hits.weights / hits.weights.sum()
                found.append(
                    (
                        hits,
                        tuning.costs(points)
                        if counts
                        else shares**2 * (1 if target.kind == "var" else 0.1),
                    )
                )
    if not found:
        return {}
    costs, ratios = np.concatenate([x for _, x in found]), np.vstack([x.ratios for x, _ in found])
    tuned = {"ray_share": tuning.tuned_weights(sampler.shares, floors, ratios, costs)}
    if "early_mixture" in plan and early_floors is not None:
        settings, rows = plan["early_mixture"].copy(), np.concatenate([x.lines for x, _ in found])
        settings[:, Parameter.WEIGHT] = tuning.tuned_weights(
            settings[:, Parameter.WEIGHT], early_floors, lines.source.early_ratios[rows], costs
        )
        tuned["early_mixture"] = settings
    return tuned
