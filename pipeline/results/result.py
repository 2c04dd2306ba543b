"""What a run and a fit return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import xarray

from ...data.archive.store import Archive
from ...data.market.basis import Basis
from ...models.errors import InputError
from ...models.model import Model
from ...models.positions import Position
from .allocation import Allocation
from .backtest import Backtests
from .clearing import Clearing, clearing_of
from .fit_tables import asset_table, margin_table, tail_table
from .json_data import json_rows
from .plots import new_axes, plot_garch, plot_tails
from .stress import Stress
from .tabular import INTERNAL, ByName, Tabular


def archive_name(archive: Archive) -> Path | str | None:
    """An archive as a result names it."""
    address = archive.location.address if archive.lasting else None
    return Path(address) if address and archive.location.path else address


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(ByName[Allocation]):
    """What a run found. ``result[name]`` is that allocation.

    Attributes
    ----------
    allocations : dict of Allocation
        By name.
    stress : dict of Stress
        The stress tests, by name.
    worst_days : pandas.DataFrame or None
        For a history: the book's worst single periods in it.
    warnings : tuple of str
        The warnings that concern all the allocations.
    archive : path, str or None
        Where it is kept.
    reused : tuple of str
        What the archive already held.
    shown : str
        Which of the archive's runs this is, if it has several.

    Examples
    --------
    >>> from riskalloc.pipeline import run
    >>> from riskalloc.models import Model, Normal
    >>> model = Model({"A": Normal(0, 3), "B": Normal(0, 4)})
    >>> job = {"model": model, "allocate": {"var99": {"measure": "var", "level": 0.99}}}
    >>> run(job).to_frame().index.tolist()
    [('var99', 'A'), ('var99', 'B')]
    """

    allocations: Mapping[str, Allocation]
    warnings: tuple[str, ...]
    archive: Path | str | None  # text for an address in S3
    reused: tuple[str, ...] = ()  # what the archive already held
    shown: str = ""  # which of the archive's runs this is, if it has several
    stress: Mapping[str, Stress] = field(default_factory=dict, repr=False)
    worst_days: pd.DataFrame | None = field(default=None, repr=False)  # for the book, in its data
    backtests: Backtests | None = field(default=None, repr=False, metadata=INTERNAL)

    @property
    def breached(self) -> bool:
        """True if any limit is breached."""
        return any(allocation.breached for allocation in self.allocations.values())

    @property
    def clearing(self) -> Clearing | None:
        """The margins and the default fund, if the job has [clearing]."""
        return clearing_of(self.allocations.values())

    def all_warnings(self) -> list[str]:
        own = self.clearing.warnings if self.clearing else ()
        return [*super().all_warnings(), *(f"clearing, {text}" for text in own)]

    def to_dict(self) -> dict[str, Any]:
        content = super().to_dict()
        if self.stress:
            content["stress"] = {name: own.to_dict() for name, own in self.stress.items()}
        if self.clearing:
            content["clearing"] = self.clearing.to_dict()
        if self.worst_days is not None:
            content["worst_days"] = json_rows(self.worst_days)
        return content


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Tabular):
    """A fitted model, and how well it fits.

    Attributes
    ----------
    model : Model
        The law of the next period's losses.
    exposures : dict
        The job's, by asset. A job of many books has none.
    diagnostics : dict
        The figures of the fit as a whole. `to_frame` has each asset's.
    warnings : tuple of str
        What its reader should know.
    basis
        The `as_of`, `period`, `unit`, `currency` and `benchmark` of its figures.

    Examples
    --------
    >>> from riskalloc.pipeline import fit
    >>> from riskalloc.data import demo_portfolio
    >>> prices, holdings = demo_portfolio(assets=3, days=300)
    >>> fit({"data": {"prices": prices}}).to_frame()["status"].tolist()
    ['converged', 'converged', 'converged']
    """

    model: Model = field(repr=False)
    exposures: Mapping[str, float] = field(repr=False)
    warnings: tuple[str, ...]
    diagnostics: Mapping[str, Any] = field(repr=False)
    basis: Basis = field(default_factory=Basis)
    # The archive's group /fit, unless the model is stated.
    stored: xarray.Dataset | None = field(repr=False, metadata=INTERNAL)
    # All of the job's positions, if any is not linear.
    positions: tuple[Position, ...] = field(default=(), repr=False, metadata=INTERNAL)

    def to_frame(self) -> pd.DataFrame:
        """A row for each asset: the parameters of its margin, and how well it fits."""
        return margin_table(self.model) if self.stored is None else asset_table(self.stored)

    @property
    def tails(self) -> pd.DataFrame | None:
        """For a fit to losses: each margin's upper quantiles against the data's."""
        return None if self.stored is None else tail_table(self.stored)

    def plot(self) -> list[Any]:
        """Draw a history's volatilities, tails and persistence, or the tails of a fit to losses.

        Returns
        -------
        list of matplotlib.axes.Axes
        """
        if self.stored is None:
            raise InputError("the model is stated, so there is no fit to plot. See to_frame().")
        if (tails := self.tails) is not None:
            plot_tails(tails, axes := new_axes(4))
            return [axes]
        plot_garch(self.to_frame(), panels := list(new_axes(2.6, 3, 10)))
        return panels

    def to_dict(self) -> dict[str, Any]:
        """The `model` and `portfolio` of a job that gives the same risk, as `fit --json` prints."""
        listed = {"positions": [position.to_table() for position in self.positions]}
        linear = {"exposures": dict(self.exposures)} if self.exposures else {}
        return {"model": self.model.to_dict(), "portfolio": listed if self.positions else linear}
