"""What several commands share: options, and the way to their work."""

import gc
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

JobFile = Annotated[Path, Argument(help="A job in TOML or JSON.")]
Archive = Annotated[str, Argument(help="The archive of a run.")]
Out = Annotated[
    str | None,
    Option(
        metavar="ARCHIVE",
        help="A path or s3://BUCKET/PREFIX. The same one again resumes.  "
        "[default: new, in ./riskalloc-runs/]",
    ),
]
Cluster = Annotated[
    str | None,
    Option(metavar="WHERE", help="threads, local (processes), a cluster file or an address."),
]
Workers = Annotated[int | None, Option(min=1, help="Threads or processes.  [default: all cores]")]
Json = Annotated[bool, Option("--json", help="Print JSON only.")]
Csv = Annotated[Path | None, Option(help="Also write every asset's row to this CSV file.")]
Top = Annotated[int, Option(min=0, help="Assets to print; 0 for all.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress bars or notices.")]
Seed = Annotated[int, Option(min=0, help="The same seed gives the same numbers.")]
Tolerance = Annotated[
    float | None, Option(help="Relative standard error to reach.  [default: 0.005]")
]
Draws = Annotated[int | None, Option(help="A fixed number of draws, in place of a tolerance.")]
Export = Annotated[
    list[Path] | None,
    Option(metavar="FILE", help="Also write a .csv, .xlsx, .json or .parquet file."),
]
GroupBy = Annotated[list[str] | None, Option(help="A column of the holdings to sum by.")]
HoldingsColumn = Annotated[str | None, Option(help="The column of the holdings' amounts.")]
HoldingsUnit = Annotated[
    str | None, Option(help="What they are: money, weight, percent or quantity.")
]
HoldingsValue = Annotated[float | None, Option(help="The portfolio's value, which scales weights.")]
HoldingsDecimal = Annotated[str | None, Option(help="The holdings' decimal mark: . or ,")]
HoldingsEncoding = Annotated[str | None, Option(help="Their encoding, such as cp1250.")]
HoldingsSheet = Annotated[str | None, Option(help="Their sheet in a workbook.")]
DropUnmatched = Annotated[
    bool, Option("--drop-unmatched", help="Leave out holdings that have no data, and say so.")
]


def portfolio_keys(*values: Any) -> dict[str, Any]:
    """The keys of [portfolio], from --group-by, the --holdings-… options and --drop-unmatched."""
    keys = ("group_by", "column", "unit", "value", "decimal", "encoding", "sheet", "drop_unmatched")
    return {key: value for key, value in zip(keys, values, strict=True) if value is not None}


def load_commands():  # noqa: ANN201  (inferred as the module, which no annotation can name)
    """The work behind the commands, which `--help` does without."""
    # Collecting while modules load, and tearing them down at exit, takes a fifth of a short run.
    gc.disable()
    from . import commands

    gc.freeze()
    gc.enable()
    return commands
