"""A backtest from start to end: plan the fits, compute what the archive lacks, and judge it."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from xarray import Dataset

from ...cluster.graph import Graph, inline
from ...data.archive.names import digest
from ...data.archive.schema import FORECASTS
from ...data.archive.snapshot import Snapshot
from ...data.files.reading import Reading
from ...data.holdings.books import Book, books_digest, read_books
from ...data.holdings.profits import read_profits
from ...data.market.basis import MONEY, Basis
from ...data.market.history import History, place_of_date
from ...data.market.quality import check_warnings
from ...data.market.synchronisation import Synchronisation
from ...models.arrays import Floats, Integers
from ...models.errors import InputError, name_list
from ...tasks.question import Question
from ..engine.solve import check_positions
from ..engine.workspace import RunOptions, Workspace
from ..fitting.sent import SentHistory
from ..job.job import Job
from ..results.backtest import Backtests
from ..results.result import archive_name
from ..results.stored import save_backtest
from .books import CheckedBooks
from .demands import check_demands
from .fit import started
from .forecasts import ForecastBlock, fit_window, forecast_block, moved_part, synchronisations
from .inputs import Inputs, read_inputs
from .verdicts import Record, with_history

_LONGEST_BLOCK, _MOST_WINDOWS = 63, 8  # in a task
_FEWEST_RETURNS = 5  # in the window, and the most periods since an asset's last one
_DEFAULT_WINDOW = 500
_WORTH_PROCESSES = 3000  # periods times books
_REVALUING = 20  # about how much longer a book takes if it is not linear


class _Window(NamedTuple):
    """The assets and periods of one fit, and the place after its last forecast's."""

    assets: Integers
    periods: slice
    end: int


@dataclass(frozen=True)
class _Refit:
    """A window's assets and periods in the history, and the forecasts that it serves."""

    assets: Integers
    periods: slice
    blocks: list[ForecastBlock]
    synchronisation: Synchronisation | None  # as the window shows it, if it moves those assets

    @property
    def end(self) -> int:
        """The place after its last forecast's."""
        return self.blocks[-1].first + self.blocks[-1].length


def backtest_job(job: Job, options: RunOptions) -> Backtests:
    """Backtest each one-period VaR and ES allocation of the job, for each of its books."""
    (questions, skipped), inputs = _questions(job), read_inputs(job)
    recorded = not (job.fit.window or inputs.synchronisation)
    history = inputs.source if recorded else read_inputs(job, whole=True).source
    assert isinstance(history, History) and isinstance(inputs.source, History)
    # Each fit finds its own early markets, and `_moved_note` names them.
    findings = tuple(x for x in inputs.source.findings if x.kind != "moved")
    alone = replace(inputs, source=replace(inputs.source, findings=findings))
    books, basis, notes = _books(job, alone, history, questions)
    identity = None if books[0].name is None else books_digest(books)
    market = history
    if identity is None and job.fit.model == "static":  # it needs no other assets
        held = inputs.holdings.net_exposures
        history = history.part([row for row, asset in enumerate(history.assets) if asset in held])
    for book in books:
        check_positions(book.holdings, [replace(q, method="auto") for q in questions])
    with job.blamed("backtest"):
        windows = list(_windows(job, history, books))
        actual = _actual_losses(job, books, history.dates[windows[0].periods.stop :])
    check_demands(job, inputs, options, allocating=False)
    forecasts = len(books) * (windows[-1].end - windows[0].periods.stop)
    forecasts *= 1 if all(book.holdings.linear for book in books) else _REVALUING
    if options.may_spawn and options.cluster is None and forecasts >= _WORTH_PROCESSES:
        options = replace(options, cluster="local")
    with started(job, inputs, options, identity) as workspace:
        archive = workspace.archive
        moved = _synchronisations(job, history, market, windows, workspace)
        refits = list(_refits(history, market, books, questions, windows, moved))
        by_position = [replace(question, by="") for question in questions]
        new = _forecast(job, history, market, refits, by_position, workspace)
        parts = [
            (x.assets, s.first, new[s.group] if s.group in new else archive.read(s.group))
            for x in refits
            for s in x.blocks
        ]
        record = Record(_realised(history, market, refits), books, parts, actual)
        warnings = (*notes, *skipped, *_moved_note(refits, books), *record.warnings())
        found = [replace(backtest, basis=basis) for backtest in record.judged(questions, job.seed)]
        for backtest in found:
            save_backtest(archive, backtest, warnings, identity)
        run = Snapshot.of(archive, inputs.identity)
    done = Backtests.of(found, warnings, archive_name(archive), workspace.progress.reused())
    return replace(done, snapshot=run)


