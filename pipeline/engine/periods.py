"""Run `line` for several books through consecutive periods, each to the questions' tolerances."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ...models.arrays import Floats
from ...models.positions import Position
from ...tasks.backtests import SLICES
from ...tasks.methods.line.periods import BookLines, Forecast, Period
from ...tasks.methods.line.revalued_periods import RevaluedBookLines
from ...tasks.question import Question
from ...tasks.streams import stream
from .loop import run_to_tolerance
from .workspace import Workspace


def solve_periods(
    periods: Iterable[tuple[int, Period, Floats]],
    questions: Sequence[Question],
    seed: int,
    workspace: Workspace,
    *,
    by_asset: bool,
    revalued: Sequence[Position] = (),
) -> Iterator[list[list[Forecast]]]:
    """From each period's number, model, and exposures by book: forecasts by book and question.

    The workspace must run its tasks in this process, as within a task of a backtest. If the one
    book is `revalued`, these are its positions, and its exposures only say that it is held.
    """
    books: list[BookLines] = [RevaluedBookLines(questions, revalued)] if revalued else []
    for number, period, exposures in periods:
        books = books or [BookLines(questions, by_asset=by_asset) for _ in exposures]
        runs = [
            book.run(period, held, stream(seed, "", "backtest", number)) if held.any() else None
            for book, held in zip(books, exposures, strict=True)
        ]
        run_to_tolerance([run for run in runs if run], workspace)
        riskless = Forecast(period.tables.means, 0, 0, 0, np.zeros(SLICES), settled=True)
        yield [[run.forecast(q) if run else riskless for q in questions] for run in runs]
