"""A run from start to end: inputs, model, answers, archive."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ..cluster.executors import Executor, connect, resolved
from ..data.archive.location import Location
from ..data.archive.temporary import TemporaryArchive
from ..data.history import History
from ..models.errors import InputError
from ..models.model import Model
from .custody import Custody, held, require_reach, temporary
from .families import Solvers, group_risks, methods_for, of_family
from .fitting.modelling import Modelled, obtain_model, record_job
from .job.inputs import Inputs, read_inputs
from .job.submission import Submission
from .progress import Progress
from .results.answers import Solver
from .results.book import Book
from .results.records import Record
from .results.result import Fit, Result, named
from .sampling.solver import ModelSolver
from .scenarios.historical import historical_rows
from .scenarios.solver import ScenarioSolver
from .shortfall.solver import ShortfallSolver
from .space import Space


@dataclass(frozen=True)
class Setting:
    """Where and how a job runs. None of it changes the numbers."""

    out: Location | None = None
    cluster: Any = None
    workers: int | None = None
    progress: Progress = field(default_factory=Progress)


def run_job(submission: Submission, setting: Setting, notes: Sequence[str] = ()) -> Result:
    """Run the job, reusing whatever the archive already holds for it. `notes` join the warnings."""
    job, (inputs, methods) = submission.job, checked_inputs(submission)
    book, exposures = Book.of(inputs.assets, inputs.holdings), inputs.holdings.exposures
    with at_work(setting, inputs) as (custody, executor):
        archive, progress = custody.archive, custody.progress
        lasting = not isinstance(archive, TemporaryArchive)
        where = (archive, inputs.identity, executor, progress)
        record_job(archive, submission, inputs)
        found = inputs.scenarios or obtain_model(submission, inputs, archive, executor, progress)
        if isinstance(found, Modelled):
            found.save(archive)
            source, euler = found.model, ModelSolver(submission, found.model, *where)
            methods = methods or methods_for(submission, source, exposures)
            if lasting:
                space = Space.of(job, len(inputs.assets), len(book.assets), methods)
                progress.say("space", space.notice(archive.location))
        else:
            source, euler = found, ScenarioSolver(submission, found, archive, executor, progress)
        solvers: dict[str, Solver] = {
            "euler": euler,
            "shortfall": ShortfallSolver(submission, source, *where),
        }
        warnings = (*notes, *(found if isinstance(found, Modelled) else inputs).warnings)
        if of_family("historical", job.allocate):
            assert (
                isinstance(inputs.source, History)
                and isinstance(found, Modelled)
                and found.diagnostics
            )
            rows = historical_rows(inputs.source, found.model, found.diagnostics, exposures)
            solvers["historical"] = ScenarioSolver(submission, rows, archive, executor, progress)
            warnings += rows.warnings
        solver = Solvers(solvers)
        solved = solver.solve(exposures, job.allocate)
        groups = group_risks(solver, book, job.allocate)
        records = [
            Record(n, t, book, solved[n], groups[n], warnings) for n, t in job.allocate.items()
        ]
        for record in records:
            record.save(archive)
    return Result(
        allocations={record.name: record.allocation for record in records},
        warnings=warnings,
        archive=named(archive.location) if lasting else None,
        reused=progress.ledger.reuses() if lasting else (),
    )


def fit_job(submission: Submission, setting: Setting) -> Fit:
    """Fit the job's data. With `out`, a later run with the same `out` reuses the fit."""
    inputs = read_inputs(submission)
    if inputs.scenarios is not None:
        with submission.blamed("data"):
            raise InputError(
                "scenarios are used as they are. To fit a model to them, give them as 'losses'."
            )
    if setting.out is None:
        with connect(setting.cluster, setting.workers, setting.progress.say) as executor:
            return obtain_model(submission, inputs, None, executor, setting.progress).to_fit()
    with at_work(setting, inputs) as (custody, executor):
        record_job(custody.archive, submission, inputs)
        modelled = obtain_model(submission, inputs, custody.archive, executor, custody.progress)
        modelled.save(custody.archive)
    return modelled.to_fit()


def checked_inputs(submission: Submission) -> tuple[Inputs, dict[str, str]]:
    """The job's inputs, and each allocation's method unless that depends on a fit."""
    if not submission.job.allocate:
        with submission.blamed():
            raise InputError("there is nothing to allocate. Add a table such as [allocate.es975].")
    inputs = read_inputs(submission)
    source = inputs.source if isinstance(inputs.source, Model) else inputs.scenarios
    return inputs, methods_for(submission, source, inputs.holdings.exposures) if source else {}


@contextmanager
def at_work(setting: Setting, inputs: Inputs) -> Iterator[tuple[Custody, Executor]]:
    """The archive is let go last, once no task can be writing to it."""
    where, progress = resolved(setting.cluster), setting.progress
    keeping = (
        temporary(inputs.identity, progress)
        if where == "threads" and setting.out is None  # other machines could not see it
        else held(setting.out or Location.fresh(), inputs.identity, progress)
    )
    with keeping as custody, connect(where, setting.workers, progress.say) as executor:
        require_reach(executor, custody)
        yield custody, executor
