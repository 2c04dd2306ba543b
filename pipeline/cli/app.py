"""The `riskalloc` command's arguments. The work is imported only once a command runs."""

import gc
import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from .allocate import allocate
from .options import (
    Archive,
    Cluster,
    Csv,
    Draws,
    DropUnmatched,
    Export,
    GroupBy,
    HoldingsColumn,
    HoldingsDecimal,
    HoldingsEncoding,
    HoldingsSheet,
    HoldingsUnit,
    HoldingsValue,
    JobFile,
    Json,
    Out,
    Quiet,
    Seed,
    Tolerance,
    Top,
    Workers,
    load_commands,
    portfolio_keys,
)

app = typer.Typer(
    help="Split a portfolio's tail risk over its positions, with standard errors.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.command()
def demo(
    tolerance: Tolerance = None,
    draws: Draws = None,
    seed: Seed = 0,
    out: Out = None,
    cluster: Cluster = None,
    workers: Workers = None,
    json: Json = False,
    csv: Csv = None,
    export: Export = None,
    top: Top = 10,
    quiet: Quiet = False,
) -> None:
    """VaR 99.9% and ES 97.5% on a synthetic history of 500 assets."""
    commands = load_commands()
    options = commands.run_options(out, cluster, workers, quiet)
    commands.demo(
        {"tolerance": tolerance, "draws": draws},
        seed,
        options,
        commands.Output(json, csv, export, top),
    )


app.command()(allocate)


@app.command()
def run(
    job: JobFile,
    out: Out = None,
    cluster: Cluster = None,
    workers: Workers = None,
    json: Json = False,
    csv: Csv = None,
    export: Export = None,
    top: Top = 20,
    quiet: Quiet = False,
    ticket: Annotated[int | None, Option(hidden=True)] = None,
) -> None:
    """Run a job's allocations."""
    commands = load_commands()
    options = commands.run_options(out, cluster, workers, quiet)
    with commands.ticketed(out, ticket):
        commands.run(commands.read_job(job), options, commands.Output(json, csv, export, top))


@app.command()
def backtest(
    job: JobFile,
    out: Out = None,
    cluster: Cluster = None,
    workers: Workers = None,
    json: Json = False,
    csv: Csv = None,
    export: Export = None,
    quiet: Quiet = False,
) -> None:
    """Roll a job's VaR and ES forecasts through its history, and test them."""
    commands = load_commands()
    options = commands.run_options(out, cluster, workers, quiet)
    commands.backtest(commands.read_job(job), options, commands.Output(json, csv, export, 0))


@app.command()
def submit(
    job: JobFile,
    cluster: Annotated[str, Option(metavar="FILE", help="A cluster file.")],
    out: Out = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Only print the job scripts.")] = False,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Queue a job, its driver included, and return at once."""
    commands = load_commands()
    options = commands.run_options(out, cluster, None, quiet)
    commands.submit(commands.read_job(job), options, dry_run=dry_run, as_json=json)


@app.command()
def status(archive: Archive, json: Json = False) -> None:
    """Show the progress of an archive's latest run, or why it stopped."""
    load_commands().status(archive, as_json=json)


@app.command()
def verify(archive: Archive, json: Json = False) -> None:
    """Look for missing, truncated and corrupt chunks. Exits with 1 if there are any."""
    if not load_commands().verify(archive, as_json=json):
        raise typer.Exit(1)


@app.command()
def fit(
    job: JobFile,
    out: Annotated[
        str | None, Option(help="An archive to keep the fit in, for later runs.")
    ] = None,
    cluster: Cluster = None,
    workers: Workers = None,
    json: Json = False,
    csv: Csv = None,
    export: Export = None,
    top: Top = 20,
    quiet: Quiet = False,
) -> None:
    """Fit a job's data, and print the model and its diagnostics."""
    commands = load_commands()
    options = commands.run_options(out, cluster, workers, quiet)
    commands.fit(commands.read_job(job), options, commands.Output(json, csv, export, top))


@app.command()
def show(
    archive: Archive,
    json: Json = False,
    csv: Csv = None,
    export: Export = None,
    top: Top = 20,
) -> None:
    """Print an archive's allocations, recomputed from its batches."""
    commands = load_commands()
    commands.show(archive, commands.Output(json, csv, export, top))


@app.command()
def report(
    archive: Archive,
    out: Annotated[
        Path | None,
        Option("--out", "--output", "-o", help="The page.  [default: beside the archive]"),
    ] = None,
) -> None:
    """Write an archive's report: one HTML page that works offline."""
    load_commands().report(archive, out)


@app.command()
def whatif(
    archive: Archive,
    holdings: Annotated[Path, Option(help="The whole portfolio after the trade.")],
    group_by: GroupBy = None,
    holdings_column: HoldingsColumn = None,
    holdings_unit: HoldingsUnit = None,
    holdings_value: HoldingsValue = None,
    holdings_decimal: HoldingsDecimal = None,
    holdings_encoding: HoldingsEncoding = None,
    holdings_sheet: HoldingsSheet = None,
    drop_unmatched: DropUnmatched = False,
    workers: Workers = None,
    json: Json = False,
    csv: Csv = None,
    export: Export = None,
    top: Top = 10,
    quiet: Quiet = False,
) -> None:
    """Risk before and after a trade, and marginal risks, with no refit."""
    reading, commands = (holdings_decimal, holdings_encoding, holdings_sheet), load_commands()
    portfolio = portfolio_keys(
        group_by, holdings_column, holdings_unit, holdings_value, *reading, drop_unmatched
    )
    options = commands.run_options(None, "threads", workers, quiet)
    commands.whatif(archive, holdings, portfolio, options, commands.Output(json, csv, export, top))


def _interrupt(number: int, _: Any) -> None:
    signal.signal(number, signal.SIG_IGN)
    name = signal.Signals(number).name
    raise KeyboardInterrupt(f"it received {name}, as when it is cancelled or its walltime ends.")


def main() -> None:
    """Run the command. Bad input ends it with one message and exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        writer: Any = stream
        writer.reconfigure(errors="backslashreplace")
    for name in ("SIGTERM", "SIGHUP"):  # so that a queue's workers are cancelled
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) is signal.SIG_DFL:
            signal.signal(getattr(signal, name), _interrupt)
    try:
        app(prog_name="riskalloc")
    except Exception as error:
        from ...cluster import ClusterError
        from ...models import InputError
        from ..results.text import tell

        if not isinstance(error, InputError | ClusterError | OSError):
            raise
        tell("error", [str(error)])
        sys.exit(1 if isinstance(error, OSError) else 2)
    finally:
        gc.freeze()
