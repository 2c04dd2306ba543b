"""What each command does, and what it prints."""

import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dask.utils import format_bytes

from ...data import demo_portfolio
from ...data.archive import runs
from ...data.archive.integrity import find_damage
from ...data.archive.store import Archive
from ...data.files.location import Location
from ...models.errors import InputError, counted, name_list
from .. import api
from ..engine.progress import Progress
from ..engine.workspace import RunOptions
from ..job.books import book_tables, job_files
from ..job.job import Job, read_job
from ..job.schema import job_schema
from ..job.single import single_job
from ..results.backtest import Backtests
from ..results.books import Books
from ..results.change import WhatIf
from ..results.export import checked_format, replacing
from ..results.result import Result
from ..results.tabular import Tabular
from ..text import printable, tell
from ..views.describe import sections_of
from ..views.exports import export
from ..views.runs import contents_section
from ..views.terminal import terminal_text
from ..workflows.allocate import run_job
from ..workflows.ask import ask
from ..workflows.ask import is_finished_run as is_finished_run
from ..workflows.backtest import backtest_job
from ..workflows.books import run_books
from ..workflows.explain import explain_runs
from ..workflows.fit import fit_job
from ..workflows.opened import opened
from ..workflows.optimise.workflow import optimise_job
from ..workflows.whatif import compared
from .options import Output, Where
from .queueing import Queued
from .status import status_of, status_text

_SYNTHETIC = (
    "The prices and holdings are synthetic: they were generated, and describe no real asset."
)


def _check(output: Output, inputs: Sequence[Path]) -> None:
    """Refuse a path before the work, so that neither the work nor an input is lost."""
    for path, suffix in output.files:
        checked_format(path, suffix)
        _check_target(path, "--csv" if suffix else "--export", inputs)


def _print(output: Output, content: Tabular, heading: str = "") -> None:
    """Print the result on stdout and its warnings on stderr, and write any exports."""
    if output.json:
        print(json.dumps(content.to_dict(), allow_nan=False), flush=True)
        tell("run", filter(None, [getattr(content, "shown", "")]))
    else:
        print(heading + terminal_text(sections_of(content), output.top), flush=True)
    tell("warning", content.all_warnings())
    for path, suffix in output.files:
        export(content, path, suffix)


def _check_target(path: Path, option: str, inputs: Sequence[Path]) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path}: {option} must be a file in a folder that exists.")
    for source in inputs:
        if source.exists() and path.resolve().is_relative_to(source.resolve()):
            raise InputError(f"{path}: this is an input of the job. Choose another {option}.")


def _options(where: Where, *, archived: bool = True) -> RunOptions:
    """The options of a run. Progress bars show only on a terminal."""
    out = (
        Location.of(where.out) if where.out is not None else Location.fresh() if archived else None
    )
    progress = Progress(not where.quiet and sys.stderr.isatty(), not where.quiet)
    return RunOptions(out, where.cluster, where.workers, progress, may_spawn=True)


def run(job: Job, where: Where, output: Output, notes: Sequence[str] = ()) -> None:
    """Run a job into its archive, and report it under `notes`."""
    many = job.portfolio.books is not None
    _check(output, job_files(job))
    tables = book_tables(job).values() if many else [job.portfolio]
    _check_limits(output, any(table.limits is not None for table in tables))
    result = run_books(job, _options(where)) if many else run_job(job, _options(where), notes)
    _print(output, result, "".join(f"{note}\n\n" for note in notes))
    _say_where(result, where, output)
    _exit_on_faults(result, output)


def ask_archive(archive: str, keys: Mapping[str, Any], where: Where, output: Output) -> None:
    """Put a question to an archive, and report the answer. Only with --out is it kept."""
    files = [x for x in keys["portfolio"].values() if isinstance(x, Path)]
    _check(output, [Path(archive), *files])
    options = _options(where, archived=False)
    result = ask(archive, keys, [keys["allocate"]], keys.get("seed"), options)
    _print(output, result)
    _say_where(result, where, output)
    _exit_on_faults(result, output)


