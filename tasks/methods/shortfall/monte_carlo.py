"""Method `mc` under a model: quadrature for each margin, and draws for what joins them."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError
from ....models.measures.shortfall.loss import Loss
from ....models.portfolio import Portfolio
from ...estimate import Estimate
from ...precision import Accuracy, Call, Refinable
from ...question import Question
from ...schedule import FEWEST_BATCHES
from ..base import REPLICATES
from . import existence, newton
from .combined_margins import margins_alone
from .draws import tilt_for
from .engine import Draws, Engine, Share
from .evaluation import Evaluation
from .problem import Outcome, Problem, thin_tail_warnings
from .quadrature import Quadrature
from .sampled import LossSums, Probe, average, pool, variance_draws
from .transforms import correlated_pairs, is_gaussian

_MOST_PASSES, _MOST_GROWTH = 100, 40
_BARELY_FINITE = 2.1  # a tail index under which no tilt keeps the variance of a square finite


class MonteCarlo:
    """A pilot solves the first round alone, so that the whole sample needs only a few passes."""

    def __init__(self, question: Question, joint: Portfolio, limit: int, engine: Engine) -> None:
        #: The members, of which only the margins are read. The draws are of `joint`.
        self.portfolio, self.joint = margins_alone(joint), joint
        self.problem, self.outcome = Problem.of_model(question, self.portfolio), Outcome()
        self.limit, self._engine = limit, engine  # the draws at which it stops
        self.worth = np.inf  # how many draws the variance of the loss rests on
        self._shares: list[Share] = []

    @cached_property
    def independent(self) -> bool:
        """Whether no two positions' losses depend on one another."""
        part = self.portfolio.random
        if part is None or len(part.assets) == 1:
            return True
        return self.joint.linear and is_gaussian(part) and not len(correlated_pairs(part)[0])

    @cached_property
    def alone(self) -> Floats:
        """The allocation for α = 0, where quadrature can give it, and otherwise a rough one."""
        problem, quadrature = self.problem, self._quadrature
        start = quadrature.start(problem.loss, problem.threshold, problem.start())
        existence.depths(problem.loss, self.portfolio, quadrature, start)
        self.outcome.warnings += existence.joint_growth_warnings(
            problem.loss, self.portfolio, quadrature
        )
        apart = problem.with_alpha(0)
        return (
            self.solve(apart, problem.unshocked, start).values
            if apart and apart.integrable
            else start
        )

    @cached_property
    def draws(self) -> Draws:
        """The stored draws that suit the problem."""
        problem, part = self.problem, self.portfolio.random
        if part is None:
            raise InputError("every position's loss is certain, so there is nothing to draw.")
        depths = existence.depths(problem.loss, self.portfolio, self._quadrature, self.alone)
        random = self.portfolio.model.indices(part.assets)
        if not self.joint.linear:  # even its certain members are drawn
            random, part = slice(None), self.portfolio
        tilt = tilt_for(depths[random], part.tail_indices()[1])
        single = (np.abs(problem.centres) < 10 * problem.spreads).all() and np.min(
            part.tail_indices()
        ) > 3
        single &= bool(np.abs(np.log10(problem.spreads)).max() < 12 and max(tilt, default=0) < 20)
        dtype = "float32" if single else "float64"
        return self._engine.draws(self.joint, tilt, self.limit, dtype)

    @property
    def first_round(self) -> int:
        """The draws of a pilot."""
        return min(next(self.draws.round_ends()), self.limit)

    def settle(self) -> Estimate:
        """Solve the problem, with as many draws as its tolerance needs."""
        problem, outcome = self.problem, self.outcome
        estimate = self.to_tolerance(problem.loss, self.pilot(problem.loss))
        if outcome.draws:
            outcome.simulated = True
            outcome.diagnostics["batches"] = len(self._shares)
            outcome.warnings += self.warnings(self.worth)
        return estimate

    def warnings(self, worth: float) -> list[str]:
        """Why the standard errors may not be believed."""
        squared = any(curve.orders[1] == 2 for curve in self.problem.loss.own)
        if squared and self.portfolio.tail_indices()[1].min() <= _BARELY_FINITE:
            return [
                "A position's loss barely has a variance, so the products of losses may have none, "
                "and the standard errors cannot be trusted. Use h = 'linear'."
            ]
        return thin_tail_warnings(worth, "draws")

    def pilot(self, loss: Loss) -> Estimate:
        """The solution on the draws so far, or on the first round."""
        start = self.alone
        if self._needs_draws(loss) and not self._shares:
            self.use(self.first_round)
        return self.solve(loss, self.problem.unshocked, start)

    def to_tolerance(self, loss: Loss, estimate: Estimate) -> Estimate:
        """Add draws until the solution is good enough, or they run out."""
        if not self._needs_draws(loss):
            return estimate
        run = Refinement(self, loss, estimate)
        self._engine.to_tolerance(run)
        return run.estimate

    def use(self, count: int) -> list[Share]:
        """Use that many draws from now on."""
        self._shares, self.outcome.draws = self._engine.shares(self.draws, count), count
        return self._shares

    def solve(self, loss: Loss, factors: Floats, start: Floats) -> Estimate:
        """Solve a neighbouring problem, on the same draws."""
        region = self.problem.region(factors, start)
        most = _MOST_PASSES if self._needs_draws(loss) else 400
        return newton.solve(
            partial(self._evaluate, loss, factors), start, region, self.problem.threshold, most
        ).estimate()

    @cached_property
    def _quadrature(self) -> Quadrature:
        return Quadrature(self.portfolio)

    def _needs_draws(self, loss: Loss) -> bool:
        joint = bool(loss.whole or loss.sums or (loss.pair and not self.independent))
        return joint or not loss.integrable

    def _evaluate(self, loss: Loss, factors: Floats, allocation: Floats) -> Evaluation:
        with np.errstate(all="ignore"):  # the solver steps back from an overflow
            rule = self._quadrature.at(allocation, factors)
            means = rule.means(loss.pair) if loss.pair is not None else None
            known = rule.known_terms(loss, means)
            if not self._needs_draws(loss):
                return known
            window = rule.windows(self.problem.spreads, 1e-9 if loss.integrable else 0.05)
            probe = Probe(loss, allocation, factors, window, 0.0, loss.integrable, means)
            calls = [(_sums, self.draws, share, probe) for share in self._shares]
            sums = pool(self._engine.map(f"{self.outcome.draws:,} draws", calls))
            self.worth = variance_draws(sums)
            return known + average(sums)


