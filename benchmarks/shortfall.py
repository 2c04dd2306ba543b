"""Shortfall risk on the paper's 30 normal losses, with α = 1 and 2 million draws."""

import json
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy import optimize

from riskalloc.data.files.location import Location
from riskalloc.models import Model
from riskalloc.pipeline import Allocation, allocate, run
from riskalloc.pipeline.engine.progress import Progress
from riskalloc.pipeline.engine.workspace import RunOptions
from riskalloc.pipeline.job.job import read_job
from riskalloc.pipeline.workflows.allocate import run_job

from .harness import Finding, Panel, cpu_seconds, in_turns, processes, reference_job

_DRAWS, _NODES, _TIMED_NODES = 2_000_000, 24, 100
_FROM_DRAWS = {"method": "chebyshev", "options": {"source": "draws", "nodes": _NODES}}


def against_slsqp(panel: Panel) -> Iterator[Finding]:
    """Both sides draw their own sample. SLSQP writes no files."""

    def ours(out: Path | None) -> float:
        shutil.rmtree(panel.folder / "mc.zarr", ignore_errors=True)
        return cpu_seconds(lambda: run(_job(method="mc"), out=out, workers=1))

    run(_job(method="mc", draws=1000))
    runs = partial(ours, None), partial(ours, panel.folder / "mc.zarr")
    plain, stored, theirs = in_turns(*runs, partial(cpu_seconds, _slsqp), turns=3)
    for name, mine, target in (("", plain, 10), (", writing its draws to an archive", stored, 15)):
        detail = f"{mine:.2f} s against {theirs:.1f} s"
        yield Finding(f"shortfall `mc` over SLSQP{name}", theirs / mine, target, detail)


def chebyshev(panel: Panel) -> Iterator[Finding]:
    out = panel.folder / "chebyshev.zarr"

    def timed(stage: str, where: Any, fresh: bool, **changes: Any) -> float:
        """The wall time of a run's first graph of that name."""
        if fresh:
            shutil.rmtree(out, ignore_errors=True)
        stopwatch = _Stopwatch()
        run_job(
            read_job(_job(**_FROM_DRAWS | changes)),
            RunOptions(
                Location.of(out),
                *((None, where) if isinstance(where, int) else (where, None)),
                stopwatch,
            ),
        )
        return stopwatch.seconds[f"case: {stage}"]

    timed("solving", 1, True, draws=1000)
    two, one = in_turns(*(partial(timed, "Chebyshev nodes", k, True) for k in (2, 1)), turns=5)
    plain = _node_by_node()
    yield Finding(
        "Chebyshev nodes over NumPy", plain / one, 100, f"{one:.2f} s against {plain:,.0f} s"
    )
    with processes(2) as pair, processes(1) as single:
        apart = in_turns(*(partial(timed, "Chebyshev nodes", k, True) for k in (pair, single)))
    for kind, (fast, slow) in (("threads", (two, one)), ("processes", apart)):
        detail = f"{fast:.2f} s against {slow:.2f} s"
        yield Finding(f"those nodes, two {kind} over one", slow / fast, 1.7, detail)
    thresholds = iter(np.linspace(0.5, 2, 14).tolist())
    solve, whole = in_turns(
        lambda: timed("solving", 1, False, threshold=next(thresholds)),
        lambda: cpu_seconds(lambda: timed("solving", 1, False, threshold=next(thresholds))),
        turns=7,
    )
    detail = f"{1000 * solve:.0f} ms with reading them. The whole run takes {whole:.2f} s"
    yield Finding("preprocessing over a solve from its coefficients", one / solve, 100, detail)


