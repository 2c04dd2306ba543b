"""Method `chebyshev`: solve from stored coefficients, and preprocess only if none will do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...cluster.graph import Graph
from ...data.archive.groups import Dataset
from ...data.archive.stages import Stage
from ...models.arrays import Floats
from ...models.errors import InputError
from ...models.losses.loss import Loss
from ...tasks.estimate import Estimate
from ...tasks.shortfall import newton, quadratic
from ...tasks.shortfall.chebyshev import Intervals, Series
from ...tasks.shortfall.evaluation import Evaluation, Means
from ...tasks.shortfall.sampled import Probe, averaged, variance_draws
from ...tasks.tally.evidence import Weighted
from ..rounds import digest
from .case import Case, Compute, Findings
from .fourier import Fourier
from .monte_carlo import MonteCarlo
from .nodes import Preprocessing

_MOST_WIDENINGS, _GROUPS = 4, 128


@dataclass(frozen=True)
class Interpolated:
    """A solution from one set of coefficients."""

    estimate: Estimate
    error: float  # of the interpolation: the largest effect on a position
    draws: int
    worth: float  # how many draws the variance of the loss rests on


class Chebyshev:
    """The stage holds sets of coefficients, each on other intervals. The first that fits is used."""

    def __init__(
        self,
        sampled: MonteCarlo,
        fourier: Callable[[], Fourier] | None,
        stage: Stage,
        nodes: int,
        compute: Compute,
        run: Callable[[str, Graph, list[Any]], Any],
    ) -> None:
        self.case, self.findings = sampled.case, Findings()
        self._sampled, self._make_fourier, self._stage, self._nodes = sampled, fourier, stage, nodes
        self._compute, self._run, self._number, self._made = compute, run, 0, 0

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
            "interpolation_error": found.error,
            "coefficients_reused": not self._made,
        }
        findings.warnings += self._sampled.doubts(found.worth) if found.draws else []
        if found.error > (case.table.tolerance or 0.005) * np.linalg.norm(case.spreads):
            findings.warnings.append(
                f"The interpolation moves a share by about {found.error:.2g}. Raise options.nodes, "
                "or use method 'mc'."
            )
        return found.estimate

    def solve(self, loss: Loss, factors: Floats, start: Floats) -> Estimate:
        """Solve a neighbouring problem."""
        return self._interpolated(loss, factors, start).estimate

    @cached_property
    def _fourier(self) -> Fourier | None:
        return self._make_fourier() if self._make_fourier else None

    def _interpolated(self, loss: Loss, factors: Floats, start: Floats) -> Interpolated:
        means = self._sampled.portfolio.means()
        while True:
            if not self._stage.archive.has(f"{self._stage.name}/set-{self._number}"):
                self._preprocess()
            call = (
                solve_stored,
                self._stage,
                f"set-{self._number}",
                self.case,
                means,
                loss,
                factors,
                start,
            )
            (found,) = self._compute("solving", [call])
            if found is not None:
                return found
            self._number += 1

    def _preprocess(self) -> None:
        if self._made == _MOST_WIDENINGS:
            raise InputError(
                f"the solution still lay outside the interpolation's intervals after {self._made} "
                "widenings. Use method 'mc'."
            )
        case, sampled, fourier = self.case, self._sampled, self._fourier
        losses = [loss for alpha in (0, 1) if (loss := case.with_alpha(alpha))]
        pilots = [(fourier or sampled).pilot(loss) for loss in losses]
        shares, portfolio = [], sampled.portfolio
        if fourier is not None:
            pairs = fourier.pairs
        else:
            random = portfolio.model.positions(
                [] if sampled.independent else (portfolio.random or portfolio).assets
            )
            first, second = (random[part] for part in np.triu_indices(len(random), 1))
            pairs = first, second, np.zeros(len(first))
        if fourier is None and not sampled.independent:
            if not case.table.draws:
                pilots[1] = sampled.to_tolerance(losses[1], pilots[1])
                sampled.to_tolerance(case.loss, sampled.pilot(case.loss))
            shares = sampled.use(case.table.draws or sampled.findings.draws)
        intervals, count = (
            self._intervals(np.array([p.values for p in pilots])),
            sampled.findings.draws,
        )
        # Blocks that a stopped run left behind are reused only on the very same intervals.
        key = digest(
            intervals.lower.tolist(),
            intervals.upper.tolist(),
            count,
            sampled.draws.tilt if shares else (),
        )
        preprocessing = Preprocessing(
            self._stage, f"set-{self._number}", key, portfolio, intervals, self._nodes, pairs,
            sampled.draws if shares else None, shares, fourier is not None,
        )  # fmt: skip
        self._run("Chebyshev nodes", *preprocessing.graph())
        self._made += 1

    def _intervals(self, pilots: Floats) -> Intervals:
        """From the solution for α = 0 to that for α = 1, and a little beyond."""
        case, region = self.case, self.case.region(self.case.unshocked)
        low, high = pilots.min(axis=0), pilots.max(axis=0)
        lower = low - 0.5 * 2**self._made * region.scales(low)
        upper = high + 0.5 * 2**self._made * region.scales(high)
        if self._number:
            old = self._stage.archive.read(f"{self._stage.name}/set-{self._number - 1}")["interval"]
            hull = np.minimum(lower, old[:, 0]), np.maximum(upper, old[:, 1])
            lower, upper = np.where(hull[1] - hull[0] < 2 * (upper - lower), hull, (lower, upper))
        # The expectations are not smooth at the end of a margin's support.
        least = np.where(low > case.ends[:, 0], 0.9 * case.ends[:, 0] + 0.1 * low, -np.inf)
        lower = lower if self._made else np.maximum(lower, least)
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
        own = quadratic.own_terms(alpha, allocation, factors, means, series.singles(cuts))
        joint = quadratic.pair_terms(alpha, factors, series.pairs(cuts))
        rounding = 100 * np.finfo(series.joint.dtype).eps * np.abs(joint.terms)
        return own + replace(joint, floor=rounding)

    solution = newton.solve(evaluate, start, region, case.threshold)
    allocation, conditions, estimate = solution.allocation, solution.conditions, solution.estimate()
    near = 1e-9 * (upper - lower)
    below, above = (
        (allocation <= lower + near) & (lower > whole.lower),
        (allocation >= upper - near) & (upper < whole.upper),
    )
    if (below | above).any():
        return None
    if not len(series.first):
        return Interpolated(estimate, float(estimate.floor.max()), 0, np.inf)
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
        replace(estimate, deviations=deviations), float(np.max(error)), draws, worth
    )


def _series(stage: Stage, stored: Dataset, *, joint: bool) -> Series:
    blocks = [
        stage.archive.read(f"{stage.name}/{name}") for name in stored.attributes["pairs"] * joint
    ]
    positions = np.concatenate([block["position"] for block in blocks] or [np.zeros((0, 2), int)])
    values = np.concatenate([block["coefficient"] for block in blocks] or [np.zeros((0, 4, 4))])
    *bounds, errors = stored["interval"].T
    return Series(Intervals(*bounds), stored["coefficient"], errors, *positions.T, joint=values)
