"""Decide which columns of a table of losses or scenarios are risks."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from ..models.arrays import Floats
from ..models.errors import InputError, name_list, suggestion
from .files import headings

_LABEL_HEADINGS = headings.TIME | {"draw", "id", "path", "scenario", "sim", "simulation", "trial"}
_WEIGHT_HEADINGS = frozenset({"prob", "probability", "weight", "weights"})
_TOTAL_HEADINGS = frozenset({"aggregate", "all", "portfolio", "sum", "total"})
CHOOSE = "Choose the risks with `columns` under [data], or --columns."


def risk_columns(
    source: str, header: Sequence[str], wanted: Sequence[str] | None, first: Callable[[str], Floats]
) -> list[str]:
    """The `wanted` columns, or else all but the labels. `first` gives a column's first numbers.

    A label has a heading such as "date" or "scenario", and no fractions.
    """
    if wanted is None:
        wanted = [name for name in header if _is_risk(name, first)]
        for name in wanted:
            if name.casefold() in _WEIGHT_HEADINGS:
                raise InputError(
                    f"{source}: the column {name!r} looks like the rows' weights, but rows count "
                    f"as equally likely. Resample them by it. {CHOOSE}"
                )
    if not wanted:
        raise InputError(f"{source}: there is no column of losses. Add one for each asset.")
    counts = Counter(header)
    for name in wanted:
        if not counts[name]:
            raise InputError(f"{source}: there is no column {name!r}. {suggestion(name, header)}")
        if counts[name] > 1:
            raise InputError(f"{source}: the header has a duplicate name, {name!r}. Rename one.")
    chosen = set(wanted)
    return [name for name in header if name in chosen]


def column_warnings(
    source: str, assets: Sequence[str], values: Floats, *, strict: bool
) -> list[str]:
    """Warnings about columns that may not be risks. A total is refused if `strict`, or so named."""
    warnings, rows = [], values[np.isfinite(values).all(axis=1)]
    if len(assets) > 2 and len(rows):
        gaps = np.abs(rows.sum(axis=1, keepdims=True) - 2 * rows)
        close = gaps <= 1e-3 * np.abs(rows).sum(axis=1, keepdims=True)
        others = np.count_nonzero(np.abs(rows).max(axis=0)) > 2
        for name in (
            assets[k] for k in np.flatnonzero(others & (close.mean(axis=0) > 0.95)).tolist()
        ):
            message = (
                f"{source}: the column {name!r} is the sum of the others, which counts every loss "
                f"twice. {CHOOSE}"
            )
            if strict or name.casefold().split()[0] in _TOTAL_HEADINGS:
                raise InputError(message)
            warnings.append(message)
    counting = [
        name for name, column in zip(assets, values.T, strict=True) if (np.diff(column) == 1).all()
    ]
    if counting and len(assets) > 1 and len(values) >= 50:
        warnings.append(
            f"{source}: {name_list(counting)} counts the rows, but was taken as a loss. {CHOOSE}"
        )
    return warnings


def refuse_total_row(source: str, values: Floats) -> None:
    """A spreadsheet's last row is often the columns' sums, which would pass for a vast loss."""
    sums = np.nansum(values[:-1], axis=0)
    if len(values) > 10 and sums.any() and np.allclose(values[-1], sums, rtol=1e-4, atol=0):
        raise InputError(f"{source}: the last row is the sum of all the others. Remove it.")


def _is_risk(name: str, first: Callable[[str], Floats]) -> bool:
    if headings.folded(name) in headings.REMARKS:
        return bool(first(name).size)
    return not _is_label(name) or bool(name and (first(name) % 1 > 0).any())


def _is_label(name: str) -> bool:
    words = name.casefold().replace("_", " ").split()
    numbered = len(words) == 2 and words[1] in ("id", "no", "number")
    return headings.folded(name) in _LABEL_HEADINGS or numbered or name.startswith("__index_level_")
