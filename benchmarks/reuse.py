"""Asking an archive: its time against a fresh call, its errors, and a statistic's memory."""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from riskalloc.models import GumbelCopula, Lognormal, Model, StudentT, TCopula
from riskalloc.pipeline import allocate, contents

from .harness import Finding, Panel, in_turns

_STORED_DRAWS, _SEEDS, _DF = 10**7, 300, 5
_STATISTIC = """
import resource, sys, time
from riskalloc.pipeline import load
found, start = load(sys.argv[1])["es975"], time.perf_counter()
found.statistic(lambda loss: loss.max(axis=1) > loss.sum(axis=1) / 2)
print(time.perf_counter() - start, resource.getrusage(0).ru_maxrss)
"""


def nearby(panel: Panel) -> Iterator[Finding]:
    archive, book = panel.folder / "asked.zarr", pd.Series(1e5, panel.prices.columns)
    allocate(panel.prices, book, out=archive)
    moved = book * np.random.default_rng(0).choice([0.9, 1.1], len(book))
    for name, keys, target in (
        ("ES 98%", {"level": 0.98}, 0.1),
        ("sizes moved by 10%", {"holdings": moved}, 0.1),
        ("VaR 99%", {"measure": "var", "level": 0.99}, 0.1),
        ("ES 99.9%", {"level": 0.999}, None),
    ):
        asked = partial(allocate, archive, **keys)
        fresh = partial(allocate, panel.prices, **{"holdings": book} | keys)
        ours, theirs = in_turns(partial(_seconds, asked), partial(_seconds, fresh), turns=3)
        worth = asked().diagnostics.get("reused_effective_draws", 0)
        detail = f"{ours:.2f} s against {theirs:.1f} s, with {worth:,} effective draws reused"
        yield Finding(f"{name}, asked over fresh", ours / theirs, target, detail, at_most=True)
    pool = sum(path.stat().st_size for path in archive.glob("stages/pool-*/**/c.*"))
    whole = contents(archive)["bytes"].sum()
    yield Finding(
        "the pool's share of the archive",
        pool / whole,
        None,
        f"{pool / 1e6:.0f} MB of {whole / 1e6:.0f} MB",
    )


def statistic(panel: Panel) -> Iterator[Finding]:
    model = Model({f"A{k}": Lognormal(0, 0.4 + k / 40) for k in range(20)}, GumbelCopula(1.5))
    for method in ("line", "mc"):
        archive = panel.folder / "many.zarr"
        allocate(model, method=method, draws=_STORED_DRAWS, keep_samples=_STORED_DRAWS, out=archive)
        # A child's peak counts the memory that it was forked with, so a small parent starts it.
        parent = "import subprocess, sys; subprocess.run(sys.argv[1:], check=True)"
        command = [sys.executable, "-c", parent, sys.executable, "-c", _STATISTIC, archive]
        seconds, peak = map(float, subprocess.check_output(command).split())
        megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
        name = f"a statistic of 10 million draws by `{method}`, over 1 GB"
        yield Finding(name, megabytes / 1000, 1, f"{megabytes:.0f} MB, in {seconds:.0f} s", True)
        shutil.rmtree(archive)


def coverage(panel: Panel) -> Iterator[Finding]:
    """One margin is not quite the copula's law, so that no closed form is taken."""
    archive = panel.folder / "covered.zarr"
    for size in (4, 80):
        loadings, held = np.linspace(0.3, 0.8, size), []
        corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
        margins = {f"A{k:02}": StudentT(_DF + 1e-6 * (k == 0)) for k in range(size)}
        equal, moved = np.ones(size), 1 + 0.1 * (-1) ** np.arange(size)
        questions = [(equal, "es", 0.99), (equal, "var", 0.99), (moved, "es", 0.975)]
        for seed in range(10 if panel.quick else _SEEDS):
            allocate(Model(margins, TCopula(corr, _DF)), out=archive, seed=seed, draws=1024)
            for sizes, measure, level in questions:
                book = dict(zip(margins, sizes, strict=True))
                found = allocate(archive, book, measure=measure, level=level, tolerance=0.2)
                truth = _unit_risk(measure, level) * sizes * (corr @ sizes)
                truth /= np.sqrt(sizes @ corr @ sizes)
                parts = np.mean(np.abs(found.contribution - truth) < 1.96 * found.se)
                held.append([abs(found.total - truth.sum()) < 1.96 * found.total_se, parts])
            shutil.rmtree(archive)
        rates = np.reshape(held, (-1, len(questions), 2)).mean(axis=0)
        for (sizes, measure, level), (total, parts) in zip(questions, rates, strict=True):
            name = f"{size} assets, {measure} {level}" + ", sizes moved" * (sizes is moved)
            yield Finding(name, total / 0.95, None, f"total {total:.1%}, contributions {parts:.1%}")


def _unit_risk(measure: str, level: float) -> float:
    quantile = stats.t.ppf(level, _DF)
    es = stats.t.pdf(quantile, _DF) * (_DF + quantile**2) / (_DF - 1) / (1 - level)
    return es if measure == "es" else quantile


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
