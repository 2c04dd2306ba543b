"""Solve a shortfall problem from one stored set of Chebyshev coefficients, with no draws."""

from dataclasses import dataclass, replace

import numpy as np

from ...data.archive.groups import Dataset
from ...data.archive.stages import Stage
from ...models.arrays import Floats
from ...models.losses.loss import Loss
from ...tasks.estimate import Estimate
from ...tasks.shortfall import newton, quadratic
from ...tasks.shortfall.chebyshev import Intervals, Series
from ...tasks.shortfall.evaluation import Evaluation, Means
from ...tasks.shortfall.sampled import Probe, averaged, variance_draws
from ...tasks.tally.evidence import Weighted
from .case import Case

_GROUPS = 128


@dataclass(frozen=True)
class Interpolated:
    """A solution from one set of coefficients."""

    estimate: Estimate
    errors: Floats  # the interpolation's effect on each position
    draws: int
    worth: float  # how many draws the variance of the loss rests on
    narrow: bool  # whether the set was made for one solution alone

    def is_rough(self, case: Case, tolerance: float) -> bool:
        """Whether the interpolation's error is above half the noise, and this share of the scale.

        Among hundreds of positions a few always are, so a single one may have twice as much.
        """
        scale = case.region(case.unshocked).scales(self.estimate.values).mean()
        noise = np.linalg.norm(self.estimate.deviations[1:], axis=0)
        ratios = self.errors / np.maximum(tolerance * scale, noise / 2)
        return bool(ratios.max() > 2 or np.mean(ratios**2) > 1)


def solve_stored(
    stage: Stage, name: str, case: Case, means: Floats, loss: Loss, factors: Floats, start: Floats
) -> Interpolated | None:
    """The solution, or None if it lies outside the set's intervals."""
    stored, alpha = stage.archive.read(f"{stage.name}/{name}"), loss.pair_weight
    series, whole = _series(stage, stored, joint=bool(alpha)), case.region(factors)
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

    solution = newton.solve(evaluate, start, region, case.threshold)
    allocation, conditions, estimate = solution.allocation, solution.conditions, solution.estimate()
    near = 1e-9 * (upper - lower)
    below = (allocation <= lower + near) & (lower > whole.lower)
    above = (allocation >= upper - near) & (upper < whole.upper)
    if (below | above).any():
        return None
    narrow = stored.attributes["narrow"]
    if not len(series.first):
        return Interpolated(estimate, estimate.floor, 0, np.inf, narrow)
    cuts, draws, worth = allocation / factors, stored.attributes["draws"], np.inf
    rows = quadratic.pair_terms(alpha, factors, series.pairs(cuts, last_terms=True)).terms[None]
    if draws:
        singles = series.singles(cuts)
        known = Means(factors * singles.excesses, singles.chances, singles.densities)
        probe = Probe(loss, allocation, factors, case.spreads, 0.0, True, known)
        sums = probe.sums(Weighted(stored["loss"], stored["weight"]), _GROUPS, hessian=False)
        rows = np.vstack([rows, averaged(sums).deviations * np.sqrt(len(stored["weight"]) / draws)])
        worth = variance_draws(sums)
    deviations = conditions.response(rows)
    error = (
        np.abs(deviations[0]) + estimate.floor if estimate.identified else abs(deviations[0].sum())
    )
    return Interpolated(
        replace(estimate, deviations=deviations), error + np.zeros(len(cuts)), draws, worth, narrow
    )


def _series(stage: Stage, stored: Dataset, *, joint: bool) -> Series:
    blocks = [
        stage.archive.read(f"{stage.name}/{name}") for name in stored.attributes["pairs"] * joint
    ]
    positions = np.concatenate([block["position"] for block in blocks] or [np.zeros((0, 2), int)])
    values = np.concatenate([block["coefficient"] for block in blocks] or [np.zeros((0, 4, 4))])
    *bounds, errors = stored["interval"].T
    return Series(Intervals(*bounds), stored["coefficient"], errors, *positions.T, joint=values)
