"""Sequential Monte Carlo against crude Monte Carlo, level by level, and how its cost grows."""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from riskalloc.models import ClaytonCopula, Lognormal, Model
from riskalloc.pipeline import Allocation, allocate

from .harness import Finding, Panel, cpu_seconds, in_turns

_LEVELS = (0.5, 0.9, 0.99, 0.999, 0.9999, 0.99995)
_MODEL = Model(
    {f"X{k}": Lognormal(10 - 0.1 * k, 1 + 0.2 * k) for k in range(1, 6)}, ClaytonCopula(1)
)


def by_level(_: Panel) -> Iterator[Finding | str]:
    """Table 8.1 of Targino, Peters and Shevchenko (2015), with CPU time in the ratios."""
    rows, gains = [], {}
    for level in _LEVELS:
        (ours, seconds), (crude, their_seconds) = (
            _timed(level, method, draws) for method, draws in (("smc", 131_072), ("mc", 10**8))
        )
        ratios = _variances(crude) * their_seconds / (_variances(ours) * seconds)
        gains[level] = ratios.min()
        rows.append(f"| {level} | {seconds:.1f} s | {' | '.join(f'{x:,.3g}×' for x in ratios)} |")
    yield Finding("`smc` over `mc` at 0.9999", gains[0.9999], 5, "the least of X1, X5 and ES")
    heading = "| level | `smc` time | X1 | X5 | ES |\n" + "| --- " * 5 + "|"
    yield "\n".join(["", "Efficiency of `smc` over `mc`:", "", heading, *rows, ""])


def growth(panel: Panel) -> Iterator[Finding]:
    def seconds(draws: int) -> float:
        return _timed(0.9999, "smc", draws)[1]

    few, many = in_turns(partial(seconds, 65_536), partial(seconds, 524_288), turns=3)
    detail = f"{many:.1f} s against {few:.1f} s"
    yield Finding("time for a particle, eight times as many", many / few / 8, 1.25, detail, True)

    def peak(draws: int) -> float:
        table: dict[str, Any] = {"measure": "es", "level": 0.9999, "method": "smc", "draws": draws}
        job = panel.folder / "particles.json"
        job.write_text(json.dumps({"model": _MODEL.to_dict(), "allocate": {"far": table}}))
        return panel.command("run", job)[1]

    few, many = peak(100_000), peak(1_000_000)
    detail = f"{many:.0f} MB against {few:.0f} MB"
    yield Finding("peak memory, ten times the particles", many / few, 1.25, detail, at_most=True)


def _timed(level: float, method: str, draws: int) -> tuple[Allocation, float]:
    ask, results = partial(allocate, _MODEL, method=method, workers=1), []
    ask(level=0.9, draws=4096)  # imports and kernels are not part of the run
    seconds = cpu_seconds(lambda: results.append(ask(level=level, draws=draws)))
    return results[0], seconds


def _variances(allocation: Allocation) -> np.ndarray:
    return np.array([allocation.se[0], allocation.se[-1], allocation.total_se]) ** 2