class Refinement(Refinable):
    """A solution, which is found again on more draws. The error says how many it will need."""

    def __init__(self, scheme: Any, loss: Loss, estimate: Estimate) -> None:
        self.question, self.draws = scheme.problem.question, scheme.outcome.draws
        self.estimate, self._scheme, self._loss = estimate, scheme, loss

    def accuracy(self) -> Accuracy:
        settled = not thin_tail_warnings(self._scheme.worth, "")
        return self._scheme.problem.accuracy(self.estimate, settled=settled)

    def next_round(self, accuracy: Accuracy | None) -> list[Call] | None:
        scheme, end = self._scheme, self._scheme.limit
        if self.draws >= end:
            return None
        if accuracy is not None:
            growth = max(1.1 * accuracy.excess**2, 1.01, 4 * (not accuracy.settled))
            wanted = self.draws * min(growth, _MOST_GROWTH)
            end = min(next(x for x in scheme.draws.round_ends() if x >= wanted), end)
        self.draws = end
        return []  # the solver's first step makes the new draws

    def add(self, results: Sequence[Any]) -> None:
        scheme = self._scheme
        scheme.use(self.draws)
        self.estimate = scheme.solve(self._loss, scheme.problem.unshocked, self.estimate.values)


def _sums(draws: Draws, share: Share, probe: Probe) -> LossSums:
    """The first round alone gives the Hessian, which only steers steps and scales errors."""
    return probe.sums(draws.batch(share), REPLICATES, hessian=share[0].batch < FEWEST_BATCHES)