def _check_limits(output: Output, limited: bool) -> None:
    if output.fail_on_breach and not limited:
        raise InputError(
            "--fail-on-breach has no limits to check. Give `limits` under [portfolio], or --limits."
        )


def _exit_on_faults(result: Result | WhatIf, output: Output) -> None:
    """A book that failed, or a run with no answer, comes before a breach that it could hide."""
    if isinstance(result, Books) and result.failed:
        count = f"{len(result.failed):,} of {len(result.failed) + len(result.books):,} books"
        raise InputError(f"{count} failed: {name_list(list(result.failed))}. The others are done.")
    books = result.books.values() if isinstance(result, Books) else [result]
    allocations: list[Any] = [getattr(x, "after", x) for b in books for x in b.allocations.values()]
    _check_limits(output, any(own.limits is not None for own in allocations))
    if not all(own.converged for own in allocations):
        sys.exit(4)
    if output.fail_on_breach and result.breached:
        sys.exit(3)


def backtest(path: Path, where: Where, output: Output) -> None:
    """Backtest a job into its archive, and report the tests."""
    job = read_job(path)
    _check(output, job_files(job))
    found = backtest_job(job, _options(where))
    _print(output, found)
    _say_where(found, where, output)


def optimise(path: Path, where: Where, output: Output) -> None:
    """Optimise a job's sizes, and report the trades."""
    job = read_job(path)
    _check(output, job_files(job))
    _check_limits(output, job.portfolio.limits is not None)
    found = optimise_job(job, _options(where))
    _print(output, found)
    _say_where(Result(allocations={}, warnings=(), archive=found.archive), where, output)
    _exit_on_faults(found.whatif, output)


def _say_where(result: Result | Backtests, where: Where, output: Output) -> None:
    if result.reused and not where.quiet:
        tell("reused", ["; ".join(result.reused)])
    if result.archive and output.json:
        tell("archive", [str(result.archive)])
    elif result.archive:
        print(f"Archive: {result.archive}")


def demo(settings: Mapping[str, Any], seed: int, where: Where, output: Output) -> None:
    """Run the synthetic portfolio."""
    prices, holdings = demo_portfolio()
    tables = [
        {"measure": "var", "level": 0.999, **settings},
        {"measure": "es", "level": 0.975, **settings},
    ]
    job = single_job(
        {"prices": prices},
        {"holdings": holdings, "group_by": "sector"},
        tables,
        {},
        seed,
    )
    run(job, where, output, [_SYNTHETIC])


def fit(path: Path, where: Where, output: Output) -> None:
    """Fit a job, and report the model."""
    job = read_job(path)
    _check(output, job_files(job))
    _print(output, fit_job(job, _options(where, archived=False)))


def show(archive: str, output: Output, run: int | None) -> None:
    """Report an archive."""
    _check(output, [Path(archive)])
    result = api.load(archive, run=run)
    _print(output, result)
    _exit_on_faults(result, output)


def whatif(
    archive: str,
    files: tuple[Path | None, Path | None],
    keys: Mapping[str, Any],
    hedges: tuple[int, Sequence[str]],
    where: Where,
    output: Output,
    run: int | None,
) -> None:
    """Report an archive before and after a trade.

    `files` are the holdings and the trades, and `hedges` their number and their candidates.
    """
    _check(output, [Path(archive), *filter(None, files)])
    with opened(archive, run) as start:
        found, _ = compared(
            start, *files, keys, hedges[0], _options(where, archived=False), hedges[1]
        )
    _print(output, found)
    _exit_on_faults(found, output)


def explain(old: str, new: str, where: Where, output: Output) -> None:
    """Report why the allocations changed from one archive to another."""
    _check(output, [Path(old), Path(new)])
    with opened(old) as before, opened(new) as after:
        found = explain_runs(before, after, _options(where, archived=False))
    _print(output, found)


