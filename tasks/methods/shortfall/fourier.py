"""Method `fourier`: the pairs' integrals are fanned out at every step."""

from functools import partial

import numpy as np

from ....models.arrays import Floats
from ....models.measures.shortfall.loss import Loss
from ....models.portfolio import Portfolio
from ...estimate import Estimate
from . import newton, quadratic
from .engine import Engine
from .evaluation import Evaluation
from .problem import Outcome, Problem
from .transforms import Standardised, correlated_pairs

_PAIRS_PER_TASK = 1024


class Fourier:
    """The scheme that finds the expectations of loss (C4) by Fourier transforms."""

    def __init__(self, problem: Problem, portfolio: Portfolio, engine: Engine) -> None:
        self.problem, self.outcome, self._engine = problem, Outcome(), engine
        self.laws, self.pairs = Standardised.of(portfolio), correlated_pairs(portfolio)

    def settle(self) -> Estimate:
        """Solve the problem."""
        return self.pilot(self.problem.loss)

    def pilot(self, loss: Loss) -> Estimate:
        """Solve for that loss, from the cheap solution for α = 0."""
        problem, apart = self.problem, self.problem.with_alpha(0)
        assert apart is not None
        return self.solve(
            loss, problem.unshocked, self.solve(apart, problem.unshocked, problem.start()).values
        )

    def solve(self, loss: Loss, factors: Floats, start: Floats) -> Estimate:
        """Solve a neighbouring problem."""
        evaluate = partial(self._evaluate, loss.pair_weight, factors)
        return newton.solve(
            evaluate, start, self.problem.region(factors), self.problem.threshold
        ).estimate()

    def _evaluate(self, alpha: float, factors: Floats, allocation: Floats) -> Evaluation:
        laws, cuts, (first, second, _) = self.laws, allocation / factors, self.pairs
        own = quadratic.own_terms(alpha, allocation, factors, laws.means, laws.singles(cuts))
        if not alpha or not len(first):
            return own
        calls = [
            (
                laws.covariances,
                *(part[start : start + _PAIRS_PER_TASK] for part in self.pairs),
                cuts[:, None],
                3,
            )
            for start in range(0, len(first), _PAIRS_PER_TASK)
        ]
        covariances = np.concatenate(self._engine.map("Fourier integrals", calls))[:, :, 0, :, 0]
        return own + quadratic.pair_terms(
            alpha, factors, quadratic.Pairs(first, second, covariances)
        )
