"""The sampling error of the difference between two portfolios' allocations on the same rows.

Both are recomputed on the same Poisson resamples of the rows. Unlike influence functions, that
also shows VaR moving from one row to another. It then errs on the safe side, by up to a factor √2.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError
from ...question import Question
from ...tally.blocks import Weighted
from . import estimates as empirical
from .screening import Kept, Screen, Summary

_RESAMPLES = 200


def difference_deviations(
    question: Question, losses: Sequence[Floats], weights: Floats, rng: np.random.Generator
) -> Floats:
    """Deviations of the second portfolio's values less the first's, given each one's losses."""
    screens = [Screen.of(question, Summary.of(Weighted(own, weights))) for own in losses]
    needed = np.any([s.needs(own) for s, own in zip(screens, losses, strict=True)], axis=0)
    needed &= weights > 0
    kept, weights, differences = [own[needed] for own in losses], weights / screens[0].unit, []
    others = weights[~needed]
    unit = others @ others / others.sum() if others.any() else 1.0
    for _ in range(_RESAMPLES):
        counts = rng.poisson(size=len(kept[0])) * weights[needed]
        drawn, rows = counts > 0, float(counts.sum() + unit * rng.poisson(others.sum() / unit))
        squares = (counts * weights[needed])[drawn]
        try:
            before, after = (
                empirical.point_estimate(
                    replace(s, rows=rows), Kept(own[drawn], counts[drawn], squares, [], counts)
                )
                for s, own in zip(screens, kept, strict=True)
            )
        except InputError:  # so few rows are in the event that a resample can miss them all
            return np.full((1, len(question.statistics) or kept[0].shape[1]), np.nan)
        differences.append(after - before)
    return (differences - np.mean(differences, axis=0)) / np.sqrt(_RESAMPLES - 1)
