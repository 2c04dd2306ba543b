"""Why each allocation changed from one archive to another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray

from .allocation import Allocation
from .tabular import ByName


@dataclass(frozen=True, eq=False, kw_only=True)
class Explanation:
    """All list the positions of either book. The `causes` add up to the `difference`.

    They are "positions", "margins" and "dependence". If the holdings give quantities, `parts`
    splits the first into "trades" and "prices".
    """

    before: Allocation
    after: Allocation
    difference: Allocation
    causes: Mapping[str, Allocation] = field(repr=False)
    parts: Mapping[str, Allocation] = field(repr=False)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the runs behind it."""
        return self.difference.warnings

    @property
    def positions(self) -> tuple[str, ...]:
        """The positions' names."""
        return self.after.positions

    def to_frame(self) -> pd.DataFrame:
        """A row for each position, and a column for each cause."""
        return _side_by_side({name: own.to_frame() for name, own in self._steps.items()})

    def by(self, groups: str | Sequence[str] | Mapping[str, Any] | pd.Series) -> pd.DataFrame:
        """The same by group, as in `Allocation.by`."""
        return _side_by_side({name: own.by(groups) for name, own in self._steps.items()})

    def to_xarray(self) -> xarray.Dataset:
        """The rows of `to_frame`, along the dimension `position`."""
        return xarray.Dataset.from_dataframe(self.to_frame().rename_axis("position"))

    def to_dict(self) -> dict[str, Any]:
        """As `explain --json` prints it."""

        def brief(own: Allocation) -> dict[str, Any]:
            return own._brief() | own._groups()

        causes = {name: brief(own) for name, own in self.causes.items()}
        if self.parts:
            causes["positions"]["parts"] = {name: brief(own) for name, own in self.parts.items()}
        return {
            "positions": list(self.positions),
            "before": self.before.to_dict(),
            "after": self.after.to_dict(),
            "difference": brief(self.difference),
            "causes": causes,
            "warnings": list(self.warnings),
        }

    @property
    def _steps(self) -> dict[str, Allocation]:
        ends = {"difference": self.difference, "after": self.after}
        return {"before": self.before, **self.parts, **self.causes, **ends}


@dataclass(frozen=True, eq=False, kw_only=True)
class Explanations(ByName[Explanation]):
    """Each allocation's explanation by name, and the warnings that concern them all."""

    explanations: Mapping[str, Explanation]
    warnings: tuple[str, ...]

    _key = "explanations"

    def _sheets(self) -> dict[str, pd.DataFrame]:
        totals = {
            (name, step): {"total": own._estimate.total, "total_se": own._estimate.total_error}
            for name, explanation in self.explanations.items()
            for step, own in explanation._steps.items()
        }
        frame = pd.DataFrame.from_dict(totals, orient="index").rename_axis(["allocation", "step"])
        sheets = {"contributions": self.to_frame(), "totals": frame}
        groups: Any = {
            (name, column): own.by(column)
            for name, own in self.explanations.items()
            for column in own.after.group_by
            if own.after.total is not None
        }
        names = ["allocation", "column", "label"]
        return sheets | ({"groups": pd.concat(groups, names=names)} if groups else {})


def _side_by_side(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name + ending: frame[column]
            for name, frame in frames.items()
            for ending, column in (("", "contribution"), ("_se", "se"))
        }
    )
