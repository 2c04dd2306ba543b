"""The Python entry points."""

import dataclasses
import inspect
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

from ..cluster.blas import single_threaded_blas
from ..data.archive.store import Archive
from ..data.files.arrow_tables import as_pandas, with_pandas_tables
from ..data.files.location import Location
from ..models.errors import InputError
from .engine.progress import Progress
from .engine.workspace import RunOptions
from .job.declarations import AllocationKeys, DataKeys, PortfolioKeys
from .job.job import read_job
from .job.single import single_job
from .job.tables import Table, help_text
from .results.allocation import Allocation
from .results.backtest import Backtests
from .results.change import WhatIf
from .results.explanation import Explanations
from .results.optimised import Optimised
from .results.result import Fit, Result
from .workflows.allocate import run_job
from .workflows.ask import ask, is_finished_run
from .workflows.backtest import backtest_job
from .workflows.books import run_books
from .workflows.contents import contents_of, remove_from
from .workflows.explain import explain_runs
from .workflows.fit import fit_job
from .workflows.load import load_run
from .workflows.opened import opened
from .workflows.optimise.workflow import optimise_job
from .workflows.whatif import compared

PathLike = str | os.PathLike[str]
Finished = PathLike | Result | Allocation


class AllocationWarning(UserWarning):
    """Something that the reader of a result should know. The result lists it as well.

    Examples
    --------
    To stop a script on any of them, such as that too few scenarios lie in the tail:

    >>> import numpy, warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", AllocationWarning)
    ...     allocate(scenarios=numpy.random.default_rng(0).normal(size=(200, 2)))
    Traceback (most recent call last):
    riskalloc.pipeline.api.AllocationWarning: ...
    """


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
    refits: int | None = None,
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

    A table is a pandas, Polars or Arrow one, or the path of a file. The manual's page on jobs has
    more on each argument, under the key of the same name.

    Parameters
    ----------
    prices : table, Model, path or Result
        Prices by date and asset, to fit a model to. Or the model itself. Or a finished run, whose
        model, draws and refits then answer the question, and whose holdings are the default.
    holdings : table, mapping or list, optional
        The columns `asset` and `exposure`, with any groups; or each asset's exposure; or a list of
        positions. The default is equal weights for a history, and otherwise 1 of each.
    returns, losses, scenarios : table, optional
        In place of `prices`. Returns and losses are fitted, and scenarios are used as they are.
    columns : list of str, optional
        For losses and scenarios: the columns that are risks.
    {allocation keys}
    data, fit, portfolio : dict, optional
        The other keys of those tables of a job, as in ``fit={"window": 750}``.
    group_by : str or list of str
        Columns of the holdings to sum the contributions by.
    seed : int
        The same seed gives the same numbers. For a finished run, 0 stands for its own.
    keep_samples : int, optional
        The number of draws that each stage of an archive stores.
    out, cluster, workers, progress
        As for `run`.

    Returns
    -------
    Allocation
        The total and the contributions, with their errors.

    Raises
    ------
    InputError
        For bad input. The message names the place, the cause and the fix.

    References
    ----------
    Koike and Minami (2019), section 2, for Euler contributions. Koike and Hofert (2020), section
    2.1, for events and statistics. Armenti et al. (2016) for shortfall risk.

    Examples
    --------
    Independent normal losses share their VaR as they share their variance, here 9 to 16:

    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
    >>> result = allocate(model, measure="var", level=0.99)
    >>> print(round(result.total, 2), result.contribution.round(2))
    11.63 [4.19 7.44]
    """
    arguments = dict(locals())
    source = _keys_among(arguments, DataKeys) | dict(data or {})
    held = _keys_among(arguments, PortfolioKeys) | dict(portfolio or {})
    asked = _keys_among(arguments, AllocationKeys)
    where = _options(out, cluster, workers, progress)
    if held.get("books") is not None:
        raise InputError("allocate takes one book. For `books`, give a job to run.")
    if is_finished_run(prices):
        del source["prices"]
        kept = {} if keep_samples is None else {"keep_samples": keep_samples}
        keys = {"data": source, "fit": fit or {}, "portfolio": held, "archive": kept}
        result = ask(prices, keys, [asked], seed or None, where)
    else:
        job = single_job(source, held, [asked], fit or {}, seed, keep_samples)
        result = run_job(job, where)
    (allocation,) = result.allocations.values()
    allocation = dataclasses.replace(allocation, warnings=result.warnings + allocation.warnings)
    _warn(allocation.warnings)
    return allocation


allocate.__doc__ = (inspect.getdoc(allocate) or "").replace(
    "{allocation keys}",
    "\n".join(f"{name}\n    {help_text(key)}" for name, key in AllocationKeys.model_fields.items()),
)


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
    """Run a job's allocations and stress tests.

    Parameters
    ----------
    job : path or mapping
        A TOML or JSON file, or a mapping with the same keys. There, tables and models may stand for
        paths.
    parameters : path, optional
        An archive whose fit is updated with the later rows, and not made again.
    as_of : date or str, optional
        Use no later rows.
    out : path, optional
        The archive, on a disk or at ``s3://BUCKET/PREFIX``. The same one again resumes. Without it,
        a run on threads leaves no files, and one on a cluster writes under ./riskalloc-runs/.
    cluster : optional
        "threads", "local" for processes, a cluster file, a scheduler's address or a Dask client.
        The default is the active client, or else threads.
    workers : int, optional
        The number of threads or local processes. The default is all cores.
    progress : bool
        Show progress bars and notices.

    Returns
    -------
    Result
        The allocations by name. A job with `books` returns `Books`, with a result for each.

    Raises
    ------
    InputError
        For bad input. The message names the place, the cause and the fix.

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
    >>> job = {"model": model, "allocate": {"var99": {"measure": "var", "level": 0.99}}}
    >>> print(round(run(job)["var99"].total, 2))
    11.63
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
    """Fit a job's data, without sampling.

    Parameters
    ----------
    job, out, cluster, workers, progress
        As for `run`.

    Returns
    -------
    Fit
        The model and its diagnostics.

    References
    ----------
    Koike and Minami (2019), section 5.2, for the static model. Engle (2002) for the dynamic model's
    correlations.

    Examples
    --------
    >>> from riskalloc.data import demo_portfolio
    >>> prices, holdings = demo_portfolio(assets=3, days=300)
    >>> fit({"data": {"prices": prices}, "fit": {"model": "dynamic"}}).model.copula.family
    'skew_t'
    """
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
    """Roll a job's VaR and ES forecasts through its history, and test them.

    Parameters
    ----------
    job, out, cluster, workers, progress
        As for `run`.

    Returns
    -------
    Backtests
        One for each allocation of VaR or ES over one period.

    References
    ----------
    Kupiec (1995), Christoffersen (1998), and Acerbi and Székely (2014).

    Examples
    --------
    >>> from riskalloc.data import demo_portfolio
    >>> prices, holdings = demo_portfolio(assets=3, days=300)
    >>> job = {"data": {"prices": prices}, "backtest": {"window": 250, "refit_every": 50}}
    >>> job["allocate"] = {"var95": {"measure": "var", "level": 0.95, "tolerance": 0.02}}
    >>> backtest(job)["var95"].forecasts
    50
    """
    found = backtest_job(read_job(job), _options(out, cluster, workers, progress))
    _warn(found.all_warnings())
    return found


