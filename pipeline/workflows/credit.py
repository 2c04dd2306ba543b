"""A job's [credit] as a model and holdings, and later loans that are read as its own were."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from ...data.credit.books import Defaults, read_book, read_more, read_ratings
from ...data.credit.loan_file import LoanFile
from ...data.credit.sectors import Sectors
from ...data.files.reading import Reading
from ...models.holdings import Holdings
from ...models.model import Model
from ..job.job import Job


def read_credit(job: Job) -> tuple[Model, Holdings, dict[str, Any]]:
    """The model of the factors, the loans, and the record of what completes a loan's row."""
    keys = job.credit
    assert keys is not None
    with job.blamed("credit"):
        own = keys.lgd, keys.lgd_sd, keys.lgd_correlation, keys.correlation, keys.df
        defaults = Defaults(read_ratings(job.located(keys.ratings)), *own)
        reading = Reading("credit", keys.decimal, keys.encoding, keys.sheet)
        file = LoanFile.read(job.located(keys.loans), "the loans", reading)
        tables = job.located(keys.sector_correlation), job.located(keys.loadings)
        book, sectors = read_book(file, defaults, *tables)
        return sectors.model(keys.df), _grouped(book, job.portfolio.group_by), asdict(defaults)


def more_loans(
    source: Any, record: dict[str, Any], model: Model, book: Holdings, table: Any, *, traded: bool
) -> Holdings:
    """A new book for a run, or its `book` after those trades. `table` is a [portfolio]."""
    file = LoanFile.read(source, "the trades" if traded else "the loans", table.reading())
    new = read_more(file, Defaults(**record), book, Sectors.in_model(model), traded=traded)
    return _grouped(new, table.group_by or [x for x in book.group_by if x in new.labels])


def _grouped(book: Holdings, columns: Sequence[str]) -> Holdings:
    return replace(book, group_by=tuple(map(book.column, columns))) if columns else book
