"""A backtest, as the user gets it and as the archive keeps it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray

from ...data.basis import Basis
from ...models.arrays import Floats
from ...models.positions import Holdings
from ...tasks.backtests import verdict
from .allocation import json_numbers
from .tabular import ByName


@dataclass(frozen=True, eq=False, kw_only=True)
class Backtest:
    """One allocation's forecasts by period, the losses that followed, and the tests of them.

    An exceedance is a loss above `var`, which for ES is VaR at the same level.
    """

    name: str
    title: str
    measure: str
    level: float
    method: str
    tests: Mapping[str, Any]
    warnings: tuple[str, ...]
    dates: tuple[str, ...] = field(repr=False)
    loss: Floats = field(repr=False)
    var: Floats = field(repr=False)
    se: Floats = field(repr=False)  # of the forecast
    contribution: Floats = field(repr=False)  # by period and position
    _holdings: Holdings = field(repr=False)
    basis: Basis = field(default_factory=Basis)

    @property
    def positions(self) -> tuple[str, ...]:
        """The positions' names."""
        return self._holdings.names

    @property
    def assets(self) -> tuple[str, ...]:
        """Each position's asset."""
        return self._holdings.assets

    @property
    def forecasts(self) -> int:
        """How many there are."""
        return len(self.dates)

    @property
    def exceedances(self) -> int:
        """How many losses were above VaR."""
        return int(np.sum(self.loss > self.var))

    @property
    def verdict(self) -> str:
        """The traffic light of VaR's exceedances, or that of the test of ES if it is worse."""
        return verdict(self.tests)

    def to_frame(self) -> pd.DataFrame:
        """A row for each period."""
        columns = {"loss": self.loss, "forecast": self.contribution.sum(axis=1), "se": self.se}
        columns |= {"var": self.var, "exceeded": self.loss > self.var}
        return pd.DataFrame(columns, pd.Index(self.dates, name="date"))

    def to_xarray(self) -> xarray.Dataset:
        """The same along `date`, with the contributions by `position` too."""
        contribution = self.by().rename_axis(columns="position")
        return xarray.Dataset.from_dataframe(self.to_frame()).assign(contribution=contribution)

    def by(self, column: str | None = None) -> pd.DataFrame:
        """The contributions by period, and by position or by a column of the holdings."""
        frame = pd.DataFrame(
            self.contribution, pd.Index(self.dates, name="date"), pd.Index(self.positions)
        )
        if column is None:
            return frame
        labels = np.array(self._holdings.labels[self._holdings.column(column)])
        return pd.DataFrame(frame.T.groupby(labels).sum()).T

    def to_dict(self) -> dict[str, Any]:
        """As `backtest --json` prints it."""
        groups = {column: self.by(column) for column in self._holdings.group_by}
        return {
            **{
                key: getattr(self, key)
                for key in ("measure", "level", "method", "forecasts", "exceedances")
            },
            "expected": self.forecasts * round(1 - self.level, 15),
            **self.basis.to_dict(),
            "verdict": self.verdict,
            **self.tests,
            "dates": list(self.dates),
            **json_numbers(self.to_frame(), ("loss", "forecast", "se", "var")),
            "groups": {
                column: json_numbers(frame, list(frame)) for column, frame in groups.items()
            },
            "warnings": list(self.warnings),
        }

    def _summary(self) -> dict[str, Any]:
        p_values = {f"{k}_p": x["p_value"] for k, x in self.tests.items() if "p_value" in x}
        return {
            "title": self.title,
            "method": self.method,
            "forecasts": self.forecasts,
            "exceedances": self.exceedances,
            "expected": self.forecasts * round(1 - self.level, 15),
            "traffic_light": self.tests["traffic_light"],
            **p_values,
            "verdict": self.verdict,
            **self.basis.to_dict(),
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class Backtests(ByName[Backtest]):
    """A job's backtests by name, the warnings that concern them all, and where they are kept."""

    backtests: Mapping[str, Backtest]
    warnings: tuple[str, ...]
    archive: Path | str | None
    reused: tuple[str, ...] = ()

    _key = "backtests"

    def _sheets(self) -> dict[str, pd.DataFrame]:
        tests = {name: backtest._summary() for name, backtest in self.backtests.items()}
        summary = pd.DataFrame.from_dict(tests, orient="index").rename_axis("allocation")
        return {"forecasts": self.to_frame(), "tests": summary}
