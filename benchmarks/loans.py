"""Books of different loans in ten sectors, at 99.9%, against NumPy with a shifted factor."""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from riskalloc.pipeline import run
from riskalloc.tasks.streams import stream

from .harness import Finding, Panel, cpu_seconds, in_turns

_LEVEL, _SECTORS, _BETWEEN, _LOANS = 0.999, 10, 0.5, 10_000
_NUMPY_DRAWS, _BLOCK, _WINDOW = 20_000, 100, 0.25  # the last is a share of the tail, on each side


def loan_book(count: int) -> pd.DataFrame:
    """Lognormal exposures, with default probabilities from 0.05% to 5%."""
    rng = stream(0, "", "loans", count)
    columns = {"loan": [f"L{k}" for k in range(count)], "exposure": rng.lognormal(0, 1.2, count)}
    columns |= {"pd": 0.0005 * 100 ** rng.random(count), "lgd": rng.uniform(0.2, 0.7, count)}
    columns["correlation"] = rng.uniform(0.1, 0.25, count)
    return pd.DataFrame(columns | {"sector": [f"S{k}" for k in rng.integers(_SECTORS, size=count)]})


def loan_job(loans: Any, measure: str) -> dict[str, Any]:
    asked = {"measure": measure, "level": _LEVEL}
    return {"credit": {"loans": loans, "sector_correlation": _BETWEEN}, "allocate": {"a": asked}}


def _shifted(book: pd.DataFrame, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's defaults and weight. The factors' mean is moved to the level, along their sum."""
    root = np.linalg.cholesky(np.where(np.eye(_SECTORS), 1, _BETWEEN))
    shift = special.ndtri(1 - _LEVEL) * root.sum(axis=0) / np.linalg.norm(root.sum(axis=0))
    rho, sectors = book["correlation"].to_numpy(), book["sector"].str[1:].to_numpy(int)
    thresholds, normals = (
        special.ndtri(book["pd"].to_numpy()),
        rng.normal(shift, 1, (_NUMPY_DRAWS, _SECTORS)),
    )
    failed = np.empty((_NUMPY_DRAWS, len(book)), bool)
    for start in range(0, _NUMPY_DRAWS, _BLOCK):
        factors = (normals[start : start + _BLOCK] @ root.T)[:, sectors]
        noise = rng.standard_normal((_BLOCK, len(book)), np.float32)
        failed[start : start + _BLOCK] = (
            np.sqrt(rho) * factors + np.sqrt(1 - rho) * noise < thresholds
        )
    return failed, np.exp(shift @ shift / 2 - normals @ shift)


def _variances(book: pd.DataFrame, failed: np.ndarray, weights: np.ndarray, measure: str) -> Any:
    """The total, and the variance of each loan's mean in the tail or in a window on VaR."""
    amounts = (book["exposure"] * book["lgd"]).to_numpy()
    order = np.argsort(-np.concatenate([own @ amounts for own in np.split(failed, 100)]))
    beyond = np.cumsum(weights[order]) / len(weights) / (1 - _LEVEL)
    rows = order[beyond < 1 if measure == "es" else np.abs(beyond - 1) < _WINDOW]
    shares, failed = weights[rows] / weights[rows].sum(), failed[rows].astype(np.float32)
    means, squares = shares @ failed, shares**2 @ failed
    return means @ amounts, amounts**2 * (squares * (1 - 2 * means) + means**2 * (shares @ shares))


def efficiency(_: Panel) -> Iterator[Finding]:
    """Of the median loan, for a whole run with the defaults that also reads the loans."""
    book, rng, drawn = loan_book(_LOANS), stream(0, "", "defaults"), []
    run(loan_job(loan_book(50), "es"), workers=1)
    for measure in ("es", "var"):
        found = []

        def ours(measure: str = measure, found: list[Any] = found) -> None:
            found.append(run(loan_job(book, measure) | {"seed": len(found)}, workers=1)["a"])

        def plain() -> None:
            drawn[:] = _shifted(book, rng)

        seconds, numpy_seconds = in_turns(
            *(partial(cpu_seconds, x) for x in (ours, plain)), turns=3
        )
        total, theirs = _variances(book, *drawn, measure)
        variance = np.mean([own.se**2 for own in found], axis=0)
        detail = (
            f"{found[0].total:,.1f} from {found[0].draws:,} draws in {seconds:.1f} s, against "
            f"{total:,.1f} from {_NUMPY_DRAWS:,} in {numpy_seconds:.1f} s"
        )
        ratio = float(np.median(theirs * numpy_seconds / (variance * seconds)))
        yield Finding(f"{found[0].title} efficiency, {_LOANS:,} loans", ratio, 100, detail)


def growth(panel: Panel) -> Iterator[Finding]:
    """The command with its defaults."""
    for measure in ("es", "var"):
        figures = []
        (job := panel.folder / "loans.json").write_text(json.dumps(loan_job("loans.csv", measure)))
        for count in (50, _LOANS, 10 * _LOANS):  # the first compiles the kernels
            loan_book(count).to_csv(panel.folder / "loans.csv", index=False)
            figures.append(panel.command("run", job))
        _, (seconds, _), (longer, peak) = figures
        detail = f"{longer:.0f} s against {seconds:.1f} s"
        yield Finding(f"ten times the loans, {measure}", longer / seconds, 12, detail, at_most=True)
        yield Finding("its peak memory over 2 GB", peak / 2048, 1, f"{peak:,.0f} MB", at_most=True)
