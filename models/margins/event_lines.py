"""A catastrophe model's event loss table, and a line whose loss is its yearly sum."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Integers, fingerprint
from ..errors import InputError
from .damage_curves import DamageCurves
from .empirical import Discrete
from .secondary_uncertainty import EventLosses

_CELLS, _MOST_POINTS = 2**17, 2**20  # of the grid of yearly sums, and of the events' losses on it
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True, eq=False)
class EventTable:
    """Events that occur independently at yearly `rates`, with an entry for each line they hit.

    The entries are in the order of their events. `columns` has each one's line.
    """

    rates: Floats
    columns: Integers
    law: EventLosses

    @staticmethod
    def of(arrays: Mapping[str, Any]) -> "EventTable":
        """The inverse of `to_table`."""
        whole = ("columns", "events")
        own = {key: np.array(x, int if key in whole else float) for key, x in arrays.items()}
        own["exposures"] = np.where(own["exposures"], own["exposures"], np.inf)
        return EventTable(own.pop("rates"), own.pop("columns"), EventLosses(**own))

    def to_table(self) -> dict[str, Any]:
        """The table's arrays by name. An exposure value that is not given is 0."""
        return self._arrays

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        arrays = {field.name: getattr(self.law, field.name) for field in fields(self.law)}
        arrays["exposures"] = np.nan_to_num(self.law.exposures, posinf=0)
        return {"rates": self.rates, "columns": self.columns, **arrays}

    @cached_property
    def identity(self) -> str:
        """A digest of the table. Lines whose tables have the same one share their events."""
        return fingerprint(*self.to_table().values())

    @cached_property
    def curves(self) -> DamageCurves:
        """The entries' secondary uncertainty, as tables."""
        return DamageCurves.of(self.law, self.rates[self.law.events])

    @cached_property
    def cell_means(self) -> tuple[Floats, Floats]:
        """The curves in as many cells as the lines' laws can afford."""
        most = _MOST_POINTS // max(np.bincount(self.columns).max(initial=0), len(self.curves[0]))
        return self.curves.cell_means(int(np.clip(most, 16, 4096)))

    def sample(self, rng: np.random.Generator, count: int, width: int) -> Floats:
        """So many years' sums for the first `width` lines or more, event by event."""
        happened = np.arange(len(self.rates)).repeat(rng.poisson(self.rates * count))
        years = rng.integers(count, size=len(happened))
        occurrences, entries, losses = self.law.draw(happened, rng)
        sums = np.zeros((count, max(width, self.columns.max() + 1)))
        np.add.at(sums, (years[occurrences], self.columns[entries]), losses)
        return sums


@dataclass(frozen=True, eq=False, repr=False)
class EventLine(Discrete):
    """The yearly sum of one `column` of an event loss table.

    Draws are made event by event. Its own law, for stand-alone risks, is on a grid.
    """

    events: EventTable
    column: int = 0

    family = "event_table"

    def __post_init__(self) -> None:
        if isinstance(self.events, Mapping):
            object.__setattr__(self, "events", EventTable.of(self.events))
        if not isinstance(self.events, EventTable):
            raise InputError("event_table needs a `file` of events. Add one.")
        object.__setattr__(self, "column", int(self.column))

    @property
    def identity(self) -> str:
        return f"{self.events.identity} {self.column}"

    @property
    def mean(self) -> float:
        return float(self._rates @ self.events.law.means[self._entries])

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf if self._entries.size else 0.0

    @cached_property
    def steps(self) -> tuple[Floats, Floats]:  # pyright: ignore[reportIncompatibleMethodOverride]
        """By the fast Fourier transform, with each loss split between its two nearest points."""
        if not self._entries.size:
            return np.zeros(1), np.ones(1)
        (curves, chances), table = self.events.cell_means, self.events
        losses = curves[table.curves.rows[self._entries]] * table.law.means[self._entries, None]
        losses, rates = losses.ravel(), np.outer(self._rates, chances).ravel()
        top = 1.5 * (self.mean + 8 * math.sqrt(rates @ losses**2) + losses.max())
        while True:
            places = losses * (_CELLS / top)
            cells = places.astype(int)
            above = np.bincount(cells + 1, rates * (places - cells), _CELLS)
            on_grid = np.bincount(cells, rates, _CELLS) + above - np.roll(above, -1)
            masses = np.fft.irfft(np.exp(np.fft.rfft(on_grid) - rates.sum()))
            if masses[-_CELLS // 4 :].sum() < _NEGLIGIBLE:
                kept = np.flatnonzero(masses > _NEGLIGIBLE / _CELLS)
                return kept * (top / _CELLS), masses[kept] / masses[kept].sum()
            top *= 2

    @cached_property
    def _entries(self) -> Integers:
        return np.flatnonzero(self.events.columns == self.column)

    @property
    def _rates(self) -> Floats:
        return self.events.rates[self.events.law.events[self._entries]]

    def __repr__(self) -> str:
        return f"<EventLine: {len(self._entries):,} events with a yearly mean of {self.mean:.6g}>"
