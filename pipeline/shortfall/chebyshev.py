"""Method `chebyshev`: solve from stored coefficients, and preprocess only if none will do."""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ...cluster.graph import Graph
from ...data.archive.names import digest
from ...data.archive.stages import Stage
from ...models.arrays import Floats, Integers
from ...models.errors import InputError
from ...models.losses.loss import Loss
from ...tasks.estimate import Estimate
from ...tasks.shortfall.chebyshev import Intervals
from ..job.allocation_table import AllocationTable
from .case import Case, Compute, Findings
from .fourier import Fourier
from .monte_carlo import MonteCarlo
from .nodes import Preprocessing
from .stored import Interpolated, solve_stored

_MOST_WIDENINGS = 4


def nodes_for(table: AllocationTable, size: int) -> int:
    """Those for each variable of a pair."""
    return int(table.options.get("nodes", 24 if size <= 64 else 16))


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
        findings.draws = found.draws
        findings.error_kind = "simulation" if found.draws else "numerical"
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
