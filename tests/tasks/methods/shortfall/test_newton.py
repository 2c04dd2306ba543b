"""The solver alone, on Σ exp(−m) ≤ d, whose cheapest allocation is 0."""

import numpy as np
import pytest

from riskalloc.tasks.methods.shortfall import newton
from riskalloc.tasks.methods.shortfall.evaluation import Evaluation


@pytest.mark.parametrize("upper", [1, 2, 3])
@pytest.mark.parametrize("understated", [0.1, 0.01])
def test_a_hessian_that_is_wrong_at_both_bounds_starts_no_cycle(upper, understated):
    size, lower = 30, -2

    def evaluate(allocation):
        terms = np.exp(-allocation)
        hessian = np.diag(terms)
        if min(allocation[0] - lower, upper - allocation[0]) < 0.1:
            hessian[0, 0] *= understated
        return Evaluation.of(terms.sum(), terms, hessian, 1e-14)

    region = newton.Region(*(np.full(size, float(value)) for value in (lower, upper, 0, 2)))
    found = newton.solve(evaluate, region.lower, region, size)
    assert np.abs(found.allocation).max() < 1e-9
