"""Draws in which one position is put far out, and the others follow it through the copula.

Rung k of a position's side holds the tail probabilities below 2^−(k + 1). The likelihood ratio
depends on the coordinates' ranks alone, so it needs no density.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ...models.arrays import Floats, Integers
from ...models.measures.distortions import Distortion
from ..compiled import kernel, lean_kernel
from .sampler import Latents, Sampler

USUAL_RUNGS, _MOST_RUNGS = 20, 500
_SCANNED_RUNGS, _LEFT_OUT = 120, 1e-5  # the second is the share of a mean beyond the last rung
_NEAR = 8  # rungs that are counted in vector form: a search would branch wrongly half of the time
_SLIGHTEST = 0.002  # a jump's effect on its position's contribution, in interquartile ranges
_SIDES = np.array([1.0, -1.0])


@dataclass(frozen=True)
class JumpProposal:
    """A mixing law over jumps, by (side, position, rung). Side 0 is the margin's upper tail."""

    sampler: Sampler
    cumulative: Floats  # of the flattened law, which starts after the plain draws' share
    edges: Floats  # the latent coordinate at which each rung starts, times the side's sign
    ratios: Floats  # the density ratio that a coordinate on that rung adds

    @staticmethod
    def of(sampler: Sampler, masses: Floats) -> "JumpProposal":
        """The proposal with these masses. What they leave goes to plain draws."""
        logits = _logits(masses.shape[-1])
        edges = np.array([side * sampler.quantiles(side * logits).T for side in _SIDES])
        ratios = np.cumsum(masses / special.expit(-logits), axis=-1)
        plain = max(1 - masses.sum(), 0)
        return JumpProposal(sampler, plain + np.r_[0, np.cumsum(masses)], edges, ratios)

    def points(self, rng: np.random.Generator, count: int, *, stratified: bool = True) -> Latents:
        """Latent vectors, the plain ones first: one from each of `count` equal strata, or not."""
        sampler, cumulative = self.sampler, self.cumulative
        strata = rng.random(count)
        strata = ((np.arange(count) + strata) / count if stratified else strata) * cumulative[-1]
        chosen = np.searchsorted(cumulative, strata[strata > cumulative[0]]) - 1
        sides, positions, rungs = np.unravel_index(chosen, self.edges.shape)
        tails = 0.5 ** (rungs + 1) * (1 - rng.random(len(chosen)))
        given = sampler.points_given(rng, positions, -_SIDES[sides] * special.logit(tails))
        parts = zip(sampler.points(rng, count - len(chosen)), given, strict=True)
        return Latents(*map(np.concatenate, parts))

    def density_ratios(self, latents: Latents, rows: Integers) -> Floats:
        """The proposal's density over the model's, at these rows."""
        ratios = np.full(len(rows), self.cumulative[0])
        arrays = latents.base, latents.scales, rows, self.edges, self.ratios, ratios
        if self._feet is None:
            _add_ratios(*arrays)
        else:
            _add_rare_ratios(*arrays, self._feet)
        return ratios

    @cached_property
    def _feet(self) -> Floats | None:
        """The edges below which a coordinate adds nothing, if few coordinates pass them."""
        first = (self.ratios == 0).sum(axis=-1, keepdims=True)
        edges = np.take_along_axis(np.pad(self.edges, ((0, 0), (0, 0), (0, 1)), "edge"), first, -1)
        return edges[..., 0].copy() if np.sum(0.5 ** (first + 1)) < 2 and first.min() else None


def rungs_for(
    sampler: Any, index: float, tail: float, distortion: Distortion | None = None
) -> tuple[Floats, Floats]:
    """Each rung's probability, and each asset's loss at its start less the median.

    They reach past `tail` as far as the mean of a quantity with this tail index needs. They also
    reach as far as an asset's mean does, which a rare loss or a distortion can take deeper.
    """
    usual = min(round(USUAL_RUNGS / (1 - 1 / index) - math.log2(tail)), _MOST_RUNGS)
    if sampler.portfolio.linear and not distortion:
        return _rungs(sampler, usual)
    chances, moves = _rungs(sampler, max(usual, _SCANNED_RUNGS))
    terms = np.abs(moves) * (distortion.at(chances) if distortion else chances)
    beyond = np.cumsum(terms[..., ::-1], axis=-1)[..., ::-1]
    count = max(usual, int(np.sum(beyond > _LEFT_OUT * beyond[..., :1], axis=-1).max()) + 1)
    return chances[:count], moves[..., :count]


def _rungs(sampler: Any, count: int) -> tuple[Floats, Floats]:
    logits = _logits(count)
    if not sampler.portfolio.linear:
        logits = logits[np.abs(sampler.assets.quantiles(logits)).max(axis=1) < 1e100]
        medians = sampler.net_losses_at_logits(np.zeros(1))
        moves = [(sampler.net_losses_at_logits(s * logits) - medians).T for s in _SIDES]
        return special.expit(-logits), np.array(moves)
    logits = logits[np.abs(sampler.quantiles(logits)).max(axis=1) < 1e100]
    moves = [(sampler.losses_at_logits(s * logits) - sampler.losses.medians).T for s in _SIDES]
    return special.expit(-logits), np.array(moves)


