"""Sampling errors from Poisson resamples of the rows, where influence functions do not serve.

One use is the difference between two portfolios on the same rows. Resamples also show VaR moving
from one row to another, and then err on the safe side, by up to a factor √2. The other use is rows
that come in clusters, such as the samples of one period, which are resampled together.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError
from ...estimate import Answer
from ...question import Question
from ...tally.blocks import Weighted, effective_size
from . import estimates
from .ranking import Ranking
from .screening import Kept, Screen, Summary, with_total

_RESAMPLES, _FEWEST_RESAMPLES, _MOST_RESAMPLED_ROWS = 200, 50, 20_000_000
_CLUSTERED_DEPTH = 4  # times the tail, which must stay full when its worst clusters are left out


def difference_deviations(
    question: Question,
    losses: Sequence[Floats],
    weights: Floats,
    rng: np.random.Generator,
    cluster_size: int = 1,
) -> Floats:
    """Deviations of the second portfolio's values less the first's, given each one's losses."""
    found, _ = _resample(question, losses, weights, rng, cluster_size)
    return _deviations(found[:, 1] - found[:, 0])


def with_clustered_errors(
    answer: Answer, question: Question, rows: Weighted, rng: np.random.Generator, cluster_size: int
) -> Answer:
    """The answer, with the errors of rows that are independent only from cluster to cluster."""
    if not np.isfinite(answer.estimate.deviations).all():
        return answer
    found, (bias,) = _resample(question, [rows.losses], rows.weights, rng, cluster_size)
    deviations = np.vstack([_deviations(found[:, 0]), *bias])
    warnings = answer.warnings
    if question.tails.size:
        ranking = Ranking(rows.losses.sum(axis=1), rows.weights, rows.weights.sum())
        beyond = ranking.shares(float(question.tails[0])) * rows.weights
        clusters = effective_size(beyond.reshape(-1, cluster_size).sum(axis=1))
        warning = (
            f"The rows beyond the level come from only about {clusters:.0f} periods, too few to "
            "trust the result or its standard errors. Add periods, or lower the level."
        )
        warnings += (warning,) * (clusters < estimates.ENOUGH_ROWS)
    estimate = replace(answer.estimate, deviations=deviations)
    return replace(answer, estimate=estimate, warnings=warnings)


def _deviations(found: Floats) -> Floats:
    return (found - found.mean(axis=0)) / np.sqrt(max(len(found) - 1, 1))


def _resample(
    question: Question,
    books: Sequence[Floats],
    weights: Floats,
    rng: np.random.Generator,
    cluster_size: int,
) -> tuple[Floats, list[list[Floats]]]:
    """The values by resample, book and position, and each book's smoothing bias if it has one."""
    depth = 1 if cluster_size == 1 else _CLUSTERED_DEPTH
    screens = [Screen.of(question, Summary.of(Weighted(x, weights)), depth) for x in books]
    needed = np.any([s.needs(own) for s, own in zip(screens, books, strict=True)], axis=0)
    needed = np.flatnonzero(needed & (weights > 0))
    kept, weights = [own[needed] for own in books], weights / screens[0].unit
    own_weights, masses = weights[needed], weights.reshape(-1, cluster_size).sum(axis=1)
    screens = [replace(screen, rows=float(masses.sum())) for screen in screens]
    windows = [
        estimates.window_of(screen, Kept(own, own_weights, own_weights**2, [], own_weights))
        for screen, own in zip(screens, kept, strict=True)
    ]

    # Clusters with no row that matters act only through their total weight, and through the means.
    followed = np.full(len(masses), question.net_of_mean)
    followed[needed // cluster_size] = True
    places, others = (np.cumsum(followed) - 1)[needed // cluster_size], masses[~followed]
    unit, masses = others @ others / others.sum() if others.any() else 1.0, masses[followed]
    size = len(question.statistics) or books[0].shape[1]
    sums = [
        (with_total(own)[:, :size] * weights[:, None]).reshape(-1, cluster_size, size).sum(axis=1)
        for own in (books if question.net_of_mean else ())
    ]
    count = np.clip(_MOST_RESAMPLED_ROWS // max(len(needed), 1), _FEWEST_RESAMPLES, _RESAMPLES)
    found = np.empty((count, len(books), size))
    for values in found:
        repeats = rng.poisson(size=len(masses))
        rows = float(repeats @ masses + unit * rng.poisson(others.sum() / unit))
        counts = repeats[places] * own_weights
        drawn = counts > 0
        squares = (counts * own_weights)[drawn]
        try:
            for k, (screen, own, window) in enumerate(zip(screens, kept, windows, strict=True)):
                resample = Kept(own[drawn], counts[drawn], squares, [], counts)
                width = window.width if window else 0.0
                values[k] = estimates.point_estimate(replace(screen, rows=rows), resample, width)
        except InputError:  # so few rows are in the event that a resample can miss them all
            return np.nan * found[:1], [[] for _ in books]
        values -= [repeats @ own / rows for own in sums] or 0
    return found, [[window.bias] if window else [] for window in windows]
