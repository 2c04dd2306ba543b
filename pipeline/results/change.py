"""What a change of holdings does to an archive's allocations."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .allocation import Allocation, json_numbers
from .tabular import Tabular


@dataclass(frozen=True, eq=False, kw_only=True)
class Change:
    """One allocation before and after a trade. All three list the assets held in either.

    `marginal` is the risk added by one more unit of exposure, for assets held or not. It is None
    for a stated event, a statistic and shortfall.
    """

    before: Allocation
    after: Allocation
    difference: Allocation
    marginal: pd.DataFrame | None = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """A row for each asset, held or with a marginal risk."""
        columns = {}
        for name in ("before", "after", "difference"):
            own = getattr(self, name).to_frame()
            columns |= {
                f"exposure_{name}": own["exposure"],
                name: own["contribution"],
                f"{name}_se": own["se"],
            }
        frame = pd.DataFrame(columns)
        if self.marginal is None:
            return frame
        unheld = [asset for asset in self.marginal.index if asset not in frame.index]
        frame = frame.reindex([*frame.index, *unheld], fill_value=0.0)
        return frame.join(self.marginal.add_prefix("marginal_"))

    def to_dict(self) -> dict[str, Any]:
        """As `whatif --json` prints it."""
        content: dict[str, Any] = {
            name: getattr(self, name).to_dict() for name in ("before", "after", "difference")
        }
        marginal = self.marginal
        return content | {
            "marginal": None
            if marginal is None
            else {"assets": list(marginal.index), **json_numbers(marginal, list(marginal.columns))}
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class WhatIf(Tabular):
    """Each allocation's change by name, and the warnings that concern them all."""

    allocations: Mapping[str, Change]
    warnings: tuple[str, ...]

    def __getitem__(self, name: str) -> Change:
        return self.allocations[name]

    def all_warnings(self) -> list[str]:
        """The run's warnings, and then each allocation's under its name."""
        own = [
            f"{n}: {text}" for n, c in self.allocations.items() for text in c.difference.warnings
        ]
        return [*self.warnings, *own]

    def to_frame(self) -> pd.DataFrame:
        """Every change's rows, indexed by allocation and asset."""
        frames = {name: change.to_frame() for name, change in self.allocations.items()}
        return pd.concat(frames, names=["allocation"])

    def to_dict(self) -> dict[str, Any]:
        """As `whatif --json` prints it."""
        allocations = {name: change.to_dict() for name, change in self.allocations.items()}
        return {"allocations": allocations, "warnings": list(self.warnings)}

    def _sheets(self) -> dict[str, pd.DataFrame]:
        totals = {
            (name, part): getattr(change, part)._summary()
            for name, change in self.allocations.items()
            for part in ("before", "after", "difference")
        }
        frame = pd.DataFrame.from_dict(totals, orient="index").rename_axis(["allocation", "part"])
        return {"contributions": self.to_frame(), "totals": frame}
