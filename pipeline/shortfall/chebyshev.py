"""Method `chebyshev`: solve from stored coefficients, and preprocess only if none will do."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...cluster.graph import Graph
from ...data.archive.groups import Dataset
from ...data.archive.stages import Stage
from ...models.arrays import Floats, Integers
from ...models.errors import InputError
from ...models.losses.loss import Loss
from ...tasks.estimate import Estimate
from ...tasks.shortfall import newton, quadratic
from ...tasks.shortfall.chebyshev import Intervals, Series
from ...tasks.shortfall.evaluation import Evaluation, Means
from ...tasks.shortfall.sampled import Probe, averaged, variance_draws
from ...tasks.tally.evidence import Weighted
from ..sampling.rounds import digest
from .case import Case, Compute, Findings
from .fourier import Fourier
from .monte_carlo import MonteCarlo
from .nodes import Preprocessing

_MOST_WIDENINGS, _GROUPS = 4, 128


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


class Chebyshev:
    """The stage holds sets of coefficients on other intervals. The first that fits is used."""

    def __init__(
        self,
        sampled: MonteCarlo,
        fourier: Callable[[], Fourier] | None,
        stage: Stage,
        nodes: int,
        compute: Compute,
        run: Callable[[str, Graph, list[Any]], Any],
        reuse: Callable[[], None],
    ) -> None:
        self.case, self.findings = sampled.case, Findings()
        self._sampled, self._make_fourier, self._stage, self._nodes = sampled, fourier, stage, nodes
        self._compute, self._run, self._made, self._reuse = compute, run, 0, reuse

    def settle(self) -> Estimate:
        """Solve the case."""
        case, findings = self.case, self.findings
        found = self._interpolated(case.loss, case.unshocked, case.start())
        findings.draws, findings.error_kind = (
            found.draws,
            "simulation" if found.draws else "numerical",
        )
        findings.diagnostics |= {
            "nodes": self._nodes,
            "source": "draws" if self._make_fourier is None else "fourier",
            "interpolation_error": float(found.errors.max()),
        }
        if not self._made:
            self._reuse()
        findings.warnings += self._sampled.doubts(found.worth) if found.draws else []
        if found.is_rough(case, 1e-3):
            findings.warnings.append(
                f"The interpolation moves a share by about {found.errors.max():.2g}. Raise "
                "options.nodes, or use method 'mc'."
            )
        return found.estimate

    def solve(self, loss: Loss, factors: Floats, start: Floats) -> Estimate:
        """Solve a neighbouring problem."""
        return self._interpolated(loss, factors, start).estimate

    @cached_property
    def _fourier(self) -> Fourier | None:
        return self._make_fourier() if self._make_fourier else None

    def _interpolated(self, loss: Loss, factors: Floats, start: Floats) -> Interpolated:
        """Around a rough solution, as beside the end of a margin's support, intervals narrow."""
        means, rough, attempts = self._sampled.portfolio.means(), False, 0
        for number in itertools.count():
            name = f"set-{number}"
            if not self._stage.archive.has(f"{self._stage.name}/{name}"):
                if attempts == _MOST_WIDENINGS:
                    break
                self._preprocess(number, loss if rough else None, attempts)
                attempts, self._made = attempts + 1, self._made + 1
            call = solve_stored, self._stage, name, self.case, means, loss, factors, start
            (found,) = self._compute("solving", [call])
            if found is not None and (found.narrow or not found.is_rough(self.case, 1e-4)):
                return found
            rough = rough or found is not None
        raise InputError(
            f"the solution still lay outside the interpolation's intervals after {attempts} "
            "widenings. Use method 'mc'."
        )

    def _preprocess(self, number: int, only: Loss | None, attempt: int) -> None:
        """A set for `only` that loss, or else for every α."""
        case, sampled, fourier = self.case, self._sampled, self._fourier
        losses = [only] if only else [case.with_alpha(alpha) or case.loss for alpha in (0, 1)]
        pilots = [(fourier or sampled).pilot(loss) for loss in losses]
        shares, portfolio = [], sampled.portfolio
        pairs = fourier.pairs if fourier else _random_pairs(sampled)
        if fourier is None and len(pairs[0]):
            if not case.table.draws:
                pilots[-1] = sampled.to_tolerance(losses[-1], pilots[-1])
                sampled.to_tolerance(case.loss, sampled.pilot(case.loss))
            shares = sampled.use(case.table.draws or sampled.findings.draws or sampled.first_round)
        before = (
            self._stage.archive.read(f"{self._stage.name}/set-{number - 1}")["interval"]
            if number and not only
            else None
        )
        margin = (0.1 if only else 0.5) * 2**attempt
        intervals = _intervals(case, np.array([pilot.values for pilot in pilots]), margin, before)
        # Blocks that a stopped run left behind are reused only on the very same intervals.
        drawn = (sampled.findings.draws, sampled.draws.tilt) if shares else ()
        key = digest(intervals.lower.tolist(), intervals.upper.tolist(), drawn)
        preprocessing = Preprocessing(
            self._stage, f"set-{number}", key, portfolio, intervals, self._nodes, pairs,
            sampled.draws if shares else None, shares, fourier is not None,
        )  # fmt: skip
        self._run("Chebyshev nodes", *preprocessing.graph({"narrow": only is not None}))


def _random_pairs(sampled: MonteCarlo) -> tuple[Integers, Integers, Floats]:
    part = sampled.portfolio.random
    random = sampled.portfolio.model.positions(
        [] if sampled.independent or not part else part.assets
    )
    first, second = (random[side] for side in np.triu_indices(len(random), 1))
    return first, second, np.zeros(len(first))


def _intervals(case: Case, pilots: Floats, margin: float, before: Floats | None) -> Intervals:
    """Around the pilots' solutions, and over the last intervals too if those lie near."""
    region, low, high = case.region(case.unshocked), pilots.min(axis=0), pilots.max(axis=0)
    lower, upper = low - margin * region.scales(low), high + margin * region.scales(high)
    if before is not None:
        hull = np.minimum(lower, before[:, 0]), np.maximum(upper, before[:, 1])
        lower, upper = np.where(hull[1] - hull[0] < 2 * (upper - lower), hull, (lower, upper))
    if margin <= 0.5:  # the expectations are not smooth at the end of a margin's support
        least = case.ends[:, 0]
        lower = np.maximum(
            lower, np.where(low > least + 1e-4 * case.spreads, 0.9 * least + 0.1 * low, -np.inf)
        )
        upper = np.minimum(upper, np.where(high < least - 1e-4 * case.spreads, least, np.inf))
    return Intervals(lower, np.minimum(upper, region.upper), case.centres, 2 * case.spreads)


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
    below, above = (
        (allocation <= lower + near) & (lower > whole.lower),
        (allocation >= upper - near) & (upper < whole.upper),
    )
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