def on_panel(panel: Panel) -> Iterator[Finding]:
    """Exposures of 100 and c = 1, to the default tolerance, on all cores."""
    out, held = panel.folder / "panel.zarr", dict.fromkeys(panel.model.assets, 100)

    def timed(method: str, threshold: float = 1) -> tuple[Allocation, float]:
        asked = {"measure": "shortfall", "loss": "quadratic", "threshold": threshold}
        start = time.perf_counter()
        found = allocate(panel.model, held, **asked, method=method, out=out)
        return found, time.perf_counter() - start

    (sampled, direct), (interpolated, first) = timed("mc"), timed("chebyshev")
    _, again = timed("chebyshev", 2)
    gaps = np.abs(sampled.contribution - interpolated.contribution) / sampled.se
    detail = (
        f"totals of {interpolated.total:,.1f} and {sampled.total:,.1f} ± {sampled.total_se:.1f}"
    )
    yield Finding(
        "on the panel, the largest gap of `chebyshev` to `mc`, in se", gaps.max(), None, detail
    )
    detail = f"{first:.0f} s against {direct:.0f} s. Another threshold then takes {again:.1f} s"
    yield Finding("its time there, over that of `mc`", first / direct, 2, detail, at_most=True)
    shutil.rmtree(out)


def memory(panel: Panel) -> Iterator[Finding]:
    def peak(draws: int) -> float:
        table = {"measure": "shortfall", "loss": "quadratic", "threshold": 1, "draws": draws}
        job = {
            "model": panel.model.to_dict(),
            "portfolio": {"exposures": dict.fromkeys(panel.model.assets, 100)},
            "allocate": {
                "mc": table | {"method": "mc"},
                "nodes": table | {"method": "chebyshev", "draws": draws // 8},
            },
        }
        (panel.folder / "shortfall.json").write_text(json.dumps(job))
        return panel.command("run", "shortfall.json", "--workers", 1)[1]

    few, many = peak(100_000), peak(1_000_000)
    detail = f"{many:.0f} MB for a million draws, and {few:.0f} MB for a tenth"
    yield Finding("peak memory on the panel, over 2 GB", many / 2048, 1, detail, at_most=True)


@dataclass
class _Stopwatch(Progress):
    seconds: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def watching(self) -> Iterator[Any]:
        start = time.perf_counter()
        with super().watching() as watch, mock.patch.object(watch, "describe") as describe:
            yield watch
        for call in describe.call_args_list[:1]:
            self.seconds.setdefault(call.args[0], time.perf_counter() - start)


def _job(**settings: Any) -> dict[str, Any]:
    job = reference_job("armenti-t9-d30-alpha1")
    return job | {"allocate": {"case": job["allocate"]["case"] | {"draws": _DRAWS} | settings}}


def _draws() -> np.ndarray:
    model = Model.from_dict(_job()["model"])
    scales = np.array([margin.to_table()["scale"] for margin in model.margins.values()])
    factor = np.linalg.cholesky(model.copula.to_table()["corr"]).T * scales
    return np.random.default_rng(0).standard_normal((_DRAWS, len(scales))) @ factor


def _slsqp() -> None:
    rows = _draws()
    mean = rows.mean(axis=0).sum()

    def room(allocation: np.ndarray) -> float:
        sums = np.maximum(rows - allocation, 0).sum(axis=1)
        return 1 - mean + allocation.sum() - sums @ sums / (2 * len(rows))

    def slopes(allocation: np.ndarray) -> np.ndarray:
        excesses = np.maximum(rows - allocation, 0)
        return 1 + excesses.sum(axis=1) @ (excesses > 0) / len(rows)

    limit = {"type": "ineq", "fun": room, "jac": slopes}
    start = np.zeros(rows.shape[1])
    found = optimize.minimize(np.sum, start, jac=np.ones_like, method="SLSQP", constraints=limit)
    assert found.success


def _node_by_node() -> float:
    """Extrapolated from a sample of the pairs' nodes, on draws that are already in memory."""
    columns, rng = np.ascontiguousarray(_draws().T), np.random.default_rng(0)

    def sample() -> None:
        for one, other in rng.integers(len(columns), size=(_TIMED_NODES, 2)):
            _ = np.maximum(columns[one] - 0.3, 0) @ np.maximum(columns[other] - 0.7, 0)

    pairs = len(columns) * (len(columns) - 1) / 2
    return cpu_seconds(sample) / _TIMED_NODES * pairs * _NODES**2
