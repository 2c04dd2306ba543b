"""The books of a job that has many: their names, and each one's own job."""

import glob
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...data.market.panel import FILE_ENDINGS
from ...models.errors import InputError, name_list
from .job import Job, validated
from .keys import PortfolioTable

_HELD = ("holdings", "exposures", "positions")
_OF_THE_MARKET = ("books", "rate", "period", "as_of", "factors", "loadings")
_FORMS = "Give a folder, a pattern such as 'funds/*.csv', a list of files, or a table by name."


def book_tables(job: Job) -> dict[str, PortfolioTable]:
    """Each book's [portfolio], by name. Nothing is read but the names of files."""
    given, tables = job.portfolio.books, {}
    with job.blamed("portfolio", "books"):
        named = dict(given) if isinstance(given, Mapping) else _by_file_name(_files(job, given))
        if not named:
            raise InputError(f"there are none. {_FORMS}")
        for name in named:
            if not (isinstance(name, str) and name.strip()):
                raise InputError(f"a book's name must be text, not {name!r}.")
    shared = {
        key: getattr(job.portfolio, key) for key in job.portfolio.model_fields_set - {"books"}
    }
    for name, own in named.items():
        is_table = isinstance(own, Mapping) and any(
            key in own for key in PortfolioTable.model_fields
        )
        own: Any = own if is_table else {"holdings": own}
        with job.blamed("portfolio", "books", name):
            if all(own.get(key) is None for key in _HELD):
                raise InputError("give its 'holdings', 'exposures' or 'positions'.")
            if misplaced := [key for key in _OF_THE_MARKET if key in own]:
                raise InputError(f"{misplaced[0]!r} applies to every book. Move it to [portfolio].")
            tables[name] = validated(PortfolioTable, shared | dict(own))
    return tables


def job_of_book(job: Job, table: PortfolioTable) -> Job:
    """The job that would run the book of this [portfolio] alone."""
    return job.model_copy(update={"portfolio": table})


def job_files(job: Job) -> list[Path]:
    """Every file that a job reads, its books' files included."""
    tables = () if job.portfolio.books is None else book_tables(job).values()
    return [*job.files(), *(file for own in tables for file in job_of_book(job, own).files())]


def _files(job: Job, given: Any) -> list[Path]:
    """A file that is listed but missing fails as a book, and so does not stop the others."""
    files = []
    for entry in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(entry, str | os.PathLike):
            raise InputError(f"a {type(entry).__name__} has no name. {_FORMS}")
        path, written = job.located(entry), Path(entry).expanduser()
        if path.is_dir():
            found = [written / x.name for x in path.iterdir() if _is_table(x)]
        elif not path.exists() and any(sign in str(entry) for sign in "*?["):
            matches = glob.glob(str(written), root_dir=job.located("."), recursive=True)
            found = [x for x in map(Path, matches) if _is_table(job.located(x), any_kind=True)]
        else:
            is_listed = entry is not given
            found = [written] if path.exists() or is_listed else []
        if not found:
            raise InputError(f"there is no holdings file at {path}. {_FORMS}")
        files += sorted(found)
    return list(dict.fromkeys(files))


def _is_table(path: Path, *, any_kind: bool = False) -> bool:
    """Editors leave hidden copies and locks beside the files that are open."""
    known = any_kind or path.name.casefold().endswith(FILE_ENDINGS)
    return known and not path.is_dir() and not path.name.startswith((".", "~$"))


def _by_file_name(files: list[Path]) -> dict[str, Path]:
    names = [_book_name(file) for file in files]
    for name, count in Counter(names).items():
        if count > 1:
            alike = [str(file) for file, own in zip(files, names, strict=True) if own == name]
            raise InputError(
                f"{name_list(alike)} would share the name {name!r}. Rename one, or name the books "
                "in a table."
            )
    return dict(zip(names, files, strict=True))


def _book_name(file: Path) -> str:
    while file.suffix.casefold() in FILE_ENDINGS:
        file = file.with_suffix("")
    return file.name
