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
    *,
    convertible: bool,
    on_curves: bool,
) -> Listing:
    """The source's entries. `name` stands for a source that is no file.

    `column` and `unit` choose a table's amounts. With a base currency they are `convertible`.
    If bonds can be valued `on_curves`, one that bears only its issuer's ticker is.
    """
    names = AssetNames(assets)
    if isinstance(source, pd.DataFrame) and "function" in source:
        frame = source if "asset" in source else source.rename_axis("asset").reset_index()
        rows = frame.to_dict("records")
        source = [{key: x for key, x in row.items() if pd.isna(x) is not True} for row in rows]
    if isinstance(source, list) and source and all(isinstance(x, Mapping) for x in source):
        return read_listed(source, name, reading, names, convertible=convertible)

    def has_own_series(bond: str) -> bool:
        return bool(names.match(bond)) and not (on_curves and not any(map(str.isdigit, bond)))

    try:
        listing = read_statement(
            source,
            name,
            reading,
            column,
            unit,
            convertible=convertible,
            has_own_series=has_own_series,
        )
    except InputError:
        reading.notes.clear()
        if column or not (listing := read_matrix(source, name, reading, names, unit)):
            raise
    return without_totals(listing, names)
