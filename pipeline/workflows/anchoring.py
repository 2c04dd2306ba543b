"""A change of a book needs far fewer draws than its level, which the archive has already.

Both books are solved briefly on the same lines. What that run misses of the archive's marginal
risks is then added to both, as a control variate.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...models.arrays import Floats
from ...tasks.estimate import Estimate
from ...tasks.precision import Precision
from ..engine.solution import Solution
from ..engine.solver import in_series, prepare, side_question
from ..engine.source import Source
from ..results.allocation import Allocation
from .pairing import PairedBook

_PLANNING_DRAWS, _DRAWS = 512, 8192
_WORTH_IT = 2  # times those draws, that the archive's run must have had
_WORTH_VALUES = 2e7  # draws times positions, below which a whole run takes no time either
_BESIDE_LEVEL = 0.25  # of the archive's error: what is always close enough for the difference
_MOST_DRAWS = 2**16  # past which a whole run on all the workers is as quick
_LEEWAY = 1.05  # the new book's error over the tolerance, or over the archive's if that is larger


def anchored_runs(
    stored: Allocation,
    books: Sequence[PairedBook],
    source: Source,
    seed: int,
    in_full: Callable[[PairedBook, int], Solution],
) -> list[Solution] | None:
    """The solutions of the old and the new book, or None if both must be solved in full.

    After a large change only the new book is, by `in_full` and on another seed.
    """
    asked, draws = stored.question, _DRAWS
    if stored.method != "line" or asked.by or asked.precision.draws or not books[0].tracks:
        return None
    if stored.draws < max(_WORTH_IT * _DRAWS, _WORTH_VALUES / len(stored.positions)):
        return None
    question = side_question(books[0].question, source, _PLANNING_DRAWS)
    if not all(in_series(question, source, book.solved).in_series for book in books):
        return None
    question = replace(question, in_series=True)
    start = prepare(source, books[0].solved, question, seed, marginals=True).solve().warm_start
    while start:
        question = replace(question, precision=Precision(draws=draws), standalone=asked.standalone)
        old, new = (
            prepare(source, book.solved, question, seed, marginals=True).solve(warm_start=start)
            for book in books
        )
        if not old.method == new.method == "line":
            break
        runs = [_anchored(run, old, stored) for run in (old, new)]
        before, after = (
            asked.precision.accuracy(run.estimate, start.plan.portfolio_spread).excess
            for run in runs
        )
        change, allowed = runs[1].estimate.less(runs[0].estimate), _LEEWAY * max(before, 1)
        close = max(
            asked.precision.tolerances[1] * abs(change.total),
            _BESIDE_LEVEL * stored.estimate.total_error,
        )
        growths = (
            (after**2 - before**2) / (allowed**2 - before**2),
            (change.total_error / close) ** 2,
        )
        if max(growths) <= 1:
            return runs
        draws *= math.ceil(1.3 * max(growths))
        if not draws < min(_MOST_DRAWS, stored.draws / 3):
            large = math.sqrt(2) * stored.estimate.total_error < 2 * close
            return _apart(runs[0], in_full(books[1], seed + 1)) if large else None
    return None


def _apart(old: Solution, new: Solution) -> list[Solution]:
    """Two independent solutions, with replicates that show them to be so."""
    first, second = (len(run.estimate.deviations) for run in (old, new))

    def padded(run: Solution, rows: tuple[int, int]) -> Solution:
        deviations = np.pad(run.estimate.deviations, (rows, (0, 0)))
        estimate = replace(run.estimate, deviations=deviations)
        return replace(run, answer=replace(run.answer, estimate=estimate))

    return [padded(old, (0, second)), replace(padded(new, (first, 0)), warm_start=old.warm_start)]


def _anchored(run: Solution, old: Solution, stored: Allocation) -> Solution:
    assert run.marginal is not None and old.marginal is not None
    places = {name: place for place, name in enumerate(stored.positions)}
    same = np.array(
        [
            bool(then.size) and now.sized(then.size) == then
            for then, now in zip(old.holdings.positions, run.holdings.positions, strict=True)
        ]
    )
    rows = np.where(same, [places.get(name, -1) for name in old.holdings.names], -1)
    exact = stored.estimate.picked(rows, 1 / np.where(same, old.holdings.sizes, 1))
    brief = run.marginal.less(old.marginal.picked(np.where(rows < 0, -1, range(len(rows)))))
    deviations: Floats = np.vstack([exact.deviations, brief.deviations])
    marginal = Estimate(exact.values + brief.values, deviations, run.marginal.floor)
    estimate = marginal.picked(np.arange(len(rows)), run.holdings.sizes)
    answer = replace(run.answer, estimate=estimate, draws=run.answer.draws + stored.draws)
    question = replace(
        run.question, precision=stored.question.precision, brief=False, in_series=False
    )
    return replace(run, question=question, answer=answer, marginal=marginal, tail=None)
