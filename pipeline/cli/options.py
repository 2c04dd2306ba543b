"""The options that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .help import choices

KINDS = "prices returns losses scenarios"

JobFile = Annotated[Path, Argument(help="A job in TOML or JSON.")]
Archive = Annotated[str, Argument(help="The archive of a run.")]
Run = Annotated[
    int | None, Option(min=1, help="One of the archive's runs, from 1.  [default: the latest]")
]
Json = Annotated[bool, Option("--json", help="Print JSON only.")]
Seed = Annotated[int, Option(min=0, help="The same seed gives the same numbers.")]
Tolerance = Annotated[
    float | None, Option(help="Relative standard error to reach.  [default: 0.005]")
]
Draws = Annotated[int | None, Option(help="A fixed number of draws, in place of a tolerance.")]
Refits = Annotated[
    int | None,
    Option(help="Further fits, to measure estimation error.  [default: 20 if a model is fitted]"),
]
AsOf = Annotated[str | None, Option(metavar="DATE", help="Use no later rows.")]
Parameters = Annotated[
    str | None, Option(metavar="ARCHIVE", help="Update this archive's fit, with no refit.")
]
_OUT = "A path or s3://BUCKET/PREFIX. The same one again resumes.  [default: in ./riskalloc-runs/]"
_CLUSTER = "threads, local (processes), a cluster file or an address."
_EXPORT = "Also write a .csv, .xlsx, .json or .parquet file."
_DROP = "Leave out holdings that have no data, and say so."


@dataclass(frozen=True)
class Where:
    """Where a job runs, and where it is kept."""

    out: Annotated[str | None, Option(metavar="ARCHIVE", help=_OUT)] = None
    cluster: Annotated[str | None, Option(metavar="WHERE", help=_CLUSTER)] = None
    workers: Annotated[
        int | None, Option(min=1, help="Threads or processes.  [default: all cores]")
    ] = None
    quiet: Annotated[bool, Option("--quiet", "-q", help="Show no progress bars or notices.")] = (
        False
    )


@dataclass(frozen=True)
class Output:
    """How to report a result."""

    json: Json = False
    csv: Annotated[Path | None, Option(help="Also write every row to this CSV file.")] = None
    export: Annotated[list[Path] | None, Option(metavar="FILE", help=_EXPORT)] = None
    top: Annotated[int, Option(min=0, help="Rows to print; 0 for all.")] = 20
    fail_on_breach: Annotated[
        bool, Option("--fail-on-breach", help="Exit with 3 if a limit is breached.")
    ] = False

    @property
    def files(self) -> list[tuple[Path, str | None]]:
        """Each file to write, with its format if its name does not give that."""
        return [
            *([(self.csv, ".csv")] if self.csv else []),
            *((p, None) for p in self.export or ()),
        ]


@dataclass(frozen=True)
class Portfolio:
    """How to read the holdings."""

    group_by: Annotated[list[str] | None, Option(help="A column of the holdings to sum by.")] = None
    holdings_column: Annotated[str | None, Option(help="The column of their amounts.")] = None
    holdings_unit: Annotated[
        str | None,
        Option(
            help="money, weight, percent or quantity.",
            autocompletion=choices("money weight percent quantity"),
        ),
    ] = None
    holdings_value: Annotated[float | None, Option(help="The value that scales weights.")] = None
    holdings_decimal: Annotated[str | None, Option(help="Their decimal mark: . or ,")] = None
    holdings_encoding: Annotated[str | None, Option(help="Their encoding, such as cp1250.")] = None
    holdings_sheet: Annotated[str | None, Option(help="Their sheet in a workbook.")] = None
    holdings_day_first: Annotated[
        bool | None,
        Option("--holdings-day-first/--holdings-month-first", help="How to read their expiries."),
    ] = None
    drop_unmatched: Annotated[bool, Option("--drop-unmatched", help=_DROP)] = False
    benchmark: Annotated[Path | None, Option(help="Holdings to measure the risk against.")] = None
    rate: Annotated[
        float | None, Option(help="For options: the yearly interest rate.  [default: 0]")
    ] = None
    period: Annotated[
        float | None, Option(help="For options: one period in years.  [default: 1/252 for days]")
    ] = None

    def keys(self) -> dict[str, Any]:
        """The same as the keys of [portfolio]."""
        return {k.removeprefix("holdings_"): x for k, x in vars(self).items() if x is not None}


def grouped(*omitted: str, **defaults: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Show a command's arguments that are groups as their options, but for the `omitted` ones."""

    def flattened(command: Callable[..., None]) -> Callable[..., None]:
        groups, flat = {}, []
        for name, argument in inspect.signature(command).parameters.items():
            if dataclasses.is_dataclass(group := argument.annotation):
                own = inspect.signature(group).parameters.values()  # pyright: ignore[reportArgumentType]
                groups[name] = group, [x.name for x in own if x.name not in omitted]
                flat += [
                    x.replace(default=defaults.get(x.name, x.default))
                    for x in own
                    if x.name not in omitted
                ]
            else:
                flat.append(argument)

        @functools.wraps(command)
        def call(**given: Any) -> None:
            made = {
                name: group(**{k: given.pop(k) for k in keys})
                for name, (group, keys) in groups.items()
            }
            command(**given, **made)

        signature = inspect.Signature([x.replace(kind=x.KEYWORD_ONLY) for x in flat])
        vars(call)["__signature__"] = signature
        call.__annotations__ = {x.name: x.annotation for x in flat}
        return call

    return flattened
