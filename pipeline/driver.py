"""A run from start to end: inputs, model, presample, allocations, archive."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..cluster.executors import Executor, Threads, connect
from ..data.archive.store import Archive, new_archive_path
from ..models.errors import InputError
from ..models.portfolio import Portfolio
from ..tasks.methods.base import Method
from .aggregate import Sampled, allocation_from
from .choice import choose_method
from .inputs import Inputs, read_inputs
from .job_files import Submission
from .modelling import obtain_model
from .progress import Progress
from .records import save_allocation
from .results import Allocation, Fit, Result
from .rounds import drive
from .sampling import Sampling


@dataclass(frozen=True)
class Setting:
    """Where and how a job runs. None of it changes the numbers."""

    out: Path | None = None
    cluster: Any = None
    workers: int | None = None
    progress: Progress = field(default_factory=Progress)


def run_job(submission: Submission, setting: Setting, notes: Sequence[str] = ()) -> Result:
    """Run the job, reusing whatever the archive already holds for it. `notes` join the warnings."""
    if not submission.job.allocate:
        with submission.blamed():
            raise InputError("there is nothing to allocate. Add a table such as [allocate.es975].")
    inputs = read_inputs(submission)
    existing = Archive.existing(setting.out, inputs.identity) if setting.out else None
    with connect(setting.cluster, setting.workers) as executor:
        modelled = obtain_model(submission, inputs, existing, executor, setting.progress)
        portfolio, warnings = modelled.portfolio, (*notes, *modelled.warnings)
        methods = _methods(submission, portfolio)
        with _archive_path(setting.out, executor) as (path, lasting):
            archive = existing or Archive.create(path, inputs.identity)
            modelled.save(archive, submission)
            work = _Work(submission, inputs, archive, portfolio)
            allocations = work.conclude(work.sample(methods, executor, setting.progress), warnings)
    return Result(allocations=allocations, warnings=warnings, archive=path if lasting else None)


def fit_job(submission: Submission, setting: Setting) -> Fit:
    """Fit the job's data. With `out`, a later run with the same `out` reuses the fit."""
    inputs = read_inputs(submission)
    existing = Archive.existing(setting.out, inputs.identity) if setting.out else None
    with connect(setting.cluster, setting.workers) as executor:
        modelled = obtain_model(submission, inputs, existing, executor, setting.progress)
    if setting.out:
        archive = existing or Archive.create(setting.out, inputs.identity)
        modelled.save(archive, submission)
        archive.finish()
    return modelled.to_fit()


@dataclass(frozen=True)
class _Work:
    submission: Submission
    inputs: Inputs
    archive: Archive
    portfolio: Portfolio

    def sample(
        self, methods: dict[str, Method], executor: Executor, progress: Progress
    ) -> dict[str, Sampled]:
        job, at_risk = self.submission.job, self.portfolio.at_risk
        if at_risk is None:
            return {}
        keep, tables = job.archive.keep_samples, job.allocate
        sampling = Sampling(self.archive, self.inputs.identity, self.portfolio, at_risk, keep)
        draws = max(sampling.presample_draws(tables[name], m) for name, m in methods.items())
        (presample,) = drive([sampling.presample(draws)], executor, progress)
        stages = [
            sampling.allocation(name, tables[name], m, presample) for name, m in methods.items()
        ]
        return dict(zip(methods, drive(stages, executor, progress), strict=True))

    def conclude(
        self, sampled: dict[str, Sampled], warnings: Sequence[str]
    ) -> dict[str, Allocation]:
        holdings, allocations = self.inputs.holdings, {}
        labels = {
            column: tuple(by_asset[asset] for asset in self.portfolio.assets)
            for column, by_asset in holdings.labels.items()
        }
        for name, table in self.submission.job.allocate.items():
            with self.submission.blamed("allocate", name):
                allocations[name] = allocation_from(
                    name, table, self.portfolio, labels, holdings.group_by, sampled.get(name)
                )
            save_allocation(self.archive, allocations[name], table, sampled.get(name), warnings)
        self.archive.finish()
        return allocations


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
