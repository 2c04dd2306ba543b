"""Margins that a job gives as files: another program's losses, and event loss tables."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..models.errors import InputError, blamed_on, name_list, suggestion
from ..models.margins import Empirical, EventLine
from .files.headings import in_any_case
from .files.reading import Reading
from .files.sources import open_table
from .scenarios.event_tables import read_event_table
from .scenarios.rows import Roles, read_rows
from .scenarios.weight_columns import weight_column

FILE_KEYS = {
    Empirical.family: ("file", "column", "probability", "sheet"),
    EventLine.family: ("file", "column", "view", "sheet"),
}
_WRAPPING = ("family", "zero", "layer", "net_of")
Located = Callable[[Any], Any]


def margin_files(margins: Any) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """The name and the table of each margin that is given as a file."""
    for line, table in margins.items() if isinstance(margins, Mapping) else ():
        if isinstance(table, Mapping) and "file" in table and table.get("family") in FILE_KEYS:
            yield line, table


def with_margins_read(margins: Any, located: Located, reading: Reading) -> dict[str, Any]:
    """A job's margins, with what each file holds in that file's place. A file is read once."""
    found, tables = dict(margins), defaultdict(dict)
    for line, table in margin_files(margins):
        with blamed_on(f"model.margins.{line}"):
            source = _checked_source(table, located)
            if table["family"] == Empirical.family:
                found[line] = _empirical(line, table, source, reading)
                continue
            place = source.resolve() if isinstance(source, Path) else id(source)
            tables[place, table.get("sheet"), table.get("view")][line] = table
    for own in tables.values():
        with blamed_on(f"model.margins.{next(iter(own))}"):
            found |= _event_lines(own, located, reading)
    return found


def event_lines(table: Any, view: str | None = None) -> dict[str, EventLine]:
    """The lines of a catastrophe model's event loss table, as margins that share their events.

    Parameters
    ----------
    table : path or pandas.DataFrame
        A row for each event, or for each event and line, with its yearly rate and its losses.
    view : str, optional
        Which of the table's financial perspectives to use, if it has several.

    Returns
    -------
    dict
        A margin for each line, by name.

    Examples
    --------
    >>> import pandas as pd
    >>> events = pd.DataFrame({"rate": [0.1, 0.01], "home": [5, 80], "shop": [0, 40]})
    >>> {line: round(margin.mean, 2) for line, margin in event_lines(events).items()}
    {'home': 1.3, 'shop': 0.4}
    """
    source = table if isinstance(table, pd.DataFrame) else Path(table)
    opened = open_table(source, "the event table", Reading())
    names, events = read_event_table(opened, [view] if view else [])
    return {name: EventLine(events, column) for column, name in enumerate(names)}


def _checked_source(table: Mapping[str, Any], located: Located) -> Any:
    keys = FILE_KEYS[table["family"]]
    known = (*keys, *(_WRAPPING if table["family"] == Empirical.family else _WRAPPING[:1]))
    for key in (key for key in table if key not in known):
        raise InputError(f"{table['family']} has no key {key!r}. {suggestion(key, keys)}")
    if not isinstance(table["file"], str | os.PathLike | pd.DataFrame):
        raise InputError(f"file must be a path, not {table['file']!r:.40}.")
    return located(table["file"])


def _empirical(line: str, table: Mapping[str, Any], source: Any, reading: Reading) -> Any:
    own = replace(reading, sheet=table.get("sheet"), notes=[])
    opened = open_table(source, "the table of losses", own)
    header = [name for name in opened.header if name]
    chances = table.get("probability") or (weight_column(header) if header[1:] else None)
    others = [name for name in header if name.casefold() != str(chances).casefold()]
    column = _chosen(line, table, others, opened.source, alone=True)
    rows = read_rows(
        source, "scenarios", Roles([column], probability=chances and str(chances)), own
    )
    reading.notes.extend(dict.fromkeys(rows.warnings))
    wrapping = {key: table[key] for key in _WRAPPING if key in table}
    return wrapping | {"losses": rows.whole()[:, 0], "probabilities": rows.chances}


def _event_lines(
    tables: Mapping[str, Mapping[str, Any]], located: Located, reading: Reading
) -> dict[str, EventLine]:
    first = next(iter(tables.values()))
    own = replace(reading, sheet=first.get("sheet"))
    opened = open_table(located(first["file"]), "the event table", own)
    headed = [in_any_case(str(x.get("column", line)), opened.header) for line, x in tables.items()]
    wanted = list(dict.fromkeys(map(str, headed))) if all(headed) else []
    names, events = read_event_table(opened, wanted + [str(first.get("view"))] * ("view" in first))
    names = wanted if len(wanted) == 1 == len(names) else names
    alone = len(tables) == 1
    return {
        line: EventLine(events, names.index(_chosen(line, x, names, opened.source, alone=alone)))
        for line, x in tables.items()
    }


def _chosen(
    line: str, table: Mapping[str, Any], names: list[str], source: str, *, alone: bool
) -> str:
    """The line's `column`, or the one with its own name, or if it is `alone` the only one."""
    if (found := in_any_case(str(table.get("column", line)), names)) is not None:
        return found
    if alone and len(names) == 1 and "column" not in table:
        return names[0]
    raise InputError(
        f"{source} has no losses for {table.get('column', line)!r}, only for "
        f"{name_list(names, 12)}. Name one of those as the margin's `column`."
    )
