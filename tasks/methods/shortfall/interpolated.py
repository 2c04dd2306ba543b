"""Solve a shortfall problem from one stored set of Chebyshev coefficients, with no draws."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....models.arrays import Floats
from ....models.measures.shortfall.loss import Loss
from ...estimate import Estimate
from ...tally.blocks import Weighted
from . import newton, quadratic
from .engine import Coefficients
from .evaluation import Evaluation, Means
from .problem import Problem
from .sampled import Probe, average, variance_draws
from .series import Series

_GROUPS = 128


class CoefficientSet(NamedTuple):
    """What preprocessing leaves."""

    series: Series
    narrow: bool
    draws: int
    sample: Weighted | None  # a few of those draws


@dataclass(frozen=True)
class Interpolated:
    """A solution from one set of coefficients."""

    estimate: Estimate
    errors: Floats  # the interpolation's effect on each position
    draws: int
    worth: float  # how many draws the variance of the loss rests on
    narrow: bool  # whether the set was made for one solution alone

    def is_rough(self, problem: Problem, tolerance: float) -> bool:
        """Whether the interpolation's error is above half the noise, and this share of the scale.

        Among hundreds of positions a few always are, so a single one may have twice as much.
        """
        scale = problem.region(problem.unshocked).scales(self.estimate.values).mean()
        noise = np.linalg.norm(self.estimate.deviations[1:], axis=0)
        ratios = self.errors / np.maximum(tolerance * scale, noise / 2)
        return bool(ratios.max() > 2 or np.mean(ratios**2) > 1)


def solve_stored(
    sets: Coefficients,
    number: int,
    problem: Problem,
    means: Floats,
    loss: Loss,
    factors: Floats,
    start: Floats,
) -> Interpolated | None:
    """The solution, or None if it lies outside the set's intervals."""
    alpha, whole = loss.pair_weight, problem.region(factors)
    series, narrow, draws, sample = sets.load(number, joint=bool(alpha))
    lower, upper = series.intervals.lower * factors, series.intervals.upper * factors
    region = replace(
        whole, lower=np.maximum(lower, whole.lower), upper=np.minimum(upper, whole.upper)
    )
    if (region.lower > region.upper).any():
        return None

    def evaluate(allocation: Floats) -> Evaluation:
        cuts = allocation / factors
        singles = series.singles(cuts)
        own = quadratic.own_terms(alpha, allocation, factors, means, singles)
        joint = quadratic.pair_terms(alpha, factors, series.pairs(cuts))
        rounding = 100 * np.finfo(series.joint.dtype).eps * np.abs(joint.terms)
        both = own + replace(joint, floor=rounding)
        # A series through sampled nodes bends both ways, but the kink only ever adds curvature.
        np.fill_diagonal(both.hessian, np.maximum(np.diag(both.hessian), singles.chances))
        return both

    solution = newton.solve(evaluate, start, region, problem.threshold)
    allocation, conditions, estimate = solution.allocation, solution.conditions, solution.estimate()
    near = 1e-9 * (upper - lower)
    below = (allocation <= lower + near) & (lower > whole.lower)
    above = (allocation >= upper - near) & (upper < whole.upper)
    if (below | above).any():
        return None
    if not len(series.first):
        return Interpolated(estimate, estimate.floor, 0, np.inf, narrow)
    cuts, worth = allocation / factors, np.inf
    rows = quadratic.pair_terms(alpha, factors, series.pairs(cuts, last_terms=True)).terms[None]
    if draws:
        singles = series.singles(cuts)
        known = Means(factors * singles.excesses, singles.chances, singles.densities)
        probe = Probe(loss, allocation, factors, problem.spreads, 0.0, True, known)
        sums = probe.sums(sample, _GROUPS, hessian=False)
        rows = np.vstack([rows, average(sums).deviations * np.sqrt(len(sample.weights) / draws)])
        worth = variance_draws(sums)
    deviations = conditions.response(rows)
    error = (
        np.abs(deviations[0]) + estimate.floor if estimate.identified else abs(deviations[0].sum())
    )
    return Interpolated(
        replace(estimate, deviations=deviations), error + np.zeros(len(cuts)), draws, worth, narrow
    )
