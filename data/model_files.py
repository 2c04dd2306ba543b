"""A stated model's margins and correlations, where the job names files of them."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..models.arrays import Floats
from ..models.errors import InputError, blamed_on, name_list, suggestion
from ..models.model import Model
from .files.cells import Row, as_text
from .files.numbers import Numbers
from .files.reading import Reading
from .files.sources import file_table
from .files.table import Table
from .margin_files import margin_files, with_margins_read
from .scenarios.rows import Roles, read_rows

_FRACTION = re.compile(r"-?\d*[.,]\d+%?")


def named_files(model: Any) -> dict[str, Any]:
    """The paths under a job's `margins` and `copula`, by what each file holds."""
    tables = model if isinstance(model, Mapping) else {}
    keys = {"margins": ("margins", "file"), "copula": ("copula", "corr")}
    found = {
        name: tables[key].get(own)
        for name, (key, own) in (
            keys | {x: ("copula", x) for x in ("uniforms", "loadings")}
        ).items()
        if isinstance(tables.get(key), Mapping)
    }
    found |= {f"margins.{line}": own["file"] for line, own in margin_files(tables.get("margins"))}
    return {key: path for key, path in found.items() if isinstance(path, str | os.PathLike)}


def read_model(table: Mapping[str, Any], located: Callable[[Any], Path]) -> Model:
    """The model that a job's [model] states, with notes on how any margins' files were read."""
    reading = Reading("model")
    model = Model.from_dict(_with_files_read(table, located, reading))
    return replace(model, notes=(*model.notes, *reading.notes)) if reading.notes else model


def _with_files_read(
    model: Mapping[str, Any], located: Callable[[Any], Path], kept: Reading
) -> dict[str, Any]:
    """The job's [model], with the content of each file that it names in that file's place."""
    files, model, reading = named_files(model), dict(model), Reading("model")
    if "margins" in files:
        with blamed_on("model.margins"):
            keys = {key: x for key, x in model["margins"].items() if key != "file"}
            model["margins"] = _margins(file_table(located(files["margins"]), reading), keys)
    elif any(margin_files(model.get("margins"))):
        model["margins"] = with_margins_read(model["margins"], located, kept)
    if "copula" in files and isinstance(model.get("margins"), Mapping):
        with blamed_on("model.copula"):
            assets = list(model["margins"])
            matrix = NamedRows(file_table(located(files["copula"]), reading)).numbers(
                assets, assets
            )
            model["copula"] = {**model["copula"], "corr": matrix, "assets": assets}
    if "loadings" in files and isinstance(model.get("margins"), Mapping):
        with blamed_on("model.copula"):
            assets, rows = (
                list(model["margins"]),
                NamedRows(file_table(located(files["loadings"]), reading)),
            )
            loadings = rows.numbers(assets, rows.columns, gaps=True)
            model["copula"] = {**model["copula"], "loadings": loadings, "assets": assets}
    if "uniforms" in files and isinstance(model.get("margins"), Mapping):
        with blamed_on("model.copula"):
            roles = Roles(list(model["margins"]), "loss")
            rows = read_rows(located(files["uniforms"]), "scenarios", roles, reading)
            columns = [rows.assets.index(asset) for asset in model["margins"]]
            model["copula"] = {**model["copula"], "uniforms": rows.whole()[:, columns]}
    return model


class NamedRows:
    """A table of numbers whose first column with no fractions names its rows."""

    def __init__(self, table: Table) -> None:
        rows, places = list(table.rows), range(len(table.header))
        named = (k for k in places if not any(_FRACTION.fullmatch(as_text(x[k])) for _, x in rows))
        key = next(named, 0)
        self.table, self._rows = table, _by_name(table, rows, key)
        self.names = list(self._rows)
        self.columns = [x for k, x in enumerate(table.header) if x and k != key]

    def numbers(
        self, names: Sequence[str], columns: Sequence[str], *, gaps: bool = False
    ) -> Floats:
        """The numbers in those rows and columns. With `gaps`, an empty cell is 0."""
        if lacking := [name for name in names if name not in self._rows]:
            raise InputError(
                f"{self.table.source}: there is no row for {name_list(lacking)}. Add one for each."
            )
        rows, places = (
            [self._rows[name] for name in names],
            [_column(self.table, x) for x in columns],
        )
        if gaps:
            rows = [(line, [x if as_text(x) else 0.0 for x in row]) for line, row in rows]
        return Numbers(self.table).read_filled(rows, places)

    def place(self, name: str) -> str:
        """Where a row is, for messages."""
        return self.table.place(self._rows[name][0])


def _by_name(table: Table, listed: Sequence[Row], key: int) -> dict[str, Any]:
    """The rows, by their cells in that column."""
    rows: dict[str, Any] = {}
    for line, row in listed:
        if as_text(row[key]) == "Total":  # a spreadsheet's sums, and not the ticker TOTAL
            continue
        if _FRACTION.fullmatch(as_text(row[key])):
            raise InputError(
                f"{table.place(line)}: it starts with a number. Name the asset in the first column."
            )
        if not (name := as_text(row[key])) or name in rows:
            fault = f"{name!r} is listed twice" if name else "the first column has no name"
            raise InputError(f"{table.place(line)}: {fault}. Give each asset one row.")
        rows[name] = line, row
    return rows


def _column(table: Table, name: str) -> int:
    """The column with just this name, or else the only one that has it in another case."""
    found = [k for k, own in enumerate(table.header) if own == name]
    found = found or [k for k, own in enumerate(table.header) if own.casefold() == name.casefold()]
    if len(found) != 1:
        fault = "are two columns" if found else "is no column"
        raise InputError(
            f"{table.source}: there {fault} {name!r}. {suggestion(name, table.header)}"
        )
    return found[0]


def _margins(table: Table, keys: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Each asset's margin. A parameter that is text names a column, and a list their product."""
    rows = NamedRows(table)
    margins: dict[str, dict[str, Any]] = {asset: dict(keys) for asset in rows.names}
    for key, given in keys.items():
        if key != "family" and isinstance(given, str | list):
            names = [given] if isinstance(given, str) else list(map(str, given))
            values = rows.numbers(rows.names, names).prod(axis=1)
            for margin, value in zip(margins.values(), values.tolist(), strict=True):
                margin[key] = value
    return margins
