"""Pilot runs that find the thresholds, and tune the lines to the points that they found."""

import math

import numpy as np

from ....models.arrays import Floats, Integers
from ...records import ABSENT
from ...tally.blocks import Weighted, effective_size
from ...tally.plan import Plan
from ..elliptical import path_pilot
from ..elliptical.direction import normalise
from ..elliptical.pilot import matched_gamma
from ..elliptical.plan import Parameter
from ..frailty import shared_frailty
from ..lines import tuning
from ..lines.target import Target
from ..revalued import RevaluedSampler
from . import modes
from .elliptical import EllipticalCurvedLines, EllipticalRays
from .frailty import FrailtyCurvedLines, FrailtyRays
from .lines import CurvedLines, Found, Hits, Lines
from .tangent import tangent_at

_ENOUGH_POINTS = 30  # that count in full, before a component is moved to them
_MANY_POSITIONS = 500  # whose revaluation would make the pilot cost more than the run


def elliptical_pilot(
    target: Target, sampler: RevaluedSampler, rng: np.random.Generator, most: int = 4096
) -> Plan[EllipticalRays]:
    """The plan for the first round, under an elliptical copula."""
    draws, profile = tuning.pilot_draws(sampler.daily.size, most), modes.Profile(sampler)
    if sampler.portfolio.joint and sampler.size > _MANY_POSITIONS:
        draws //= 2
    mains, factors = modes.directions(target, profile, rng)

    def explore(mains: Floats) -> tuple[EllipticalRays, Floats, Floats, Hits]:
        """The mixture fitted to lines around these modes, its least shares, and their points."""
        mixture, floors = modes.first_mixture(target, profile, mains, factors)
        early_floors = ABSENT
        if sampler.periods > 1:
            early, early_floors = modes.early_mixture(target, profile, mains)
            mixture = mixture.replace(early=early)
        lines, (crossing, *_) = target.explore(EllipticalCurvedLines(sampler, mixture), rng, draws)
        mixture = _turn_modes(target, sampler, mixture, len(mains), lines, crossing.hits)
        return mixture, floors, early_floors, crossing.hits

    mains = explore(mains)[0].directions[: len(mains)]
    mixture, floors, early_floors, hits = explore(mains)  # by now the thresholds are known
    if mixture.early and (tangent := tangent_at(hits, target, sampler, rng)):
        mixture = mixture.replace(early=None, tangent=tangent)
    lines_sampler = EllipticalCurvedLines(sampler, mixture)
    lines, crossings = target.explore(lines_sampler, rng, 2 * draws)
    if found := _costs(target, lines_sampler, lines, crossings):
        rows, ratios, costs = found
        mixture = mixture.replace(shares=tuning.tune_weights(mixture.shares, floors, ratios, costs))
        if mixture.tangent:
            tangent = path_pilot.tuned(mixture.tangent, lines.source.early_ratios[rows], costs)
            mixture = mixture.replace(tangent=tangent)
        if mixture.early:
            settings = mixture.early.settings.copy()
            settings[:, Parameter.WEIGHT] = tuning.tune_weights(
                settings[:, Parameter.WEIGHT], early_floors, lines.source.early_ratios[rows], costs
            )
            mixture = mixture.replace(early=mixture.early.replace(settings=settings))
    return _thresholds(target, lines_sampler, lines).with_tuning(mixture)


def frailty_pilot(
    target: Target, sampler: RevaluedSampler, rng: np.random.Generator
) -> Plan[FrailtyRays]:
    """The plan for the first round, under a frailty copula."""
    draws, profile = tuning.pilot_draws(sampler.daily.size), modes.Profile(sampler)
    _, shares, floors = profile.axes(target)
    sizes = np.maximum(profile.sizes / profile.sizes.sum(), 1e-12)
    breadth = shared_frailty.breadth_for(target.tails.min(), 1 / profile.tail_index)
    reach, width = modes.tail_search(target, profile, math.inf)
    mixture = FrailtyRays(
        shares=(shares + sizes) / (shares.sum() + sizes.sum()),
        search_range=reach,
        tail_width=width,
        frailty=shared_frailty.defensive(breadth),
    )
    lines, crossings = target.explore(FrailtyCurvedLines(sampler, mixture), rng, draws)
    weights = np.sum([x.weights / max(x.weights.sum(), 1e-300) for x in crossings], axis=0)
    if weights.any():
        frailty = shared_frailty.fit_proposal(
            lines.source[weights > 0], weights[weights > 0], breadth
        )
        mixture = mixture.replace(frailty=frailty)
    lines_sampler = FrailtyCurvedLines(sampler, mixture)
    lines, crossings = target.explore(lines_sampler, rng, 2 * draws)
    if found := _costs(target, lines_sampler, lines, crossings):
        _, ratios, costs = found
        mixture = mixture.replace(
            shares=tuning.tune_weights(mixture.shares, floors + 0.1 * sizes, ratios, costs)
        )
    return _thresholds(target, lines_sampler, lines).with_tuning(mixture)


def _thresholds(target: Target, sampler: CurvedLines, lines: Lines) -> Plan:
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
    return Plan(
        threshold=np.sort(target.thresholds),
        threshold_draws=len(lines.weights),
        slope=slopes,
        slope_error=errors,
        atom=1.0 * atoms if atoms.any() else None,
    )


def _turn_modes(
    target: Target,
    sampler: RevaluedSampler,
    mixture: EllipticalRays,
    modes: int,
    lines: Lines,
    hits: Hits,
) -> EllipticalRays:
    """Turn each mode to the mean gradient of the points on its own side, and fit its V to them."""
    directions, gammas = mixture.directions.copy(), mixture.gammas.copy()
    owned = hits.ratios * (hits.weights / max(hits.weights.sum(), 1e-300))[:, None]
    mixing = lines.source.mixing[hits.lines]
    for ray, weights in enumerate(owned[:, :modes].T):
        weights = weights * (hits.slopes[:, ray] > 0)
        if effective_size(weights) > _ENOUGH_POINTS:
            turned = normalise(weights @ hits.gradients, sampler.daily.correlation)
            directions[ray] = turned if turned.any() else directions[ray]
            if lines.ratios is not None:
                gammas[ray] = matched_gamma(target, mixing, weights)
    return mixture.replace(directions=directions, gammas=gammas)


def _costs(
    target: Target, sampler: CurvedLines, lines: Lines, crossings: list[Found]
) -> tuple[Integers, Floats, Floats] | None:
    """The points on the planes and beyond them: their lines, ratios and parts in the variance.

    It is None if no point has a weight.
    """
    found, costs, on_planes = [], [], target.kind == "var"
    for crossing in crossings:
        beyond = sampler.beyond(lines, crossing)
        for hits, averaged in ((crossing.hits, on_planes), (beyond.hits, not on_planes)):
            if not hits.weights.any():
                continue
            found.append(hits)
            if averaged:
                losses = sampler.sampler.map.losses(hits.asset_losses)
                costs.append(tuning.costs(Weighted(losses, hits.weights)))
            else:
                costs.append((hits.weights / hits.weights.sum()) ** 2 * (1 if on_planes else 0.1))
    if not found:
        return None
    rows, ratios = np.concatenate([x.lines for x in found]), np.vstack([x.ratios for x in found])
    return rows, ratios, np.concatenate(costs)
