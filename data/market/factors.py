"""The user's risk factors: a table of loadings, or a history to model beside the assets'."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...models.errors import InputError, name_list
from ..files import headings, vocabulary
from ..files.cells import Kind, as_text
from ..files.numbers import Numbers
from ..files.reading import Reading
from ..files.sources import open_table
from ..files.table import Table
from .asset_names import AssetNames
from .history import History, read_history
from .panel import read_panel
from .quality import check_warnings

_FEWEST_SHARED = 30  # periods


def read_loadings(source: Any, reading: Reading, assets: Sequence[str]) -> pd.DataFrame:
    """The loadings by asset and factor, for the `assets` that the source lists. Empty cells are 0.

    The source may have a column for each factor, or else the columns `factor` and `loading`.
    """
    table = _table(source, reading)
    header, rows = table.header, table.all_rows("loadings")
    named = headings.column_headed(header, vocabulary.ASSET) or 0
    factor, loading = (headings.column_headed(header, (name,)) for name in ("factor", "loading"))
    columns = [k for k, name in enumerate(header) if name and k != named and _has_numbers(table, k)]
    columns = columns if factor is None or loading is None else [loading]
    if not columns:
        raise InputError(f"{table.source}: no column holds loadings. Add one for each factor.")
    values, names = np.nan_to_num(Numbers(table).read(rows, columns)), AssetNames(assets)
    found: dict[str, dict[str, float]] = {}
    for (line, row), own in zip(rows, values.tolist(), strict=True):
        if (asset := names.match(as_text(row[named]))) is None:
            continue
        labels = [header[k] for k in columns]
        labels = labels if factor is None or loading is None else [as_text(row[factor])]
        for label, value in zip(labels, own, strict=True):
            if found.setdefault(asset, {}).setdefault(label, value) != value:
                raise InputError(f"{table.place(line)}: {asset} has two loadings on {label}.")
    if not found:
        listed = name_list([as_text(row[named]) for _, row in rows], 3)
        raise InputError(
            f"{table.source}: none of its assets ({listed}) is in the data. It needs a row for "
            "each asset, and a column for each factor."
        )
    return pd.DataFrame(list(found.values()), pd.Index(list(found))).fillna(0.0)


def _has_numbers(table: Table, column: int) -> bool:
    return table.kind(column) in (Kind.NUMBER, Kind.MISSING)


def _table(source: Any, reading: Reading) -> Table:
    if isinstance(source, Mapping) and all(isinstance(x, Mapping) for x in source.values()):
        source = pd.DataFrame(list(source.values()), pd.Index(list(source)))
    source = source.to_frame() if isinstance(source, pd.Series) else source
    if not isinstance(source, Path | pd.DataFrame):
        raise InputError(
            f"loadings must be a path, or a table by asset and factor, not {type(source).__name__}."
        )
    return open_table(source, "the loadings", reading)


def with_factors(
    history: History, source: Any, reading: Reading, *, log: bool, adjust_splits: bool
) -> History:
    """The history with the factors' returns over its periods, after those of its assets.

    The source holds returns if many of its values are negative, and otherwise levels.
    """
    values = read_panel(source, "returns", replace(reading, notes=[])).values
    priced = np.sum(values <= 0) <= 0.1 * np.isfinite(values).sum()
    own = read_history(
        source, "prices" if priced else "returns", reading, log=log, adjust_splits=adjust_splits
    )
    if shared := [name for name in own.assets if name in history.assets]:
        raise InputError(
            f"{own.source}: the data has {name_list(shared)} too. Rename these factors, or give "
            "`factors` as a list of the data's columns."
        )
    # Products and sums round alike on every CPU, as an archive's identity needs. Logs do not.
    steps = np.pad(own.returns, ((0, 0), (1, 0)))
    growth = np.nancumsum(steps, axis=1) if log else np.nancumprod(1 + steps.clip(-0.999), axis=1)
    known = np.c_[np.isfinite(own.returns[:, :1]), np.isfinite(own.returns)]
    levels = np.where(known, growth, np.nan)
    places = {date: place for place, date in enumerate((own.start, *own.dates))}
    wanted = np.array(
        [places.get(date, -1) for date in (history.start or "unknown", *history.dates)]
    )
    if wanted[0] < 0 and wanted[1] > 0 and own.period == history.period:
        wanted[0] = wanted[1] - 1
    levels = np.where(wanted >= 0, levels[:, wanted], np.nan)
    changes = np.diff(levels, axis=1) if log else levels[:, 1:] / levels[:, :-1] - 1
    if (fewest := np.isfinite(changes).sum(axis=1).min()) < min(_FEWEST_SHARED, len(history.dates)):
        raise InputError(
            f"{own.source}: it runs from {own.dates[0]} to {own.dates[-1]}, by the {own.period}, "
            f"and a factor has only {fewest} of the data's periods, which run from "
            f"{history.dates[0]} to {history.dates[-1]}. Give the factors on the same dates."
        )
    spans, mended = history.spans, [x for x in own.findings if x.kind in ("adjusted", "removed")]
    notes = *own.warnings, *check_warnings(mended, own.assets)
    return replace(
        history,
        assets=(*history.assets, *own.assets),
        returns=np.vstack([history.returns, changes]),
        spans=None if spans is None else np.vstack([spans, np.ones(changes.shape, int)]),
        warnings=(*history.warnings, *notes),
        factors=own.assets,
    )