def asset_masses(sampler: Any, power: int) -> Floats:
    """The masses for curved positions, which follow that power of each asset's gross loss.

    They cover both of its sides, and sum to 1.
    """
    portfolio, index = sampler.portfolio, np.min(sampler.portfolio.tail_indices()) / power
    chances, _ = rungs_for(sampler, max(float(index), 1.2), 1.0)
    sizes = np.zeros((2, len(portfolio.assets), len(chances)))
    logits = _SIDES[:, None] * -special.logit(np.maximum(chances, 1e-30))
    for k, (asset, positions) in enumerate(portfolio.by_asset.items()):
        losses = portfolio.model.margins[asset].at_logit(logits)
        sizes[:, k] = sum(np.abs(x - x[0, 0]) for x in (p.loss(losses) for p in positions))
    for position in (portfolio.positions[k] for k in portfolio.joint):
        moved = np.array([portfolio.profiles(position, logits, others) for others in (-1, 0, 1)])
        rises = np.abs(moved - moved[..., :1, :1]).max(axis=0)
        sizes[:, portfolio.model.indices(position.factors)] += rises.swapaxes(0, 1)
    masses = step_masses((sizes / (sizes.max() or 1)) ** power, chances)
    # Each asset gets some draws, for the sake of the small groups that hold it.
    masses /= np.sqrt(np.maximum(masses.sum(axis=(0, 2), keepdims=True), 1e-300))
    return masses / max(masses.sum(), 1e-300)


def jump_masses(
    sampler: Sampler, thresholds: Floats, tail: float, *, bounded: bool, echoes: Floats | float = 0
) -> Floats:
    """A proposal for the jumps to the first threshold, and unless `bounded` far past the last.

    A position's jump, to either side, brings later losses of `echoes` times its size.
    """
    indices, medians = sampler.portfolio.tail_indices()[1], sampler.losses.medians
    chances, moves = rungs_for(sampler, math.inf if bounded else max(indices.min(), 1.02), tail)
    moves = moves + np.abs(moves) * np.reshape(echoes, (-1, 1))
    gaps = np.maximum(thresholds - medians.sum(), sampler.losses.spreads.max())
    excess = np.clip(moves, gaps[0] / 3, 2 * gaps[-1] if bounded else np.inf) - gaps[0] / 3
    masses = step_masses(excess, chances)
    means = masses.sum(axis=(0, 2))
    effects = means / tail / sampler.losses.spreads
    wanted = (effects > _SLIGHTEST) | ((indices <= 2) & (means > 0))
    shares = wanted * np.clip(np.sqrt(effects), 0.1, 1) * (1 + 3 * means / max(means.max(), 1e-300))
    return masses * (shares / max(shares.sum(), 1e-300) / np.maximum(means, 1e-300))[:, None]


def step_masses(objective: Floats, chances: Floats) -> Floats:
    """Masses under which the density ratio follows the objective from rung to rung."""
    return np.maximum(np.diff(objective, prepend=0), 0) * chances


def _logits(rungs: int) -> Floats:
    return -special.logit(0.5 ** np.arange(1, rungs + 1))


@kernel
def _add_ratios(
    base: Floats, scales: Floats, rows: Integers, edges: Floats, ratios: Floats, out: Floats
) -> None:
    size, rungs = edges.shape[1:]
    near = np.zeros(size, np.uint32)
    upper, lower = edges[0, :, :_NEAR].T.copy(), edges[1, :, :_NEAR].T.copy()
    first = ratios[:, :, :_NEAR].copy()
    for k in range(len(rows)):
        points, scale, total = base[rows[k]], scales[rows[k]], 0.0
        near[:] = 0
        for rung in range(1, len(upper)):
            for i in range(size):
                point = points[i] * scale
                near[i] += (point >= upper[rung, i]) | (-point >= lower[rung, i])
        for i in range(size):
            point = points[i] * scale
            side, rung = np.uint64(point < upper[0, i]), np.int64(near[i])
            if rung < _NEAR - 1:
                total += first[side, i, np.uint64(rung)]
                continue
            while rung + 1 < rungs and (-point if side else point) >= edges[side, i, rung + 1]:
                rung += 1
            total += ratios[side, i, rung]
        out[k] += total


@lean_kernel
def _add_rare_ratios(
    base: Floats, scales: Floats, rows: Integers, edges: Floats, ratios: Floats, out: Floats,
    feet: Floats,
) -> None:  # fmt: skip
    size, rungs = edges.shape[1:]
    for k in range(len(rows)):
        points, scale, far = base[rows[k]], scales[rows[k]], 0
        for i in range(size):
            far += (points[i] * scale >= feet[0, i]) | (-points[i] * scale >= feet[1, i])
        for i in range(size if far else 0):
            point = points[i] * scale
            if point >= feet[0, i] or -point >= feet[1, i]:
                side, rung = 1 if point < feet[0, i] else 0, 0
                while rung + 1 < rungs and (-point if side else point) >= edges[side, i, rung + 1]:
                    rung += 1
                out[k] += ratios[side, i, rung]
