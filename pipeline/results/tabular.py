"""What every result can do: be exported, and show itself in a notebook."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import Any, Generic, TypeVar

import pandas as pd
import xarray

from ...models.errors import suggestion
from .briefing import Briefing
from .export import checked_format, replacing, write_csv, write_parquet
from .workbook import write_workbook

_ROWS_SHOWN = 30


class Tabular(ABC):
    """A result that is mostly a table."""

    _sheet = "contributions"  # its name in a workbook

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """That table."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """All of the result, as JSON data."""

    def all_warnings(self) -> list[str]:
        """All that its reader should know."""
        return list(getattr(self, "warnings", ()))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, with every number in full.

        Parameters
        ----------
        path : path
            Its ending chooses the format: .csv, .xlsx, .json or .parquet.
        """
        self._export(Path(path))

    def to_xarray(self) -> xarray.Dataset:
        """The columns of `to_frame`, with a dimension for each level of its index."""
        return xarray.Dataset.from_dataframe(self.to_frame())

    def _export(self, path: Path, suffix: str | None = None) -> None:
        suffix = checked_format(path, suffix)
        with replacing(path) as draft:
            if suffix == ".json":
                draft.write_text(
                    json.dumps(self.to_dict(), allow_nan=False) + "\n", encoding="utf-8"
                )
            elif suffix == ".xlsx":
                write_workbook(self._briefing(), self._sheets(), self.all_warnings(), draft)
            else:
                (write_csv if suffix == ".csv" else write_parquet)(self.to_frame(), draft)

    def _briefing(self) -> Briefing | None:
        """The summary that opens a workbook."""
        return None

    def _sheets(self) -> dict[str, pd.DataFrame]:
        """The tables of a workbook, of which the first is `to_frame`."""
        return {self._sheet: self.to_frame()}

    def _repr_html_(self) -> str:
        first, *others = self._sheets().values()
        if "contribution" in first and len(first) > _ROWS_SHOWN:
            first = first.sort_values("contribution", key=abs, ascending=False)
        notes = "".join(f"<li>{escape(text)}</li>" for text in self.all_warnings())
        rest = f"<p>and {len(first) - _ROWS_SHOWN} more: see to_frame()</p>"
        tables = [frame.to_html() for frame in (*others[:1], first.head(_ROWS_SHOWN))]
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{"".join(tables[:-1])}<ul>{notes}</ul>'
            f"{tables[-1]}{rest * (len(first) > _ROWS_SHOWN)}</div>"
        )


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
        """Every part's, along the dimension `allocation`."""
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


def stacked(parts: Mapping[str, Mapping[str, Any]], key: str = "allocation") -> dict[str, Any]:
    """Each kind of table, with every part's rows under its name. A part may have None for one."""
    kinds: dict[str, dict[str, pd.DataFrame]] = {}
    for name, tables in parts.items():
        for kind, table in tables.items():
            if table is not None and len(table):
                kinds.setdefault(kind, {})[name] = table
    return {kind: pd.concat(own, names=[key]) for kind, own in kinds.items()}
