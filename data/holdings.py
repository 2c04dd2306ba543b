"""Read holdings from a file, a pandas object or a mapping."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..models.errors import InputError, name_list, suggestion
from .text import parse_number, read_table

_ASSET_HEADINGS = ("asset", "symbol", "ticker")
_EXPOSURE_HEADINGS = ("exposure", "weight")
NO_LABEL = "(none)"

Rows = Iterable[tuple[str, list[str]]]


@dataclass(frozen=True)
class Holdings:
    """Exposures by asset, and each asset's label in every other column."""

    source: str
    exposures: Mapping[str, float]
    labels: Mapping[str, Mapping[str, str]]
    places: Mapping[str, str]  # where each asset first appears, for messages
    group_by: tuple[str, ...] = ()

    def check_against(self, assets: Sequence[str], lacking: str) -> None:
        """Refuse holdings outside `assets`. `lacking` completes "the holding has no …"."""
        known = set(assets)
        unknown = [asset for asset in self.exposures if asset not in known]
        if unknown:
            others = f" The same goes for {name_list(unknown[1:])}." if unknown[1:] else ""
            raise InputError(
                f"{self.places[unknown[0]]}: the holding {unknown[0]!r} has no {lacking}.{others} "
                f"Correct the name or remove the holding. {suggestion(unknown[0], assets)}"
            )


def read_holdings(source: Any, group_by: Sequence[str] = (), name: str = "holdings") -> Holdings:
    """The holdings, with several rows for one asset summed."""
    if isinstance(source, Path):
        header, lines = read_table(source)
        rows = ((f"{source}, line {line}", row) for line, row in lines)
        return _from_rows(str(source), header, rows, group_by)
    if isinstance(source, Mapping):
        source = pd.Series(dict(source), dtype=object)
    if isinstance(source, pd.Series):
        source = source.to_frame("exposure")
    if not isinstance(source, pd.DataFrame):
        raise InputError(
            f"{name} must be a path, a pandas object or a mapping from asset to exposure, not "
            f"{type(source).__name__}: assets are matched by name."
        )
    header = [str(column).strip() for column in source.columns]
    cells = [
        ["" if pd.isna(cell) else str(cell) for cell in row] for row in source.to_numpy(object)
    ]
    if _column(header, _ASSET_HEADINGS) is None:
        header = ["asset", *header]
        cells = [[str(asset), *row] for asset, row in zip(source.index, cells, strict=True)]
    return _from_rows(name, header, ((name, row) for row in cells), group_by)


def _column(header: Sequence[str], headings: Sequence[str]) -> int | None:
    folded = [name.casefold() for name in header]
    return next((folded.index(heading) for heading in headings if heading in folded), None)


def _from_rows(source: str, header: list[str], rows: Rows, group_by: Sequence[str]) -> Holdings:
    folded = [name.casefold() for name in header if name]
    for name in folded:
        if folded.count(name) > 1:
            raise InputError(f"{source}: the header has a duplicate name, {name!r}. Rename one.")
    name_at, exposure_at = _column(header, _ASSET_HEADINGS), _column(header, _EXPOSURE_HEADINGS)
    if name_at is None or exposure_at is None:
        raise InputError(
            f"{source}: the header needs the columns 'asset' and 'exposure', but has "
            f"{name_list([repr(name) for name in header])}. Rename or add them."
        )
    columns = {name: i for i, name in enumerate(header) if name and i not in (name_at, exposure_at)}
    groups = tuple(_grouping(source, name, list(columns)) for name in dict.fromkeys(group_by))
    exposures: dict[str, float] = {}
    places: dict[str, str] = {}
    labels: dict[str, dict[str, str]] = {name: {} for name in columns}
    for place, row in rows:
        asset, exposure = " ".join(row[name_at].split()), parse_number(row[exposure_at])
        if not asset:
            raise InputError(f"{place}: the asset has no name. Name it, or remove the row.")
        if exposure is None or math.isnan(exposure):
            raise InputError(
                f"{place}: the exposure of {asset!r} is {row[exposure_at]!r}, not a number. Write "
                "a plain number such as -1234.5, or 0."
            )
        exposures[asset] = exposures.get(asset, 0.0) + exposure
        places.setdefault(asset, place)
        for name in list(labels):
            label = " ".join(row[columns[name]].split()) or NO_LABEL
            if labels[name].setdefault(asset, label) == label:
                continue
            if name in groups:
                raise InputError(
                    f"{place}: {asset!r} has the {name} {label!r} here, but "
                    f"{labels[name][asset]!r} on an earlier row. Give each asset one {name}."
                )
            del labels[name]  # it describes rows, such as trades, and cannot group assets
    if not exposures:
        raise InputError(f"{source}: there are no holdings. Add a row for each position.")
    return Holdings(source, exposures, labels, places, groups)


def _grouping(source: str, name: str, columns: list[str]) -> str:
    found = _column(columns, [name.casefold()])
    if found is None:
        hint = suggestion(name, columns) if columns else "Add it to a holdings file."
        raise InputError(f"{source}: there is no column {name!r} to group by. {hint}")
    return columns[found]
