"""A run from start to end: inputs, model, answers, archive."""

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..cluster.executors import Executor, Threads, connect
from ..data.archive.store import Archive, new_archive_path
from ..data.archive.temporary import TemporaryArchive
from ..data.rows import Rows
from ..models.errors import InputError
from ..models.model import Model
from ..models.portfolio import Portfolio
from .allocation_table import AllocationTable
from .answers import Solved, Solver
from .book import Book, GroupRisks
from .inputs import read_inputs
from .job_files import Submission
from .model_solver import ModelSolver, choose_methods
from .modelling import Modelled, obtain_model, record_job
from .progress import Progress
from .records import Record
from .results import Fit, Result
from .scenario_solver import ScenarioSolver, queries_for
from .shortfall.solver import ShortfallSolver, choose_method


@dataclass(frozen=True)
class Setting:
    """Where and how a job runs. None of it changes the numbers."""

    out: Path | None = None
    cluster: Any = None
    workers: int | None = None
    progress: Progress = field(default_factory=Progress)


def run_job(submission: Submission, setting: Setting, notes: Sequence[str] = ()) -> Result:
    """Run the job, reusing whatever the archive already holds for it. `notes` join the warnings."""
    tables, progress = submission.job.allocate, setting.progress
    if not tables:
        with submission.blamed():
            raise InputError("there is nothing to allocate. Add a table such as [allocate.es975].")
    inputs = read_inputs(submission)
    existing = Archive.existing(setting.out, inputs.identity) if setting.out else None
    book, scenarios = Book.of(inputs.assets, inputs.holdings), inputs.scenarios
    # A temporary archive goes last, once no task can be writing to it.
    with ExitStack() as cleanup, connect(setting.cluster, setting.workers) as executor:
        path = setting.out or _own_path(executor, cleanup)
        kind = TemporaryArchive if isinstance(executor, Threads) and not setting.out else Archive
        found = scenarios or obtain_model(submission, inputs, existing, executor, progress)
        source = found.model if isinstance(found, Modelled) else found
        _check(submission, source, inputs.holdings.exposures)
        archive = existing or kind.create(path, inputs.identity)
        where = archive, inputs.identity, executor, progress
        if isinstance(found, Modelled):
            found.save(archive, submission)
        else:
            record_job(archive, submission)
        solver = _Solvers(
            ModelSolver(submission, source, *where)
            if isinstance(source, Model)
            else ScenarioSolver(submission, source, archive, executor, progress),
            ShortfallSolver(submission, source, *where),
        )
        warnings = (*notes, *found.warnings)
        solved = solver.solve(inputs.holdings.exposures, tables)
        groups = _group_risks(solver, book, tables)
        records = [Record(n, tables[n], book, solved[n], groups[n], warnings) for n in tables]
        for record in records:
            record.save(archive)
        archive.finish()
    allocations = {record.name: record.allocation for record in records}
    return Result(
        allocations=allocations, warnings=warnings, archive=path if path.exists() else None
    )


def fit_job(submission: Submission, setting: Setting) -> Fit:
    """Fit the job's data. With `out`, a later run with the same `out` reuses the fit."""
    inputs = read_inputs(submission)
    if inputs.scenarios is not None:
        with submission.blamed("data"):
            raise InputError(
                "scenarios are used as they are. To fit a model to them, give them as 'losses'."
            )
    existing = Archive.existing(setting.out, inputs.identity) if setting.out else None
    with connect(setting.cluster, setting.workers) as executor:
        modelled = obtain_model(submission, inputs, existing, executor, setting.progress)
    if setting.out:
        archive = existing or Archive.create(setting.out, inputs.identity)
        modelled.save(archive, submission)
        archive.finish()
    return modelled.to_fit()


def _check(submission: Submission, source: Model | Rows, exposures: Mapping[str, float]) -> None:
    """Refuse whatever cannot be done, before the archive is touched."""
    tables = submission.job.allocate
    euler = {name: table for name, table in tables.items() if not table.is_shortfall}
    if isinstance(source, Model):
        choose_methods(submission, Portfolio.of(source, exposures), euler)
    else:
        queries_for(submission, [asset for asset in source.assets if asset in exposures], euler)
    for name in (name for name in tables if name not in euler):
        with submission.blamed("allocate", name):
            choose_method(tables[name], source, exposures)


@dataclass(frozen=True)
class _Solvers:
    euler: Solver
    shortfall: Solver

    def solve(
        self, exposures: Mapping[str, float], tables: Mapping[str, AllocationTable]
    ) -> dict[str, Solved]:
        own = {name: table for name, table in tables.items() if table.is_shortfall}
        others = {name: table for name, table in tables.items() if name not in own}
        solved = self.euler.solve(exposures, others) if others else {}
        return solved | self.shortfall.solve(exposures, own)


def _group_risks(
    solver: Solver, book: Book, tables: Mapping[str, AllocationTable]
) -> dict[str, GroupRisks]:
    """For the allocations that ask for it, each group's risk as a portfolio by itself."""
    risks = {name: GroupRisks() for name in tables}
    asking = {name: table for name, table in tables.items() if table.group_standalone}
    for column, label, exposures in book.groups() if asking else ():
        for name, solved in solver.solve(exposures, asking).items():
            risks[name].add(column, label, solved.answer)
    return risks


def _own_path(executor: Executor, cleanup: ExitStack) -> Path:
    """Where the archive goes if none is named. Other machines cannot see a temporary one."""
    if isinstance(executor, Threads):
        return Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="riskalloc-")))
    return new_archive_path()
