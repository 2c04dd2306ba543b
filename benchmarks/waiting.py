"""What users wait for, in units of the CPU time of a plain run by the second release.

That run has the dynamic model, no refits and ES 97.5%, on a book that is long and short at random,
with lognormal sizes. The release is taken from git.
"""

import json
import resource
import shutil
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .harness import Finding, Panel, in_turns, released

_RELEASE = "2d0ff3419e796dc2a3c219d2a9bc30969c1fb30e"
_MAIN = "from riskalloc.pipeline.cli.app import main; main()"
_ES, _VAR = {"measure": "es", "level": 0.975}, {"measure": "var", "level": 0.99}
_BARE, _BOOKS, _DAYS = {"es": _ES | {"refits": 0}}, 50, 258
_EXAMPLE = Path(__file__).parents[1] / "examples/three_lines.toml"


def commands(panel: Panel) -> dict[str, tuple[list[Any], float | None]]:
    """Each command's arguments and target. Their files are written to the panel's folder."""
    folder, assets = panel.folder, panel.prices.columns.rename("asset")
    rng = np.random.default_rng(0)

    def book(name: str, signs: Any, count: int = len(assets)) -> Path:
        sizes = pd.Series(signs * rng.lognormal(10, 1, len(assets)), assets, name="exposure")
        sizes[:count].to_csv(folder / f"{name}.csv")
        return folder / f"{name}.csv"

    def job(name: str, asked: Any, **tables: Any) -> Path:
        data = {"data": {"prices": str(panel.file)}, "fit": {"model": "dynamic"}}
        whole = data | {"portfolio": {"holdings": str(held)}, "allocate": asked} | tables
        (folder / f"{name}.json").write_text(json.dumps(whole))
        return folder / f"{name}.json"

    (folder / "long").mkdir(exist_ok=True)
    held, trades = book("held", rng.choice([-1, 1], len(assets))), book("trades", 1, 5)
    for number in range(_BOOKS):
        book(f"long/{number}", 1)
    window, books = {"window": panel.returns.shape[1] - _DAYS}, {"books": str(folder / "long")}
    return {
        "a plain run": (["run", job("plain", _BARE)], None),
        "the run with 20 refits": (["run", job("refits", {"es": _ES})], 1.5),
        f"a backtest of ES and VaR over {_DAYS} days": (
            ["backtest", job("backtest", {"es": _ES, "var": _VAR}, backtest=window)],
            4,
        ),
        "VaR 99% over ten days": (["run", job("ten", {"var": _VAR | {"horizon": 10}})], 4),
        f"{_BOOKS} long books, without refits": (["run", job("many", _BARE, portfolio=books)], 2),
        "a what-if with its hedges": (["whatif", folder / "plain.zarr", "--trades", trades], 0.7),
        "examples/three_lines.toml": (["run", _EXAMPLE], 0.3),
    }


def whole_answers(panel: Panel) -> Iterator[Finding]:
    listed, earlier = commands(panel), released(_RELEASE, panel.folder)
    plain = listed["a plain run"][0]
    _cpu_seconds(earlier, plain)  # both compile
    _cpu_seconds(panel.folder, [*plain, "--out", "plain.zarr"])
    for name, (arguments, target) in listed.items():
        runs = partial(_cpu_seconds, panel.folder, arguments), partial(_cpu_seconds, earlier, plain)
        seconds, unit = in_turns(*runs, turns=3)
        detail = f"{seconds:.1f} s against {unit:.1f} s"
        yield Finding(name, seconds / unit, target, detail, at_most=True)


def _cpu_seconds(folder: Path, arguments: list[Any]) -> float:
    """The CPU seconds of a command and its workers. Any riskalloc in `folder` is the one run."""
    shutil.rmtree(folder / "riskalloc-runs", ignore_errors=True)
    command = [sys.executable, "-c", _MAIN, *map(str, arguments)]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
