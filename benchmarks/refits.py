"""Estimation error: whether its intervals hold the truth, and what it costs."""

import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from itertools import count
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

from riskalloc.pipeline import Allocation, allocate
from tests.known_market import KnownMarket

from .harness import Finding, Panel, in_turns, processes

_HISTORIES, _ASSETS, _REFITS = 200, 10, 20
_TRUTHS = (("static", False), ("dynamic", True), ("dynamic", False))  # do the correlations move?


def coverage(panel: Panel) -> Iterator[Finding]:
    histories = range(8 if panel.quick else _HISTORIES)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for model, moving in _TRUTHS:
            truth = "moving" if moving else "constant"
            for days in (2000, 500):
                for kind in ("hedged", "long"):
                    study = partial(_covered, model, moving, days, kind)
                    held, misses, errors = np.mean(list(pool.map(study, histories)), axis=0)
                    rates = f"total {held[-1]:.1%}, contributions {held[:-1].mean():.1%}"
                    sizes = f"off by {misses[-1] ** 0.5:.1%}, ± {errors[-1] ** 0.5:.1%}"
                    name = f"{model} model, {truth} correlations, {days} days, {kind}"
                    yield Finding(name, held[-1] / 0.9, None, f"{rates}. The total is {sizes}")


def optimised(panel: Panel) -> Iterator[Finding]:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for model, moving in _TRUTHS:
            for assets in (10, 30, 100):
                study = partial(_least_variance, model, moving, assets)
                found = list(pool.map(study, range(4 if panel.quick else _HISTORIES // 2)))
                ratio, total, parts, warned = np.mean(found, axis=0)
                truth = "moving" if moving else "constant"
                name = f"true ES over the {model} model's, {truth}, least variance of {assets}"
                rates = f"total {total:.0%}, contributions {parts:.1%}, warned {warned:.0%}"
                yield Finding(name, ratio, None, rates)


def command(panel: Panel, model: str) -> Iterator[Finding]:
    panel.whole.to_csv(panel.folder / "whole.csv.gz")
    run = partial(panel.command, "allocate", "whole.csv.gz", "--model", model)
    run("--refits", 2)  # compiles
    before, (seconds, peak), after = (run("--refits", count) for count in (0, 100, 0))
    plain, plain_peak = np.mean([before, after], axis=0)
    name = f"100 refits over the plain command, {model}"
    yield Finding(name, seconds / plain, 20, f"{seconds:.0f} s against {plain:.1f} s", True)
    detail = f"{peak:.0f} MB against {plain_peak:.0f} MB"
    yield Finding("the same for peak memory", peak / plain_peak, 2, detail, at_most=True)


def workers(panel: Panel) -> Iterator[Finding]:
    """Each run finds its fit and allocation in the archive, so only the refits are timed."""
    runs, refits = count(), 40

    def prepared(cluster: Any) -> partial[Allocation]:
        run = partial(
            allocate,
            panel.file,
            fit={"model": "static"},
            out=panel.folder / f"refits-{next(runs)}.zarr",
        )
        run(refits=2, cluster=cluster)
        return partial(run, cluster=cluster)

    def seconds(jobs: list[partial[Allocation]]) -> float:
        with ThreadPoolExecutor() as pool:
            start = time.perf_counter()
            list(pool.map(lambda run: run(refits=2 + refits // len(jobs)), jobs))
            return time.perf_counter() - start

    def together() -> float:
        with processes(2) as client:
            return seconds([prepared(client)])

    def unrelated() -> float:
        with processes(1) as one, processes(1) as other:
            return seconds([prepared(one), prepared(other)])

    ours, theirs = in_turns(together, unrelated, turns=3)
    detail = f"{refits} refits in {ours:.1f} s against {theirs:.1f} s"
    yield Finding("refits on two processes over two unrelated runs", theirs / ours, 0.9, detail)


def _allocated(market: KnownMarket, book: pd.Series, model: str) -> Allocation:
    with warnings.catch_warnings(action="ignore"):
        keys = {"fit": {"model": model}, "draws": 8192, "refits": _REFITS, "workers": 1}
        return allocate(returns=market.returns, holdings=book, **keys)


def _covered(model: str, moving: bool, days: int, kind: str, seed: int) -> np.ndarray:
    market = KnownMarket(_ASSETS, days, seed, moving)
    book = market.book(kind)
    found, truth = _allocated(market, book, model), market.contributions(book).sum()
    squares = (np.array([found.total - truth, found.total_estimation_se]) / truth) ** 2
    return np.array(np.broadcast_arrays(market.covered(found, book), *squares))


def _least_variance(model: str, moving: bool, assets: int, seed: int) -> list[float]:
    market = KnownMarket(assets, 500, seed, moving)
    book = market.least_variance()
    found = _allocated(market, book, model)
    held = market.covered(found, book)
    warned = any("looks optimised" in warning for warning in found.warnings)
    return [market.contributions(book).sum() / found.total, held[-1], held[:-1].mean(), warned]
