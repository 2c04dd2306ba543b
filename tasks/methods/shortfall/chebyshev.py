"""Method `chebyshev`: solve from stored coefficients, and preprocess only if none will do."""

import itertools
from functools import cached_property

import numpy as np

from ....models.arrays import Floats, Integers
from ....models.errors import InputError
from ....models.measures.shortfall.loss import Loss
from ...estimate import Estimate
from ...question import Question
from .engine import Engine
from .fourier import Fourier
from .interpolated import Interpolated, solve_stored
from .monte_carlo import MonteCarlo
from .nodes import Nodes
from .problem import Outcome, Problem
from .series import Intervals
from .transforms import why_unsuitable

_MOST_WIDENINGS = 4


def nodes_for(question: Question, size: int) -> int:
    """The number of Chebyshev nodes for each variable of a pair."""
    return int(question.options.get("nodes", 24 if size <= 64 else 16))


class Chebyshev:
    """The scheme that interpolates the expected loss by Chebyshev series.

    There may be sets of coefficients on other intervals. The first that fits is used.
    """

    def __init__(self, sampled: MonteCarlo, engine: Engine) -> None:
        self.problem, self.outcome = sampled.problem, Outcome()
        self._sampled, self._engine, self._made = sampled, engine, 0
        question, portfolio = self.problem.question, sampled.portfolio
        self._nodes = nodes_for(question, len(portfolio.assets))
        self._exact = question.options.get("source") != "draws" and not why_unsuitable(
            sampled.joint
        )
        own = question.precision
        # The zeros stand for the estimation errors, which differ from one question to the next.
        stated = own.draws, own.max_draws, (0.0, 0.0), own.tolerance, own.absolute_tolerance
        accuracy = () if self._exact else stated
        self._sets = engine.coefficients(self._nodes, self._exact, accuracy)

    def settle(self) -> Estimate:
        """Solve the problem."""
        problem, outcome = self.problem, self.outcome
        found = self._interpolate(problem.loss, problem.unshocked, problem.start())
        outcome.draws = found.draws
        outcome.simulated = bool(found.draws)
        outcome.diagnostics |= {
            "nodes": self._nodes,
            "source": "fourier" if self._exact else "draws",
            "interpolation_error": float(found.errors.max()),
        }
        if not self._made:
            self._engine.reuse("stored coefficients")
        outcome.warnings += self._sampled.warnings(found.worth) if found.draws else []
        if found.is_rough(problem, 1e-3):
            outcome.warnings.append(
                f"The interpolation moves a share by about {found.errors.max():.2g}. Raise "
                "options.nodes, or use method 'mc'."
            )
        return found.estimate

    def solve(self, loss: Loss, factors: Floats, start: Floats) -> Estimate:
        """Solve a neighbouring problem."""
        return self._interpolate(loss, factors, start).estimate

    @cached_property
    def _fourier(self) -> Fourier | None:
        return Fourier(self.problem, self._sampled.portfolio, self._engine) if self._exact else None

    def _interpolate(self, loss: Loss, factors: Floats, start: Floats) -> Interpolated:
        """Around a rough solution, as beside the end of a margin's support, intervals narrow."""
        means, rough, attempts = self._sampled.portfolio.means(), False, 0
        for number in itertools.count():
            if self._sets.intervals(number) is None:
                if attempts == _MOST_WIDENINGS:
                    break
                self._preprocess(number, loss if rough else None, attempts)
                attempts, self._made = attempts + 1, self._made + 1
            call = solve_stored, self._sets, number, self.problem, means, loss, factors, start
            (found,) = self._engine.map("solving", [call])
            if found is not None and (found.narrow or not found.is_rough(self.problem, 1e-4)):
                return found
            rough = rough or found is not None
        raise InputError(
            f"the solution still lay outside the interpolation's intervals after {attempts} "
            "widenings. Use method 'mc'."
        )

    def _preprocess(self, number: int, only: Loss | None, attempt: int) -> None:
        """A set for `only` that loss, or else for every α."""
        problem, sampled, fourier = self.problem, self._sampled, self._fourier
        losses = [only] if only else [problem.with_alpha(alpha) or problem.loss for alpha in (0, 1)]
        pilots = [(fourier or sampled).pilot(loss) for loss in losses]
        shares, portfolio = [], sampled.portfolio
        pairs = fourier.pairs if fourier else _random_pairs(sampled)
        if fourier is None and len(pairs[0]):
            if not problem.question.precision.draws:
                pilots[-1] = sampled.to_tolerance(losses[-1], pilots[-1])
                sampled.to_tolerance(problem.loss, sampled.pilot(problem.loss))
            shares = sampled.use(
                problem.question.precision.draws or sampled.outcome.draws or sampled.first_round
            )
        before = self._sets.intervals(number - 1) if number and not only else None
        margin = (0.1 if only else 0.5) * 2**attempt
        intervals = _intervals(
            problem, np.array([pilot.values for pilot in pilots]), margin, before
        )
        draws, narrow = sampled.draws if shares else None, only is not None
        nodes = Nodes(portfolio, intervals, self._nodes, pairs, draws, shares, self._exact, narrow)
        self._engine.preprocess(self._sets, number, nodes)


def _random_pairs(sampled: MonteCarlo) -> tuple[Integers, Integers, Floats]:
    part = sampled.portfolio.random
    random = sampled.portfolio.model.indices([] if sampled.independent or not part else part.assets)
    first, second = (random[side] for side in np.triu_indices(len(random), 1))
    return first, second, np.zeros(len(first))


def _intervals(problem: Problem, pilots: Floats, margin: float, before: Floats | None) -> Intervals:
    """Around the pilots' solutions, and over the last intervals too if those lie near."""
    region, low, high = problem.region(problem.unshocked), pilots.min(axis=0), pilots.max(axis=0)
    lower, upper = low - margin * region.scales(low), high + margin * region.scales(high)
    if before is not None:
        hull = np.minimum(lower, before[:, 0]), np.maximum(upper, before[:, 1])
        lower, upper = np.where(hull[1] - hull[0] < 2 * (upper - lower), hull, (lower, upper))
    if margin <= 0.5:  # the expectations are not smooth at the end of a margin's support
        least = problem.ends[:, 0]
        lower = np.maximum(
            lower, np.where(low > least + 1e-4 * problem.spreads, 0.9 * least + 0.1 * low, -np.inf)
        )
        upper = np.minimum(upper, np.where(high < least - 1e-4 * problem.spreads, least, np.inf))
    return Intervals(lower, np.minimum(upper, region.upper), problem.centres, 2 * problem.spreads)