def _books(
    job: Job, inputs: Inputs, history: History, questions: Sequence[Question]
) -> tuple[list[Book], Basis, tuple[str, ...]]:
    """The books to backtest, the basis of their figures, and the warnings about their data."""
    if job.portfolio.books is not None:
        checked = CheckedBooks.of(job)
        books = [replace(Book.constant(x.holdings), name=name) for name, x in checked.books.items()]
        notes = [f"{name} was left out: {fault}" for name, fault in checked.failed.items()]
        notes += [f"{book.name}: {text}" for book in books for text in book.holdings.warnings]
        basis = checked.market.checked(next(iter(checked.books.values()))).inputs.basis
    elif job.backtest.books is not None:
        reading, basis = _reading(job), replace(inputs.basis, unit=MONEY)
        grouping = [q.by for q in questions if q.by not in ("", "position", "asset")]
        columns, source = [*job.portfolio.group_by, *grouping], job.located(job.backtest.books)
        books = read_books(source, history, reading, columns, inputs.holdings)
        notes = list(reading.notes)
        if history.conversion.currencies:
            notes.append(f"The books' exposures were taken to be in {basis.currency} already.")
        if inputs.benchmark:
            books = [book.less(inputs.benchmark, job.portfolio.value) for book in books]
    else:
        return [Book.constant(inputs.holdings)], inputs.basis, inputs.warnings
    held = {asset for book in books for asset in book.holdings.net_exposures}
    return books, basis, (*history.warnings, *notes, *check_warnings(history.findings, held))


def _actual_losses(job: Job, books: Sequence[Book], dates: Sequence[str]) -> list[Floats]:
    """Each book's on the dates that are forecast, if the job has a file of its profits."""
    if job.backtest.profits is None:
        return []
    names = [book.name for book in books]
    found = read_profits(job.located(job.backtest.profits), _reading(job), names, dates)
    for name in (x for x, own in zip(names, found, strict=True) if np.isnan(own).all()):
        raise InputError(
            f"the profits have no row for {name or 'the book'} from {dates[0]} to {dates[-1]}, "
            "which are the dates that are forecast."
        )
    return found


def _reading(job: Job) -> Reading:
    """How the backtest's own files are read."""
    own = replace(job.portfolio.reading(), sheet=None)
    return replace(own, day_first=job.data.day_first) if job.data and own.day_first is None else own


def _questions(job: Job) -> tuple[list[Question], list[str]]:
    """The allocations that can be backtested, and a warning about any others.

    A mean that is taken off both the forecast and the loss changes no test, so it is left on.
    """
    questions = [
        replace(q, net_of_mean=False)
        for q in job.questions
        if q.measure.name in ("var", "es") and q.additive and q.horizon.periods == 1
    ]
    with job.blamed():
        if job.data is None or not job.data.is_history:
            raise InputError("a backtest needs a history: give `prices` or `returns` under [data].")
        if job.portfolio.books is not None and job.backtest.books is not None:
            raise InputError("give `books` under either [portfolio] or [backtest], not both.")
        if job.fit.parameters is not None:
            raise InputError("a backtest makes its own fits. Remove `parameters` from [fit].")
        if not questions:
            raise InputError(
                "there is nothing to backtest. Add a one-period 'var' or 'es' allocation."
            )
    tested = {question.name for question in questions}
    others = [question.name for question in job.questions if question.name not in tested]
    note = f"{name_list(others)}: not backtested, as only plain one-period VaR and ES are."
    return questions, [note] * bool(others)


def _windows(job: Job, history: History, books: Sequence[Book]) -> Iterator[_Window]:
    """Plan the fits."""
    periods, step = len(history.dates), job.backtest.refit_every
    window = job.backtest.window or job.fit.window or _DEFAULT_WINDOW
    first = max(window, min(book.starts[0] for book in books).item())
    if job.backtest.start is not None:
        first = place_of_date(history.dates, job.backtest.start)
    if not window <= first < periods:
        raise InputError(
            f"a window of {window:,} returns must come before the first forecast, and the history "
            f"has {periods:,}, from {history.dates[0]} to {history.dates[-1]}. Lower `window`"
            + (", or move `start`." if job.backtest.start else ".")
        )
    if not any(book.exposures.any() for book in books):
        raise InputError("every exposure is 0, so there is nothing to forecast.")
    known = np.pad(np.isfinite(history.returns), ((0, 0), (1, 0))).cumsum(axis=1)
    for start in range(first, periods, step):
        live = known[:, start] - known[:, start - window] >= _FEWEST_RETURNS
        live &= known[:, start] > known[:, max(start - _FEWEST_RETURNS, 0)]
        if not live.any():
            raise InputError(
                f"no asset that is held has a history by {history.dates[start]}. Set `start`."
            )
        yield _Window(
            np.flatnonzero(live), slice(start - window, start), min(start + step, periods)
        )


def _synchronisations(
    job: Job, history: History, market: History, windows: Sequence[_Window], workspace: Workspace
) -> list[Synchronisation | None]:
    """Each window's, if the job allows it and it moves any of the assets that are fitted.

    `history` has the assets to fit, and `market` all, for the closing times.
    """
    if not (job.data and job.data.synchronise):
        return [None] * len(windows)
    graph, step = Graph(), workspace.executor.together(len(windows), _MOST_WINDOWS)
    whole, periods = (
        SentHistory(market.part(), workspace).whole(graph),
        [x.periods for x in windows],
    )
    tasks = [
        graph.add(synchronisations, whole, periods[k : k + step])
        for k in range(0, len(periods), step)
    ]
    found = chain.from_iterable(workspace.compute("comparing closing times", graph, tasks))
    return [
        own if own and any(history.assets[row] in own.loadings for row in x.assets) else None
        for own, x in zip(found, windows, strict=True)
    ]


