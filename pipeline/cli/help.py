"""The layout of `--help`: options under headings, and examples."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from typer.core import TyperCommand

from ..job.flags import HEADINGS

EXAMPLES = {
    "demo": ["demo", "demo --out demo.zarr --export demo.xlsx"],
    "init": ["init", "init prices.csv holdings.csv --out desk.toml"],
    "allocate": [
        "allocate prices.csv --holdings holdings.csv",
        "allocate prices.csv --measure var --level 0.99 --horizon 10 --tolerance 0.02",
        "allocate losses.csv --kind losses --measure es --level 0.99 --net-of-mean",
        "allocate monday.zarr --level 0.99",
    ],
    "run": [
        "run job.toml --out monday.zarr",
        "run job.toml --parameters monday.zarr --out tuesday.zarr",
    ],
    "fit": ["fit job.toml --export fit.xlsx"],
    "backtest": ["backtest job.toml --out monday.zarr"],
    "optimise": ["optimise job.toml --out monday.zarr --csv trades.csv"],
    "show": ["show monday.zarr --top 0 --export monday.xlsx"],
    "report": ["report tuesday.zarr --since monday.zarr"],
    "whatif": ["whatif monday.zarr --trades trades.csv"],
    "explain": ["explain monday.zarr tuesday.zarr"],
    "submit": ["submit job.toml --cluster slurm.toml --out run.zarr --dry-run"],
    "status": ["status monday.zarr"],
    "verify": ["verify monday.zarr"],
    "list": ["list monday.zarr"],
    "remove": ["remove monday.zarr --run 1"],
    "schema": ["schema --out job.schema.json"],
}
_FEWEST_TO_GROUP = 7
_TYPE = re.compile(r"<(?:list\[)?(\w+)(?:\]| range)?>")  # such as <list[str]> or <int range>


class Command(TyperCommand):
    """Typer groups options only in its boxed help, which cuts long names short."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        listed = [(x, row) for x in self.get_params(ctx) if (row := x.get_help_record(ctx))]
        sections: dict[str, list[Any]] = {name: [] for name in ("Arguments", "Options", *HEADINGS)}
        for parameter, (usage, meaning) in listed:
            row = (_TYPE.sub(lambda found: found[1].upper().replace("STR", "TEXT"), usage), meaning)
            panel = getattr(parameter, "rich_help_panel", None)
            home = panel if panel and len(listed) >= _FEWEST_TO_GROUP else "Options"
            sections["Arguments" if parameter.param_type_name == "argument" else home].append(row)
        for heading, rows in sections.items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Examples"):
            for example in EXAMPLES[str(self.name)]:
                formatter.write(f"  riskalloc {example}\n")


def choices(names: Sequence[str]) -> Callable[[str], list[str]]:
    """What a shell offers for an option. The job's own check words any other value's error."""
    return lambda incomplete: [name for name in names if name.startswith(incomplete)]
