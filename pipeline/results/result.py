"""What a run and a fit return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import xarray

from ...data.archive.store import Archive
from ...data.basis import Basis
from ...models.model import Model
from ...models.positions import Position
from .allocation import Allocation
from .fit_tables import asset_table, margin_table
from .tabular import ByName, Tabular


def archive_name(archive: Archive) -> Path | str | None:
    """An archive as a result names it."""
    address = archive.location.address if archive.lasting else None
    return Path(address) if address and archive.location.path else address


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(ByName[Allocation]):
    """A run's allocations by name, the warnings that concern them all, and where it is kept."""

    allocations: Mapping[str, Allocation]
    warnings: tuple[str, ...]
    archive: Path | str | None  # text for an address in S3
    reused: tuple[str, ...] = ()  # what the archive already held
    shown: str = ""  # which of the archive's runs this is, if it has several

    def plot(self, top: int = 20, by: str | None = None) -> list[Any]:
        """Each allocation's chart, in a figure of its own. Returns their Matplotlib axes."""
        return [allocation.plot(top, by) for allocation in self.allocations.values()]

    def _sheets(self) -> dict[str, pd.DataFrame]:
        own = {name: allocation._sheets() for name, allocation in self.allocations.items()}
        sheets = {
            "contributions": self.to_frame(),
            "totals": pd.concat(x["totals"] for x in own.values()),
        }
        groups = {name: x["groups"] for name, x in own.items() if "groups" in x}
        return sheets | ({"groups": pd.concat(groups, names=["allocation"])} if groups else {})


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Tabular):
    """The model, with the job's exposures and the fit's diagnostics."""

    model: Model = field(repr=False)
    exposures: Mapping[str, float] = field(repr=False)
    warnings: tuple[str, ...]
    diagnostics: Mapping[str, Any] = field(repr=False)
    basis: Basis = field(default_factory=Basis)
    _stored: xarray.Dataset | None = field(repr=False)  # the group /fit, unless the model is stated
    _revalued: tuple[Position, ...] = field(default=(), repr=False)  # all, if any is not linear

    def all_warnings(self) -> list[str]:
        """The same as `warnings`."""
        return list(self.warnings)

    def to_frame(self) -> pd.DataFrame:
        """A row for each asset: the parameters of its margin, and how well it fits."""
        return margin_table(self.model) if self._stored is None else asset_table(self._stored)

    def to_dict(self) -> dict[str, Any]:
        """The `model` and `portfolio` of a job that gives the same risk, as `fit --json` prints."""
        listed = {"positions": [position.to_table() for position in self._revalued]}
        portfolio = listed if self._revalued else {"exposures": dict(self.exposures)}
        return {"model": self.model.to_dict(), "portfolio": portfolio}
