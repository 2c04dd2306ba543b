"""Hold an estimate against what is known without its method.

That is the losses' bounds, the event's own constraints, subadditivity, and the plain presample.
Each test allows several standard errors, so it finds a method that has broken down, not a small
bias. A right estimate fails one far less than once in a million runs.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from ..models.arrays import Floats
from ..models.measures.discrete import risk_of_steps
from ..models.measures.risk import RiskMeasure
from ..models.portfolio import Portfolio
from .estimate import Estimate
from .question import Question
from .tally.sketch import Sketch

_ERRORS, _SLACK = 8, 0.01  # standard errors, and a share of the size, that are allowed
_CHANCE = 1e-9  # that a bound from the presample fails
_RANKS = 256  # at which the presample's totals are bounded
_RANK_SLACK = 1.05  # a sketch keeps one total for each run of ranks


def conflicts_of_part(
    question: Question, portfolio: Portfolio, estimate: Estimate, presample: Sketch, *, biased: bool
) -> Iterator[str]:
    """Each reason why a method's estimate cannot be right. A `biased` one may pass its bounds."""
    size = len(estimate.contribution)
    allowed = _allowed(estimate)
    if question.kind != "std" and question.measure.name != "gini" and not biased:
        lowest, highest = portfolio.bounds.T
        outside = np.maximum(lowest - estimate.contribution, estimate.contribution - highest)
        for k in np.flatnonzero(outside > allowed[:size])[:1]:
            yield (
                f"it gives {estimate.contribution[k]:.4g} for {portfolio.columns[k]}, whose loss "
                f"lies between {lowest[k]:.4g} and {highest[k]:.4g}."
            )
    if (event := question.event) is not None and not question.statistics:
        sums, room = event.weights @ estimate.contribution, np.abs(event.weights) @ allowed[:size]
        if np.any((sums < event.lower - room) | (sums > event.upper + room)):
            yield "its mean losses do not meet the event's own constraints."
    if question.event is None and not question.statistics and question.kind != "std":
        low, high = presample_range(question.measure, presample)
        if not low - allowed[-1] <= estimate.total <= high + allowed[-1]:
            side = f"above {low:.4g}" if estimate.total < low else f"below {high:.4g}"
            yield (
                f"it gives a total of {estimate.total:.4g}, and {presample.draws:,} plain draws "
                f"put that {side}."
            )


def conflicts_of_book(
    measure: RiskMeasure, estimate: Estimate, standalone: Floats | None, names: tuple[str, ...]
) -> Iterator[str]:
    """Under a subadditive measure, no position contributes more than its risk by itself."""
    if standalone is None or measure.name in ("var", "rvar") or measure.loading > 0.5:
        return
    for k in np.flatnonzero(estimate.contribution - standalone > _allowed(estimate)[:-1])[:1]:
        yield (
            f"it gives {estimate.contribution[k]:.4g} for {names[k]}, above that position's risk "
            f"by itself, {standalone[k]:.4g}."
        )


def presample_range(measure: RiskMeasure, presample: Sketch) -> tuple[float, float]:
    """Bounds on the measure of the portfolio's loss, which hold whatever that loss's law.

    Clopper and Pearson's limits bound the probability beyond each total, and so every quantile.
    The range has no upper end for a measure that weighs the losses beyond the largest one drawn.
    """
    draws, counts = presample.draws, np.cumsum(presample.counts)
    kept = np.unique(
        np.searchsorted(counts, np.geomspace(1, draws, _RANKS)).clip(max=len(counts) - 1)
    )
    values, counts = presample.values[kept], counts[kept]
    fewest, most = counts / _RANK_SLACK, np.minimum(counts * _RANK_SLACK + 1, draws)
    least = special.betaincinv(fewest, draws - fewest + 1, _CHANCE)
    greatest = special.betaincinv(most, draws - most + 1, 1 - _CHANCE)
    least_measure = replace(measure, loading=0.0)  # a Gini shortfall is at least ES
    low = risk_of_steps(least_measure, np.r_[values, -np.inf], np.r_[least, 1])
    high = risk_of_steps(least_measure, np.r_[np.inf, values], np.r_[greatest, 1])
    return low, np.inf if measure.name == "gini" else high


def _allowed(estimate: Estimate) -> Floats:
    """How far each position, and then the total, may stray. One with no error may stray freely."""
    errors = np.nan_to_num(np.r_[estimate.errors(), estimate.total_error], nan=np.inf)
    return _ERRORS * errors + _SLACK * np.abs(estimate.contribution).max()
