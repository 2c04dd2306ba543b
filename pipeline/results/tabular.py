"""What every result can do: be exported, and show itself in a notebook."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, Generic, TypeVar

import pandas as pd
import xarray

from ...models.errors import suggestion

#: The metadata of a result's field that is the package's own, and no part of the public interface.
#: A method or property says the same with ":meta private:", which keeps it off the API page.
INTERNAL = {"internal": True}


def _exports() -> ModuleType:
    """The views' entrance. Views import results, so a result looks it up only when it is asked."""
    return import_module("..views.exports", __package__)


class Tabular(ABC):
    """A result that is mostly a table."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The result's main table."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """All of the result, as JSON data."""

    def all_warnings(self) -> list[str]:
        """Every warning of the result and of its parts."""
        return list(getattr(self, "warnings", ()))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, with every number in full.

        Parameters
        ----------
        path : path
            Its ending chooses the format: .csv, .xlsx, .json or .parquet.
        """
        _exports().export(self, Path(path))

    def to_xarray(self) -> xarray.Dataset:
        """The columns of `to_frame`, with a dimension for each level of its index."""
        return xarray.Dataset.from_dataframe(self.to_frame())

    def _repr_html_(self) -> str:
        return _exports().notebook_html(self)


class ByPosition(Tabular):
    """A result whose rows are positions."""

    def to_xarray(self) -> xarray.Dataset:
        """The rows of `to_frame`, along the dimension `position`."""
        return xarray.Dataset.from_dataframe(self.to_frame().rename_axis("position"))


Part = TypeVar("Part")


class ByName(Tabular, Generic[Part]):
    """A result with a part for each of a job's allocations, and warnings that concern them all."""

    warnings: tuple[str, ...]
    _key = "allocations"  # the attribute that holds the parts, and their key in JSON

    def __getitem__(self, name: str) -> Part:
        if name not in (parts := getattr(self, self._key)):
            raise KeyError(f"there is no allocation {name!r}. {suggestion(str(name), parts)}")
        return parts[name]

    def all_warnings(self) -> list[str]:
        """The run's warnings, and then each allocation's under its name."""
        own = [f"{name}: {text}" for name, part in self._parts for text in part.warnings]
        return [*self.warnings, *own]

    def to_frame(self) -> pd.DataFrame:
        """Every part's rows, under its allocation's name."""
        return pd.concat(
            {name: part.to_frame() for name, part in self._parts}, names=["allocation"]
        )

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        parts = {name: part.to_dict() for name, part in self._parts}
        return {self._key: parts, "warnings": list(self.warnings)}

    def to_xarray(self) -> xarray.Dataset:
        """Every part's dataset, along the dimension `allocation`."""
        return self._joined({name: part.to_xarray() for name, part in self._parts}, "allocation")

    def plot(self, *arguments: Any, **keys: Any) -> list[Any]:
        """Draw each part in a figure of its own, with the arguments of the part's `plot`.

        Returns
        -------
        list of matplotlib.axes.Axes
        """
        drawn = [part.plot(*arguments, **keys) for _, part in self._parts]
        return [axes for own in drawn for axes in (own if isinstance(own, list) else [own])]

    @staticmethod
    def _joined(named: Mapping[str, xarray.Dataset], dimension: str) -> xarray.Dataset:
        parts, along = list(named.values()), pd.Index(list(named), name=dimension)
        return xarray.concat(
            parts, along, "all", "different", "equals", join="outer", combine_attrs="drop_conflicts"
        )

    @property
    def _parts(self) -> list[tuple[str, Any]]:
        return list(getattr(self, self._key).items())
