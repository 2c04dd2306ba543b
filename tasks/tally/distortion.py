"""Contributions to a distortion measure, from sums over bins of the portfolio's loss S.

A bin between the probabilities P and Q has the weight g(P) − g(Q), which the run's own draws give.
Within it, a pilot's g′ weighs them. So the pilot's error enters only through the shape of g′ across
one bin, and an atom of S gets its chord of g.
"""

import numpy as np
from scipy import special

from ...models.arrays import Floats
from ...models.measures.distortions import Distortion
from .blocks import Weighted, effective_count, ratio
from .plan import DistortionPlan
from .sketch import Sketch
from .sums import BinMass, Sums

SHAPE_ERROR = 1e-4  # relative, from taking g′ as constant on each step
_STEP, _LOWEST_STEP, _LOWEST_BIN = 1 / 16, -9.0, -4.5  # in logits
_BIN, _FAR = 1.5, 24.0  # bins are that wide, and twice as wide beyond that logit
_ENOUGH = 10  # draws in a bin


def first_plan(distortion: Distortion, pilot: Sketch, depth: float, tie: float) -> DistortionPlan:
    """Steps out to the logit `depth`. Past the pilot's draws, they continue its tail."""
    beyond = np.cumsum(pilot.counts) / pilot.counts.sum()
    seen = np.flatnonzero(np.cumsum(pilot.counts) ** 2 >= _ENOUGH * np.cumsum(pilot.counts**2))
    deepest = min(-float(special.logit(beyond[seen[0]])), depth)

    def quantiles(logits: Floats) -> Floats:
        return pilot.values[
            np.searchsorted(beyond, special.expit(-logits)).clip(0, len(beyond) - 1)
        ]

    edges = np.unique(quantiles(np.arange(_LOWEST_STEP, deepest, _STEP)))
    edges = edges[np.diff(edges, append=np.inf) > 2 * tie] + tie
    chances = np.r_[0, beyond][np.searchsorted(-pilot.values, -edges)]
    edges, chances = edges[chances > 0], chances[chances > 0]
    earlier, later = np.diff(quantiles(deepest - np.array([4.0, 2, 0])))
    if len(edges) and later > 0:
        shape = float(np.clip(np.log(later / max(earlier, later / 8)) / 2, 1e-3, 1))
        steps = np.arange(_STEP, depth + special.logit(chances[-1]), _STEP)
        edges = np.r_[edges, edges[-1] + later * np.expm1(shape * steps) / -np.expm1(-2 * shape)]
        chances = np.r_[chances, chances[-1] * np.exp(-steps)]
    chances = np.r_[1, chances, 0]
    slopes = np.maximum(np.diff(distortion.at(chances)) / np.diff(chances), 1e-200)
    logits = np.maximum(-special.logit(chances[:-1]), _LOWEST_BIN)
    places = (np.minimum(logits, _FAR) + np.maximum(logits - _FAR, 0) / 2) // _BIN
    _, firsts, bins = np.unique(places, return_index=True, return_inverse=True)
    slopes /= np.maximum.reduceat(slopes, firsts)[bins]
    return DistortionPlan(edges=edges, slopes=slopes, bins=1.0 * bins, bounds_unseen=True)


def add(sums: Sums, plan: DistortionPlan, points: Weighted) -> None:
    """Add points to one replicate's sums."""
    (losses, weights), count = points, len(sums.bin_mass)
    steps = np.searchsorted(plan.edges, losses.sum(axis=1))
    bins, shaped = plan.bins[steps].astype(int), weights * plan.slopes[steps]
    for mass, terms in zip(BinMass, (weights, shaped, weights**2), strict=True):
        sums.bin_mass[:, mass] += np.bincount(bins, terms, count)
    from scipy import sparse  # slow to import

    by_bin = sparse.csr_array((shaped, (bins, np.arange(len(bins)))), (count, len(bins)))
    sums.bin_loss[...] += by_bin @ losses


def contributions(distortion: Distortion, sums: Sums) -> Floats:
    """The Euler contributions."""
    means = np.nan_to_num(ratio(sums.bin_loss, sums.bin_mass[..., BinMass.SHAPED, None]))
    return np.einsum("...k,...ki->...i", _bin_weights(distortion, sums), means)


def thin_weight(distortion: Distortion, sums: Sums) -> float:
    """The share of the measure's weight that lies above the last bin with enough draws."""
    mass, enough = sums.bin_mass, _has_enough(sums)
    last = int(np.flatnonzero(enough).max(initial=0))
    if last == len(mass) - 1:
        return 0.0
    one_draw = (
        mass[last, BinMass.SQUARE] / mass[last, BinMass.WEIGHT] / mass[:, BinMass.WEIGHT].sum()
    )
    unseen = float(distortion.at(np.array(min(one_draw, 1))))
    return max(float(_bin_weights(distortion, sums)[last + 1 :].sum()), unseen)


def unseen_part(distortion: Distortion, sums: Sums) -> Floats:
    """About what the losses beyond the last bin with enough draws could add, as an error."""
    mass, enough = sums.bin_mass, _has_enough(sums)
    means = (sums.bin_loss[enough] / mass[enough, BinMass.SHAPED, None])[-2:]
    return thin_weight(distortion, sums) * np.diff(means, axis=0).sum(axis=0)


def _has_enough(sums: Sums) -> np.ndarray:
    mass = sums.bin_mass
    return effective_count(mass[:, BinMass.WEIGHT], mass[:, BinMass.SQUARE]) >= _ENOUGH


def _bin_weights(distortion: Distortion, sums: Sums) -> Floats:
    # A replicate that is left out may take all of a bin's draws, and leave only rounding.
    masses = sums.bin_mass[..., ::-1, BinMass.WEIGHT]
    reached = np.cumsum(np.maximum(masses, 0), axis=-1)
    return np.diff(distortion.at(reached / reached[..., -1:]), prepend=0)[..., ::-1]
