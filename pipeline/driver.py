"""A run from start to end: inputs, model, presample, allocations, archive."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from ..cluster.blas import single_threaded_blas
from ..cluster.executors import Executor, Threads, connect
from ..data.archive.groups import Dataset
from ..data.archive.model import model_from_dataset, model_to_dataset
from ..data.archive.store import Archive, new_archive_path
from ..data.history import History
from ..models.errors import InputError
from ..models.model import Model
from ..models.portfolio import Portfolio
from ..tasks.methods.base import Method
from .aggregate import Sampled, allocation_from
from .choice import choose_method
from .fit_warnings import asset_table, fit_warnings
from .fitting import fit_history
from .inputs import Inputs, read_inputs
from .job_files import Submission
from .progress import Progress
from .records import save_allocation
from .results import Fit, Result
from .rounds import drive
from .sampling import Sampling

_LIBRARIES = ("riskalloc", "dask", "numba", "numpy", "scipy", "zarr")


@dataclass(frozen=True)
class Setting:
    """Where and how a job runs. None of it changes the numbers."""

    out: Path | None = None
    cluster: Any = None
    workers: int | None = None
    progress: Progress = Progress()  # noqa: RUF009  (it is frozen)


@dataclass(frozen=True)
class _Modelled:
    model: Model
    diagnostics: Dataset | None
    portfolio: Portfolio
    warnings: tuple[str, ...]


def run_job(submission: Submission, setting: Setting, notes: Sequence[str] = ()) -> Result:
    """Run the job, reusing whatever the archive already holds for it. `notes` join the warnings."""
    job = submission.job
    if not job.allocate:
        with submission.blamed():
            raise InputError("there is nothing to allocate. Add a table such as [allocate.es975].")
    with single_threaded_blas():
        inputs = read_inputs(submission)
        existing = Archive.existing(setting.out, inputs.identity) if setting.out else None
        with connect(setting.cluster, setting.workers) as executor:
            modelled = _model(submission, inputs, existing, executor, setting.progress)
            methods = _methods(submission, modelled.portfolio)
            with _archive_path(setting.out, executor) as (path, lasting):
                archive = existing or Archive.create(path, inputs.identity)
                _begin(archive, submission, modelled)
                sampled = _sample(
                    submission,
                    inputs,
                    archive,
                    modelled.portfolio,
                    methods,
                    executor,
                    setting.progress,
                )
                warnings = (*notes, *modelled.warnings)
                allocations = {}
                portfolio, holdings = modelled.portfolio, inputs.holdings
                labels = {
                    column: tuple(by_asset[asset] for asset in portfolio.assets)
                    for column, by_asset in holdings.labels.items()
                }
                for name, table in job.allocate.items():
                    with submission.blamed("allocate", name):
                        allocations[name] = allocation_from(
                            name, table, portfolio, labels, holdings.group_by, sampled.get(name)
                        )
                    save_allocation(archive, allocations[name], table, sampled.get(name), warnings)
                archive.finish()
    return Result(allocations=allocations, warnings=warnings, archive=path if lasting else None)


def fit_job(submission: Submission, setting: Setting) -> Fit:
    """Fit the job's data. With `out`, a later run with the same `out` reuses the fit."""
    with single_threaded_blas():
        inputs = read_inputs(submission)
        existing = Archive.existing(setting.out, inputs.identity) if setting.out else None
        with connect(setting.cluster, setting.workers) as executor:
            modelled = _model(submission, inputs, existing, executor, setting.progress)
        if setting.out:
            archive = existing or Archive.create(setting.out, inputs.identity)
            _begin(archive, submission, modelled)
            archive.finish()
    portfolio = modelled.portfolio
    if modelled.diagnostics is None:
        margins = {asset: margin.to_table() for asset, margin in modelled.model.margins.items()}
        table = pd.DataFrame.from_dict(margins, orient="index").rename_axis("asset")
    else:
        table = asset_table(modelled.diagnostics)
    exposures = dict(zip(portfolio.assets, portfolio.exposures.tolist(), strict=True))
    return Fit(model=modelled.model, exposures=exposures, warnings=modelled.warnings, _table=table)


def _model(
    submission: Submission,
    inputs: Inputs,
    archive: Archive | None,
    executor: Executor,
    progress: Progress,
) -> _Modelled:
    source, exposures = inputs.source, inputs.holdings.exposures
    if not isinstance(source, History):
        return _Modelled(source, None, Portfolio.of(source, exposures), ())
    if archive is not None and archive.has("model"):
        model, diagnostics = model_from_dataset(archive.read("model")), archive.read("fit")
    else:
        model, diagnostics = fit_history(source, submission.job.fit, executor, progress)
    portfolio = Portfolio.of(model, exposures)
    return _Modelled(
        model, diagnostics, portfolio, (*source.warnings, *fit_warnings(diagnostics, portfolio))
    )


def _methods(submission: Submission, portfolio: Portfolio) -> dict[str, Method]:
    methods = {}
    for name, table in submission.job.allocate.items():
        if portfolio.at_risk is not None:
            with submission.blamed("allocate", name):
                methods[name] = choose_method(table, portfolio.at_risk)
    return methods


@contextmanager
def _archive_path(out: Path | None, executor: Executor) -> Iterator[tuple[Path, bool]]:
    """Where the archive goes, and whether it stays. Other machines cannot see a temporary one."""
    if out is None and isinstance(executor, Threads):
        with tempfile.TemporaryDirectory(prefix="riskalloc-") as folder:
            yield Path(folder), False
    else:
        yield out or new_archive_path(), True


def _begin(archive: Archive, submission: Submission, modelled: _Modelled) -> None:
    archive.begin(
        {"job": submission.record(), "versions": {name: version(name) for name in _LIBRARIES}}
    )
    if not archive.has("model"):
        if modelled.diagnostics is not None:
            archive.write("fit", modelled.diagnostics)
        archive.write("model", model_to_dataset(modelled.model))


def _sample(
    submission: Submission,
    inputs: Inputs,
    archive: Archive,
    portfolio: Portfolio,
    methods: dict[str, Method],
    executor: Executor,
    progress: Progress,
) -> dict[str, Sampled]:
    if portfolio.at_risk is None:
        return {}
    job = submission.job
    sampling = Sampling(
        archive, inputs.identity, portfolio, portfolio.at_risk, job.archive.keep_samples
    )
    draws = max(sampling.presample_draws(job.allocate[name], m) for name, m in methods.items())
    (presample,) = drive([sampling.presample(draws)], executor, progress)
    stages = [
        sampling.allocation(name, job.allocate[name], m, presample) for name, m in methods.items()
    ]
    return dict(zip(methods, drive(stages, executor, progress), strict=True))
