"""A file of the profits that books really made, by date."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...models.arrays import Floats
from ...models.errors import InputError, name_list
from ..files.cells import as_text
from ..files.dates import read_times, time_labels
from ..files.headings import column_headed, in_any_case
from ..files.numbers import Numbers
from ..files.reading import Reading
from ..files.sources import open_table

_PROFITS = ("profit", "profits", "pnl", "pl", "pandl", "actualpnl", "actualpl", "actualprofit")
_LOSSES = ("loss", "losses", "actualloss")


def read_profits(
    source: Any, reading: Reading, books: Sequence[str | None], dates: Sequence[str]
) -> list[Floats]:
    """Each book's losses on those dates, with NaN where the file has none."""
    if not isinstance(source, Path | pd.DataFrame):
        raise InputError("profits must be a file or a table, with a date and a profit in each row.")
    amounts = (*_PROFITS, *_LOSSES)
    table = open_table(
        source, "the profits", reading, lambda row: column_headed(row, amounts) is not None
    )
    day, book, amount = (column_headed(table.header, x) for x in (("date",), ("book",), amounts))
    if day is None or amount is None or (book is None and len(books) > 1):
        needed = "'date', 'book' and 'profit'" if len(books) > 1 else "'date' and 'profit'"
        raise InputError(
            f"{table.source}: it needs the columns {needed}, but has {name_list(table.header)}."
        )
    rows = [x for x in table.all_rows("profits") if as_text(x[1][day]).casefold() != "total"]
    texts = [as_text(row[day]) for _, row in rows]
    labels = time_labels(read_times(texts, lambda k: table.place(rows[k][0], day), table))
    losses = Numbers(table).read(rows, [amount])[:, 0]
    losses *= 1 if column_headed(table.header, _LOSSES) == amount else -1
    found: dict[str | None, dict[str, float]] = defaultdict(dict)
    for (line, row), label, loss in zip(rows, labels, losses.tolist(), strict=True):
        name = books[0]
        if book is not None and name is not None:
            name = in_any_case(as_text(row[book]), list(map(str, books))) or as_text(row[book])
        if label in found[name]:
            raise InputError(f"{table.place(line)}: {label} is listed twice. Give it one profit.")
        found[name][label] = loss
    return [np.array([found[name].get(date, np.nan) for date in dates]) for name in books]
