"""Holdings as a matrix, with a row for each member and a column for each underlying."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ....models.errors import InputError
from ...files.cells import Kind, as_text
from ...files.numbers import Numbers
from ...files.reading import Reading
from ...files.sources import open_table
from ...files.vocabulary import TOTAL
from ...market.asset_names import AssetNames
from ..entries import Entry, Figures, Listing


def read_matrix(
    source: Any, name: str, reading: Reading, names: AssetNames, unit: str | None
) -> Listing | None:
    """An entry for each cell that is not 0 or empty. None unless assets head most columns."""

    def is_header(header: list[str]) -> bool:
        known = sum(names.match(heading) is not None for heading in header[1:])
        return 2 * known >= len(header[1:]) > 0 and names.match(header[0]) is None

    if not isinstance(source, Path | pd.DataFrame):
        return None
    try:
        table = open_table(source, name, reading, is_header)
    except InputError:
        return None
    if not is_header(header := table.header):
        return None
    under_assets = [k for k in range(1, len(header)) if names.match(header[k]) is not None]
    if not any(table.kind(k) is Kind.NUMBER for k in under_assets):  # a row of an ordinary list
        return None
    columns = [k for k in range(1, len(header)) if header[k] and not _is_total(header[k], names)]
    members = [(line, row) for line, row in table.rows if not _is_total(as_text(row[0]), names)]
    heading, entries, seen = header[0] or "member", [], set()
    if len({header[k] for k in columns}) < len(columns):
        raise InputError(f"{table.source}: an underlying heads two columns. Remove one.")
    amounts = Numbers(table).read(members, columns)
    for at, k in np.argwhere(np.isnan(amounts)).tolist():
        if isinstance(cell := members[at][1][columns[k]], str) and cell.strip(" -"):
            raise InputError(
                f"{table.place(members[at][0], columns[k])}: {cell!r} is no amount. Write 0 or "
                "leave it empty, if none is held."
            )
    amounts = np.nan_to_num(amounts)
    for (line, row), own in zip(members, amounts.tolist(), strict=True):
        if not (member := as_text(row[0])) or member.casefold() in seen:
            fault = f"{member!r} is listed twice" if member else "it has no name"
            raise InputError(f"{table.place(line)}: {fault}. Give each {heading} one row.")
        seen.add(member.casefold())
        held = [(k, x) for k, x in zip(columns, own, strict=True) if x] or [(columns[0], 0.0)]
        for k, amount in held:
            figures = Figures(header[k], amount, amount, as_text(row[k]))
            quantity = amount if unit == "quantity" else np.nan
            place, labels = table.place(line, k), (member,)
            entries.append(
                Entry(place, header[k], labels=labels, quantity=quantity, figures=figures)
            )
    summary = f"{len(members):,} of {heading!r} by {len(columns):,} underlyings"
    unit = unit or "money"
    return Listing(table.source, entries, reading, [heading], [heading], unit, summary=summary)


def _is_total(label: str, names: AssetNames) -> bool:
    return bool(TOTAL.fullmatch(label.strip(" :"))) and names.match(label) is None
