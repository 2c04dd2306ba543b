"""An archive's fit, made again on resamples of its data."""

from dataclasses import dataclass, field

from xarray import Dataset

from ...data.archive.model import read_model, write_model
from ...data.archive.observations import read_observations
from ...data.archive.schema import FIT, REFITS
from ...data.archive.store import Archive
from ...data.market.history import History
from ...data.scenarios.rows import Rows
from ...models.model import Model
from ...tasks.fit.resample import Resample
from ..engine.recent import Recent
from ..engine.workspace import in_memory
from ..job.fit_tables import LossFit
from .histories import filter_of
from .losses import fit_losses

_MOST_KEPT = 2 * 10**7  # refits times the square of the assets, which is 80 MB


@dataclass(frozen=True)
class Refitter:
    """A model's data and its main fit, from which refits are made."""

    source: History | Rows
    model: Model
    diagnostics: Dataset
    _once: Recent = field(default_factory=lambda: Recent(1), repr=False)

    @staticmethod
    def read(archive: Archive) -> "Refitter":
        """The refitter of an archive that holds its observations."""
        return Refitter(read_observations(archive), read_model(archive), archive.read(FIT.path))

    @property
    def rows(self) -> int:
        """The number of periods of a history, or of rows of losses."""
        source = self.source
        return len(source.dates if isinstance(source, History) else source.whole())

    def kept_refit(self, archive: Archive, seed: int, number: int, *, writing: bool) -> Model:
        """A `refit` from the archive of this fit. One that it lacks is made, and may be stored."""
        if archive.has(path := f"{REFITS.path}/{number}"):
            return read_model(archive, path)
        model = self.refit(seed, number)
        if writing and (number + 1) * len(model.margins) ** 2 <= _MOST_KEPT:
            write_model(archive, model, path)
        return model

    def refit(self, seed: int, number: int) -> Model:
        """Fit the model to resample `number` of the data."""
        source, resample = self.source, Resample.draw(seed, number, self.rows)
        if isinstance(source, History):
            main = filter_of(self.model, self.diagnostics)
            return self._once.get("", lambda: main.refitter(source))(resample)
        keys = LossFit.model_construct(**self.diagnostics.attrs["settings"])
        with in_memory() as workspace:
            return fit_losses(source, keys, workspace, resample, self.diagnostics)[0]
