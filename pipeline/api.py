"""The Python entry points."""

import dataclasses
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..cluster.blas import single_threaded_blas
from ..data.archive.store import Archive
from ..data.location import Location
from ..models.errors import InputError
from .engine.progress import Progress
from .engine.workspace import RunOptions
from .job.job import read_job
from .job.single import single_job
from .results.allocation import Allocation
from .results.backtest import Backtests
from .results.change import WhatIf
from .results.explanation import Explanations
from .results.result import Fit, Result
from .workflows.allocate import run_job
from .workflows.backtest import backtest_job
from .workflows.books import run_books
from .workflows.explain import explain_runs
from .workflows.fit import fit_job
from .workflows.load import load_run
from .workflows.opened import opened
from .workflows.whatif import whatif_job

PathLike = str | os.PathLike[str]
Finished = PathLike | Result | Allocation


class AllocationWarning(UserWarning):
    """Something that the reader of a result should know. The result lists it as well."""


def allocate(
    prices: Any = None,
    holdings: Any = None,
    *,
    returns: Any = None,
    losses: Any = None,
    scenarios: Any = None,
    columns: Sequence[str] | None = None,
    measure: str | None = None,
    level: float | Sequence[float] | None = None,
    loading: float | None = None,
    power: float | None = None,
    net_of_mean: bool = False,
    by: str | None = None,
    splits: bool = False,
    event: Any = None,
    statistic: Any = None,
    statistics: Mapping[str, Any] | None = None,
    loss: Any = None,
    threshold: float | None = None,
    nonnegative: bool | None = None,
    shock: Mapping[str, float] | None = None,
    horizon: int = 1,
    compound: bool = False,
    max_return: float | None = None,
    group_standalone: bool = False,
    method: str = "auto",
    tolerance: float | None = None,
    absolute_tolerance: float | None = None,
    draws: int | None = None,
    max_draws: int | None = None,
    options: Mapping[str, Any] | None = None,
    refits: int = 0,
    data: Mapping[str, Any] | None = None,
    fit: Mapping[str, Any] | None = None,
    portfolio: Mapping[str, Any] | None = None,
    group_by: str | Sequence[str] = (),
    seed: int = 0,
    keep_samples: int | None = None,
    out: PathLike | None = None,
    cluster: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> Allocation:
    """Split one risk measure over a portfolio's positions.

    `prices` is a DataFrame, a path or a `Model`; or give `returns`, `losses` or `scenarios` in
    its place. `holdings` is a Series, a mapping, a DataFrame with an `exposure` column, or a path.
    The arguments up to `keep_samples` are the job's keys, with `data`, `fit` and `portfolio` for
    the other keys of those tables. The rest are as for `run`.
    Without an `event`, the measure defaults to "es", and a level that it needs to 0.975.
    """
    what = {"measure": measure, "level": level, "loading": loading, "event": event}
    what |= {"statistic": statistic, "statistics": statistics, "group_standalone": group_standalone}
    what |= {"loss": loss, "threshold": threshold, "nonnegative": nonnegative, "shock": shock}
    what |= {"horizon": horizon, "compound": compound, "max_return": max_return}
    what |= {"power": power, "net_of_mean": net_of_mean, "by": by, "splits": splits}
    how = {"method": method, "options": options, "draws": draws, "max_draws": max_draws}
    how |= {"tolerance": tolerance, "absolute_tolerance": absolute_tolerance, "refits": refits}
    table = {key: value for key, value in (what | how).items() if value is not None}
    source = {"prices": prices, "returns": returns, "losses": losses, "scenarios": scenarios}
    held = {"holdings": holdings, "group_by": group_by, **(portfolio or {})}
    job = single_job(
        {**source, "columns": columns, **(data or {})}, held, [table], fit or {}, seed, keep_samples
    )
    if job.portfolio.books is not None:
        raise InputError("allocate takes one book. For `books`, give a job to run.")
    result = run_job(job, _options(out, cluster, workers, progress))
    (allocation,) = result.allocations.values()
    allocation = dataclasses.replace(allocation, warnings=result.warnings + allocation.warnings)
    _warn(allocation.warnings)
    return allocation


def run(
    job: PathLike | Mapping[str, Any],
    *,
    parameters: PathLike | None = None,
    as_of: Any = None,
    out: PathLike | None = None,
    cluster: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> Result:
    """Run a job: the path of a TOML or JSON file, or a mapping with the same keys.

    `out` is the archive, which a second run resumes. Without it, a run on threads leaves no files,
    and one on a cluster writes under ./riskalloc-runs/. `cluster` is "threads", "local", a
    cluster file, a scheduler's address or a Dask client. It defaults to the active client, or else
    to threads. A job with `books` returns `Books`, which has a result for each.
    """
    read = read_job(job, parameters=parameters, as_of=as_of)
    runner = run_job if read.portfolio.books is None else run_books
    result = runner(read, _options(out, cluster, workers, progress))
    _warn(result.all_warnings())
    return result


def fit(
    job: PathLike | Mapping[str, Any],
    *,
    out: PathLike | None = None,
    cluster: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> Fit:
    """Fit a job's data, without sampling. The arguments are as for `run`."""
    fitted = fit_job(read_job(job), _options(out, cluster, workers, progress))
    _warn(fitted.warnings)
    return fitted


def backtest(
    job: PathLike | Mapping[str, Any],
    *,
    out: PathLike | None = None,
    cluster: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> Backtests:
    """Roll a job's VaR and ES forecasts through its history. The arguments are as for `run`."""
    found = backtest_job(read_job(job), _options(out, cluster, workers, progress))
    _warn(found.all_warnings())
    return found


def load(archive: PathLike, *, run: int | None = None) -> Result:
    """Recompute an archive's allocations from its batches. It needs none of the job's files.

    `run` counts from 1, where other holdings or questions have followed. The default is the latest.
    """
    location = Location.of(archive)
    with single_threaded_blas(), location.errors_named():
        return load_run(Archive.open(location), run)


def whatif(
    archive: Finished,
    holdings: Any = None,
    *,
    trades: Any = None,
    hedges: int = 3,
    portfolio: Mapping[str, Any] | None = None,
    workers: int | None = None,
    progress: bool = False,
    run: int | None = None,
) -> WhatIf:
    """The allocations of an archive or a result, before and after a change, under its own model.

    Give `holdings`, the whole new portfolio, or `trades` to add to the old one. `portfolio` has the
    job's keys for reading either. `hedges` is how many of the best further trades to name.
    Any refits are made again, which gives the difference its estimation error.
    """
    options = _options(None, "threads", workers, progress)
    with opened(archive, run) as start:
        found = whatif_job(start, holdings, trades, portfolio or {}, hedges, options)
    _warn(found.all_warnings())
    return found


def explain(
    old: Finished, new: Finished, *, workers: int | None = None, progress: bool = False
) -> Explanations:
    """Why each allocation changed, from one archive or result to another."""
    with opened(old) as before, opened(new) as after:
        found = explain_runs(before, after, _options(None, "threads", workers, progress))
    _warn(found.all_warnings())
    return found


def report(
    archive: Finished | Backtests,
    path: PathLike,
    *,
    run: int | None = None,
    since: Finished | None = None,
) -> None:
    """Write the report of an archive or a result: one HTML page that works offline.

    With `since`, it explains the change from that earlier one. A path that ends in .xlsx gets a
    workbook.
    """
    from .reporting.page import write_report  # Matplotlib is slow to import

    with ExitStack() as stack:
        latest = stack.enter_context(opened(archive, run, backtests=True))
        earlier = None if since is None else stack.enter_context(opened(since))
        write_report(latest, earlier, Path(path))


def _options(out: PathLike | None, cluster: Any, workers: int | None, progress: bool) -> RunOptions:
    return RunOptions(
        None if out is None else Location.of(out), cluster, workers, Progress(progress, progress)
    )


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, AllocationWarning, stacklevel=3)
