"""Scenarios from the period and event loss tables of catastrophe models.

A period loss table lists the events of simulated years. An event loss table lists possible events
with their yearly rates. Either becomes a row for each period, with zeros where nothing happened.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from ...models.arrays import Floats, Integers
from ...models.errors import InputError, name_list
from ...models.margins.event_lines import EventTable
from ...models.margins.secondary_uncertainty import EventLosses
from ..files import limits
from ..files.cells import Kind, as_text
from ..files.numbers import Numbers
from ..files.reading import Reading
from ..files.sources import open_table
from ..files.table import Table
from . import event_headings
from .columns import require_columns
from .event_headings import Spread
from .event_views import marks_views, may_mark_views, usual_view

_MOST_SAMPLES = 32  # of each period, where its events have standard deviations
_MOST_SAMPLED_ROWS, _MOST_SAMPLED_LOSSES = 320_000, 4_000_000
_DRAWN_AT_ONCE = 1_000_000  # losses
_CHOOSE = "Choose with `columns`, or --columns."


@dataclass(frozen=True)
class Periods:
    """Losses by row and risk, and the rows' probabilities unless they are equal."""

    assets: list[str]
    losses: Floats
    chances: Floats | None = None
    samples: int = 1  # the consecutive rows that each period has
    recipe: Floats | None = None  # identifies drawn losses, whose last bits depend on the CPU


def read_periods(
    source: Any, name: str, periods: int, columns: Sequence[str] | None, reading: Reading, seed: int
) -> Periods:
    """An event table's losses by period. It covers so many `periods`, or they are simulated."""
    if not isinstance(source, Path | pd.DataFrame):
        raise InputError(f"{name}: with `periods`, it must be a file or a DataFrame of events.")
    events = _events_in(table := open_table(source, name, reading), columns or ())
    rng = np.random.default_rng([seed, periods])
    if events.column("period") is not None:
        return events.of_one_view().by_period(periods, rng)
    if events.column("rate") is not None:
        return events.of_one_view().simulate(periods, rng)
    raise InputError(
        f"{table.source}: `periods` needs a column such as 'Period' or 'Year', or one of each "
        f"event's 'Rate', but the header has {name_list(table.header, 12)}."
    )


def read_event_table(table: Table, columns: Sequence[str]) -> tuple[list[str], EventTable]:
    """The lines of a table of events with yearly rates, and the table.

    `columns` may name its columns of losses, and a view of them.
    """
    events = replace(_events_in(table, columns), stated=True)
    if events.column("rate") is None:
        raise InputError(
            f"{table.source}: an event table needs a column of each event's yearly 'Rate', but the "
            f"header has {name_list(table.header, 12)}. Simulated years are [data] scenarios."
        )
    return events.of_one_view().as_table()


def _events_in(table: Table, columns: Sequence[str]) -> "_Events":
    events = _Events(table, table.all_rows("events"), columns)
    if (at := events.column("quantile")) is not None:
        raise InputError(
            f"{table.source}: the column {table.header[at]!r} makes this a table of each event's "
            "quantiles, which do not add up. Give the model's table of means and standard "
            "deviations (MELT or MPLT), or that of sampled losses by period (SPLT)."
        )
    return events


