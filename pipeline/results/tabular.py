"""What every result can do: be exported, and show itself in a notebook."""

import os
from abc import ABC, abstractmethod
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from ..output.export import write_export

_ROWS_SHOWN = 30


class Tabular(ABC):
    """A result that is mostly a table."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """That table."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """All of the result, as JSON data."""

    @abstractmethod
    def all_warnings(self) -> list[str]:
        """All that its reader should know."""

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a .csv, .xlsx, .json or .parquet file, with every number in full."""
        write_export(self, Path(path))

    def _sheets(self) -> dict[str, pd.DataFrame]:
        """The tables of a workbook, of which the first is `to_frame`."""
        return {"assets": self.to_frame()}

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
