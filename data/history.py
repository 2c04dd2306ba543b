"""A history of returns, from prices or as given."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..models.arrays import Floats
from ..models.errors import InputError, name_list
from .panel import Panel, read_panel

_FEWEST_RETURNS = 5


@dataclass(frozen=True)
class History:
    """Returns with a row for each asset and a column for each period; NaN where unknown."""

    source: str
    assets: tuple[str, ...]
    returns: Floats
    empty: tuple[str, ...]  # columns of the source that hold nothing, and are not in `assets`
    warnings: tuple[str, ...]

    def digest(self) -> str:
        """Identifies the content, however the file spelt it."""
        content = np.where(np.isnan(self.returns), np.inf, self.returns + 0.0).astype("<f8")
        return hashlib.sha256(json.dumps(self.assets).encode() + content.tobytes()).hexdigest()


def read_history(
    source: Any, kind: str, *, log: bool = False, window: int | None = None
) -> History:
    """Read "prices" or "returns", and keep the last `window` returns.

    `log` turns prices into log returns. A return needs a price on two consecutive rows: one that
    spans a gap covers several periods, and is left out.
    """
    panel = read_panel(source, kind)
    if kind == "prices":
        _check_prices(panel)
    values = panel.values[np.isfinite(panel.values).any(axis=1)]
    if window is not None:
        values = values[-(window + (kind == "prices")) :]
    present = np.isfinite(values).any(axis=0)
    names = np.array(panel.assets, dtype=object)
    values, assets = values[:, present], tuple(names[present])
    if kind == "prices":
        ratios = values[1:] / values[:-1]
        values = np.log(ratios) if log else ratios - 1
    longest = int(np.isfinite(values).sum(axis=0).max(initial=0))
    if longest < _FEWEST_RETURNS:
        raise InputError(
            f"{panel.source}: the longest history has {longest} returns, and a fit needs at least "
            f"{_FEWEST_RETURNS}. Add more rows; a few hundred suit GARCH."
        )
    doubts = _doubts(panel.source, assets, values) if kind == "returns" else ()
    returns = np.ascontiguousarray(values.T)
    return History(panel.source, assets, returns, tuple(names[~present]), panel.warnings + doubts)


def _check_prices(panel: Panel) -> None:
    wrong = np.argwhere(panel.values <= 0)
    if len(wrong):
        row, column = wrong[0]
        hint = "Correct it, or leave the cell empty if the price is missing."
        if len(wrong) > 0.1 * panel.values.size:
            hint = "If these are returns, say so: `returns` under [data], or --kind returns."
        raise InputError(
            f"{panel.place(row, column)}: a price must be above 0, not "
            f"{panel.values[row, column]:g}. {hint}"
        )


def _doubts(source: str, assets: tuple[str, ...], returns: Floats) -> tuple[str, ...]:
    sizes = np.nanmedian(np.abs(returns), axis=0)
    levels = (np.nanmin(returns, axis=0) > 0) & (sizes > 0.5)
    if levels.mean() > 0.5:
        names = name_list([assets[i] for i in np.flatnonzero(levels)], 3)
        raise InputError(
            f"{source}: the values under {names} are all positive and look like prices, not "
            "returns. Give them as `prices`."
        )
    if np.median(sizes) > 0.15:
        return (
            f"{source}: the returns look like percentages. They are used as they are, so the "
            "results are 100 times those of decimal returns.",
        )
    return ()
