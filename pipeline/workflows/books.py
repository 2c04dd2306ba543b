"""Many books on one model. The driver reads them and fits it, and each book is then one task."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from dask.system import CPU_COUNT

from ...cluster.executors import Serial
from ...cluster.graph import Graph
from ...data.archive.model import read_model
from ...data.archive.observations import write_observations
from ...data.archive.scenarios import stored_scenarios
from ...data.archive.schema import FIT, MODEL
from ...data.archive.store import Archive
from ...data.holdings.benchmark import Benchmark
from ...data.holdings.risk_limits import Limit
from ...data.market.history import History
from ...models.errors import InputError, name_list
from ...models.holdings import Holdings
from ...models.model import Model
from ..engine.progress import Progress
from ..engine.worker import building_apart
from ..engine.workspace import RunOptions, Workspace
from ..fitting.historical import historical_rows, past_rows
from ..fitting.sent import SentHistory
from ..job.allocation_table import FILTERED, UNFILTERED
from ..job.books import book_tables, job_of_book
from ..job.job import Job
from ..job.keys import PortfolioTable
from ..results.books import Books
from ..results.result import Result, archive_name
from .allocate import Checked, allocated, checked_book, require_allocations
from .archive_size import ArchiveSize, likely_methods
from .demands import check_demands
from .estimation import refitted_questions
from .factors import FactorChoice
from .fit import Fitted, begun, obtain_model, started
from .inputs import Inputs, read_inputs
from .portfolio import check_price_units, job_holdings
from .refits import Case, run_refits
from .replay import whole_history
from .stress import Stresses

_WORTH_PROCESSES = 64  # books, times the workers after the first


@dataclass(frozen=True)
class Book:
    """One book, as its files state it."""

    table: PortfolioTable
    holdings: Holdings
    benchmark: Benchmark | None
    limits: Mapping[str, Sequence[Limit]]


@dataclass(frozen=True)
class Market:
    """What the books share. `history` is all of it, whatever the fit's window."""

    job: Job
    inputs: Inputs
    history: History | None
    factors: FactorChoice

    def checked(self, book: Book) -> Checked:
        """The checked job, as if it had that book alone."""
        job = job_of_book(self.job, book.table)
        inputs = replace(self.inputs, holdings=book.holdings, benchmark=book.benchmark)
        return Checked(
            job, inputs, self.factors, book.limits, Stresses.of(job, inputs, self.history)
        )


@dataclass(frozen=True)
class CheckedBooks:
    """The books that could be read, and why the others could not."""

    market: Market
    books: Mapping[str, Book]
    failed: Mapping[str, str]

    @staticmethod
    def of(job: Job) -> "CheckedBooks":
        """Read the job's books. A fault that no book escapes is the job's, and is raised."""
        require_allocations(job)
        tables, inputs, books, failed = book_tables(job), read_inputs(job), {}, {}
        market = Market(job, inputs, whole_history(job, inputs), FactorChoice.of(job, inputs))
        for name, table in tables.items():
            with _noted_in(failed, name):
                book = _read_book(job_of_book(job, table), inputs)
                if not books:  # one book that passes shows that the stress tests can be run
                    market.checked(book)
                books[name] = book
        _require_any(books, failed)
        return CheckedBooks(market, books, failed)

    def size(self) -> ArchiveSize:
        """The archive's size, taking every book to be like the largest."""
        inputs = self.market.inputs
        largest = max((x.holdings for x in self.books.values()), key=lambda x: len(x.net_exposures))
        methods = likely_methods(self.market.job, None, largest)
        return ArchiveSize.of(
            self.market.job, len(inputs.assets), largest, methods, len(self.books)
        )


