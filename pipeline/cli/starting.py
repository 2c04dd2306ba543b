"""`riskalloc init`: write a job for a user's files, and say whether it will run."""

from collections.abc import Sequence
from pathlib import Path

from ...models.errors import InputError
from ..job.books import book_tables, job_of_book
from ..job.job import read_job
from ..results.export import replacing
from ..text import printable, tell
from ..workflows.allocate import checked_job
from ..workflows.draft import draft_job

_NOUNS = {"": "not used", "members": "members' holdings", "exchange_rates": "exchange rates"}


def init(paths: Sequence[Path], out: Path, kind: str | None, *, force: bool) -> None:
    """Write a job for the files, even one that does not run yet: one more key usually mends it."""
    if out.suffix.casefold() != ".toml":
        raise InputError(f"{out}: the job's name must end in .toml.")
    if out.exists() and not force:
        raise InputError(f"{out}: it exists. Choose another --out, or replace it with --force.")
    draft = draft_job(paths, out.parent, kind)
    with replacing(out) as file:
        file.write_text(draft.text, encoding="utf-8", errors="backslashreplace")
    for own in draft.contents:
        print(printable(f"{own.path}: {_NOUNS.get(own.kind, own.kind)}, since {own.reason}."))
    tell("warning", draft.warnings)
    try:
        job = read_job(out)
        tables = [job.portfolio] if job.portfolio.books is None else book_tables(job).values()
        inputs = [checked_job(job_of_book(job, table)).inputs for table in tables]
    except InputError as error:
        raise InputError(f"{out} was written, but does not run yet. {error}") from None
    tell("read", dict.fromkeys(line for own in inputs for line in own.summaries()))
    tell("warning", dict.fromkeys(text for own in inputs for text in own.warnings))
    print(printable(f"Wrote {out}. Read it, and then: riskalloc run {out}"))
