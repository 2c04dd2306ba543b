"""More workers, more draws, and start-up."""

import json
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import parquet

from riskalloc.pipeline import allocate

from .harness import Finding, Panel, bare, in_turns, processes

_LONG_RUN, _BOOKS = 1_500_000, 200


def workers(panel: Panel, *, threads: bool = True) -> Iterator[Finding]:
    runs = iter(range(10**6))

    def seconds(draws: int = _LONG_RUN, **where: Any) -> float:
        out, start = panel.folder / f"workers-{next(runs)}.zarr", time.perf_counter()
        allocate(panel.model, measure="var", level=0.999, draws=draws, out=out, **where)
        return time.perf_counter() - start

    def on_processes(count: int) -> float:
        with processes(count) as client:
            seconds(20_000, cluster=client)  # the workers' imports are not part of the run
            return seconds(cluster=client)

    def on_threads(count: int) -> float:
        return seconds(cluster="threads", workers=count)

    def unrelated() -> float:
        with processes(1) as one, processes(1) as other, ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda client: seconds(20_000, cluster=client), (one, other)))
            return max(pool.map(lambda x: seconds(_LONG_RUN // 2, cluster=x), (one, other)))

    name, measure = ("threads", on_threads) if threads else ("processes", on_processes)
    one, two, apart = in_turns(partial(measure, 1), partial(measure, 2), unrelated, turns=3)
    yield Finding(f"two {name} over one", one / two, 1.7, f"{two:.1f} s against {one:.1f} s")
    detail = f"{two:.1f} s against {apart:.1f} s for half of the draws each"
    yield Finding(f"two {name} over two unrelated runs", apart / two, 0.95, detail)


def memory(panel: Panel) -> Iterator[Finding]:
    arguments = ("allocate", panel.file, *bare(), "--measure", "var", "--level", "0.999", "--draws")
    panel.command(*arguments, 1000)
    few, many = (panel.command(*arguments, draws)[1] for draws in (500_000, 5_000_000))
    detail = f"{many:.0f} MB for 5 million draws against {few:.0f} MB"
    yield Finding("peak memory, ten times the draws", many / few, 1.25, detail, at_most=True)


def help_time(panel: Panel) -> Iterator[Finding]:
    quick, full = in_turns(
        lambda: panel.command("--help")[0], lambda: panel.command("demo")[0], turns=3
    )
    yield Finding(
        "`--help` over the demo", quick / full, None, f"{quick:.2f} s against {full:.1f} s"
    )


def scenario_memory(panel: Panel) -> Iterator[Finding]:
    rng, names, peaks = np.random.default_rng(0), [f"X{k}" for k in range(100)], []
    path = panel.folder / "scenarios.parquet"
    for groups in (5, 50):
        with parquet.ParquetWriter(
            path, pyarrow.schema(dict.fromkeys(names, pyarrow.float64())), use_dictionary=False
        ) as file:
            for _ in range(groups):
                file.write_table(pyarrow.table(list(rng.standard_normal((100, 50_000))), names))
        peaks.append(panel.command("allocate", path, "--kind", "scenarios", "--level", "0.99")[1])
    size = path.stat().st_size / 2**20
    detail = f"{peaks[1]:.0f} MB for {size:,.0f} MB of Parquet against {peaks[0]:.0f} MB"
    yield Finding("peak memory, ten times the scenarios", peaks[1] / peaks[0], None, detail)


def books(panel: Panel) -> Iterator[Finding]:
    """Each is long in all of the assets, in amounts of its own."""
    (panel.folder / "funds").mkdir()
    for number, rng in enumerate(np.random.default_rng(0).spawn(_BOOKS)):
        exposures = pd.Series(rng.lognormal(10, 1, panel.prices.shape[1]), panel.prices.columns)
        exposures.rename_axis("asset").rename("exposure").to_csv(
            panel.folder / f"funds/{number}.csv"
        )

    def command(**portfolio: str) -> tuple[float, float]:
        asked = {"es": {"measure": "es", "level": 0.975, "refits": 0}}
        job = {"data": {"prices": str(panel.file)}, "portfolio": portfolio, "allocate": asked}
        job["fit"] = {"model": "static"}
        (panel.folder / "books.json").write_text(json.dumps(job))
        return panel.command("run", "books.json")

    (one,) = in_turns(lambda: command(holdings="funds/0.csv")[0], turns=3)
    seconds, peak = command(books="funds")
    detail = f"{seconds:.0f} s against {one:.1f} s, with {peak:.0f} MB in the largest process"
    yield Finding(f"{_BOOKS} books over one", seconds / one, 25, detail, at_most=True)
