"""Recompute an archive's allocations from its stages alone."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from xarray import Dataset

from ...data.archive.earlier import chosen_run
from ...data.archive.holdings import stored_holdings
from ...data.archive.inputs import read_inputs_record
from ...data.archive.model import stored_model
from ...data.archive.schema import ALLOCATION, BACKTEST
from ...data.archive.snapshot import Snapshot
from ...data.archive.stages import Stage
from ...data.archive.store import Archive
from ...data.market.basis import Basis
from ...models.errors import InputError, name_list
from ...models.holdings import Holdings
from ...models.model import Model
from ...tasks.methods import methods_for
from ...tasks.tally.sums import Sums
from ..engine.aggregate import StoredAggregate
from ..engine.answers import read_answer
from ..engine.problem import Problem
from ..engine.side_figures import with_side_figures
from ..engine.solution import Solution
from ..job.allocation_table import AllocationTable
from ..results.allocation import Allocation
from ..results.backtest import Backtests
from ..results.books import Books
from ..results.result import Result, archive_name
from ..results.stored import load_backtests, load_stresses, with_stored_parts
from .refits import stored_refits


def load_run(archive: Archive, run: int | None) -> Result:
    """That run's allocations, or those of all the books of the latest."""
    if run is not None or not archive.has_books:
        return load_result(*chosen_run(archive, run))
    if not (outcome := archive.outcome_of_books)["finished"]:
        raise InputError(
            f"{archive.location}: its run of many books has not finished. Run the job with this "
            "--out to go on."
        )
    books = {name: load_result(archive.book(name)) for name in outcome["finished"]}
    return Books(books=books, failed=outcome["failed"], archive=archive_name(archive))


def load_result(archive: Archive, shown: str = "") -> Result:
    """Every allocation of a run, the latest job's first."""
    stored = {x.attrs["name"]: x for x in map(archive.read, archive.children(ALLOCATION.path))}
    if not stored:
        hint = " `riskalloc report` shows its backtests." * bool(archive.children(BACKTEST.path))
        raise InputError(
            f"{archive.location}: no allocation has finished. Run the job with this --out to go "
            f"on.{hint}"
        )
    model = stored_model(archive)
    latest = [name for name in archive.attributes["job"]["allocate"] if name in stored]
    stored = {name: stored[name] for name in [*latest, *stored]}
    basis = Basis.recorded(read_inputs_record(archive))
    run = Snapshot.of(archive, archive.attributes["identity"])
    found = {
        name: replace(
            with_stored_parts(_recomputed(archive, model, group), group), basis=basis, snapshot=run
        )
        for name, group in stored.items()
    }
    warnings = dict.fromkeys(x for own in stored.values() for x in own.attrs["run_warnings"])
    first = next(iter(found.values()))
    return Result(
        allocations=found,
        warnings=(*_outdated(archive), *warnings, *of_one_book(found, first.holdings)[1]),
        archive=archive_name(archive),
        shown=shown,
        **load_stresses(run, first),
        backtests=book_backtests(archive, first.holdings),
    )


def _outdated(archive: Archive) -> list[str]:
    """A warning, for a book whose figures are left from before its archive's latest run."""
    if archive.whole is None:
        return []
    name, outcome = archive.attributes["book"], archive.outcome_of_books
    if name in outcome["failed"]:
        return [f"These figures are old. In the latest run it failed: {outcome['failed'][name]}"]
    left = "These figures may be old: the archive's latest run has not finished this book."
    return [left] * (name not in outcome["finished"])


def book_backtests(archive: Archive, book: Holdings, tested: Backtests | None = None) -> Backtests:
    """The archive's, or else those, but for any of another book that stays the same."""
    tested = tested or load_backtests(archive)
    alone, mixed = of_one_book({x.name: x for x in tested.each() if not x.book}, book)
    kept = [backtest for backtest in tested.each() if backtest.book or backtest.name in alone]
    return Backtests.of(kept, (*tested.warnings, *mixed), None)


def of_one_book(results: Mapping[str, Any], book: Holdings) -> tuple[dict[str, Any], list[str]]:
    """The allocations or backtests of that book, and a warning about any others.

    Only an archive with no /earlier can hold results of two books side by side.
    """
    kept = {name: result for name, result in results.items() if result.holdings.same_book(book)}
    warning = (
        f"The archive's results for {name_list([name for name in results if name not in kept])} "
        "are of other holdings than its latest. Reports and what-ifs leave them out."
    )
    return kept, [warning] * (len(kept) < len(results))


def _recomputed(archive: Archive, model: Model | None, stored: Dataset) -> Allocation:
    attributes, listed = stored.attrs, stored_holdings(stored)
    listed = listed.book or listed
    holdings = listed.risky
    question = AllocationTable.model_validate(attributes["settings"]).question
    errors = tuple(attributes.get("relative_estimation_errors", (0.0, 0.0)))
    precision = replace(question.precision, estimation_errors=errors)
    question = replace(question, name=attributes["name"], precision=precision)
    stage = Stage(archive, attributes["stage"])
    methods = methods_for(
        shortfall=bool(question.shortfall), scenarios=attributes["error_kind"] == "sampling"
    )
    problem = with_side_figures(archive, Problem(question, holdings, model))
    method: Any = methods[attributes["method"]]
    if method.kind == "sampling":
        aggregate = StoredAggregate(problem, method, stage)
        batches = attributes["batches"]
        aggregate.extend(
            map(Sums.from_arrays, aggregate.stored.first(batches)), batches, attributes["draws"]
        )
        solution = aggregate.solution()
    else:
        answer: Any = read_answer(stage) if stage.key else None
        answer = problem.completed(answer) if method.kind == "formula" else answer
        solution = Solution.of(question, holdings, method, answer, stage.key)
    groups = attributes["group_standalone"]
    key = attributes.get("refit_stage", "")
    return (
        Allocation.of(solution.with_cash(listed))
        .warning_of(groups["warnings"])
        .adding(
            group_risks=groups["risks"],
            refits=stored_refits(archive, key, question, listed) if key else None,
            refit_stage=key,
        )
    )
