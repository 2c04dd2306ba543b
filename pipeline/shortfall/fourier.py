"""Method `fourier`: the pairs' integrals are fanned out at every step."""

from functools import partial

import numpy as np

from ...models.arrays import Floats
from ...models.losses.loss import Loss
from ...models.portfolio import Portfolio
from ...tasks.estimate import Estimate
from ...tasks.shortfall import newton, quadratic
from ...tasks.shortfall.evaluation import Evaluation
from ...tasks.shortfall.fourier import Standardised, correlated_pairs
from .case import Case, Compute, Findings

_PAIRS_PER_TASK = 1024


class Fourier:
    """For (C4)."""

    def __init__(self, case: Case, portfolio: Portfolio, compute: Compute) -> None:
        self.case, self.findings, self._compute = case, Findings(), compute
        self.laws, self.pairs = Standardised.of(portfolio), correlated_pairs(portfolio)

    def settle(self) -> Estimate:
        """Solve the case."""
        return self.pilot(self.case.loss)

    def pilot(self, loss: Loss) -> Estimate:
        """Solve for that loss, from the cheap solution for α = 0."""
        case, apart = self.case, self.case.with_alpha(0)
        assert apart is not None
        return self.solve(
            loss, case.unshocked, self.solve(apart, case.unshocked, case.start()).values
        )

    def solve(self, loss: Loss, factors: Floats, start: Floats) -> Estimate:
        """Solve a neighbouring problem."""
        evaluate = partial(self._evaluate, loss.pair_weight, factors)
        return newton.solve(
            evaluate, start, self.case.region(factors), self.case.threshold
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
        covariances = np.concatenate(self._compute("Fourier integrals", calls))[:, :, 0, :, 0]
        return own + quadratic.pair_terms(
            alpha, factors, quadratic.Pairs(first, second, covariances)
        )
