"""The allocation of paths that are made of a history's rows, with the error of that history.

More paths would not make up for few rows. So the rows are given random weights, as in a bootstrap,
and each path the product of its rows'. The estimate's spread under such weights is the history's
sampling error. It also counts the paths' own noise, once for each period, so it errs on the
safe side.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ....models.arrays import Floats, Integers
from ...estimate import Answer
from ...question import Question
from ...tally.blocks import Weighted
from . import estimates
from .screening import Kept, Screen, Summary

_REWEIGHTINGS = 64
_DEPTH = 5  # times the tail, which must still fill it when its worst rows get low weights
_LOG_SPREAD = 0.5  # of a path's weight. A whole bootstrap's would leave few paths that count

#: Blocks of the rows behind each path, by period, and of the positions' losses.
Paths = Callable[[], Iterable[tuple[Integers, Floats]]]


def answer_over(question: Question, paths: Paths, rows: int, seed: Sequence[int]) -> Answer:
    """The answer from historical paths.

    Books with the same `seed` get the same weights, so their deviations can be paired.
    """
    question = replace(question, standalone=False, method="fhs")
    summary = Summary.pooled([Summary.of(Weighted(x, np.ones(len(x)))) for _, x in paths()])
    screen, strength = Screen.of(question, summary), _LOG_SPREAD / question.horizon.periods**0.5
    deeper = Screen.of(question, summary, _DEPTH)
    pushes = np.random.default_rng(seed).standard_normal((rows, _REWEIGHTINGS))
    pushes = strength * (pushes - pushes.mean(axis=0))
    parts, needed, weights = [], [], []
    masses, sums = np.zeros(_REWEIGHTINGS), np.zeros((_REWEIGHTINGS, len(summary.means) - 1))
    for days, losses in paths():
        own = np.exp(sum(pushes[day] for day in days) - _LOG_SPREAD**2 / 2)
        masses, sums, wanted = masses + own.sum(axis=0), sums + own.T @ losses, deeper.needs(losses)
        parts.append(screen.keep(Weighted(losses, np.ones(len(losses)))))
        needed.append(losses[wanted])
        weights.append(own[wanted])
    kept, losses = Kept.joined(parts), np.vstack(needed)
    answer, window = estimates.solve(screen, kept), estimates.window_of(screen, kept)
    width = window.width if window else 0.0
    found = np.array(
        [
            estimates.point_estimate(
                replace(screen, rows=mass), Kept(losses, x, x**2, [], x), width
            )
            for mass, x in zip(masses, np.vstack(weights).T, strict=True)
        ]
    )
    if question.net_of_mean:
        means = sums / masses[:, None]
        found -= np.column_stack([means, means.sum(axis=1)])[:, : found.shape[1]]
    deviations = (found - found.mean(axis=0)) / (strength * math.sqrt(_REWEIGHTINGS - 1))
    deviations = np.vstack([deviations, *([window.bias] if window else [])])
    deviations *= 1 if np.isfinite(answer.estimate.deviations).all() else np.nan
    estimate = replace(answer.estimate, deviations=deviations)
    diagnostics = {**answer.diagnostics, "history_rows": rows}
    warnings = tuple(
        text.replace(estimates.MORE_ROWS, "The rows are paths: raise draws, or lower the level.")
        for text in answer.warnings
    )
    return Answer(estimate, warnings, diagnostics, answer.draws)
