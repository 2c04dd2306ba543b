"""Decide which columns of a table of losses or scenarios are risks."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError, name_list, suggestion
from ..files import headings, vocabulary
from ..files.reading import Reading
from .weight_columns import weight_column, weights_error

_LABEL_HEADINGS = vocabulary.TIME | {"draw", "id", "path", "scenario", "sim", "simulation", "trial"}
_PROFITS = re.compile(
    r"(?<![a-z])(p ?[&/n+] ?l|profits?|gains?|earnings|(net )?income|returns?)(?![a-z])", re.I
)
_EVENT_KEYS = re.compile(r"event(id|no|num|number)?|summaryid|eventkey")
_EVENT_FIGURES = frozenset(
    {"rate", "freq", "frequency", "lambda", "meanloss", "perspvalue", "perspcode", "perspective"}
    | {"quantile", "percentile", "sampleid", "sidx", "sampletype", "standarddeviation", "stddevi"}
)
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
        _refuse_event_table(source, header, first)
        if name := weight_column(wanted):
            raise weights_error(source, name)
    if not wanted:
        raise InputError(f"{source}: there is no column of losses. Add one for each asset.")
    require_columns(source, wanted, header)
    chosen = set(wanted)
    headings.refuse_duplicates(source, (name for name in header if name in chosen))
    return [name for name in header if name in chosen]


def require_columns(source: str, names: Iterable[str], header: Sequence[str]) -> None:
    """Refuse a name that heads no column."""
    known = set(header)
    for name in (name for name in names if name not in known):
        raise InputError(f"{source}: there is no column {name!r}. {suggestion(name, header)}")


def column_warnings(
    source: str, assets: Sequence[str], values: Floats, *, strict: bool
) -> list[str]:
    """Warnings about columns that may not be risks. A total is refused if `strict`, or so named."""
    warnings, rows = [], values[np.isfinite(values).all(axis=1)]
    if len(assets) > 2 and len(rows):
        gaps = np.abs(rows.sum(axis=1, keepdims=True) - 2 * rows)
        close = gaps <= 1e-3 * np.abs(rows).sum(axis=1, keepdims=True)
        others = np.count_nonzero(np.abs(rows).max(axis=0)) > 2
        for k in np.flatnonzero(others & (close.mean(axis=0) > 0.95)).tolist():
            name = assets[k]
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
    if len(assets) > 1 and all(re.fullmatch(r"-?\d+", name) for name in assets):
        steps = set(np.diff([int(name) for name in assets]).tolist())
        if steps != {1}:
            warnings.append(
                f"{source}: the first row, {name_list(assets, 4)}, was taken for the risks' names. "
                "If it holds losses, add a header."
            )
    return warnings


def hold_profits(source: str, assets: Sequence[str], sign: str | None, reading: Reading) -> bool:
    """Whether a loss is negative, as `sign` says, or else as every heading does."""
    named = [name for name in assets if _PROFITS.search(re.sub(r"(?<=[a-z]{2})(?=P)", " ", name))]
    if sign is not None or not named:
        return sign == "profit"
    advice = f"Set {reading.option('sign')}, to 'profit' if a loss is negative, or else to 'loss'."
    if len(named) == len(assets):
        reading.note(f"{source}: the headings speak of profits, so the signs were turned. {advice}")
    else:
        reading.note(
            f"{source}: {name_list(named)} may hold profits, but a positive number was read as a "
            f"loss in every column. {advice}"
        )
    return len(named) == len(assets)


def _refuse_event_table(source: str, header: Sequence[str], first: Callable[[str], Floats]) -> None:
    """A catastrophe model lists events, and leaves out the years that have none."""
    folded = {headings.folded(name): name for name in header}
    events = [name for key, name in folded.items() if _EVENT_KEYS.fullmatch(key)]
    events = [name for name in events if not (first(name) % 1 > 0).any()]
    periods = [
        name
        for key, name in folded.items()
        if re.fullmatch(r"(sim|simulation|simulated)?(year|period|trial)(no|id|num|number)?", key)
    ]
    steps = np.diff(first(periods[0]).ravel()) if periods else np.zeros(0)
    rated = folded.keys() & _EVENT_FIGURES
    one_loss = sum("loss" in key for key in folded) == 1 and (steps == 0).sum() > 0.05 * len(steps)
    if one_loss or (events and (rated or (steps != 1).any())):
        raise InputError(
            f"{source}: this is an event or period loss table, by "
            f"{name_list([*periods, *events])}: "
            "a row is not a scenario, and periods with no loss are not listed. Give it as "
            "scenarios, with the number of periods as `periods` under [data], or --periods."
        )


def refuse_total_row(source: str, values: Floats) -> None:
    """A spreadsheet's last row is often the columns' sums, which would pass for a vast loss."""
    sums = np.nansum(values[:-1], axis=0)
    if len(values) > 10 and sums.any() and np.allclose(values[-1], sums, rtol=1e-4, atol=0):
        raise InputError(f"{source}: the last row is the sum of all the others. Remove it.")


def _is_risk(name: str, first: Callable[[str], Floats]) -> bool:
    if headings.folded(name) in vocabulary.REMARKS:
        return bool(first(name).size)
    return not _is_label(name) or bool(name and (first(name) % 1 > 0).any())


def _is_label(name: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name).casefold().split()
    numbered = len(words) == 2 and words[1] in ("id", "no", "number")
    return headings.folded(name) in _LABEL_HEADINGS or numbered or name.startswith("__index_level_")
