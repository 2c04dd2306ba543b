"""More workers, more draws, and start-up."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

from distributed import Client, LocalCluster

from riskalloc.pipeline import allocate

from .harness import Finding, Panel, in_turns

_LONG_RUN = 3_000_000


def workers(panel: Panel) -> Iterator[Finding]:
    runs = iter(range(10**6))

    def seconds(draws: int = _LONG_RUN, **where: Any) -> float:
        out, start = panel.folder / f"workers-{next(runs)}.zarr", time.perf_counter()
        allocate(panel.model, measure="var", level=0.999, draws=draws, out=out, **where)
        return time.perf_counter() - start

    def on_processes(count: int) -> float:
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(n_workers=count, threads_per_worker=1, **loopback) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            seconds(20_000, cluster=client)  # the workers' imports are not part of the run
            return seconds(cluster=client)

    def on_threads(count: int) -> float:
        return seconds(cluster="threads", workers=count)

    for name, measure in (("processes", on_processes), ("threads", on_threads)):
        one, two = in_turns(partial(measure, 1), partial(measure, 2), turns=3)
        yield Finding(f"two {name} over one", one / two, 1.7, f"{two:.1f} s against {one:.1f} s")


def memory(panel: Panel) -> Iterator[Finding]:
    arguments = ("allocate", panel.file, "--measure", "var", "--level", "0.999", "--draws")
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
