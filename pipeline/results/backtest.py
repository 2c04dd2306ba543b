"""A backtest, as the user gets it and as the archive keeps it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...data.archive.groups import Dataset, Variable
from ...data.archive.names import group_name
from ...data.archive.store import Archive
from ...models.arrays import Floats
from .allocation import json_numbers
from .book import Book
from .result import named
from .tabular import Tabular

_DESCRIBED = ("name", "title", "measure", "level", "method", "tests")
_SERIES = ("loss", "var", "se")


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
    contribution: Floats = field(repr=False)  # by period and asset
    _book: Book = field(repr=False)

    @property
    def assets(self) -> tuple[str, ...]:
        """The positions' names."""
        return self._book.assets

    @property
    def forecasts(self) -> int:
        """How many there are."""
        return len(self.dates)

    @property
    def exceedances(self) -> int:
        """How many losses were above VaR."""
        return int(np.sum(self.loss > self.var))

    def to_frame(self) -> pd.DataFrame:
        """A row for each period."""
        columns = {"loss": self.loss, "forecast": self.contribution.sum(axis=1), "se": self.se}
        columns |= {"var": self.var, "exceeded": self.loss > self.var}
        return pd.DataFrame(columns, pd.Index(self.dates, name="date"))

    def by(self, column: str | None = None) -> pd.DataFrame:
        """The contributions by period, and by asset or by a column of the holdings."""
        frame = pd.DataFrame(
            self.contribution, pd.Index(self.dates, name="date"), pd.Index(self.assets)
        )
        if column is None:
            return frame
        labels = np.array(self._book.labels[self._book.column(column)])
        return pd.DataFrame(frame.T.groupby(labels).sum()).T

    def to_dict(self) -> dict[str, Any]:
        """As `backtest --json` prints it."""
        groups = {column: self.by(column) for column in self._book.group_by}
        return {
            **{
                key: getattr(self, key)
                for key in ("measure", "level", "method", "forecasts", "exceedances")
            },
            "expected": self.forecasts * round(1 - self.level, 15),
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
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class Backtests(Tabular):
    """A job's backtests by name, the warnings that concern them all, and where they are kept."""

    backtests: Mapping[str, Backtest]
    warnings: tuple[str, ...]
    archive: Path | str | None
    reused: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Backtest:
        return self.backtests[name]

    def all_warnings(self) -> list[str]:
        """The run's warnings, and then each backtest's under its name."""
        return [
            *self.warnings,
            *(f"{n}: {text}" for n, b in self.backtests.items() for text in b.warnings),
        ]

    def to_frame(self) -> pd.DataFrame:
        """Every backtest's rows, indexed by allocation and date."""
        return pd.concat(
            {name: b.to_frame() for name, b in self.backtests.items()}, names=["allocation"]
        )

    def to_dict(self) -> dict[str, Any]:
        """As `backtest --json` prints it."""
        backtests = {name: backtest.to_dict() for name, backtest in self.backtests.items()}
        return {"backtests": backtests, "warnings": list(self.warnings)}

    def _sheets(self) -> dict[str, pd.DataFrame]:
        tests = {name: backtest._summary() for name, backtest in self.backtests.items()}
        summary = pd.DataFrame.from_dict(tests, orient="index").rename_axis("allocation")
        return {"forecasts": self.to_frame(), "tests": summary}


def save_backtest(archive: Archive, backtest: Backtest, run_warnings: Sequence[str]) -> None:
    """Write /backtests/NAME, in place of any earlier one."""
    variables: dict[str, Variable] = {key: (("date",), getattr(backtest, key)) for key in _SERIES}
    variables |= {
        "date": (("date",), backtest.dates),
        "contribution": (("date", "asset"), backtest.contribution),
    }
    attributes = {key: getattr(backtest, key) for key in (*_DESCRIBED, "warnings")}
    attributes |= {"group_by": list(backtest._book.group_by), "run_warnings": list(run_warnings)}
    archive.write(
        f"backtests/{group_name(backtest.name)}",
        Dataset(variables | backtest._book.variables(), attributes),
    )


def load_backtests(archive: Archive) -> Backtests:
    """Those in an archive, which may be none."""
    found, warnings = {}, []
    for stored in map(archive.read, archive.children("backtests")):
        attributes = stored.attributes
        found[attributes["name"]] = Backtest(
            **{key: attributes[key] for key in _DESCRIBED},
            **{key: stored[key] for key in (*_SERIES, "contribution")},
            dates=tuple(stored["date"].tolist()),
            warnings=tuple(attributes["warnings"]),
            _book=Book.stored(stored),
        )
        warnings += attributes["run_warnings"]
    return Backtests(
        backtests=found, warnings=tuple(dict.fromkeys(warnings)), archive=named(archive.location)
    )