@dataclass(frozen=True)
class _Events:
    table: Table
    rows: list[Any]
    wanted: Sequence[str]  # columns of losses, or the label of a view
    stated: bool = False  # whether it is a model's margin, and not [data]

    def column(self, meaning: str) -> int | None:
        return event_headings.column_for(meaning, self.table.header)

    def of_one_view(self) -> "_Events":
        """The rows that remain once each column that marks views has one label left."""
        events, table = self, self.table
        for at, heading in enumerate(table.header):
            if table.kind(at) is Kind.TEXT or may_mark_views(heading):
                events = events._with_one_label(at)
        return events

    def by_period(self, periods: int, rng: np.random.Generator) -> Periods:
        places, listed = self._codes("period")
        numbers = [int(x) for x in listed if x.isdecimal() and len(x) < 19]
        # Calendar years may stand for periods, so a number is too high only beside low ones.
        highest = max(numbers) if numbers and min(numbers) < max(numbers) - periods + 1 else 0
        if max(len(listed), highest) > periods:
            reach = f", up to number {highest:,}" if highest else ""
            raise InputError(
                f"{self.table.source}: `periods` is {periods:,}, but it lists {len(listed):,}"
                f"{reach}. Give the number that the model simulated."
            )
        kept, samples, count = self._samples
        self.table.note(
            f"{kept.sum():,} rows were summed by period. Of the {periods:,} periods, "
            f"{periods - len(listed):,} are not listed, and count as having no loss."
        )
        occurrences = self._events()
        homes = np.zeros(occurrences.max() + 1, int)
        homes[occurrences] = places * count + samples
        law, happened = self._law(occurrences), np.arange(len(homes))
        if count == 1 and law.uncertain.any():
            most = _MOST_SAMPLED_LOSSES // max(len(law.means), periods * len(self._risks[0]))
            count = max(min(_MOST_SAMPLES, _MOST_SAMPLED_ROWS // periods, most), 1)
            homes = (homes[:, None] * count + np.arange(count)).ravel()
            happened = happened.repeat(count)
        totals = self._totals(law, happened, homes, periods * count, rng)
        chances = self._chances(places, periods)
        chances = None if chances is None else chances.repeat(count) / count
        return Periods(self._risks[0], totals, chances, count, self._recipe(law, homes))

    def as_table(self) -> tuple[list[str], EventTable]:
        (rates, law), (assets, risks) = self._rated(), self._risks
        entries = np.flatnonzero((law.means > 0) & (rates[law.events] > 0))
        entries = entries[np.argsort(law.events[entries], kind="stable")]
        kept = EventLosses(*(getattr(law, x.name)[entries] for x in fields(law)))
        return assets, EventTable(rates, risks.ravel()[entries], kept)

    def _rated(self) -> tuple[Floats, EventLosses]:
        """Each event's yearly rate, and the law of its losses."""
        if self._samples[2] > 1:
            raise InputError(f"{self.table.source}: samples need periods. Give the events' means.")
        rates = self._numbers([self.column("rate") or 0])[:, 0]
        for row in np.flatnonzero(rates < 0)[:1].tolist():
            raise InputError(f"{self._place(row)}: the rate is negative. Correct it.")
        if self.column("event") is not None:
            self._codes("event")  # which refuses an event with no name
        events = self._events()
        own_rates = np.zeros(events.max() + 1)
        own_rates[events] = rates
        for row in np.flatnonzero(~np.isclose(own_rates[events], rates, 1e-6, 0))[:1].tolist():
            raise InputError(f"{self._place(row)}: this event has another rate on a later row.")
        return own_rates, self._law(events)

    def simulate(self, periods: int, rng: np.random.Generator) -> Periods:
        (own_rates, law), assets = self._rated(), self._risks[0]
        limits.check_shape(
            self.table.source, round(np.clip(periods * own_rates.sum(), periods, 1e18)), len(assets)
        )
        happened = np.arange(len(own_rates)).repeat(rng.poisson(own_rates * periods))
        homes = rng.integers(periods, size=len(happened))
        self.table.note(
            f"{periods:,} periods were simulated from the rates of {len(own_rates):,} events."
        )
        totals = self._totals(law, happened, homes, periods, rng)
        return Periods(assets, totals, recipe=self._recipe(law, happened, homes))

    def _recipe(self, law: EventLosses, *occurrences: Integers) -> Floats | None:
        """All that any drawn losses were drawn from, but for the seed."""
        parts = (*(getattr(law, x.name) for x in fields(law)), self._risks[1].ravel(), *occurrences)
        return np.concatenate(parts, dtype=float) if law.uncertain.any() else None

    def _with_one_label(self, at: int) -> "_Events":
        """The rows with one of the column's labels, if those mark views."""
        heading, (codes, labels) = self.table.header[at], self._labels(at)
        asked = {x.casefold(): x for x in self.wanted if x not in self.table.header}
        named = [label for label in labels if label.casefold() in asked]
        if len(labels) == 1 and not named:
            return self
        own = [x for x in ("period", "model", "event", "risk", "sample") if self.column(x) != at]
        keys = self._keys(*own)
        repeated = len(np.unique(keys * len(labels) + codes)) > keys.max() + 1
        if len(labels) > 1 and not marks_views(heading, labels, repeated=repeated):
            return self
        chosen = named[0] if len(named) == 1 else None if named else usual_view(heading, labels)
        if chosen is None:
            how = "as the margin's `view`"
            how = how if self.stated else f"in `columns`, as with --columns {labels[0]}"
            raise InputError(
                f"{self.table.source}: the column {heading!r} has {name_list(labels)}, which are "
                f"views of one loss and must not be summed. Name one of them {how}. If they are "
                "parts that do add up, remove the column."
            )
        if not named:
            self.table.note(f"only the rows whose {heading!r} is {chosen} were used.")
        rows = [self.rows[k] for k in np.flatnonzero(codes == labels.index(chosen)).tolist()]
        wanted = [x for x in self.wanted if x != asked.get(chosen.casefold())]
        return replace(self, rows=rows, wanted=wanted)

    def _totals(
        self, law: EventLosses, happened: Integers, homes: Integers, size: int, rng: Any
    ) -> Floats:
        """The losses by row and risk, where each event that `happened` has a row as its home."""
        assets, risks = self._risks
        limits.check_shape(self.table.source, size, len(assets))
        totals = np.zeros((size, len(assets)))
        step = max(_DRAWN_AT_ONCE // int(np.bincount(law.events).max()), 1)
        for start in range(0, len(happened), step):
            occurrences, entries, losses = law.draw(happened[start : start + step], rng)
            np.add.at(totals, (homes[start + occurrences], risks.ravel()[entries]), losses)
        return totals

    def _law(self, events: Integers) -> EventLosses:
        """An entry for each row and column of losses. A row that does not count loses nothing."""
        columns, (kept, samples, _) = self._loss_columns, self._samples
        means = self._numbers(columns) * kept[:, None]
        spreads = [self._spread(k) for k in columns]
        parts = np.array(
            [self._spread_figures(x, own) for x, own in zip(spreads, means.T, strict=True)]
        )
        if samples.any():  # each loss has been drawn already
            parts[:, :2] = 0
        law = EventLosses(
            events.repeat(len(columns)), means.ravel(), *(parts[:, k].T.ravel() for k in range(3))
        )
        if law.uncertain.any() and not (
            self.stated and np.isfinite(law.exposures[law.uncertain]).all()
        ):
            used = [self.table.header[k] for spread in spreads for k in spread.deviations]
            bounded = np.isfinite(law.exposures[law.uncertain])
            laws = ["a beta law up to its exposure value"] if bounded.any() else []
            laws += [] if bounded.all() else ["a gamma law where no exposure value bounds it"]
            self.table.note(
                f"each event's loss was drawn from {', or '.join(laws)}, with the standard "
                f"deviation under {name_list(used)}."
            )
        return law

    def _spread(self, column: int) -> Spread:
        """A column's own standard deviations, or else those whose headings name no column."""
        header = self.table.header
        own = event_headings.spread_of(header, column)
        unnamed = event_headings.unnamed_spread(header)
        unused = set(unnamed.deviations) - set(self._loss_columns)
        if own.deviations or not unused or self.column("loss") is not None:
            alone = len(self._loss_columns) == 1
            return own._replace(exposures=own.exposures or (unnamed.exposures if alone else []))
        if len(self._loss_columns) > 1:
            raise InputError(
                f"{self.table.source}: the standard deviation under "
                f"{header[unnamed.deviations[0]]!r} could belong to any column of losses. Name "
                f"each after its own, as in '{header[column]} SD', or list it in `columns` if it "
                "is a risk."
            )
        return unnamed

    def _spread_figures(self, spread: Spread, means: Floats) -> list[Floats]:
        """The independent and correlated standard deviations, and the exposure values.

        A standard deviation that is not given in parts counts as correlated, which is prudent.
        """
        parted = spread.independent is not None or spread.correlated is not None
        figures = []
        for at in (spread.independent, spread.correlated if parted else spread.deviation):
            figures.append(0 * means if at is None else self._numbers([at])[:, 0])
            for row in np.flatnonzero(figures[-1] < 0)[:1].tolist():
                raise InputError(
                    f"{self._place(row)}: the standard deviation is negative. Correct it."
                )
        exposures = np.full(len(means), np.inf)
        for at in reversed(spread.exposures if spread.deviations else ()):
            values = Numbers(self.table).read(self.rows, [at])[:, 0]
            usable = (values > 0) & ((values >= means) | self.stated)
            exposures = np.where(usable, values, exposures)
        if self.stated:
            self._check_law(means, figures[0] + figures[1], exposures)
        return [*figures, exposures]

    def _check_law(self, means: Floats, deviations: Floats, exposures: Floats) -> None:
        for row in np.flatnonzero(means < 0)[:1].tolist():
            raise InputError(f"{self._place(row)}: the loss is negative. A loss is positive.")
        most = np.sqrt(np.where(means > 0, means * (exposures - means).clip(0, 1e150), np.inf))
        for row in np.flatnonzero(deviations > most * (1 + 1e-6))[:1].tolist():
            raise InputError(
                f"{self._place(row)}: no beta law has the standard deviation {deviations[row]:g}, "
                f"with a mean of {means[row]:g} and an exposure value of {exposures[row]:g}. The "
                f"most is {most[row]:g}. Correct one of them."
            )

    @cached_property
    def _risks(self) -> tuple[list[str], Integers]:
        """The risks' names, and the risk of each row and column of losses."""
        columns = self._loss_columns
        if len(columns) > 1 or self.column("risk") is None:
            places = np.tile(np.arange(len(columns)), (len(self.rows), 1))
            return [self.table.header[k] for k in columns], places
        places, assets = self._codes("risk")
        return assets, places[:, None]

    @cached_property
    def _loss_columns(self) -> list[int]:
        table, header = self.table, self.table.header
        require_columns(table.source, self.wanted, header)
        if self.wanted or self.column("loss") is not None:
            return [header.index(name) for name in self.wanted] or [self.column("loss") or 0]
        columns = [
            k for k in event_headings.possible_losses(header) if table.kind(k) is Kind.NUMBER
        ]
        views = [header[k] for k in columns if event_headings.names_a_view(header[k])]
        if not columns or len(views) > 1:
            fault = f"{name_list(views)} are views of one loss" if views else "no column has losses"
            how = "Choose with the margin's `column`." if self.stated else _CHOOSE
            raise InputError(f"{table.source}: {fault}. {how}")
        return columns

    @cached_property
    def _samples(self) -> tuple[np.ndarray, Integers, int]:
        """Which rows count, the sample of its period that each is in, and their number."""
        if (at := self.column("sample")) is None:
            return np.ones(len(self.rows), bool), np.zeros(len(self.rows), int), 1
        numbers = self._numbers([at])[:, 0].astype(int)
        # Oasis gives statistics of the samples under negative numbers, with the mean at −1.
        samples = np.maximum(numbers - 1, 0)
        kept = numbers > 0 if (numbers > 0).any() else numbers == -1
        return kept, samples, int(samples.max()) + 1

    def _events(self) -> Integers:
        """A number that the lines of one event share, within any period and sample."""
        if self.column("event") is None:
            return np.arange(len(self.rows))
        return self._keys("period", "model", "event", "sample")

    def _chances(self, places: Integers, periods: int) -> Floats | None:
        """The periods' probabilities, if a column weights them. Unlisted ones share the rest."""
        if (at := self.column("weight")) is None:
            return None
        chances, listed, weights = np.zeros(periods), places.max() + 1, self._numbers([at])[:, 0]
        chances[places] = weights
        for row in np.flatnonzero(~np.isclose(chances[places], weights, 1e-6, 0))[:1].tolist():
            raise InputError(
                f"{self._place(row)}: this period has another {self.table.header[at]!r} on a later "
                "row. Give each period one weight, or remove the column."
            )
        if not np.ptp(chances[:listed]):
            # Weights have six decimals, unless each is 1.
            if chances[0] != 1 and abs(chances[0] * periods - 1) > 0.01 + 5e-7 * periods:
                raise InputError(
                    f"{self.table.source}: each period has the weight {chances[0]:g}, which does "
                    f"not suit {periods:,} `periods`. Give the number that the model simulated."
                )
            return None
        chances[listed:] = max(1 - chances.sum(), 0) / max(periods - listed, 1)
        return chances

    def _keys(self, *meanings: str) -> Integers:
        """A number for each combination of labels, in those of the columns that the table has."""
        keys = np.zeros(len(self.rows), int)
        for at in (k for k in map(self.column, meanings) if k is not None):
            codes, labels = self._labels(at)
            keys = pd.factorize(keys * len(labels) + codes)[0]
        return keys

    def _codes(self, meaning: str) -> tuple[Integers, list[str]]:
        at = self.column(meaning) or 0
        codes, labels = self._labels(at)
        if "" in labels:
            row = int(np.argmax(codes == labels.index("")))
            raise self.table.empty_cell(self.rows[row][0], at)
        return codes, labels

    @cached_property
    def _labels(self) -> Callable[[int], tuple[Integers, list[str]]]:
        """A function from a column to its rows' codes and its labels."""
        return cache(partial(_label_codes, self.rows))

    def _numbers(self, columns: Sequence[int]) -> Floats:
        return Numbers(self.table).read_filled(self.rows, columns)

    def _place(self, row: int) -> str:
        return self.table.place(self.rows[row][0])


def _label_codes(rows: Sequence[Any], at: int) -> tuple[Integers, list[str]]:
    """A code for each row's label in a column, and the labels, whatever their letter case."""
    codes, cells = pd.factorize(
        np.array([row[at] for _, row in rows], object), use_na_sentinel=False
    )
    firsts: dict[str, str] = {}
    spelt = [firsts.setdefault(normalize("NFKC", x).casefold(), x) for x in map(as_text, cells)]
    merged, names = pd.factorize(np.array(spelt, object))
    return merged[codes], list(names)
