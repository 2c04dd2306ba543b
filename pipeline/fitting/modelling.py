"""The job's model: stated, read from the archive, or fitted."""

from dataclasses import dataclass
from functools import cache
from importlib.metadata import version

from ...cluster.executors import Executor
from ...data.archive.groups import Dataset
from ...data.archive.inputs import write_inputs
from ...data.archive.model import model_from_dataset, model_to_dataset
from ...data.archive.store import Archive
from ...data.history import History
from ...models.model import Model
from ...models.portfolio import Portfolio
from ..job.inputs import Inputs
from ..job.submission import Submission
from ..progress import Progress
from ..results.result import Fit
from .histories import fit_history
from .history_warnings import history_warnings
from .loss_warnings import loss_warnings
from .losses import fit_losses
from .tables import asset_table, margin_table

_LIBRARIES = ("riskalloc", "dask", "numba", "numpy", "scipy", "zarr")


@dataclass(frozen=True)
class Modelled:
    """The model of every asset, the portfolio held in it, and the fit's diagnostics if any."""

    model: Model
    portfolio: Portfolio
    diagnostics: Dataset | None = None
    warnings: tuple[str, ...] = ()

    def save(self, archive: Archive) -> None:
        """Store it, unless it is there. The model comes last, as the mark."""
        if not archive.has("model") or not (self.diagnostics is None or archive.has("fit")):
            if self.diagnostics is not None:
                archive.write("fit", self.diagnostics)
            archive.write("model", model_to_dataset(self.model))

    def to_fit(self) -> Fit:
        """The result of the `fit` command."""
        table = (
            margin_table(self.model) if self.diagnostics is None else asset_table(self.diagnostics)
        )
        exposures = dict(zip(self.portfolio.assets, self.portfolio.exposures.tolist(), strict=True))
        found = {} if self.diagnostics is None else dict(self.diagnostics.attributes)
        return Fit(
            model=self.model,
            exposures=exposures,
            warnings=self.warnings,
            diagnostics=found,
            _table=table,
        )


def record_job(archive: Archive, submission: Submission, inputs: Inputs) -> None:
    """Mark the start of a run."""
    archive.begin({"job": submission.record(), "versions": _versions()})
    write_inputs(archive, inputs.source, inputs.holdings.source)


@cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


def obtain_model(
    submission: Submission,
    inputs: Inputs,
    archive: Archive | None,
    executor: Executor,
    progress: Progress,
) -> Modelled:
    """Fit only if the model is neither stated nor in the archive."""
    source, exposures = inputs.source, inputs.holdings.exposures
    if isinstance(source, Model):
        return Modelled(source, Portfolio.of(source, exposures), None, inputs.warnings)
    if archive is not None and archive.has("model") and archive.has("fit"):
        progress.reuse("the fit")
        model, diagnostics = model_from_dataset(archive.read("model")), archive.read("fit")
    elif isinstance(source, History) and inputs.earlier is not None:
        model, diagnostics = inputs.earlier.updated(source)
    elif isinstance(source, History):
        model, diagnostics = fit_history(source, submission.job.fit, executor, progress)
    else:
        model, diagnostics = fit_losses(source, submission.job.fit, executor, progress)
    portfolio = Portfolio.of(model, exposures)
    doubts = fit_doubts(diagnostics, portfolio)
    return Modelled(model, portfolio, diagnostics, (*inputs.warnings, *doubts))


def fit_doubts(diagnostics: Dataset, portfolio: Portfolio) -> list[str]:
    """What the holder of this portfolio should know about the fit."""
    of_history = "periods" in diagnostics.attributes
    return (history_warnings if of_history else loss_warnings)(diagnostics, portfolio)
