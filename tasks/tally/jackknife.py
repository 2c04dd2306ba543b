"""Standard errors, by leaving out one independent replicate at a time."""

import math
from collections.abc import Callable

import numpy as np

from ...models.arrays import Floats
from ..estimate import Estimate
from ..question import Question
from .plan import Plan
from .sums import Sums


def jackknife(
    estimator: Callable[[Sums], Floats], replicates: Sums, total: Sums
) -> tuple[Floats, Floats]:
    """The estimate from the `total` sums, and deviations whose product matrix is its covariance."""
    left_out = estimator(replicates.leave_one_out(total))
    count = len(left_out)
    return estimator(total), (left_out - left_out.mean(axis=0)) * math.sqrt((count - 1) / count)


def with_floor(question: Question, plan: Plan, values: Floats, deviations: Floats) -> Estimate:
    """The estimate, with the error of the loss table as its floor."""
    medians, spreads = plan.median, plan.spread
    if len(values) > len(medians):  # the portfolio's own value comes last
        medians, spreads = np.r_[medians, medians.sum()], np.r_[spreads, spreads.sum()]
    sizes = np.abs(values - medians * (question.kind != "std")) + spreads
    return Estimate(values, deviations, plan.relative_error * sizes, not question.statistics)
