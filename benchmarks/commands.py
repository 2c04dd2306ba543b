"""Every command and its Python function, with the defaults, on a small and a large input."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from riskalloc.data import demo_portfolio
from riskalloc.pipeline import allocate, backtest, explain, fit, load, report, run, whatif

from .harness import Panel

_SIZES = (8, 700), (900, 1600)  # assets and days
_JOB = """
data.prices = "prices.csv"
portfolio = {{ holdings = "new.csv", group_by = ["sector"] }}
allocate.es = {{ measure = "es", level = 0.975 }}
allocate.var = {{ measure = "var", level = 0.99 }}
backtest.window = {window}
"""


def small_and_large(panel: Panel) -> Iterator[str]:
    """Wall seconds on all the cores. Python's are those of a later call in the same process."""
    columns = [_timed(panel, *size) for size in _SIZES]
    sizes = " | ".join(f"{assets} assets × {days:,} days | in Python" for assets, days in _SIZES)
    rows = [f"| {name} | {' | '.join(x[name] for x in columns)} |" for name in columns[0]]
    yield "\n".join(["", f"| command | {sizes} |", "| --- " * 5 + "|", *rows, ""])


def _timed(panel: Panel, assets: int, days: int) -> dict[str, str]:
    (folder := panel.folder / f"of-{assets}").mkdir()
    prices, held = demo_portfolio(assets, days, seed=assets)
    prices.to_csv(folder / "prices.csv")
    held.to_csv(folder / "old.csv")
    held.assign(exposure=held.exposure * (1 + (np.arange(assets) % 7 == 0))).to_csv(
        folder / "new.csv"
    )
    (folder / "job.toml").write_text(_JOB.format(window=days - 250))
    file, old, new, job = (folder / x for x in ("prices.csv", "old.csv", "new.csv", "job.toml"))
    before, after, page = folder / "old.zarr", folder / "new.zarr", folder / "page.html"
    allocate(file, new, out=after)
    work: dict[str, tuple[list[Any], Callable[[], Any] | None]] = {
        "init": ([file, old, "--out", folder / "draft.toml"], None),
        "fit": ([job], partial(fit, job)),
        "allocate": ([file, "--holdings", old, "--out", before], partial(allocate, file, old)),
        "allocate ARCHIVE": ([before, "--level", 0.98], partial(allocate, before, level=0.98)),
        "run": ([job], partial(run, job)),
        "backtest": ([job], partial(backtest, job)),
        "whatif": ([before, "--holdings", new], partial(whatif, before, new)),
        "explain": ([before, after], partial(explain, before, after)),
        "show": ([before], partial(load, before)),
        "report": ([before, "--out", page], partial(report, before, page)),
        "status": ([before], None),
        "verify": ([before], None),
    }
    return {
        f"`{name}`": f"{panel.command(name.split()[0], *arguments)[0]:.1f} s | {_seconds(function)}"
        for name, (arguments, function) in work.items()
    }


def _seconds(function: Callable[[], Any] | None) -> str:
    if function is None:
        return "–"
    start = time.perf_counter()
    function()
    return f"{time.perf_counter() - start:.1f} s"