def run_books(job: Job, options: RunOptions) -> Books:
    """Each book gets the figures that it would get alone. One that fails stops no other."""
    checked = CheckedBooks.of(job)
    market, books, failed = checked.market, checked.books, dict(checked.failed)
    inputs, progress = market.inputs, options.progress
    check_demands(job, inputs, options, allocating=True)
    waiting = len(books) * ((options.workers or CPU_COUNT) - 1)
    if options.may_spawn and options.cluster is None and waiting >= _WORTH_PROCESSES:
        options = replace(options, cluster="local")
    with started(job, inputs, options) as workspace:
        archive = workspace.archive
        archive.record_books(None)
        progress.say("read", f"{len(books):,} of {len(books) + len(failed):,} books")
        if archive.lasting and not inputs.scenarios:
            progress.say("space", checked.size().notice(archive.location))
        _prepare(market, books, workspace)
        graph = Graph()
        shared = graph.add(_shared, *_for_workers(market, workspace, graph), archive)
        tasks = [graph.add(_book, shared, book, archive.book(name)) for name, book in books.items()]
        found = dict(zip(books, workspace.compute("books", graph, tasks), strict=True))
        failed |= {name: own for name, own in found.items() if isinstance(own, str)}
        results = {name: own for name, own in found.items() if name not in failed}
        archive.record_books({"finished": list(results), "failed": failed})
        _require_any(results, failed)
    if resumed := sum(bool(own.reused) for own in results.values()):
        progress.reuse(f"work on {resumed:,} of the books")
    reused = progress.reused() if archive.lasting else ()
    return Books(books=results, failed=failed, archive=archive_name(archive), reused=reused)


@contextmanager
def _noted_in(failed: dict[str, str], name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        failed[name] = str(error)


def _require_any(good: Mapping[str, Any], failed: Mapping[str, str]) -> None:
    if not good:
        (name, reason), *_ = failed.items()
        alike = len(set(failed.values())) == 1
        raise InputError(
            reason if alike else f"every book failed: {name_list(list(failed))}. {name}: {reason}"
        )


def _read_book(job: Job, market: Inputs) -> Book:
    holdings, benchmark = job_holdings(job, market.universe, 1.0, apart=market.factors)
    check_price_units(job, market.assets)
    limits = checked_book(job, replace(market, holdings=holdings))
    return Book(job.portfolio, holdings, benchmark, limits)


def _prepare(market: Market, books: Mapping[str, Book], workspace: Workspace) -> None:
    """Store all that the books share, so that no two of them write it. Refits serve them all."""
    job, inputs, archive = market.job, market.inputs, workspace.archive
    rows = inputs.scenarios
    if not rows:
        model, diagnostics = obtain_model(job, inputs, workspace)
        methods, history = {question.method for question in job.questions}, inputs.source
        if FILTERED in methods:
            assert isinstance(history, History) and diagnostics is not None
            rows = historical_rows(history, model, diagnostics, ())
        if UNFILTERED in methods and isinstance(history, History):
            stored_scenarios(archive, past_rows(history, (), log=inputs.log))
    if rows and rows.values is not None:
        stored_scenarios(archive, rows)
    if questions := refitted_questions(job, inputs):
        assert not isinstance(inputs.source, Model)
        write_observations(archive, inputs.source)
    archive.add_books(list(books))
    cases = [
        Case(question, (book.holdings,), archive.book(name))
        for name, book in books.items()
        for question in questions
    ]
    if cases:
        run_refits(archive, cases, inputs.identity, workspace)


def _for_workers(market: Market, workspace: Workspace, graph: Graph) -> tuple[Market, Any, Any]:
    """The market without its books or its histories, and then the histories."""
    job, source = job_of_book(market.job, PortfolioTable()), market.inputs.source
    if not (isinstance(source, History) and market.history):
        return replace(market, job=job), source, None
    whole = (
        None if market.history is source else SentHistory(market.history, workspace).whole(graph)
    )
    bare = Market(job, replace(market.inputs, source=None), None, market.factors)
    return bare, SentHistory(source, workspace).whole(graph), whole


def _shared(
    bare: Market, source: Any, whole: History | None, archive: Archive
) -> tuple[Market, Fitted | None]:
    history = whole or (source if isinstance(source, History) else None)
    market = replace(bare, inputs=replace(bare.inputs, source=source), history=history)
    if not archive.has(MODEL.path):
        return market, None
    return market, Fitted(
        read_model(archive), archive.read(FIT.path) if archive.has(FIT.path) else None
    )


def _book(shared: tuple[Market, Fitted | None], book: Book, archive: Archive) -> Result | str:
    """One book's result, or why it has none."""
    (market, fitted), progress = shared, Progress()
    try:
        checked = market.checked(book)
        with building_apart():
            workspace = begun(checked.job, checked.inputs, Workspace(archive, Serial(), progress))
            result = allocated(checked, fitted, workspace)
    except (InputError, ArithmeticError) as error:
        return str(error)
    return replace(result, reused=tuple(x for x in result.reused if " of the refits of " not in x))
