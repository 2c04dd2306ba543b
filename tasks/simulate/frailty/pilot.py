"""A short pilot run that finds the thresholds and fits the mixture, in a few rounds."""

import math
from dataclasses import replace

import numpy as np

from ....models.arrays import Floats
from ...tally.plan import Plan
from ..lines import tuning
from ..lines.base import Points
from ..lines.target import Target
from . import shared_frailty
from .lines import FrailtyLines, FrailtyMixture, Lines, large_blocks
from .sampler import FrailtySampler

_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 8
_GUMBEL_DEVIATION = math.pi / math.sqrt(6)  # of log E


def run_pilot(
    target: Target, sampler: FrailtySampler, rng: np.random.Generator
) -> Plan[FrailtyMixture]:
    """The plan for the first round."""
    draws, count = int(np.clip(1_000_000 // sampler.size, 2048, 4096)), len(large_blocks(sampler))
    mixture, floors = _first_mixture(target, sampler)
    for number in range(1, _MOST_ROUNDS + 1):
        lines_sampler = FrailtyLines(sampler, mixture)
        lines, crossings = target.explore(lines_sampler, rng, draws)
        found = [*crossings, lines_sampler.beyond(lines, *crossings)]
        if target.kind == "es":  # larger losses count for more
            sizes = np.abs(found[-1].losses - sampler.losses.medians).sum(axis=1)
            found.append(_with_weights(found[-1], found[-1].weights * sizes))
        found = [_with_weights(points, points.weights) for points in found if points.weights.any()]
        if found:
            mixture = _improve(target, lines_sampler, lines, found, floors)
        mixture = mixture.replace(guides=_guides(lines_sampler, lines, crossings))
        if number == 1:  # the thresholds, and with them the jumps that matter, are now known
            first, floors = _first_mixture(target, sampler)
            guides = np.hstack([mixture.guides[:, :count], first.guides[:, count:]])
            mixture = mixture.replace(jumps=first.jumps, shares=first.shares, guides=guides)
        effective = min((1 / (p.weights @ p.weights) for p in found), default=0)
        if number == _MOST_ROUNDS or (number >= _FEWEST_ROUNDS and effective > 0.1 * draws):
            return target.plan(lines_sampler, lines, crossings).with_tuning(mixture)
    raise AssertionError


def _first_mixture(target: Target, sampler: FrailtySampler) -> tuple[FrailtyMixture, Floats]:
    """The mixture before tuning, and the least share of each component."""
    count, es = len(large_blocks(sampler)), target.kind == "es"
    indices = tuning.tail_indices(sampler, float(target.tails[-1]))
    # Where the tail has no variance to spare, the rarest jump needs its own line.
    wanted = (es & (indices <= 2.5)) | (np.arange(sampler.size) == sampler.losses.spreads.argmax())
    jumps = tuning.Jumps.to(sampler, float(target.gaps[0]), float(target.tails[0]), wanted)
    steering = sampler.signs[jumps.assets] != 0
    weights, floors = (values[steering] for values in jumps.weights(True))
    shares = np.r_[np.full(2 * count, 0.3 / count), weights]
    growths = es / indices
    mixture = FrailtyMixture(
        jumps=jumps.assets[steering].astype(float),
        shares=shares / shares.sum(),
        shifts=np.zeros((count, sampler.size)),
        stretches=np.ones(count),
        frailty=shared_frailty.defensive(
            shared_frailty.breadth_for(target.tails.min(), growths.max())
        ),
        guides=np.zeros((len(target.tails), count + len(weights))),
        growths=growths,
    )
    return mixture, np.r_[np.full(count, 0.02), np.full(count, 0.05 / count), floors]


def _with_weights(points: Points, weights: Floats) -> Points:
    """The points with these weights, scaled to sum to 1."""
    return replace(points, weights=weights / max(weights.sum(), 1e-300))


def _improve(
    target: Target, sampler: FrailtyLines, lines: Lines, found: list[Points], floors: Floats
) -> FrailtyMixture:
    mixture, count = sampler.mixture, sampler.blocks
    weights = np.concatenate([points.weights for points in found])
    used = np.flatnonzero(weights > 1e-9 / len(weights))
    ratios = np.vstack([points.ratios for points in found])[used]
    ratios *= np.concatenate([points.shares for points in found])[used, None]
    logs = np.hstack([sampler.log_exponentials_at(lines, points.positions) for points in found])
    slopes = sampler.slopes(found[0].derivatives) @ found[0].weights

    shifts, stretches = mixture.shifts.copy(), mixture.stretches.copy()
    for block in range(count):
        pair = [block, count + block]
        owned = weights[used] * (ratios[:, pair] @ mixture.shares[pair])
        effective = owned.sum() ** 2 / max(owned @ owned, 1e-300) / len(found)
        if effective > 10:
            members = sampler.moves[:, block] != 0
            pulls = slopes * sampler.moves[:, :count].sum(axis=1)
            shifts[block], stretches[block] = _tilt(
                logs[:, used], owned / owned.sum(), effective, members, pulls
            )
    costs = np.concatenate([tuning.costs(points) for points in found])[used]
    tuned = tuning.tune_weights(mixture.shares, floors, ratios, costs)
    breadth = shared_frailty.breadth_for(target.tails.min(), mixture.growths.max())
    logits = np.tile(lines.logits, len(found))[used]
    return mixture.replace(
        # A better tilt deserves more than the one that the weights were tuned for.
        shares=0.85 * tuned + 0.15 * (np.arange(len(tuned)) < count) * _block_shares(tuned, count),
        shifts=shifts,
        stretches=stretches,
        frailty=shared_frailty.fit_proposal(logits, weights[used], breadth),
    )


def _block_shares(shares: Floats, count: int) -> Floats:
    """Each large block's part of what they have between them, in the places of their tilts."""
    both = shares[:count] + shares[count : 2 * count]
    return np.r_[both / both.sum(), np.zeros(len(shares) - count)]


def _tilt(
    logs: Floats, weights: Floats, effective: float, members: np.ndarray, pulls: Floats
) -> tuple[Floats, float]:
    """The shifts and the stretch that match the points' log E.

    With many assets the noise in their means would do more harm than good. So the shifts follow
    each position's pull on S, which is measured well, and depart from that only on clear evidence.
    """
    centred, count = logs + np.euler_gamma, int(members.sum())
    centred[members] -= centred[members].mean(axis=0)  # the line takes care of their common part
    means, pulls, stretch = centred @ weights, pulls / np.abs(pulls).max(), 1.0
    if count > 1:
        scatter = np.sum((centred[members] - means[members, None]) ** 2 @ weights) / (count - 1)
        measured = math.sqrt(scatter) / _GUMBEL_DEVIATION
        if abs(measured - 1) > 2.5 / math.sqrt(effective * (count - 1)):
            stretch = min(max(measured, 0.8), 3.0)
    pulls[members] -= pulls[members].mean()
    expected = pulls * (pulls @ means) / max(pulls @ pulls, 1e-12)
    clear = np.abs(means - expected) > 3.5 * _GUMBEL_DEVIATION * stretch / math.sqrt(effective)
    return np.clip(np.where(clear, means, expected), -30, 30), stretch


def _guides(sampler: FrailtyLines, lines: Lines, crossings: list[Points]) -> Floats:
    guides = sampler.mixture.guides.copy()
    for guide, crossing in zip(guides, crossings, strict=True):
        met = crossing.weights > 0
        routes, heights = lines.routes[met], (lines.heights + crossing.positions)[met]
        counts = np.bincount(routes, minlength=len(guide))
        guide[counts > 0] = (
            np.bincount(routes, heights, len(guide))[counts > 0] / counts[counts > 0]
        )
    return guides
