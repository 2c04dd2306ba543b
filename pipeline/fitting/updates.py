"""An earlier fit, brought up to date by running new returns through its parameters."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
from xarray import Dataset

from ...data.archive.inputs import read_inputs_record
from ...data.archive.model import model_digest, read_model
from ...data.archive.schema import FIT
from ...data.archive.store import Archive
from ...data.files.location import Location
from ...data.market.history import History
from ...data.market.quality import Finding
from ...data.market.synchronisation import SHORT_PERIODS, Synchronisation
from ...models.errors import InputError, name_list
from ...models.model import Model
from ...tasks.fit.filtering import silences
from ..job.fit_tables import HistoryFit
from ..job.keys import DataTable
from .histories import filter_of

_OTHER_UNIT = 25  # times the fit's volatility, or its inverse


@dataclass(frozen=True)
class EarlierFit:
    """A fit from another archive."""

    source: str
    model: Model
    diagnostics: Dataset
    inputs: Mapping[str, Any]  # the archive's record of its data
    data: Mapping[str, Any]  # its job's [data] table

    @staticmethod
    def read(location: Location, asked: HistoryFit) -> "EarlierFit":
        """Read an archive's fit, and refuse it if it has other settings than were `asked`."""
        with location.errors_named():
            archive = Archive.open(location)
            if not (archive.has(FIT.path) and "last" in archive.read(FIT.path).attrs):
                raise InputError(f"{location}: this archive has no fit of prices or returns.")
            earlier = EarlierFit(
                str(location),
                read_model(archive),
                archive.read(FIT.path),
                read_inputs_record(archive),
                archive.attributes.get("job", {}).get("data", {}),
            )
        for key in sorted(asked.model_fields_set - {"parameters", "as_of", "window"}):
            if getattr(asked, key) != earlier.settings.get(key):
                raise InputError(
                    f"{location}: it was fitted with {key} = {earlier.settings.get(key)!r}, not "
                    f"{getattr(asked, key)!r}. Remove that key, or `parameters`."
                )
        return earlier

    @property
    def settings(self) -> dict[str, Any]:
        """The [fit] table that the model was fitted with."""
        return filter_of(self.model, self.diagnostics).settings

    @property
    def volatilities(self) -> dict[str, float]:
        """Each asset's volatility for the period after the fit's last."""
        own = self.diagnostics["volatility"].values.tolist()
        return dict(zip(self.model.assets, own, strict=True))

    @property
    def percent(self) -> bool | None:
        """Whether the fit's returns were divided by 100. A few new rows cannot show that."""
        if "returns" not in self.data:
            return None
        return bool(self.inputs.get("percent", self.data.get("percent")))

    @property
    def synchronisation(self) -> Synchronisation | None:
        """How the fit's early markets were synchronised, and what its last row carries over."""
        record = self.inputs.get("synchronisation")
        return Synchronisation.recorded(record) if record else None

    @property
    def unmoved(self) -> list[Finding]:
        """The findings of early markets that the fit left unsynchronised."""
        short = self.inputs.get("period") in SHORT_PERIODS
        found = self.inputs.get("findings", ()) if short else ()
        return [Finding(**x) for x in found if x["kind"] == "lag"]

    def digest(self) -> str:
        """A hash of the fit's parameters and its last date."""
        content = f"{model_digest(self.model)}{self.diagnostics.attrs['last']}"
        return hashlib.sha256(content.encode()).hexdigest()

    def aligned(self, history: History, data: DataTable) -> History:
        """The history of just the fit's assets. It must be of the same kind, and reach its end."""
        last = self.diagnostics.attrs["last"]
        if last not in (history.start, *history.dates):
            raise InputError(
                f"{history.source}: it runs from {history.start or history.dates[0]} to "
                f"{history.dates[-1]}, and has no row for {last}, where the fit in {self.source} "
                "ends. Include that row and all later ones."
            )
        aligned = history.select(self.model.assets)
        for fitted, given in self._differences(history, aligned, data):
            raise InputError(
                f"{self.source}: its fit is of {fitted}, and {history.source} is read as {given}. "
                "Read the data as that job did, or remove `parameters` to make a new fit."
            )
        return replace(aligned, period=self.inputs.get("period") or history.period)

    def first_new(self, history: History) -> int:
        """The index in `history` of the first period after the fit's last."""
        return (history.start, *history.dates).index(self.diagnostics.attrs["last"])

    def updated(self, history: History) -> tuple[Model, Dataset]:
        """The model after the aligned history's last row. No parameter changes."""
        attributes = self.diagnostics.attrs
        later = history.part(periods=slice(self.first_new(history), None))
        model, diagnostics = filter_of(self.model, self.diagnostics).updated(later)
        missing = silences(later.returns, self.diagnostics["missing_at_end"].values)[:, -1]
        moved = {
            "last": history.dates[-1],
            "updated_periods": attributes.get("updated_periods", 0) + len(later.dates),
        }
        return model, diagnostics.assign(missing_at_end=("asset", missing)).assign_attrs(moved)

    def _differences(
        self, history: History, aligned: History, data: DataTable
    ) -> Iterator[tuple[str, str]]:
        """What the fit's data was and what the history is, in each way that they differ."""
        market = self.inputs.get("market", {})
        shared = [asset for asset in self.model.assets if asset in history.assets]
        if not self._has_period(history, data):
            yield f"periods of one {self.inputs.get('period')}", f"periods of one {history.period}"
        if "levels" in market:
            were = set(market["levels"])
            for asset in (a for a in shared if (a in were) != (a in history.levels)):
                kinds = [f"returns of {asset}", f"changes of the level {asset}"]
                yield kinds[asset in were], kinds[asset not in were]
        base, own = market.get("currency"), market.get("currencies", {})
        if base and data.currency and base != data.currency:
            yield f"values in {base}", f"values in {data.currency}"
        if own.keys() - own.values() and not market.get("local_returns"):
            yield f"foreign prices that were converted to {base}", "prices and exchange rates apart"
        for asset in shared:
            codes = own.get(asset), history.conversion.currencies.get(asset)
            if codes[0] != codes[1]:
                words = [f"in {code or 'the base currency'}" for code in codes]
                yield f"{asset} {words[0]}", f"{asset} {words[1]}"
        if (moved := self.synchronisation) and not data.synchronise:
            yield f"synchronised returns of {name_list([*moved.loadings], 3)}", "not synchronised"
        if (early := [finding.asset for finding in self.unmoved]) and data.synchronise:
            yield (
                f"{name_list(early, 3)} at their own earlier close, as with `synchronise = false`",
                "synchronised",
            )
        if (ratio := self._size_ratio(aligned)) is not None:
            yield "returns in one unit", f"returns {ratio:.2g} times as large (see `percent`)"

    def _has_period(self, history: History, data: DataTable) -> bool:
        """Whether the rows are as far apart as the fit's. A few may span a weekend or a holiday."""
        period, dates = self.inputs.get("period"), [*filter(None, (history.start, *history.dates))]
        if "row" in (period, history.period) or period in (None, history.period):
            return data.weekly == self.data.get("weekly", False) or period == history.period
        ends = np.array([self.inputs["first"], self.inputs["last"]], "datetime64[m]")
        usual = np.diff(ends).item() / max(self.inputs["periods"] - 1, 1)
        steps = np.diff(np.array(dates, "datetime64[m]")).astype(object)
        return len(steps) < 5 and usual / 2 < min(steps) < 1.5 * usual + timedelta(days=4)

    def _size_ratio(self, aligned: History) -> float | None:
        """The returns' usual size over the fit's volatility, if no market could make it so."""
        volatilities = self.diagnostics["volatility"].values
        sizes = np.abs(aligned.returns[volatilities > 0] / volatilities[volatilities > 0, None])
        if len(sizes := sizes[sizes > 0]) < 3:
            return None
        ratio = 1.4826 * float(np.median(sizes))
        other = ratio > _OTHER_UNIT or (ratio < 1 / _OTHER_UNIT and len(sizes) >= 10)
        return ratio if other else None
