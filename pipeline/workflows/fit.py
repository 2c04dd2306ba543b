"""The job's model: stated, read from the archive, or fitted."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import NamedTuple

from xarray import Dataset

from ...data.archive.earlier import set_aside
from ...data.archive.model import read_model, write_model
from ...data.archive.names import digest
from ...data.archive.schema import FIT, MODEL
from ...data.market.history import History
from ...models.errors import InputError
from ...models.holdings import Holdings
from ...models.model import Model
from ...models.netting import net_by_asset
from ...models.portfolio import Portfolio
from ..engine.workspace import RunOptions, Workspace, open_workspace
from ..fitting.histories import fit_history
from ..fitting.history_warnings import history_warnings
from ..fitting.loss_warnings import loss_warnings
from ..fitting.losses import fit_losses
from ..job.job import Job
from ..results.result import Fit
from .demands import check_demands
from .inputs import Inputs, read_inputs

_LIBRARIES = ("riskalloc", "dask", "numba", "numpy", "scipy", "zarr")


class Fitted(NamedTuple):
    """A model, with the group /fit unless it is stated."""

    model: Model
    diagnostics: Dataset | None

    def for_book(self, inputs: Inputs) -> Fit:
        """The fit as a result, with what the holder of these positions should know."""
        (model, diagnostics), net = self, inputs.holdings.net_exposures
        return Fit(
            model=model,
            exposures={asset: net[asset] for asset in model.assets if asset in net},
            warnings=(*inputs.warnings, *fit_warnings(model, diagnostics, inputs.holdings)),
            diagnostics={} if diagnostics is None else dict(diagnostics.attrs),
            basis=inputs.basis,
            stored=diagnostics,
            positions=() if inputs.holdings.linear else inputs.holdings.positions,
        )


def fit_job(job: Job, options: RunOptions) -> Fit:
    """Fit the job's data. With `out`, a later run with the same `out` reuses the fit."""
    inputs = read_inputs(job)
    if inputs.scenarios is not None:
        with job.blamed("data"):
            raise InputError(
                "scenarios are used as they are. To fit a model to them, give them as 'losses'."
            )
    check_demands(job, inputs, options, allocating=False)
    if not options.out:
        _announce(inputs, options)
    with (
        started(job, inputs, options) if options.out else open_workspace(options, None) as workspace
    ):
        found = obtain_model(job, inputs, workspace).for_book(inputs)
    return found if job.portfolio.books is None else replace(found, exposures={})


@contextmanager
def started(
    job: Job, inputs: Inputs, options: RunOptions, books: str | None = None
) -> Iterator[Workspace]:
    """The job's workspace, once its run has `begun`."""
    with open_workspace(options, inputs.identity) as workspace:
        _announce(inputs, options)
        yield begun(job, inputs, workspace, books)


def begun(job: Job, inputs: Inputs, workspace: Workspace, books: str | None = None) -> Workspace:
    """Record the start of the run in the archive. `books` is the digest of those backtested."""
    archive, holdings, record = workspace.archive, inputs.holdings, inputs.job_record(job)
    if archive.lasting and (number := set_aside(archive, holdings, record, books)):
        kept = f"the archive's results, for other holdings or questions, are now --run {number}"
        workspace.progress.say("kept", kept)
    archive.begin({"job": record, "versions": _versions()})
    inputs.write(archive)
    keep = job.archive.keep_samples if job.archive.model_fields_set else None
    tables = {question.name: question.to_table() for question in job.questions}
    return replace(workspace, keep_samples=keep, job=digest(tables, record["portfolio"]))


def obtain_model(job: Job, inputs: Inputs, workspace: Workspace) -> Fitted:
    """Fit only if the model is neither stated nor in the archive, and store it there."""
    source, archive, diagnostics = inputs.source, workspace.archive, None
    stored = archive.has(MODEL.path) and (isinstance(source, Model) or archive.has(FIT.path))
    if isinstance(source, Model):
        model = source
    elif stored:
        workspace.progress.reuse("the fit")
        model, diagnostics = read_model(archive), archive.read(FIT.path)
    elif isinstance(source, History) and inputs.earlier is not None:
        model, diagnostics = inputs.earlier.updated(source)
    elif isinstance(source, History):
        model, diagnostics = fit_history(source, job.fit, workspace)
    else:
        model, diagnostics = fit_losses(source, job.fit, workspace)
    if not stored:
        if diagnostics is not None:
            archive.write(FIT.path, diagnostics)
        write_model(archive, model)  # it comes last, as the mark
    return Fitted(model, diagnostics)


def fit_warnings(model: Model, diagnostics: Dataset | None, holdings: Holdings) -> list[str]:
    """What the holder of these positions should know about the fit."""
    if diagnostics is None:
        return []
    warnings = history_warnings if "periods" in diagnostics.attrs else loss_warnings
    positions = net_by_asset(holdings).positions
    if model.combinations:  # the diagnostics of such an asset are those of its residual
        positions = [p.sized(0) if p.asset in model.combinations else p for p in positions]
        model = Model(dict(zip(model.assets, model.margins.values(), strict=True)), model.copula)
    return warnings(diagnostics, Portfolio.holding(model, positions))


def _announce(inputs: Inputs, options: RunOptions) -> None:
    for line in inputs.summaries():
        options.progress.say("read", line)


@cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}
