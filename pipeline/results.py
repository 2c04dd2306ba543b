"""What a run and a fit return."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.holdings import NO_LABEL
from ..models.arrays import Floats
from ..models.errors import InputError, suggestion
from ..models.measures import RiskMeasure
from ..models.model import Model
from ..tasks.combine import Estimate


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Allocation:
    """A risk measure of the portfolio's loss, split over its positions.

    Standard errors measure simulation error given the model, and say nothing about the model.
    """

    name: str
    measure: str
    level: float | list[float]
    method: str
    assets: tuple[str, ...]
    exposure: Floats
    draws: int
    warnings: tuple[str, ...]
    diagnostics: Mapping[str, Any]
    group_by: tuple[str, ...]
    _labels: Mapping[str, tuple[str, ...]]
    _estimate: Estimate

    @property
    def title(self) -> str:
        """A heading such as "VaR 99.9%"."""
        return RiskMeasure.of(self.measure, self.level).title

    @property
    def total(self) -> float:
        """The portfolio's risk."""
        return self._estimate.total

    @property
    def total_se(self) -> float | None:
        """Its standard error, or None if the estimator's variance is infinite."""
        return _number(self._estimate.total_error)

    @property
    def contribution(self) -> Floats:
        """Each position's part of the total."""
        return self._estimate.contribution

    @cached_property
    def se(self) -> Floats:
        """Their standard errors: NaN where the estimator's variance is infinite."""
        return self._estimate.errors()

    def to_frame(self) -> pd.DataFrame:
        """A row for each asset: exposure, contribution, se, share, and the holdings' labels."""
        frame = self._frame(
            pd.Index(self.assets, name="asset"), self.exposure, self.contribution, self.se
        )
        for column, labels in self._labels.items():
            frame[f"{column}_label" if column in frame else column] = labels
        return frame

    def by(self, groups: str | Sequence[str] | Mapping[str, Any] | pd.Series) -> pd.DataFrame:
        """The same by group, with errors that respect the covariance within each.

        `groups` names one or more columns of the holdings, or maps assets to labels.
        """
        if isinstance(groups, Mapping | pd.Series):
            given = {asset: label for asset, label in groups.items() if not pd.isna(label)}
            columns = {"group": [str(given.get(asset, NO_LABEL)) for asset in self.assets]}
        else:
            names = [groups] if isinstance(groups, str) else groups
            columns = {name: self._column(name) for name in names}
        codes, keys = pd.MultiIndex.from_arrays(list(columns.values())).factorize(sort=True)
        index = keys.set_names(list(columns))
        members = (codes[:, None] == np.arange(len(keys))).astype(float)
        return self._frame(
            index.get_level_values(0) if len(columns) == 1 else index,
            self.exposure @ members,
            self.contribution @ members,
            self._estimate.errors(members),
        )

    def plot(self, top: int = 20, by: str | None = None, ax: Any = None) -> Any:
        """Bars for the largest contributions, with 95% intervals. Returns the Matplotlib axes."""
        from .plots import plot_contributions

        return plot_contributions(
            self.to_frame() if by is None else self.by(by), self.title, top, ax
        )

    def to_dict(self) -> dict[str, Any]:
        """The allocation as `--json` prints it."""
        content = {
            "measure": self.measure,
            "level": self.level,
            "method": self.method,
            "total": self.total,
            "total_se": self.total_se,
            "assets": list(self.assets),
            **_numbers(self.to_frame()),
            "draws": self.draws,
            "warnings": list(self.warnings),
            "diagnostics": dict(self.diagnostics),
        }
        frames = {column: self.by(column) for column in self.group_by}
        groups = {column: {"labels": list(f.index), **_numbers(f)} for column, f in frames.items()}
        return content | ({"groups": groups} if groups else {})

    def __repr__(self) -> str:
        error = "" if self.total_se is None else f" ± {self.total_se:.2g}"
        return (
            f"<Allocation {self.title} = {self.total:.6g}{error}: {len(self.assets)} positions, "
            f"method {self.method}, {len(self.warnings)} warnings>"
        )

    def _column(self, name: str) -> list[str]:
        for column, labels in self._labels.items():
            if column.casefold() == name.casefold():
                return list(labels)
        hint = suggestion(name, self._labels) if self._labels else "Add it, or pass a mapping."
        raise InputError(f"the holdings have no column {name!r} to group by. {hint}")

    def _frame(
        self, index: pd.Index, exposure: Floats, contribution: Floats, se: Floats
    ) -> pd.DataFrame:
        share = contribution / self.total if self.total else np.nan
        columns = {"exposure": exposure, "contribution": contribution, "se": se, "share": share}
        return pd.DataFrame(columns, index=index)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A run's allocations by name, the warnings that concern them all, and where it is kept."""

    allocations: Mapping[str, Allocation]
    warnings: tuple[str, ...]
    archive: Path | None

    def __getitem__(self, name: str) -> Allocation:
        return self.allocations[name]

    def all_warnings(self) -> list[str]:
        """The run's warnings, and then each allocation's under its name."""
        own = [f"{name}: {text}" for name, a in self.allocations.items() for text in a.warnings]
        return [*self.warnings, *own]

    def to_frame(self) -> pd.DataFrame:
        """Every allocation's rows, indexed by allocation and asset."""
        frames = {name: allocation.to_frame() for name, allocation in self.allocations.items()}
        return pd.concat(frames, names=["allocation"])

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        allocations = {name: allocation.to_dict() for name, allocation in self.allocations.items()}
        return {"allocations": allocations, "warnings": list(self.warnings)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """The next period's model, with the job's exposures and the fit's diagnostics."""

    model: Model = field(repr=False)
    exposures: Mapping[str, float] = field(repr=False)
    warnings: tuple[str, ...]
    _table: pd.DataFrame = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """A row for each asset: its status, GARCH parameters and next volatility."""
        return self._table.copy()

    def to_dict(self) -> dict[str, Any]:
        """The `model` and `portfolio` of a job that gives the same risk, as `fit --json` prints."""
        return {"model": self.model.to_dict(), "portfolio": {"exposures": dict(self.exposures)}}


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _numbers(frame: pd.DataFrame) -> dict[str, list[float | None]]:
    columns = ("exposure", "contribution", "se")
    return {name: [_number(value) for value in frame[name].tolist()] for name in columns}
