"""The archive of a run on threads that is to leave no files."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .groups import Dataset
from .store import Archive


@dataclass(frozen=True)
class TemporaryArchive(Archive):
    """Whole groups stay in memory, since writing them would take half of a short run.

    Only what grows with the run and is read again, such as chains and draws, goes to its folder.
    """

    _groups: dict[str, Dataset] = field(default_factory=dict, compare=False, repr=False)

    lasting = False

    def begin(self, attributes: Mapping[str, Any]) -> None:
        pass

    def finish(self) -> None:
        pass

    def write(self, name: str, dataset: Dataset) -> None:
        variables = {key: (axes, np.array(x)) for key, (axes, x) in dataset.variables.items()}
        self._groups[name] = Dataset(variables, json.loads(json.dumps(dict(dataset.attributes))))

    def has(self, name: str) -> bool:
        return name in self._groups or super().has(name)

    def read(self, name: str) -> Dataset:
        return self._groups[name]
