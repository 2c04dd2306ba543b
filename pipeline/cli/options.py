"""The options that several commands share, and that are no keys of a job."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..job.flags import OUTPUT, WHERE

_where, _output = partial(Option, rich_help_panel=WHERE), partial(Option, rich_help_panel=OUTPUT)

JobFile = Annotated[Path, Argument(help="A job in TOML or JSON.")]
Archive = Annotated[str, Argument(help="The archive of a run.")]
Run = Annotated[
    int | None, Option(min=1, help="One of the archive's runs, from 1.  [default: the latest]")
]
Json = Annotated[bool, _output("--json", help="Print JSON only.")]
_OUT = "A path or s3://BUCKET/PREFIX. The same one again resumes.  [default: in ./riskalloc-runs/]"
_CLUSTER = "threads, local (processes), a cluster file or an address."
_EXPORT = "Also write a .csv, .xlsx, .json or .parquet file."


@dataclass(frozen=True)
class Where:
    """Where a job runs, and where it is kept."""

    out: Annotated[str | None, _where(metavar="ARCHIVE", help=_OUT)] = None
    cluster: Annotated[str | None, _where(metavar="WHERE", help=_CLUSTER)] = None
    workers: Annotated[
        int | None, _where(min=1, help="Threads or processes.  [default: all cores]")
    ] = None
    quiet: Annotated[bool, _output("--quiet", "-q", help="Show no progress or notices.")] = False


@dataclass(frozen=True)
class Output:
    """How to report a result."""

    json: Json = False
    csv: Annotated[Path | None, _output(help="Also write every row to this CSV file.")] = None
    export: Annotated[list[Path] | None, _output(metavar="FILE", help=_EXPORT)] = None
    top: Annotated[int, _output(min=0, help="Rows to print; 0 for all.")] = 20
    fail_on_breach: Annotated[
        bool, _output("--fail-on-breach", help="Exit with 3 if a limit is breached.")
    ] = False

    @property
    def files(self) -> list[tuple[Path, str | None]]:
        """Each file to write, with its format if its name does not give that."""
        exports: list[tuple[Path, str | None]] = [(path, None) for path in self.export or ()]
        return [(self.csv, ".csv"), *exports] if self.csv else exports
