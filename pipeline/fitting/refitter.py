"""An archive's fit, made again on resamples of its data."""

from dataclasses import dataclass

from xarray import Dataset

from ...data.archive.model import read_model
from ...data.archive.observations import read_observations
from ...data.archive.schema import FIT
from ...data.archive.store import Archive
from ...data.market.history import History
from ...data.scenarios.rows import Rows
from ...models.model import Model
from ...tasks.fit.resample import Resample
from ..engine.workspace import Workspace
from ..job.fit_tables import HistoryFit, LossFit
from .histories import filter_of, fit_history
from .losses import fit_losses


@dataclass(frozen=True)
class Refitter:
    """A model's data and its main fit, from which refits are made."""

    source: History | Rows
    model: Model
    diagnostics: Dataset

    @staticmethod
    def read(archive: Archive) -> "Refitter":
        """The refitter of an archive that holds its observations."""
        return Refitter(read_observations(archive), read_model(archive), archive.read(FIT.path))

    @property
    def rows(self) -> int:
        """The number of periods of a history, or of rows of losses."""
        source = self.source
        return len(source.dates if isinstance(source, History) else source.whole())

    def refit(self, seed: int, number: int, workspace: Workspace) -> Model:
        """Fit the model to resample `number` of the data."""
        source, settings = self.source, self.diagnostics.attrs["settings"]
        resample = Resample.draw(seed, number, self.rows)
        if isinstance(source, History):
            main, keys = filter_of(self.model, self.diagnostics), HistoryFit.of_identity(settings)
            return fit_history(source, keys, workspace, resample, main)[0]
        keys = LossFit.model_construct(**settings)
        return fit_losses(source, keys, workspace, resample, self.diagnostics)[0]
