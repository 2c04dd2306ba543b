"""Tell returns in percent from fractions, and both from prices."""

from dataclasses import replace

import numpy as np

from ...models.errors import InputError, name_list
from ..files.reading import Reading
from .panel import Panel

_MISSING = (-99.99, -999.0, -999.99, -9999.0, -0.9999)
# Yearly volatilities, were the values fractions. Coins and leveraged funds reach the first.
_DOUBTFUL, _IMPOSSIBLE = 2.0, 3.5
_FEWEST_ROWS = 20  # from which a volatility says anything


def as_fractions(panel: Panel, reading: Reading) -> tuple[Panel, bool]:
    """The returns without their marks for a missing value, and whether they were in percent."""
    values = np.where(np.isin(panel.values.round(8), _MISSING), np.nan, panel.values)
    panel = replace(panel, values=values / 100 if reading.percent else values)
    filled = np.isfinite(values).any(axis=0)
    columns = replace(
        panel, assets=tuple(np.array(panel.assets, object)[filled]), values=panel.values[:, filled]
    )
    _refuse_prices(columns)
    if reading.percent is not None or panel.percent_signs or not _in_percent(columns, reading):
        return panel, bool(reading.percent)
    reading.note(f"{panel.source}: the returns can only be percentages, and were divided by 100.")
    return replace(panel, values=values / 100), True


def _refuse_prices(panel: Panel) -> None:
    sizes, lowest = np.nanmedian(np.abs(panel.values), axis=0), np.nanmin(panel.values, axis=0)
    levels = (lowest > 0) & (sizes > 0.5)
    if 2 * levels.sum() > len(levels):
        raise InputError(
            f"{panel.source}: the values under {_names(panel, levels)} are all positive and look "
            "like prices, not returns. Give them as `prices` under [data], or with --kind prices."
        )


def _in_percent(panel: Panel, reading: Reading) -> bool:
    """Whether the file can only hold percentages. Doubts are noted, and mixed units refused."""
    values, counts = panel.values, np.isfinite(panel.values).sum(axis=0)
    sizes = 1.4826 * np.nanmedian(np.abs(values), axis=0)
    yearly = np.where(counts >= _FEWEST_ROWS, sizes * np.sqrt(_rows_in_a_year(panel)), 0)
    # A fraction cannot be below -1, but a log return or a bad cell may be, once in a while.
    below = np.sum(values < -1, axis=0)
    certain = (below > np.maximum(1, counts / 500)) | (yearly > _IMPOSSIBLE)
    doubtful = certain | (yearly > _DOUBTFUL) | (below > 1)
    doubtful |= (sizes > 0.2) & (panel.times.dtype.kind != "M" or counts < _FEWEST_ROWS)
    settle = f"Set {reading.option('percent', 'true')}, to divide all by 100, or set it to false."
    if not doubtful.any():
        return False
    if not certain.any() or np.sum(values < -100) > 1:
        reading.note(
            f"{panel.source}: the returns of {_names(panel, doubtful)} are large for fractions, "
            f"but are not clearly percentages, and were used as they are. {settle}"
        )
        return False
    # Cash in percent is as small as a share's fractions, but does not move with the others.
    known = np.nan_to_num(values)
    market = np.nansum(values[:, certain] / sizes[certain].clip(1e-9), axis=1)
    lengths = np.linalg.norm(known, axis=0) * np.linalg.norm(market)
    together = np.abs(market @ known) > lengths * np.maximum(0.3, 3 / np.sqrt(counts))
    small = ~doubtful & (30 * sizes < np.median(sizes[certain]))
    if (small & together).any() or 2 * small.sum() > len(small):
        raise InputError(
            f"{panel.source}: the returns of {_names(panel, certain)} can only be percentages, but "
            f"those of {_names(panel, small)} look like fractions. Give them all in one unit. Or: "
            f"{settle}"
        )
    return True


def _rows_in_a_year(panel: Panel) -> float:
    """The rows in a year. Undated ones may be quarters, which allows the largest returns."""
    if panel.times.dtype.kind != "M" or len(panel.times) < 2:
        return 4.0
    return min(365 / float(np.median(np.diff(panel.times) / np.timedelta64(1, "D"))), 252)


def _names(panel: Panel, chosen: np.ndarray) -> str:
    return name_list([panel.assets[column] for column in np.flatnonzero(chosen)], 3)
