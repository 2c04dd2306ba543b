"""The one description of a result, which the terminal, the page and the workbook all render."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from .columns import Column


@dataclass(frozen=True)
class Cut:
    """Which rows of a long table a terminal shows, given `--top`."""

    pinned: int = 0  # leading rows that always show, such as the portfolio's
    most: int | None = None  # a lower limit than `--top`, unless that asks for all
    both_ends: bool = False  # whether the last rows matter as much as the first


@dataclass(frozen=True)
class Table:
    """Rows in the order in which they are read. The frame's index is the first column.

    The workbook's `sheet` gets every field in full, below those of other tables of that sheet. A
    table names no sheet only if other sheets hold its figures.
    """

    frame: pd.DataFrame
    columns: Sequence[Column]
    sheet: str
    caption: str = ""  # for the page, which folds a long table under it
    data: pd.DataFrame | None = None  # for the sheet, if that has another order, index or fields
    note: str = ""  # a line above the table
    cut: Cut | None = None  # without one, a terminal shows every row
    detail: bool = False  # whether a terminal leaves the table out
    folded: bool = False

    @property
    def heading(self) -> str:
        """The heading of the first column."""
        return " / ".join(str(name or "") for name in self.frame.index.names)

    @property
    def labels(self) -> list[str]:
        """The text of the first column."""
        nested = self.frame.index.nlevels > 1
        return [" / ".join(map(str, x)) if nested else str(x) for x in self.frame.index]


@dataclass(frozen=True)
class Chart:
    """A chart, which is drawn only for the page. `draw` takes its axes, or an array of `panels`."""

    caption: str
    draw: Callable[[Any], object]
    height: float = 3.0  # in inches, as is the width
    width: float = 5.4
    panels: int = 1
    wide: bool = False  # whether it takes the page's whole width instead
    spoken: str = ""  # its figures, for a reader who cannot see it


@dataclass(frozen=True)
class Section:
    """One topic, whose parts show in this order. The page leaves out a section with no title."""

    title: str = ""  # for the page: a terminal starts at the opening
    opening: Sequence[str] = ()  # lines
    guide: str = ""  # for the page: how to read the section
    facts: Mapping[str, str] = field(default_factory=dict)
    charts: Sequence[Chart] = ()
    tables: Sequence[Table] = ()
    closing: Sequence[str] = ()  # sentences
    footnotes: Sequence[str] = ()  # which a terminal prints once, after all the sections
    sheets: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # for the workbook alone
    keys: Mapping[str, str] = field(default_factory=dict)  # columns that lead its rows in a sheet
    detail: bool = False  # whether a terminal leaves the section out
    folded: bool = False


def keyed(section: Section, **keys: str) -> Section:
    """The section as a part of something larger, such as one allocation's among a job's."""
    return replace(section, keys={**keys, **section.keys})


def ranked(frame: Any, by: str = "contribution") -> Any:
    """The rows in order of a field's absolute size, the largest first."""
    return frame.sort_values(by, key=abs, ascending=False, kind="stable")


def sheets_of(sections: Iterable[Section]) -> dict[str, pd.DataFrame]:
    """The rows of each sheet that the sections name, stacked under the sections' keys."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for section in sections:
        frames = [(x.sheet, x.frame if x.data is None else x.data) for x in section.tables]
        for name, frame in (*frames, *section.sheets.items()):
            if name and len(frame):
                for key, label in reversed(list(section.keys.items())):
                    frame = pd.concat({label: frame}, names=[key])
                parts.setdefault(name, []).append(frame)
    return {name: pd.concat(frames) for name, frames in parts.items()}
