"""Series from other files, which keep calendars of their own, on the periods of a history."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...models.errors import InputError, name_list
from ...models.positions.risk_classes import RATES, SPREADS
from ..files.reading import Reading
from . import periods, yields
from .history import History
from .panel import Panel, read_panel
from .quality import check_history


def read_side_panel(source: Any, reading: Reading) -> Panel:
    """The levels in another file than the data's, to which the data's sheet does not apply."""
    quiet = replace(reading, sheet=None, percent=None, notes=[])
    panel = read_panel(source, "prices", quiet)
    for note in (note for note in quiet.notes if "dividends" not in note):
        reading.note(note)
    return panel


def with_yields(history: History, source: Any, reading: Reading) -> History:
    """The history with the changes of a file's yields and spreads, in percent."""
    panel = read_side_panel(source, reading)
    classes = {name: yields.risk_class(name) for name in panel.assets}
    return with_series(history, yields.in_percent(panel, classes, reading), classes, log=False)


def with_series(
    history: History, panel: Panel, classes: Mapping[str, str], *, log: bool
) -> History:
    """The history with the panel's columns, whose risk classes these are, after its own.

    Rates and spreads have their changes taken, and the others their returns. A move on a date
    that the history lacks counts in the next period.
    """
    if shared := [name for name in panel.assets if name in history.assets]:
        raise InputError(f"{panel.source}: {history.source} has {name_list(shared)} too. Keep one.")
    values = periods.at_closes(panel, history.closes, filled=history.spans is None)
    if len(values) == len(history.dates):  # returns do not say when their first period began
        values = np.vstack([np.full(values.shape[1], np.nan), values])
    is_level = np.array([classes[name] in (RATES, SPREADS) for name in panel.assets], bool)
    ratios, spans = periods.price_ratios(np.where(is_level & np.isfinite(values), 1, values))
    returns = np.log(ratios) if log else ratios - 1
    returns[is_level] = periods.changes(values[:, is_level])
    if not (kept := np.isfinite(returns).sum(axis=1) > 0).any():
        raise InputError(
            f"{panel.source}: it has no two dates from {history.start or history.dates[0]} to "
            f"{history.dates[-1]}, over which {history.source} runs. Give it the same dates."
        )
    names = tuple(name for name, own in zip(panel.assets, kept, strict=True) if own)
    last = [float(column[np.isfinite(column)][-1]) for column in values.T[kept]]
    found = check_history(names, history.dates, returns[kept], history.start, [], [], frozen=False)
    return replace(
        history,
        assets=(*history.assets, *names),
        returns=np.vstack([history.returns, returns[kept]]),
        spans=None if history.spans is None else np.vstack([history.spans, spans[kept]]),
        findings=(*history.findings, *(x for x in found if x.kind != "stale")),
        last_prices={**history.last_prices, **dict(zip(names, last, strict=True))},
        levels=(*history.levels, *(x for x in names if classes[x] in (RATES, SPREADS))),
        classes={**history.classes, **{name: classes[name] for name in names}},
        added=(*history.added, *names),
    )
