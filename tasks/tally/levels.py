"""VaR, RVaR and ES contributions from weighted draws on and beyond a provisional threshold.

Each batch works at the best threshold known when it was planned. With P the exceedance
probability, f the density of S and C(s) = E[X | S = s], the sums move to the true threshold by

    VaR = threshold + log(P/p) × P/f
    C(VaR) = C(s) + (VaR − s) × dC/ds
    p × ES = E[X; S > threshold] + (p − P) × C(halfway between the threshold and VaR)

At an atom the density is as good as infinite and dC/ds is 0, so the atom enters ES pro rata, as
in Acerbi and Tasche (2002). Because VaR is estimated from the same replicates, its error is in
every standard error.
"""

import numpy as np

from ...models.arrays import Floats
from ..question import Question
from .blocks import Block, effective_count, ratio
from .plan import Plan
from .sums import Sums, Term


def tie(spreads: Floats) -> float:
    """The distance within which totals are one atom, given the positions' spreads."""
    return 2e-6 * float(spreads.sum())


def add(sums: Sums, plan: Plan, block: Block) -> None:
    """Add a block to one replicate's sums, or if it is dealt out, to those of all."""
    for level, ((losses, weights), density, exceedance, tail_weight) in enumerate(block.planes):
        scalars = sums.scalars[..., level, :]
        scalars[..., :2] += block.draws, block.draws * plan.threshold[level]
        squares = np.vecdot(weights, weights)
        scalars[..., 2:] += np.array([exceedance, density, weights.sum(-1), squares, tail_weight]).T
        sums.plane[..., level, :] += weights @ losses
        if sums.product.size:
            sums.product[level] += (weights * losses.sum(axis=1)) @ losses


def mean_thresholds(sums: Sums) -> Floats:
    """The thresholds that the draws had, on average."""
    return sums.scalars[..., Term.THRESHOLD] / sums.scalars[..., Term.DRAWS]


def value_at_risk(question: Question, sums: Sums) -> Floats:
    """VaR at each level."""
    scalars = sums.scalars
    beyond = np.maximum(scalars[..., Term.EXCEEDANCE], 1e-300)
    surplus = beyond * np.log(beyond / (question.tails * scalars[..., Term.DRAWS]))
    return mean_thresholds(sums) + ratio(surplus, scalars[..., Term.DENSITY])


def refine_thresholds(question: Question, plan: Plan, sums: Sums) -> Floats:
    """The first thresholds and the run's own, averaged by the draws behind each."""
    draws, first = sums.scalars[0, Term.DRAWS], plan.threshold
    refined = first + draws / (draws + plan.threshold_draws) * (
        value_at_risk(question, sums) - first
    )
    if plan.atom is not None:
        refined = np.where(plan.atom, first, refined)
    return refined if np.isfinite(refined).all() and (np.diff(refined) > 0).all() else first


def misses(question: Question, sums: Sums) -> Floats:
    """At each level, the log of the probability beyond the threshold over the one wanted."""
    scalars = sums.scalars
    beyond = np.maximum(scalars[..., Term.EXCEEDANCE], 1e-300) / scalars[..., Term.DRAWS]
    return np.log(beyond / question.tails)


def excess_slopes(sums: Sums) -> Floats:
    """dC/ds at a single level, as each position's share of the mean excess over the plane."""
    scalars = sums.scalars
    mass = ratio(scalars[..., Term.TAIL_WEIGHT], scalars[..., Term.PLANE_WEIGHT])
    excess = sums.tail[..., None, :] - mass[..., None] * sums.plane
    total = excess.sum(axis=-1, keepdims=True)
    return np.where(total > 0, excess, 0) / np.where(total > 0, total, 1)


def off_atoms(question: Question, plan: Plan, atoms: Floats, sums: Sums) -> bool:
    """Whether a level that was taken to fall within an atom does not, beyond any rounding."""
    scalars = sums.scalars / sums.scalars[:, Term.DRAWS, None]
    beyond = scalars[:, Term.EXCEEDANCE]
    widths = -plan.window[:, 2] if plan.window.size else 2 * tie(plan.spread)
    reached = beyond + widths * scalars[:, Term.DENSITY]
    return bool(
        np.any(np.logical_and(atoms, (beyond > question.tails) | (reached < question.tails)))
    )


def missing(question: Question, sums: Sums) -> Floats:
    """The probability that the event gains at each plane, as it moves to the true VaR."""
    scalars = sums.scalars
    lacking = question.tails - scalars[..., Term.TAIL_WEIGHT] / scalars[..., Term.DRAWS]
    return lacking * (-1) ** np.arange(len(question.tails))


def regression_slopes(sums: Sums) -> Floats:
    """dC/ds at each level, from the points near its plane."""
    weight = np.where(effective_draws(sums) > 1.5, sums.scalars[..., Term.PLANE_WEIGHT], 0)
    total = sums.plane.sum(axis=-1, keepdims=True)
    covariances = sums.product - sums.plane * ratio(total, weight[..., None])
    return ratio(covariances, covariances.sum(axis=-1, keepdims=True))


def on_planes(question: Question, sums: Sums, slopes: Floats) -> Floats:
    """C at each level's VaR, given dC/ds."""
    means = ratio(sums.plane, sums.scalars[..., Term.PLANE_WEIGHT, None])
    return means + slopes * (value_at_risk(question, sums) - means.sum(axis=-1))[..., None]


def contributions(question: Question, sums: Sums, slopes: Floats) -> Floats:
    """The Euler contributions to VaR, RVaR or ES, given dC/ds at each level."""
    on_plane = on_planes(question, sums, slopes)
    if question.kind == "var":
        return on_plane[..., 0, :]
    halfway = (
        on_plane + slopes * (mean_thresholds(sums) - value_at_risk(question, sums))[..., None] / 2
    )
    gained = (halfway * missing(question, sums)[..., None]).sum(axis=-2)
    mass = sums.tail / sums.scalars[..., 0, Term.DRAWS, None] + gained
    return mass / (question.tails[0] - question.tails[1:].sum())


def effective_draws(sums: Sums) -> Floats:
    """The effective sample size on the plane of each level."""
    return effective_count(
        sums.scalars[..., Term.PLANE_WEIGHT], sums.scalars[..., Term.PLANE_SQUARE]
    )
