"""Read any source of holdings as entries: a file, a pandas object, a mapping or a job's list."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ...models.errors import InputError
from ..files.reading import Reading
from ..market.asset_names import AssetNames
from .entries import Listing
from .listed_positions import read_listed
from .statements.matrix import read_matrix
from .statements.reader import read_statement
from .statements.totals import without_totals


def read_listing(
    source: Any,
    name: str,
    reading: Reading,
    assets: Sequence[str],
    column: str | None,
    unit: str | None,
    convertible: bool,
) -> Listing:
    """The source's entries. `name` stands for a source that is no file.

    `column` and `unit` choose a table's amounts. With a base currency they are `convertible`.
    """
    names = AssetNames(assets)
    if isinstance(source, pd.DataFrame) and "function" in source:
        frame = source if "asset" in source else source.rename_axis("asset").reset_index()
        rows = frame.to_dict("records")
        source = [{key: x for key, x in row.items() if pd.isna(x) is not True} for row in rows]
    if isinstance(source, list) and source and all(isinstance(x, Mapping) for x in source):
        return read_listed(source, name, reading, names, convertible=convertible)
    try:
        listing = read_statement(source, name, reading, column, unit, convertible=convertible)
    except InputError:
        reading.notes.clear()
        if column or not (listing := read_matrix(source, name, reading, names, unit)):
            raise
    return without_totals(listing, names)
