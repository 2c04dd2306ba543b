"""What each command does, and what it prints."""

import dataclasses
import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..data import demo_portfolio
from ..data.archive.store import new_archive_path
from ..models.errors import InputError
from .api import load, single_job
from .driver import Setting, fit_job, run_job
from .export import write_csv
from .job_files import Submission, read_job
from .progress import Progress
from .results import Fit, Result
from .terminal import fit_text, result_text, tell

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


def setting(out: Path | None, cluster: str | None, workers: int | None, quiet: bool) -> Setting:
    """The command's way to run: progress bars show only on a terminal."""
    return Setting(out, cluster, workers, Progress(not quiet and sys.stderr.isatty()))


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
    where = dataclasses.replace(where, out=where.out or new_archive_path())
    result = run_job(submission, where, notes)
    output.report(result, "".join(f"{note}\n\n" for note in notes))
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


def show(archive: Path, output: Output) -> None:
    """Report an archive."""
    output.check()
    output.report(load(archive))