def _refits(
    history: History,
    market: History,
    books: Sequence[Book],
    questions: Sequence[Question],
    windows: Sequence[_Window],
    synchronised: Sequence[Synchronisation | None],
) -> Iterator[_Refit]:
    """Each window with its forecasts, in blocks that are named by all that they depend on."""
    asked, alone = [(q.name, q.to_table()) for q in questions], books[0].name is None
    asked += [(book.name, [p.to_table() for p in book.holdings.positions]) for book in books]
    identity, holdings = digest(asked, alone), [book.holdings for book in books]
    data, everything, live = history.digest(), market.digest(), {}
    for (assets, past, end), moved in zip(windows, synchronised, strict=True):
        start, window, blocks = past.stop, past.stop - past.start, []
        source = digest(everything, [*map(list, moved.zones)]) if moved else data
        if assets.tobytes() not in live:
            names = [history.assets[row] for row in assets]
            live[assets.tobytes()] = [with_history(own, names) for own in holdings]
        for begin in range(start, end, _LONGEST_BLOCK):
            stop = min(begin + _LONGEST_BLOCK, end)
            sizes = [
                book.during(range(begin, stop)) * own
                for book, own in zip(books, live[assets.tobytes()], strict=True)
            ]
            content = hashlib.sha256(np.hstack(sizes).astype("<f8").tobytes()).hexdigest()
            key = digest(source, window, start, begin, stop, content, identity)
            blocks.append(
                ForecastBlock(f"{FORECASTS.path}/{key}", begin, holdings, sizes, not alone)
            )
        yield _Refit(assets, past, blocks, moved)


def _realised(history: History, market: History, refits: Sequence[_Refit]) -> History:
    """The history with each forecast's period as its own fit synchronises it."""
    returns = history.returns.copy()
    for refit in refits:
        if refit.synchronisation:
            start, stop = refit.periods.start, refit.periods.stop
            names = [history.assets[row] for row in refit.assets]
            moved = moved_part(market, refit.synchronisation, names, slice(start, refit.end))
            returns[refit.assets, stop : refit.end] = moved.returns[:, stop - start :]
    return replace(history, returns=returns)


def _moved_note(refits: Sequence[_Refit], books: Sequence[Book]) -> list[str]:
    held = {asset for book in books for asset in book.holdings.net_exposures}
    found = [x.synchronisation.loadings.keys() & held for x in refits if x.synchronisation]
    if not any(found):
        return []
    return [
        f"{name_list(sorted(set().union(*found)), 20)}: these close early, and were synchronised "
        f"in {sum(map(bool, found)):,} of the {len(refits):,} fits, each from its own window. The "
        "forecasts are compared with the synchronised loss, from one last close to the next, and "
        "not with the loss between local closes."
    ]


def _forecast(
    job: Job,
    history: History,
    market: History,
    refits: Sequence[_Refit],
    questions: Sequence[Question],
    workspace: Workspace,
) -> dict[str, Dataset]:
    """Compute and store the blocks that the archive lacks, and return them by group."""
    archive, graph, wanted = workspace.archive, Graph(), {}
    if not archive.has(FORECASTS.path):  # so that no two tasks create it
        archive.write(FORECASTS.path, Dataset())
    stored = set(archive.children(FORECASTS.path))
    lacking = [(x, [own for own in x.blocks if own.group not in stored]) for x in refits]
    if reused := sum(len(refit.blocks) - len(missing) for refit, missing in lacking):
        workspace.progress.reuse("forecasts", reused)
    if not any(missing for _, missing in lacking):
        return {}
    whole = SentHistory(history.part(), workspace).whole(graph)
    everything = cache(lambda: SentHistory(market.part(), workspace).whole(graph))
    for refit, missing in (pair for pair in lacking if pair[1]):
        live = np.bincount(refit.assets, minlength=len(history.assets)) > 0  # the least to send
        source, start = whole, 0
        if refit.synchronisation:
            names, start = [history.assets[row] for row in refit.assets], refit.periods.start
            rows, live = slice(start, refit.end - 1), slice(None)
            source = graph.add(moved_part, everything(), refit.synchronisation, names, rows)
        end = refit.periods.stop - start
        window = inline(History.part, source, live, slice(refit.periods.start - start, end))
        # A fit that serves one block stays on its worker.
        fitted = (graph.add if len(missing) > 1 else inline)(fit_window, window, job.fit)
        for block in missing:
            later = slice(end, block.first + block.length - 1 - start)
            since = inline(History.part, source, live, later)
            wanted[block.group] = graph.add(
                forecast_block, archive, fitted, since, block, questions, job.seed
            )
    return dict(
        zip(wanted, workspace.compute("forecasting", graph, [*wanted.values()]), strict=True)
    )
