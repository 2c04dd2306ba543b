"""What each command does, and what it prints."""

import dataclasses
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..data import demo_portfolio
from ..data.archive import runs
from ..data.archive.integrity import find_damage
from ..data.archive.location import Location
from ..data.archive.store import Archive
from ..models.errors import InputError
from .api import load, single_job
from .driver import Setting, fit_job, run_job
from .export import write_csv
from .job_files import Submission, read_job
from .progress import Progress
from .queueing import Queued
from .results import Fit, Result
from .status import status_of, status_text
from .terminal import fit_text, printable, result_text, tell

__all__ = [
    "Output",
    "demo",
    "fit",
    "parse_levels",
    "read_job",
    "run",
    "setting",
    "show",
    "single_job",
    "status",
    "submit",
    "ticketed",
    "verify",
]

_SYNTHETIC = (
    "The prices and holdings are synthetic: they were generated, and describe no real asset."
)


@dataclass(frozen=True)
class Output:
    """How to report a result."""

    json: bool
    csv: Path | None
    top: int

    def check(self, inputs: Sequence[Path] = ()) -> None:
        """Refuse a CSV path before the work, so that neither the work nor an input is lost."""
        if self.csv is None:
            return
        if self.csv.is_dir() or not self.csv.parent.is_dir():
            raise InputError(f"{self.csv}: --csv must be a file in a folder that exists.")
        if self.csv.exists() and any(path.exists() and path.samefile(self.csv) for path in inputs):
            raise InputError(f"{self.csv}: this is an input of the job. Choose another --csv.")

    def report(self, content: Result | Fit, heading: str = "") -> None:
        """The result on stdout, and its warnings on stderr."""
        if self.json:
            print(json.dumps(content.to_dict(), allow_nan=False))
        elif isinstance(content, Fit):
            print(fit_text(content, self.top))
        else:
            print(heading + result_text(content, self.top))
        sys.stdout.flush()
        tell("warning", content.warnings if isinstance(content, Fit) else content.all_warnings())
        if self.csv is not None:
            write_csv(content.to_frame(), self.csv)


def setting(out: str | None, cluster: str | None, workers: int | None, quiet: bool) -> Setting:
    """The command's way to run: progress bars show only on a terminal."""
    progress = Progress(not quiet and sys.stderr.isatty(), not quiet)
    return Setting(None if out is None else Location.of(out), cluster, workers, progress)


def parse_levels(given: Sequence[str] | None) -> list[float] | None:
    """Levels from a repeated option, or separated by commas."""
    if not given:
        return None
    try:
        return [float(part) for text in given for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"a level must be a number such as 0.99, not {' '.join(given)!r}."
        ) from None


def run(submission: Submission, where: Setting, output: Output, notes: Sequence[str] = ()) -> None:
    """Run a job into its archive, and report it under `notes`."""
    output.check(submission.files())
    where = dataclasses.replace(where, out=where.out or Location.fresh())
    result = run_job(submission, where, notes)
    output.report(result, "".join(f"{note}\n\n" for note in notes))
    if result.reused:
        where.progress.say("reused", "; ".join(result.reused))
    if output.json:
        tell("archive", [str(result.archive)])
    else:
        print(f"Archive: {result.archive}")


def demo(settings: Mapping[str, Any], seed: int, where: Setting, output: Output) -> None:
    """Run the synthetic portfolio."""
    prices, holdings = demo_portfolio()
    tables = [
        {"measure": "var", "level": 0.999, **settings},
        {"measure": "es", "level": 0.975, **settings},
    ]
    job = single_job({"prices": prices}, holdings, tables, {}, ["sector"], seed)
    run(job, where, output, [_SYNTHETIC])


def fit(submission: Submission, where: Setting, output: Output) -> None:
    """Fit a job, and report the model."""
    output.check(submission.files())
    output.report(fit_job(submission, where))


def show(archive: str, output: Output) -> None:
    """Report an archive."""
    output.check()
    output.report(load(archive))


def submit(submission: Submission, where: Setting, *, dry_run: bool, as_json: bool) -> None:
    """Queue a job's driver, or only print the scripts."""
    location = where.out or Location.fresh()
    queued = Queued.of(submission, where.cluster, location, where.progress)
    if dry_run:
        scripts = queued.scripts()
        parts = (f"# The script of the {role}\n{script}" for role, script in scripts.items())
        print(json.dumps(scripts) if as_json else "\n".join(parts))
        return
    job_id = queued.submit(where.progress)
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
        print(
            "\n".join(
                [
                    *(printable(str(d)) for d in damage),
                    verdict if damage else "The archive is intact.",
                ]
            )
        )
    return not damage
