"""An earlier fit, brought up to date by running new returns through its parameters."""

import dataclasses
import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from xarray import Dataset

from ...data.archive.model import model_digest, read_model
from ...data.archive.schema import FIT
from ...data.archive.store import Archive
from ...data.history import History
from ...data.location import Location
from ...models.errors import InputError
from ...models.model import Model
from ...tasks.fit.filtering import silences
from ..job.fit_tables import HistoryFit
from .histories import filter_of


@dataclass(frozen=True)
class EarlierFit:
    """A fit from another archive."""

    source: str
    model: Model
    diagnostics: Dataset

    @staticmethod
    def read(location: Location, asked: HistoryFit) -> "EarlierFit":
        """Refuses settings that the fit does not have."""
        with location.errors_named():
            archive = Archive.open(location)
            if not (archive.has(FIT.path) and "last" in archive.read(FIT.path).attrs):
                raise InputError(f"{location}: this archive has no fit of prices or returns.")
            earlier = EarlierFit(str(location), read_model(archive), archive.read(FIT.path))
        for key in sorted(asked.model_fields_set - {"parameters", "as_of", "window"}):
            if getattr(asked, key) != earlier.settings.get(key):
                raise InputError(
                    f"{location}: it was fitted with {key} = {earlier.settings.get(key)!r}, not "
                    f"{getattr(asked, key)!r}. Remove that key, or `parameters`."
                )
        return earlier

    @property
    def settings(self) -> dict[str, Any]:
        """Its [fit] table."""
        return filter_of(self.model, self.diagnostics).settings

    def digest(self) -> str:
        """Identifies its parameters and its date."""
        return hashlib.sha256(
            f"{model_digest(self.model)}{self.diagnostics.attrs['last']}".encode()
        ).hexdigest()

    def aligned(self, history: History) -> History:
        """The history of just the fit's assets. It must reach back to where the fit ended."""
        last = self.diagnostics.attrs["last"]
        if last not in (history.start, *history.dates):
            raise InputError(
                f"{history.source}: it runs from {history.start or history.dates[0]} to "
                f"{history.dates[-1]}, and has no row for {last}, where the fit in {self.source} "
                "ends. Include that row and all later ones."
            )
        rows = {asset: row for row, asset in enumerate(history.assets)}
        padded = np.vstack([history.returns, np.full(len(history.dates), np.nan)])
        order = [rows.get(asset, -1) for asset in self.model.assets]
        spans = (
            None
            if history.spans is None
            else np.pad(history.spans, ((0, 1), (0, 0)), constant_values=1)[order]
        )
        return dataclasses.replace(
            history, assets=self.model.assets, returns=padded[order], spans=spans
        )

    def updated(self, history: History) -> tuple[Model, Dataset]:
        """The model after the aligned history's last row. No parameter changes."""
        attributes = self.diagnostics.attrs
        later = history.part(
            periods=slice((history.start, *history.dates).index(attributes["last"]), None)
        )
        model, diagnostics = filter_of(self.model, self.diagnostics).updated(later)
        missing = silences(later.returns, self.diagnostics["missing_at_end"].values)[:, -1]
        moved = {
            "last": history.dates[-1],
            "updated_periods": attributes.get("updated_periods", 0) + len(later.dates),
        }
        return model, diagnostics.assign(missing_at_end=("asset", missing)).assign_attrs(moved)
