"""The fits, and the whole command beside the fits alone."""

import shutil
from collections.abc import Iterator
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from riskalloc.tasks.fit.kendall import kendall_block, rank
from riskalloc.tasks.fit.margins import fit_block

from .baselines import arch_fits, scipy_taus
from .harness import Finding, Panel, bare, cpu_seconds, in_turns

_ARCH_NAMES = {"skew_t": "skewt", "student_t": "t", "normal": "normal"}


def _fit(returns: np.ndarray, innovations: str) -> np.ndarray:
    return fit_block(returns, innovations, 200, 0.0, returns.shape[1])[1]


def _scipy_tau_seconds(series: np.ndarray) -> float:
    """For all pairs, extrapolated from as many pairs as there are series."""
    return cpu_seconds(partial(scipy_taus, series)) * (len(series) - 1) / 2


def garch(panel: Panel) -> Iterator[Finding]:
    for innovations, dist in _ARCH_NAMES.items():
        _fit(panel.returns[:1], innovations)
        arch_fits(panel.returns[:1], dist)
        ours = theirs = 0.0
        for block in np.array_split(panel.returns, 30):
            ours += cpu_seconds(partial(_fit, block, innovations)) / len(panel.returns)
            theirs += cpu_seconds(partial(arch_fits, block, dist)) / len(panel.returns)
        detail = f"{ours * 1e3:.2f} ms an asset against {theirs * 1e3:.1f} ms"
        yield Finding(f"GARCH fits, {innovations}", theirs / ours, 20, detail)


def tau(panel: Panel) -> Iterator[Finding]:
    residuals = _fit(panel.returns, "skew_t")

    def all_pairs() -> None:
        ranked = [rank(residuals[start : start + 128]) for start in range(0, len(residuals), 128)]
        for pair in combinations_with_replacement(ranked, 2):
            kendall_block(*pair)

    ours, theirs = in_turns(partial(cpu_seconds, all_pairs), partial(_scipy_tau_seconds, residuals))
    yield Finding("Kendall's tau", theirs / ours, 30, f"{ours:.2f} s against {theirs:.0f} s")


def whole_command(panel: Panel) -> Iterator[Finding]:
    residuals, cache = _fit(panel.returns, "skew_t"), str(panel.folder / "kernels")

    def command(*, first: bool = False) -> float:
        if first:
            shutil.rmtree(cache, ignore_errors=True)
        arguments = ("allocate", panel.file, "--measure", "var", "--level", "0.999", *bare())
        return panel.command(*arguments, NUMBA_CACHE_DIR=cache)[0]

    def fits_alone() -> float:
        fits = cpu_seconds(partial(arch_fits, panel.returns[::8], "skewt")) * 8
        return fits + _scipy_tau_seconds(residuals)

    first, ours, theirs = in_turns(partial(command, first=True), command, fits_alone, turns=3)
    yield Finding(
        "whole command", theirs / ours, 25, f"{ours:.1f} s against {theirs:.0f} s for the fits"
    )
    yield Finding("first run over later ones", first / ours, 2.5, f"{first:.1f} s", at_most=True)


def dynamic_command(panel: Panel) -> Iterator[Finding]:
    panel.whole.to_csv(panel.folder / "whole.csv.gz")

    def command(model: str) -> float:
        return panel.command(
            "allocate", "whole.csv.gz", "--measure", "var", "--level", "0.999", *bare(model)
        )[0]

    command("dynamic")  # compiles
    dynamic, static = in_turns(partial(command, "dynamic"), partial(command, "static"))
    detail = f"{dynamic:.1f} s against {static:.1f} s, on {panel.whole.shape[1]} assets"
    yield Finding("whole command, dynamic over static", dynamic / static, 1.5, detail, at_most=True)
