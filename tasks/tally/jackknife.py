"""Standard errors, by leaving out one independent replicate at a time."""

import math
from collections.abc import Callable

import numpy as np

from ...models.arrays import Floats
from ..estimate import Estimate
from ..question import Question
from .blocks import Arrays


def jackknife(estimator: Callable[[Arrays], Floats], replicates: Arrays) -> tuple[Floats, Floats]:
    """The estimate from all the sums, and deviations whose product matrix is its covariance."""
    total = {name: values.sum(axis=0) for name, values in replicates.items()}
    left_out = estimator({name: total[name] - values for name, values in replicates.items()})
    count = len(left_out)
    return estimator(total), (left_out - left_out.mean(axis=0)) * math.sqrt((count - 1) / count)


def with_floor(question: Question, plan: Arrays, values: Floats, deviations: Floats) -> Estimate:
    """The estimate, with the error of the loss table as its floor."""
    medians, spreads = plan["median"], plan["spread"]
    if len(values) > len(medians):  # the portfolio's own value comes last
        medians, spreads = np.r_[medians, medians.sum()], np.r_[spreads, spreads.sum()]
    sizes = np.abs(values - medians * (question.kind != "std")) + spreads
    return Estimate(values, deviations, plan["relative_error"] * sizes, not question.statistics)
