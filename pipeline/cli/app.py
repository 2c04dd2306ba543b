"""The `riskalloc` command's arguments. The work is imported only once a command runs."""

import gc
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

from ..job.flags import BOOK, DATA
from .help import Command, choices
from .loading import load_commands
from .options import Archive, JobFile, Json, Output, Run, Where

Keys = dict[str, Any]  # the flags that were given, laid out as a job's tables
_KINDS = choices(["prices", "returns", "losses", "scenarios"])

app = typer.Typer(
    help="Split a portfolio's tail risk over its positions, with standard errors.",
    epilog="Start with `riskalloc demo`, or with `riskalloc init` in the folder of your files. "
    "`riskalloc COMMAND --help` has each command's options and examples.",
    context_settings={"max_content_width": 100},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def command(
    keys: str = "", omit: str = "", name: str = "", **defaults: Any
) -> Callable[[Callable[..., None]], Any]:
    """List a command. Its options are built only when it is named, as the job's keys load slowly.

    `keys` are the tables or keys whose flags it takes, such as "portfolio fit.as_of". `omit` names
    the options of those, or of `Where` and `Output`, that it lacks.
    """

    def register(function: Callable[..., None]) -> Callable[..., None]:
        class Listed(TyperCommand):
            def make_context(self, *arguments: Any, **settings: Any) -> Any:
                from .signatures import flatten

                alone = typer.Typer(add_completion=False, rich_markup_mode=None)
                alone.command(name or None, cls=Command)(
                    flatten(function, keys.split(), omit.split(), defaults)
                )
                return typer.main.get_command(alone).make_context(*arguments, **settings)

        app.command(name or function.__name__, cls=Listed, help=function.__doc__)(lambda: None)
        return function

    return register


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"riskalloc {version('riskalloc')}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """The options that stand before any command."""


@command("allocate.tolerance allocate.draws allocate.refits seed", "fail_on_breach", top=10)
def demo(keys: Keys, where: Where, output: Output) -> None:
    """Allocate VaR and ES for a synthetic book of 500 assets."""
    load_commands().demo(keys["allocate"], keys.get("seed", 0), where, output)


@command()
def init(
    files: Annotated[
        list[Path] | None, Argument(help="Data, holdings and limits.  [default: this folder's]")
    ] = None,
    out: Annotated[Path, Option(metavar="FILE", help="The job to write.")] = Path("job.toml"),
    kind: Annotated[
        str | None,
        Option(help="What the data holds, if the guess is wrong.", autocompletion=_KINDS),
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace a job that exists.")] = False,
) -> None:
    """Look at your files, and write a commented job for them."""
    from .starting import init

    init(files or (), out, kind, force=force)


@command("data fit portfolio allocate archive seed")
def allocate(
    prices: Annotated[
        str,
        Argument(help="Dates and a column of prices for each asset, or an archive, or see --kind."),
    ],
    *,
    kind: Annotated[
        str,
        Option(
            help="What the file holds: prices, returns, losses or scenarios.",
            autocompletion=_KINDS,
            rich_help_panel=DATA,
        ),
    ] = "prices",
    keys: Keys,
    where: Where,
    output: Output,
) -> None:
    """Allocate one risk measure from a data file or an archive, with no job file."""
    commands, asked = load_commands(), keys["allocate"]
    asked["statistic"] = {"measure": "mean"} | asked.get("statistic", {})
    if kind == "prices" and commands.is_finished_run(prices):
        return commands.ask_archive(prices, keys, where, output)
    tables = {kind: Path(prices)} | keys["data"], keys["portfolio"], [asked], keys["fit"]
    job = commands.single_job(*tables, keys.get("seed", 0), keys["archive"].get("keep_samples"))
    commands.run(job, where, output)


@command("fit.parameters fit.as_of")
def run(
    job: JobFile,
    keys: Keys,
    where: Where,
    output: Output,
    ticket: Annotated[int | None, Option(hidden=True)] = None,
) -> None:
    """Run a job's allocations and stress tests."""
    commands = load_commands()
    with commands.ticketed(where.out, ticket):
        commands.run(commands.read_job(job, **keys["fit"]), where, output)


@command(omit="top fail_on_breach")
def backtest(job: JobFile, where: Where, output: Output) -> None:
    """Test a job's VaR and ES forecasts on its own history."""
    load_commands().backtest(job, where, output)


@command(top=10)
def optimise(job: JobFile, where: Where, output: Output) -> None:
    """Find risk budgets, the least risk, or a trade within limits."""
    load_commands().optimise(job, where, output)


@command(omit="cluster workers")
def submit(
    job: JobFile,
    cluster: Annotated[str, Option(metavar="FILE", help="A cluster file.")],
    where: Where,
    dry_run: Annotated[bool, Option("--dry-run", help="Only print the job scripts.")] = False,
    json: Json = False,
) -> None:
    """Queue a job, its driver included, and return at once."""
    load_commands().submit(job, cluster, where, dry_run=dry_run, as_json=json)


@command()
def status(archive: Archive, json: Json = False) -> None:
    """Show the progress of an archive's latest run, or why it stopped."""
    load_commands().status(archive, as_json=json)


@command()
def verify(archive: Archive, json: Json = False) -> None:
    """Look for missing, truncated and corrupt chunks. Exits with 1 if there are any."""
    if not load_commands().verify(archive, as_json=json):
        raise typer.Exit(1)


@command(name="list")
def list_contents(archive: Archive, json: Json = False) -> None:
    """List the questions that an archive holds, by run, and how large each is."""
    load_commands().list_contents(archive, as_json=json)


@command()
def remove(
    archive: Archive,
    run: Annotated[list[int], Option(metavar="N", help="An earlier run. Repeat it for more.")],
) -> None:
    """Remove earlier runs from an archive, with the samples that only they use."""
    load_commands().remove(archive, run)


@command(omit="fail_on_breach")
def fit(job: JobFile, where: Where, output: Output) -> None:
    """Fit a job's data, and print the model. Only with --out is it kept, for later runs."""
    load_commands().fit(job, where, output)


@command()
def show(archive: Archive, output: Output, run: Run = None) -> None:
    """Print an archive's allocations, recomputed from its batches."""
    load_commands().show(archive, output, run)


@command()
def report(
    archive: Archive,
    out: Annotated[
        Path | None, Option(help="The page, or an .xlsx file.  [default: beside the archive]")
    ] = None,
    since: Annotated[
        str | None, Option(metavar="ARCHIVE", help="Explain the change from this earlier one.")
    ] = None,
    run: Run = None,
) -> None:
    """Write an archive's report: one HTML page that works offline."""
    load_commands().report(archive, out, run, since)


@command("portfolio", omit="holdings reference limits risk_factors loadings out cluster", top=10)
def whatif(
    archive: Archive,
    *,
    holdings: Annotated[
        Path | None, Option(help="The whole portfolio after the trade.", rich_help_panel=BOOK)
    ] = None,
    trades: Annotated[
        Path | None, Option(help="Or only the trades, in the same format.", rich_help_panel=BOOK)
    ] = None,
    keys: Keys,
    where: Where,
    output: Output,
    hedges: Annotated[int, Option(min=0, help="How many of the best single hedges to name.")] = 3,
    candidates: Annotated[
        list[str] | None,
        Option("--candidate", help="An asset that a hedge may be in. Repeat it.  [default: any]"),
    ] = None,
    run: Run = None,
) -> None:
    """Give the risk before and after a trade, and the best hedges."""
    load_commands().whatif(
        archive,
        (holdings, trades),
        keys["portfolio"],
        (hedges, candidates or ()),
        where,
        output,
        run,
    )


@command(omit="out cluster fail_on_breach", top=10)
def explain(
    old: Annotated[str, Argument(help="The earlier archive.")],
    new: Annotated[str, Argument(help="The later one.")],
    where: Where,
    output: Output,
) -> None:
    """Say why the risk changed: positions, margins or dependence."""
    load_commands().explain(old, new, where, output)


@command()
def schema(
    out: Annotated[Path | None, Option(metavar="FILE", help="[default: print it]")] = None,
) -> None:
    """Give the JSON Schema with which an editor checks a job."""
    load_commands().schema(out)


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
        from ..text import tell

        if isinstance(error, MemoryError):
            error = InputError("memory ran out. Leave out assets, or use a larger machine.")
        if not isinstance(error, InputError | ClusterError | OSError):
            raise
        tell("error", [str(error)])
        sys.exit(1 if isinstance(error, OSError) else 2)
    finally:
        gc.freeze()