def report(archive: str, out: Path | None, run: int | None, since: str | None) -> None:
    """Write an archive's report, by default beside it."""
    if out is not None and out.suffix.casefold() not in (".html", ".htm", ".xlsx"):
        raise InputError(f"{out}: the report's name must end in .html, or for a workbook .xlsx.")
    found = Archive.open(Location.of(archive))
    book = f"-{found.location.address.rstrip('/').rpartition('/')[2]}" if found.whole else ""
    whole = found.whole.address if found.whole else archive
    place = Path(
        whole if found.location.path else whole.rstrip("/").rpartition("/")[2]
    ).expanduser()
    place = place if place.name not in ("", "..") else place.resolve()
    out = out or place.with_name(f"{place.name.removesuffix('.zarr')}{book}.html")
    _check_target(out, "--out", [place])
    api.report(archive, out, run=run, since=since)
    print(f"Report: {printable(str(out))}")


def schema(out: Path | None) -> None:
    """Print the job's schema, or write it."""
    text = json.dumps(job_schema(), indent=2) + "\n"
    if out is None:
        print(text, end="")
    elif out.suffix.casefold() != ".json":
        raise InputError(f"{out}: the schema's name must end in .json.")
    else:
        with replacing(out) as draft:
            draft.write_text(text, encoding="utf-8")


def submit(path: Path, cluster: str, where: Where, *, dry_run: bool, as_json: bool) -> None:
    """Queue a job's driver, or only print the scripts."""
    options = _options(where)
    location, progress = options.out or Location.fresh(), options.progress
    queued = Queued.of(read_job(path), cluster, location, progress)
    if dry_run:
        scripts = queued.scripts()
        parts = (f"# The script of the {role}\n{script}" for role, script in scripts.items())
        print(json.dumps(scripts) if as_json else "\n".join(parts))
        return
    job_id = queued.submit(progress)
    text = f"Submitted job {job_id}\nArchive: {printable(str(location))}"
    print(json.dumps({"job_id": job_id, "archive": str(location)}) if as_json else text)


@contextmanager
def ticketed(out: str | None, ticket: int | None) -> Iterator[None]:
    """Nobody sees a queued driver fail before it holds the archive, so leave the reason there."""
    try:
        yield
    except Exception as error:
        if out is not None and ticket is not None:
            with suppress(Exception):
                location = Archive.open(Location.of(out)).location
                runs.amend(location, ticket, {"state": "failed", "reason": str(error)})
        raise


def status(archive: str, *, as_json: bool) -> None:
    """Report the latest run."""
    location = Location.of(archive)
    with location.errors_named():
        found = status_of(location)
    print(json.dumps(found) if as_json else "\n".join(map(printable, status_text(found))))


def list_contents(archive: str, *, as_json: bool) -> None:
    """Report what an archive holds."""
    frame = api.contents(archive)
    if as_json:
        print(f'{{"contents": {frame.to_json(orient="records")}}}')
    else:
        print(terminal_text([contents_section(frame)], 0))


def remove(archive: str, numbers: Sequence[int]) -> None:
    """Remove earlier runs, and say what that freed."""
    freed = format_bytes(api.remove(archive, numbers))
    print(f"Removed {counted(len(set(numbers)), 'run')}, which freed {freed}.")


def verify(archive: str, *, as_json: bool) -> bool:
    """Report any damage, and return whether there is none."""
    location = Location.of(archive)
    with location.errors_named():
        damage = find_damage(Archive.open(location).location)
    if as_json:
        print(
            json.dumps({"damage": [{"key": found.key, "fault": found.fault} for found in damage]})
        )
    else:
        verdict = "The archive is damaged. Run its job again with this --out, which repairs it."
        lines = [printable(str(found)) for found in damage]
        print("\n".join([*lines, verdict if damage else "The archive is intact."]))
    return not damage
