"""The sections of a whole run, and of a job of many books."""

from collections.abc import Iterator

import pandas as pd
from dask.utils import format_bytes

from ...models.errors import counted, name_list
from ..results.books import Books
from ..results.result import Result
from ..results.rows import total_rows
from .accounts import exceedance_sections
from .allocations import allocation_section, limit_sections, side_by_side_sections
from .clearing import clearing_section
from .columns import PLAIN, column
from .sections import Section, Table, keyed
from .stress import stress_sections
from .wording import error_notes, portfolio_text


def run_sections(result: Result) -> Iterator[Section]:
    """Each allocation, and then what the run found for them all."""
    allocations = list(result.allocations.values())
    opening = [result.shown] if result.shown else []
    yield Section(opening=opening, sheets={"totals": total_rows(allocations)})
    for own in allocations:
        yield keyed(allocation_section(own), allocation=own.name)
    yield from exceedance_sections(allocations)
    yield from side_by_side_sections([own for own in allocations if own.converged])
    if result.clearing:
        yield clearing_section(result.clearing)
    if allocations:
        yield from stress_sections(result)
    yield from limit_sections(allocations)


def books_section(result: Books) -> Section:
    """Every book's totals, and where to find the rest."""
    every = [own for book in result.books.values() for own in book.allocations.values()]
    titles = {own.name: own.title for own in every}
    rows, bases = {}, {}
    for name, book in result.books.items():
        own = list(book.allocations.values())
        rows[name] = {("risk", x.name): portfolio_text(x) for x in own}
        rows[name]["book", "positions"] = f"{len(own[0].book.positions):,}"
        if any(x.limits is not None for x in own):
            rows[name]["book", "limits"] = "BREACH" if book.breached else "within"
        bases.setdefault(own[0].basis.text(), []).append(name)
    rows |= {name: {("book", "positions"): "FAILED"} for name in result.failed}
    frame = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="book"))
    fields = [("book", "positions"), *(("risk", name) for name in titles), ("book", "limits")]
    columns = [column(field[1], PLAIN, field) for field in fields if field in frame]

    count = f"{counted(len(result.books), 'book')} on one model"
    if result.failed:
        count += f", and {len(result.failed):,} that failed"
    legend = [f"{name}: {title}" for name, title in titles.items()]
    legend += [x if len(bases) == 1 else f"{name_list(own)}: {x}" for x, own in bases.items()]
    hint = f"For a book's positions: riskalloc show {result.archive}/books/NAME"
    tables, footnotes = [Table(frame, columns, "")], [*error_notes(every), hint]
    return Section("Books", [count, *legend], tables=tables, footnotes=footnotes)


def contents_section(contents: pd.DataFrame) -> Section:
    """An archive's results by run, with their sizes."""
    frame = contents.assign(
        run=contents["run"].astype("string"),
        draws=contents["draws"].map("{:,.0f}".format, na_action="ignore"),
        size=contents["bytes"].map(format_bytes),
    )
    frame = frame.drop(columns="bytes").astype("string").fillna("").set_index("run")
    table = Table(frame, [column(name, PLAIN) for name in frame], "")
    return Section("Contents", [f"{format_bytes(sum(contents['bytes']))} in all"], tables=[table])
