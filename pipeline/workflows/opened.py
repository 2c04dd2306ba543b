"""A finished run to start from, whether it is named by its archive or given as a result."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ...cluster.blas import single_threaded_blas
from ...data.archive.earlier import chosen_run
from ...data.archive.inputs import archived_rows, read_inputs_record
from ...data.archive.model import stored_model
from ...data.archive.schema import ALLOCATION, BACKTEST
from ...data.archive.store import Archive
from ...data.files.limits import check_shape
from ...data.files.location import Location
from ...data.scenarios.rows import Rows
from ...models.errors import InputError
from ...models.model import Model
from ..engine.source import Source
from ..job.allocation_table import UNFILTERED
from ..results.allocation import Allocation
from ..results.backtest import Backtests
from ..results.books import Books
from ..results.result import Result
from ..results.stored import load_backtests, load_stresses
from .load import book_backtests, load_result, of_one_book


@dataclass(frozen=True)
class Opened:
    """A finished run, with the allocations of one book. One that left no files has no `name`."""

    archive: Archive
    result: Result
    name: str
    mixed: tuple[str, ...] = ()  # a warning, if the archive has those of other books too

    @cached_property
    def model(self) -> Model | None:
        """The run's model, or None for scenarios."""
        return stored_model(self.archive)

    @cached_property
    def inputs(self) -> dict[str, Any]:
        """The record of what it was given."""
        return read_inputs_record(self.archive)

    def source(self, allocation: Allocation) -> Source:
        """What that allocation was solved on."""
        if allocation.error_kind != "sampling":
            return self._modelled
        return self._past if allocation.method == UNFILTERED else self._scenarios

    @cached_property
    def _modelled(self) -> Source:
        assert self.model is not None
        return Source.of(self.model)

    @cached_property
    def _scenarios(self) -> Source:
        return self._of_rows(archived_rows(self.archive))

    @cached_property
    def _past(self) -> Source:
        return self._of_rows(archived_rows(self.archive, unfiltered=True))

    def _of_rows(self, rows: Rows) -> Source:
        if rows.pieces:
            check_shape(rows.source, rows.pieces[-1].start, len(rows.assets))
        return Source(None, replace(rows, values=rows.whole()), {}, self.model)


@contextmanager
def opened(
    given: Any, run: int | None = None, *, backtests: bool = False, unloaded: bool = False
) -> Iterator[Opened]:
    """Open an archive or a result. With `backtests`, a run that has nothing else will do.

    With `unloaded`, an archive's results are not read, and it need have none.
    """
    with single_threaded_blas():
        if isinstance(given, str | os.PathLike):
            with (location := Location.of(given)).errors_named():
                yield _from_archive(location, run, backtests, unloaded)
        elif run is not None:
            raise InputError("`run` chooses among an archive's runs. Give its path, not a result.")
        else:
            yield _from_result(given, backtests)


def _from_archive(location: Location, run: int | None, backtests: bool, unloaded: bool) -> Opened:
    if (archive := Archive.open(location)).has_books and run is None:
        raise InputError(f"{location}: it holds many books. Name one, as {location}/books/NAME.")
    archive, shown = chosen_run(archive, run)
    if unloaded:
        return Opened(archive, Result(allocations={}, warnings=(), archive=None), str(location))
    if backtests and not archive.children(ALLOCATION.path) and archive.children(BACKTEST.path):
        return _only_backtests(archive, load_backtests(archive), str(location), shown)
    return _of_one_book(archive, load_result(archive, shown), str(location))


def _from_result(given: Any, backtests: bool) -> Opened:
    if isinstance(given, Books):
        raise InputError(f"this result has many books. Give one, as result[{min(given.books)!r}].")
    if backtests and isinstance(given, Backtests) and given.snapshot:
        return _only_backtests(given.snapshot, given, str(given.archive or ""), "")
    first = next(iter(given.allocations.values())) if isinstance(given, Result) else given
    if not isinstance(first, Allocation) or first.snapshot is None:
        raise InputError(
            "expected the path of an archive, or what allocate, run or load returned, not "
            f"{'a part of that' if isinstance(first, Allocation) else type(given).__name__}."
        )
    archive: Any = first.snapshot
    if first is given:
        tested = book_backtests(archive, first.holdings)
        parts = {"allocations": {first.name: first}, "warnings": (), "archive": None}
        given = Result(**parts, **load_stresses(archive, first), backtests=tested)
    if archive.behind is not None:
        place = Archive.open(archive.whole or archive.location).location
        Archive.existing(place, archive.attributes["identity"])
    return _of_one_book(archive, given, str(archive.location) * (archive.behind is not None))


def _of_one_book(archive: Archive, result: Any, name: str) -> Opened:
    latest = next(iter(result.allocations.values()))
    kept, mixed = of_one_book(result.allocations, latest.holdings)
    return Opened(archive, replace(result, allocations=kept), name, tuple(mixed))


def _only_backtests(archive: Archive, tested: Backtests, name: str, shown: str) -> Opened:
    own = book_backtests(archive, tested.each()[0].holdings, tested)
    empty = Result(allocations={}, warnings=(), archive=None, shown=shown, backtests=own)
    return Opened(archive, empty, name)