def optimise(
    job: PathLike | Mapping[str, Any],
    *,
    out: PathLike | None = None,
    cluster: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> Optimised:
    """Run a job, and change the sizes of its positions as its table `optimise` asks.

    Parameters
    ----------
    job, out, cluster, workers, progress
        As for `run`. The archive is that of today's book.

    Returns
    -------
    Optimised
        The trades, and the risk before and after.

    References
    ----------
    Rockafellar and Uryasev (2000), and Richard and Roncalli (2019).

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 1)})
    >>> job = {"model": model, "allocate": {"es": {"measure": "es", "level": 0.975}}}
    >>> optimise(job | {"optimise": {"objective": "least"}}).exposure.round(3).tolist()
    [0.2, 1.8]
    """
    found = optimise_job(read_job(job), _options(out, cluster, workers, progress))
    _warn(found.all_warnings())
    return found


def load(archive: PathLike, *, run: int | None = None) -> Result:
    """Recompute an archive's allocations from its batches. It needs none of the job's files.

    Parameters
    ----------
    archive : path
        Where a run was kept.
    run : int, optional
        One of the archive's runs, from 1, where other holdings or questions have followed. The
        default is the latest.

    Returns
    -------
    Result
        As the run returned it.

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
    >>> _ = allocate(model, measure="var", level=0.99, out="run.zarr")
    >>> print(round(load("run.zarr")["var99"].total, 2))
    11.63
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
    candidates: Sequence[str] = (),
    portfolio: Mapping[str, Any] | None = None,
    workers: int | None = None,
    progress: bool = False,
    run: int | None = None,
) -> WhatIf:
    """Give a run's allocations before and after a trade, under its own model.

    Any refits are made again, which gives the difference its estimation error.

    Parameters
    ----------
    archive : path, Result or Allocation
        A finished run, even one that left no files.
    holdings : table, mapping or list, optional
        The whole new portfolio.
    trades : table, mapping or list, optional
        Or only what is added to the old one.
    hedges : int
        How many of the best further trades to name.
    candidates : list of str, optional
        The assets that those may be in. By default, the job's for optimising, or else any.
    portfolio : dict, optional
        The job's keys for reading the holdings or trades.
    workers, progress
        As for `run`.
    run : int, optional
        One of the archive's runs, from 1, where other holdings or questions have followed. The
        default is the latest.

    Returns
    -------
    WhatIf
        A `Change` for each allocation.

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
    >>> today = allocate(model, measure="var", level=0.99)
    >>> print(round(whatif(today, trades={"B": -1})["var99"].after.total, 2))
    6.98
    """
    options = _options(None, "threads", workers, progress)
    tables = as_pandas(holdings), as_pandas(trades), with_pandas_tables(portfolio or {})
    with opened(archive, run) as start:
        found = compared(start, *tables, hedges, options, candidates)[0]
    _warn(found.all_warnings())
    return found


def explain(
    old: Finished, new: Finished, *, workers: int | None = None, progress: bool = False
) -> Explanations:
    """Say why each allocation changed: by positions, margins and dependence.

    A cause's share is its Shapley value, so the causes add up to the change.

    Parameters
    ----------
    old, new : path, Result or Allocation
        Two finished runs. Allocations of the same name are compared.
    workers, progress
        As for `run`.

    Returns
    -------
    Explanations
        An `Explanation` for each allocation.

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
    >>> old = allocate(model, {"A": 1, "B": 1}, measure="var", level=0.99)
    >>> new = allocate(model, {"A": 2, "B": 2}, measure="var", level=0.99)
    >>> print(round(explain(old, new)["var99"].causes["positions"].total, 2))
    11.63
    """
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
    """Write the report of a run: one HTML page that works offline.

    Parameters
    ----------
    archive : path, Result, Allocation or Backtests
        A finished run, even one that left no files.
    path : path
        The page. A name that ends in .xlsx gets a workbook.
    run : int, optional
        One of the archive's runs, from 1, where other holdings or questions have followed. The
        default is the latest.
    since : path, Result or Allocation, optional
        An earlier run, from which to explain the change.

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
    >>> from pathlib import Path
    >>> report(allocate(model, measure="var", level=0.99), "risk.html")
    >>> "VaR 99%" in Path("risk.html").read_text(encoding="utf-8")
    True
    """
    from .views.page import write_report  # Matplotlib is slow to import

    with ExitStack() as stack:
        latest = stack.enter_context(opened(archive, run, backtests=True))
        earlier = None if since is None else stack.enter_context(opened(since))
        write_report(latest, earlier, Path(path))


def contents(archive: PathLike) -> pd.DataFrame:
    """List the questions that an archive holds, and how large each is.

    Parameters
    ----------
    archive : path
        On a disk or at ``s3://BUCKET/PREFIX``.

    Returns
    -------
    pandas.DataFrame
        A row for each allocation and backtest, with its `run`, `name`, `question`, `holdings`,
        `method`, `draws` and `bytes`. The last row is for all that they share.

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> result = allocate(Model({"A": Normal(), "B": Normal()}), out="listed.zarr")
    >>> contents("listed.zarr")["question"].tolist()
    ['ES 97.5%', 'the fit, and all else']
    """
    return contents_of(Location.of(archive))


def remove(archive: PathLike, runs: int | Iterable[int]) -> int:
    """Remove earlier runs from an archive, with the samples that no other run uses.

    Parameters
    ----------
    archive : path
        On a disk or at ``s3://BUCKET/PREFIX``.
    runs : int or list of int
        Their numbers, as `contents` lists them. The others keep theirs.

    Returns
    -------
    int
        The bytes that were freed.

    Raises
    ------
    InputError
        If any is the latest run or is not there, or if a run is using the archive.

    Examples
    --------
    >>> from riskalloc.models import Model, Normal
    >>> for size in (1, 2):
    ...     result = allocate(Model({"A": Normal()}), {"A": size}, out="pruned.zarr")
    >>> freed = remove("pruned.zarr", 1)
    >>> contents("pruned.zarr")["run"].dropna().tolist()
    [2]
    """
    return remove_from(Location.of(archive), {*runs} if isinstance(runs, Iterable) else {runs})


def _keys_among(arguments: Mapping[str, Any], table: type[Table]) -> dict[str, Any]:
    """The arguments that were given, and are keys of the table."""
    return {key: arguments[key] for key in table.model_fields if arguments.get(key) is not None}


def _options(out: PathLike | None, cluster: Any, workers: int | None, progress: bool) -> RunOptions:
    return RunOptions(
        None if out is None else Location.of(out), cluster, workers, Progress(progress, progress)
    )


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, AllocationWarning, stacklevel=3)
