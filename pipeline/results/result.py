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
from .backtest import Backtests
from .briefing import Briefing
from .clearing import Clearing
from .fit_tables import asset_table, margin_table, tail_table
from .json_data import json_rows
from .stress import Stress
from .tabular import ByName, Tabular, stacked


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
    stress: Mapping[str, Stress] = field(default_factory=dict, repr=False)
    worst_days: pd.DataFrame | None = field(default=None, repr=False)  # for the book, in its data
    _backtests: Backtests | None = field(default=None, repr=False)  # those in its archive

    @property
    def breached(self) -> bool:
        """Whether any limit is."""
        return any(allocation.breached for allocation in self.allocations.values())

    @property
    def clearing(self) -> Clearing | None:
        """The margins and the default fund, if the job has [clearing]."""
        return Clearing._of(self.allocations.values())

    def all_warnings(self) -> list[str]:
        own = self.clearing.warnings if self.clearing else ()
        return [*super().all_warnings(), *(f"clearing, {text}" for text in own)]

    def to_dict(self) -> dict[str, Any]:
        content, stress = super().to_dict(), {k: x.to_dict() for k, x in self.stress.items()}
        content |= {"stress": stress} if stress else {}
        content |= {"clearing": self.clearing.to_dict()} if self.clearing else {}
        return content | (
            {} if self.worst_days is None else {"worst_days": json_rows(self.worst_days)}
        )

    def plot(self, top: int = 20, by: str | None = None) -> list[Any]:
        """Each allocation's chart, in a figure of its own. Returns their Matplotlib axes."""
        return [allocation.plot(top, by) for allocation in self.allocations.values()]

    def _briefing(self) -> Briefing:
        allocations = list(self.allocations.values())
        return Briefing(
            allocations,
            self.all_warnings(),
            self._backtests.each() if self._backtests else (),
            self.stress,
        )

    def _sheets(self) -> dict[str, pd.DataFrame]:
        own = {name: allocation._sheets() for name, allocation in self.allocations.items()}
        sheets = {
            "contributions": self.to_frame(),
            "totals": pd.concat(x["totals"] for x in own.values()),
        }
        sheets |= stacked({k: {n: x[n] for n in x if n not in sheets} for k, x in own.items()})
        sheets |= stacked({k: {"stress": x.to_frame()} for k, x in self.stress.items()}, "stress")
        sheets |= {"clearing": self.clearing.to_frame()} if self.clearing else {}
        return sheets | ({} if self.worst_days is None else {"worst days": self.worst_days})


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

    @property
    def tails(self) -> pd.DataFrame | None:
        """For a fit to losses: each margin's upper quantiles against the data's."""
        return None if self._stored is None else tail_table(self._stored)

    def to_dict(self) -> dict[str, Any]:
        """The `model` and `portfolio` of a job that gives the same risk, as `fit --json` prints."""
        listed = {"positions": [position.to_table() for position in self._revalued]}
        portfolio = listed if self._revalued else {"exposures": dict(self.exposures)}
        return {"model": self.model.to_dict(), "portfolio": portfolio}
