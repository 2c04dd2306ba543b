"""The data, timers and result rows that the benchmarks share."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from riskalloc.cluster.scheduler import WITHOUT_PROFILER
from riskalloc.data import demo_portfolio
from riskalloc.models import Model
from riskalloc.pipeline import fit


@dataclass(frozen=True)
class Finding:
    """A ratio against its target. With `at_most`, lower is better."""

    name: str
    ratio: float
    target: float | None
    detail: str
    at_most: bool = False

    def __str__(self) -> str:
        ratio = f"{self.ratio:,.0f}×" if self.ratio >= 20 else f"{self.ratio:.3g}×"
        if self.target is None:
            return f"| {self.name} | {ratio} | | | {self.detail} |"
        met = self.ratio <= self.target if self.at_most else self.ratio >= self.target
        target = f"{'≤' if self.at_most else '≥'} {self.target:,.10g}×"
        return (
            f"| {self.name} | {ratio} | {target} | {'met' if met else 'MISSED'} | {self.detail} |"
        )


class Panel:
    """The assets with complete histories, as a file, as returns and as a fitted model."""

    def __init__(
        self, source: Path | None, folder: Path, clearing_house: Path | None, *, quick: bool
    ) -> None:
        self.clearing_house, self.quick = clearing_house, quick
        prices = pd.read_csv(source, index_col=0) if source else demo_portfolio()[0]
        self.name, self.folder = source.name if source else "Synthetic history", folder
        self.whole, self.prices, self.file = prices, prices.dropna(axis=1), folder / "prices.csv.gz"
        self.prices.to_csv(self.file)
        self.returns = np.ascontiguousarray(self.prices.pct_change().to_numpy()[1:].T)

    @cached_property
    def model(self) -> Model:
        return fit({"data": {"prices": self.prices}, "fit": {"model": "static"}}).model

    @cached_property
    def dynamic(self) -> Model:
        return fit({"data": {"prices": self.prices}, "fit": {"model": "dynamic"}}).model

    def books(self) -> dict[str, np.ndarray]:
        """A long one and a hedged one."""
        size = len(self.returns)
        signs = {"equal weights": np.ones(size), "alternating signs": (-1.0) ** np.arange(size)}
        return {name: own / size for name, own in signs.items()}

    def command(self, *arguments: Any, **environment: str) -> tuple[float, float]:
        """Run `riskalloc` into a new archive. Returns the wall seconds and the peak megabytes."""
        shutil.rmtree(self.folder / "riskalloc-runs", ignore_errors=True)
        # A child's peak counts the memory that it was forked with, so a small parent starts it.
        parent = (
            "import resource, subprocess, sys, time; start = time.perf_counter(); "
            "subprocess.run(sys.argv[1:], check=True, capture_output=True); "
            "print(time.perf_counter() - start, resource.getrusage(-1).ru_maxrss)"
        )
        command = [Path(sys.executable).with_name("riskalloc"), *map(str, arguments)]
        printed = subprocess.check_output(
            [sys.executable, "-c", parent, *command], cwd=self.folder, env=os.environ | environment
        )
        seconds, peak = map(float, printed.split())
        return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)


def bare(model: str = "static") -> tuple[str, ...]:
    """The command's flags for that model with no refits."""
    return "--model", model, "--refits", "0"


def released(commit: str, folder: Path) -> Path:
    """A new folder in `folder` that holds the package as it was at that commit."""
    (home := folder / commit).mkdir(exist_ok=True)
    packing = ["git", "archive", "--prefix=riskalloc/", commit]
    packed = subprocess.check_output(packing, cwd=Path(__file__).parent.parent)
    subprocess.run(["tar", "x"], input=packed, cwd=home, check=True)
    return home


def reference_job(name: str) -> dict[str, Any]:
    """The job of one of the tests' cases with exact answers."""
    cases = json.loads((Path(__file__).parents[1] / "tests/reference/cases.json").read_text())
    return next(case["job"] for case in cases if case["id"] == name)


def cpu_seconds(work: Callable[[], Any]) -> float:
    """The CPU time of all this process's threads."""
    start = time.process_time()
    work()
    return time.process_time() - start


def in_turns(*measurements: Callable[[], float], turns: int = 5) -> list[float]:
    """The median of each. They alternate, so that a busy spell on the machine slows all alike."""
    results = [[measure() for measure in measurements] for _ in range(turns)]
    return [statistics.median(column) for column in zip(*results, strict=True)]


@contextmanager
def processes(count: int, threads: int = 1) -> Iterator[Client]:
    """A `distributed` cluster on this machine."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(WITHOUT_PROFILER),
        LocalCluster(n_workers=count, threads_per_worker=threads, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
