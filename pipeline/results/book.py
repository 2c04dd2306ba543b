"""The positions that a result lists, and the risks of their groups."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...data.archive.groups import Dataset, Variable
from ...data.holdings import Holdings
from ...models.arrays import Floats
from ...models.errors import InputError, suggestion
from ...tasks.estimate import Answer


@dataclass(frozen=True, eq=False)
class Book:
    """The assets held, with their exposures and their labels in each column of the holdings."""

    assets: tuple[str, ...]
    exposures: Floats
    labels: Mapping[str, tuple[str, ...]]
    group_by: tuple[str, ...]

    @staticmethod
    def of(order: Sequence[str], holdings: Holdings) -> "Book":
        """The holdings, in the order of the model's or the scenarios' assets."""
        assets = tuple(asset for asset in order if asset in holdings.exposures)
        labels = {name: tuple(by[a] for a in assets) for name, by in holdings.labels.items()}
        exposures = np.array([float(holdings.exposures[asset]) for asset in assets])
        return Book(assets, exposures, labels, holdings.group_by)

    @staticmethod
    def stored(group: Dataset) -> "Book":
        """The one in a group with its `variables`, and the attribute `group_by`."""
        labels = {}
        if "label" in group.variables:
            labels = dict(
                zip(group["grouping"].tolist(), map(tuple, group["label"].tolist()), strict=True)
            )
        return Book(
            tuple(group["asset"].tolist()),
            group["exposure"],
            labels,
            tuple(group.attributes["group_by"]),
        )

    def variables(self) -> dict[str, Variable]:
        """As an archive holds it."""
        variables: dict[str, Variable] = {
            "asset": (("asset",), self.assets),
            "exposure": (("asset",), self.exposures),
        }
        if self.labels:
            variables["grouping"] = (("grouping",), list(self.labels))
            variables["label"] = (("grouping", "asset"), list(self.labels.values()))
        return variables

    def column(self, name: str) -> str:
        """The column of labels with that name, in any letter case."""
        for column in self.labels:
            if column.casefold() == name.casefold():
                return column
        hint = suggestion(name, self.labels) if self.labels else "Add it, or pass a mapping."
        raise InputError(f"the holdings have no column {name!r} to group by. {hint}")

    def groups(self) -> Iterator[tuple[str, str, dict[str, float]]]:
        """Each column of `group_by` and label in it, with the exposures that have that label."""
        for column in self.group_by:
            positions = list(
                zip(self.labels[column], self.assets, self.exposures.tolist(), strict=True)
            )
            for wanted in sorted(set(self.labels[column])):
                yield column, wanted, {asset: x for label, asset, x in positions if label == wanted}


@dataclass(frozen=True)
class GroupRisks:
    """Stand-alone risks and their standard errors, by column and label."""

    risks: dict[str, dict[str, list[float | None]]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def add(self, column: str, label: str, answer: Answer) -> None:
        """Take a group's answer."""
        error = answer.estimate.total_error
        self.risks.setdefault(column, {})[label] = [
            answer.estimate.total,
            error if np.isfinite(error) else None,
        ]
        self.warnings.extend(f"For {label} by itself: {warning}" for warning in answer.warnings)
