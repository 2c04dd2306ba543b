"""A stage's group: what it is for, and what its method learnt before the first batch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.arrays import Floats
from ...models.loans import LoanTable
from ...models.positions import Position
from .fields import Field, listed, packed, unpacked
from .holdings import loan_arrays, stored_positions
from .schema import PLAN, STAGE
from .store import Archive


@dataclass(frozen=True)
class Stage:
    """One step's work in an archive: the group /stages/KEY."""

    archive: Archive
    key: str

    @property
    def name(self) -> str:
        """The group's path in the archive."""
        return f"{STAGE.path}/{self.key}"

    @property
    def keeps_batches(self) -> bool:
        """Whether the stage's batches are stored."""
        return True

    def describe(
        self,
        assets: Sequence[str],
        exposures: Floats,
        attributes: Mapping[str, Any],
        loans: LoanTable | None = None,
    ) -> None:
        """Record what the stage is for, unless that is there already."""
        if not self.archive.has(self.name):
            content = STAGE.dataset(
                attributes, asset=assets, exposure=exposures, **loan_arrays(loans)
            )
            self.archive.write(self.name, content)

    def read_holdings(self) -> tuple[list[str], Floats, list[Position], list[str]]:
        """The stage's assets and exposures, and unless those are net, its positions and groups."""
        stored = self.archive.read(self.name)
        assets, exposures = stored["asset"].values.tolist(), stored["exposure"].values
        return assets, exposures, stored_positions(stored), stored.attrs.get("groups", [])

    def write_plan(self, plan: Mapping[str, Floats], dimensions: Mapping[str, Any]) -> None:
        """Store what the stage's method learnt before the first batch."""
        fields = {
            name: Field(dimensions[name], np.shape(values), np.asarray(values).dtype.name)
            for name, values in plan.items()
        }
        content = PLAN.dataset({"fields": listed(fields)}, packed=packed(plan))
        self.archive.write(f"{self.name}/{PLAN.path}", content)

    def has_plan(self) -> bool:
        """Whether the stage's plan is stored."""
        return self.archive.has(f"{self.name}/{PLAN.path}")

    def read_plan(self) -> dict[str, Floats]:
        """The inverse of `write_plan`. Format version 1 has an array for each field."""
        stored = self.archive.read(f"{self.name}/{PLAN.path}")
        if "fields" in stored.attrs:
            return unpacked(stored["packed"].values, stored.attrs["fields"])
        return {str(name): variable.values for name, variable in stored.variables.items()}
