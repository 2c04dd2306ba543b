"""What the models of a history share: its distinct series, and running later returns through."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from xarray import Dataset

from ...data.market.history import History
from ...models.arrays import Floats, Integers
from ...models.model import Model
from ...models.outlook import Outlook
from ...tasks.fit.margins import AssetFit, Status
from ...tasks.fit.resample import Resample
from ..job.fit_tables import HistoryFit

BLOCK = 16  # of assets, that one task fits


@dataclass(frozen=True)
class Filter(ABC):
    """A fitted model of a history, through which later returns of its assets can be run."""

    model: Model
    diagnostics: Dataset

    @abstractmethod
    def updated(self, later: History) -> tuple[Model, Dataset]:
        """The model and the diagnostics after the `later` periods, with no parameter changed."""

    @abstractmethod
    def refitter(self, history: History) -> Callable[[Resample], Model]:
        """A function that fits the model again to a resample of its history, where it is called."""

    @abstractmethod
    def outlooks(self, later: History, first: int) -> Iterator[Outlook]:
        """The outlook after `first` of the `later` periods, and after each further one."""

    @abstractmethod
    def residuals(self, returns: Floats, spans: Integers | None, fitted: int | None) -> Floats:
        """Each return less its centre, over its scale. The first `fitted` were the fit's own."""

    @abstractmethod
    def scales(self, later: History) -> Floats:
        """By asset: the residuals' scale now, and after each of the `later` periods."""

    @property
    def centres(self) -> Floats:
        """Each asset's mean, so that a return is centre + scale × residual."""
        return self.diagnostics["mu"].values

    @property
    def settings(self) -> dict[str, Any]:
        """The [fit] table that the model was fitted with."""
        return {"model": "static"} | self.diagnostics.attrs["settings"]

    @cached_property
    def fits(self) -> list[AssetFit]:
        """The assets' fits, as they were before they were stored."""
        names = [field.name for field in dataclasses.fields(AssetFit)[1:]]
        columns = [self.diagnostics[name].values.tolist() for name in names]
        return [
            AssetFit(margin, Status(status), *rest)
            for margin, status, *rest in zip(self.model.margins.values(), *columns, strict=True)
        ]

    @cached_property
    def series(self) -> Integers:
        """The assets that are neither constant nor duplicates, in order of name."""
        own = self.diagnostics["duplicate_of"].values == ""
        rows = np.flatnonzero(own & (self.diagnostics["status"].values != Status.CONSTANT))
        return np.array(sorted(rows, key=self.model.assets.__getitem__), int)

    @cached_property
    def series_of(self) -> Integers:
        """Each asset's index in `series`, or -1 for a constant."""
        assets = self.model.assets
        places = {assets[row]: place for place, row in enumerate(self.series)}
        pairs = zip(self.diagnostics["duplicate_of"].values, assets, strict=True)
        return np.array([places.get(original or asset, -1) for original, asset in pairs])


def fit_attributes(history: History, settings: HistoryFit) -> dict[str, Any]:
    """The attributes of the archive's group /fit."""
    return {
        "settings": settings.model_dump(exclude={"parameters"}),
        "periods": history.returns.shape[1],
        "last": history.dates[-1],
    }


def spans_of(history: History, rows: Any) -> Integers | None:
    """The periods that each return in these rows spans, or None if none spans several."""
    spans = history.spans
    return spans[rows] if spans is not None and (spans[rows] > 1).any() else None


def distinct_series(history: History) -> tuple[Integers, Integers]:
    """One asset for each distinct series, in order of name so that column order has no effect.

    Also returns each asset's place in that list.
    """
    rounded = np.nan_to_num(np.round(history.returns, 10), nan=np.inf) + 0.0
    places: dict[bytes, int] = {}
    originals, series_of = [], np.empty(len(rounded), int)
    for asset in sorted(range(len(rounded)), key=history.assets.__getitem__):
        series_of[asset] = places.setdefault(rounded[asset].tobytes(), len(places))
        if len(places) > len(originals):
            originals.append(asset)
    return np.array(originals), series_of


def asset_table(history: History, fits: Sequence[AssetFit], originals: Integers) -> dict[str, Any]:
    """The arrays of /fit that have an entry for each asset."""
    seen = np.isfinite(history.returns)
    first, after_last = seen.argmax(axis=1), seen[:, ::-1].argmax(axis=1)
    columns: dict[str, Any] = {"asset": history.assets, "status": [str(fit.status) for fit in fits]}
    for field in dataclasses.fields(AssetFit)[2:]:
        columns[field.name] = np.array([getattr(fit, field.name) for fit in fits])
    columns["missing_inside"] = ((~seen).sum(axis=1) - first - after_last) * seen.any(axis=1)
    columns["missing_at_end"] = after_last
    columns["duplicate_of"] = ["" if k == i else history.assets[k] for i, k in enumerate(originals)]
    return columns
