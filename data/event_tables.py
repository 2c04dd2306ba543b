"""Scenarios from the period and event loss tables of catastrophe models.

A period loss table lists the events of simulated years. An event loss table lists possible events
with their yearly rates. Either becomes a row for each period, with zeros where nothing happened.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from ..models.arrays import Floats, Integers
from ..models.errors import InputError, name_list, suggestion
from .files import limits
from .files.cells import Kind, as_text
from .files.headings import folded
from .files.numbers import Numbers
from .files.reading import Reading
from .files.sources import file_table, pandas_table
from .files.table import Table

_ID = "(no|id|num|number|code|name)?"
# Each meaning's headings, the likeliest first.
_HEADINGS = {
    "period": (f"(sim|simulation|simulated)?period{_ID}", f"(trial|sim|simulation|iteration){_ID}",
               f"(sim|simulation|simulated|model)?year{_ID}"),
    "rate": ("(event|annual|occurrence)?(rate|freq|frequency)|lambda",),
    "risk": (f"summary{_ID}", f"(lob|line|lineofbusiness|asset|risk|segment|portfolio){_ID}",
             f"(peril|region|account){_ID}"),
    "loss": ("loss|losses|meanloss|mean|perspvalue|lossamount",),
    "event": ("event(id|no|num|number|key)?",),
    "sample": ("sampleid|sidx",),
    "type": ("sampletype|type",),
    "weight": ("periodweight",),
    "spread": (r"(sd|std|stddev|standarddeviation|sdloss|stdev)[ic]?",),
}  # fmt: skip
_OTHERS = re.compile(
    r"(occ|event)?(year|month|day|hour|minute|date)(id)?|.*exposure.*|expvalue|chanceofloss|maxloss"
    r"|(sd|std|stddev)[ic]?|.*id"
)


@dataclass(frozen=True)
class Periods:
    """Losses by period and risk, and the periods' probabilities unless they are equal."""

    assets: list[str]
    losses: Floats
    chances: Floats | None = None


def read_periods(
    source: Any, name: str, periods: int, columns: Sequence[str] | None, reading: Reading, seed: int
) -> Periods:
    """`periods` is the number that the table covers, or for rates the number to simulate."""
    if not isinstance(source, Path | pd.DataFrame):
        raise InputError(f"{name}: with `periods`, it must be a file or a DataFrame of events.")
    table = (
        file_table(source, reading)
        if isinstance(source, Path)
        else pandas_table(name, source, reading)
    )
    events = _Events(table, list(table.rows), columns)
    if not events.rows:
        raise table.no_rows("events")
    if events.column("period") is not None:
        return events.by_period(periods)
    if events.column("rate") is not None:
        return events.simulated(periods, np.random.default_rng([seed, periods]))
    raise InputError(
        f"{table.source}: `periods` needs a column such as 'Period' or 'Year', or one of each "
        f"event's 'Rate', but the header has {name_list(table.header, 12)}."
    )


@dataclass(frozen=True)
class _Events:
    table: Table
    rows: list[Any]
    wanted: Sequence[str] | None

    def column(self, meaning: str) -> int | None:
        names = list(map(folded, self.table.header))
        found = (
            k for x in _HEADINGS[meaning] for k, own in enumerate(names) if re.fullmatch(x, own)
        )
        return next(found, None)

    def by_period(self, periods: int) -> Periods:
        assets, losses = self._losses
        places, listed = self._codes("period")
        numbers = [int(x) for x in listed if x.isdigit()]
        # Calendar years may stand for periods, so a number is too high only beside low ones.
        highest = max(numbers) if numbers and min(numbers) < max(numbers) - periods + 1 else 0
        if max(len(listed), highest) > periods:
            raise InputError(
                f"{self.table.source}: `periods` is {periods:,}, but it lists {len(listed):,}"
                + f", up to number {highest:,}" * bool(highest)
                + ". Give the number that the model simulated."
            )
        kept, samples, count = self._samples()
        limits.check_shape(self.table.source, periods * count, len(assets))
        totals = np.zeros((periods * count, len(assets)))
        np.add.at(totals, (places * count + samples)[kept], losses[kept])
        self._note(
            f"{kept.sum():,} rows were summed by period. Of the {periods:,} periods, "
            f"{periods - len(listed):,} are not listed, and count as having no loss."
        )
        chances = self._chances(places, periods)
        return Periods(assets, totals, None if chances is None else chances.repeat(count) / count)

    def simulated(self, periods: int, rng: np.random.Generator) -> Periods:
        (assets, losses), kept = self._losses, self._samples()[0]
        rates = self._numbers([self.column("rate") or 0])[:, 0]
        for row in np.flatnonzero(rates < 0)[:1].tolist():
            raise InputError(f"{self._place(row)}: the rate is negative. Correct it.")
        events = np.arange(len(rates)) if self.column("event") is None else self._codes("event")[0]
        own_rates = np.zeros(events.max() + 1)
        own_rates[events] = rates
        for row in np.flatnonzero(~np.isclose(own_rates[events], rates, 1e-6, 0))[:1].tolist():
            raise InputError(f"{self._place(row)}: this event has another rate on a later row.")
        by_event = np.zeros((len(own_rates), len(assets)))
        np.add.at(by_event, events[kept], losses[kept])
        limits.check_shape(self.table.source, round(periods * max(own_rates.sum(), 1)), len(assets))
        happened = np.arange(len(own_rates)).repeat(rng.poisson(own_rates * periods))
        totals = np.zeros((periods, len(assets)))
        np.add.at(totals, rng.integers(periods, size=len(happened)), by_event[happened])
        self._note(
            f"{periods:,} periods were simulated from the rates of {len(own_rates):,} events."
        )
        return Periods(assets, totals)

    @cached_property
    def _losses(self) -> tuple[list[str], Floats]:
        """The risks, and each row's loss to each."""
        header, columns = self.table.header, self._loss_columns()
        losses = self._numbers(columns)
        if self.column("spread") is not None:
            self._note(
                "each event has its mean loss, and its standard deviation is left out. That "
                "understates the tail: prefer a table of sampled losses."
            )
        if len(columns) > 1 or self.column("risk") is None:
            return [header[k] for k in columns], losses
        places, assets = self._codes("risk")
        limits.check_shape(self.table.source, len(places), len(assets))
        return assets, losses * (places[:, None] == np.arange(len(assets)))

    def _loss_columns(self) -> list[int]:
        table, header = self.table, self.table.header
        for name in (name for name in self.wanted or () if name not in header):
            raise InputError(
                f"{table.source}: there is no column {name!r}. {suggestion(name, header)}"
            )
        if self.wanted or self.column("loss") is not None:
            return [header.index(name) for name in self.wanted or ()] or [self.column("loss") or 0]
        known = set(map(self.column, _HEADINGS))
        columns = [
            k
            for k, name in enumerate(header)
            if k not in known
            and table.kind(k) is Kind.NUMBER
            and not _OTHERS.fullmatch(folded(name))
        ]
        views = [
            header[k] for k in columns if re.search("gross|net|groundup|ceded", folded(header[k]))
        ]
        if not columns or len(views) > 1:
            fault = f"{name_list(views)} are views of one loss" if views else "no column has losses"
            raise InputError(f"{table.source}: {fault}. Choose with `columns`, or --columns.")
        return columns

    def _samples(self) -> tuple[np.ndarray, Integers, int]:
        """Which rows count, the sample of its period that each is in, and their number."""
        kept, samples = np.ones(len(self.rows), bool), np.zeros(len(self.rows), int)
        if self.column("type") is not None and sorted(self._codes("type")[1]) == ["1", "2"]:
            kept = np.array([as_text(row[self.column("type")]) == "2" for _, row in self.rows])
            self._note("the rows of type 2, the sample means, were used, and not those of type 1.")
        if (at := self.column("sample")) is not None:
            numbers = self._numbers([at])[:, 0].astype(int)
            # Oasis gives statistics of the samples under negative numbers, with the mean at −1.
            kept &= numbers > 0 if (numbers > 0).any() else numbers == -1
            samples = np.maximum(numbers - 1, 0)
        if (count := int(samples.max()) + 1) > 1:
            if self.column("period") is None:
                raise InputError(
                    f"{self.table.source}: samples need periods. Give the events' means."
                )
            self._note(
                f"each period has {count:,} samples, which count as scenarios. They share its "
                "events, so the standard errors are too small."
            )
        return kept, samples, count

    def _chances(self, places: Integers, periods: int) -> Floats | None:
        """From a column of the periods' weights. Those that are not listed share the rest."""
        if (at := self.column("weight")) is None:
            return None
        chances, listed = np.zeros(periods), places.max() + 1
        chances[places] = self._numbers([at])[:, 0]
        if not np.ptp(chances[:listed]):
            if abs(chances[0] * periods - 1) > 0.01 + 5e-7 * periods:  # they have six decimals
                raise InputError(
                    f"{self.table.source}: each period has the weight {chances[0]:g}, which does "
                    f"not suit {periods:,} `periods`. Give the number that the model simulated."
                )
            return None
        chances[listed:] = max(1 - chances.sum(), 0) / max(periods - listed, 1)
        return chances

    def _codes(self, meaning: str) -> tuple[Integers, list[str]]:
        at = self.column(meaning) or 0
        texts = np.array([as_text(row[at]) for _, row in self.rows], object)
        for row in np.flatnonzero(texts == "")[:1].tolist():
            raise InputError(f"{self._place(row)}: {self.table.header[at]!r} is empty. Fill it in.")
        codes, names = pd.factorize(texts)
        firsts: dict[str, str] = {}  # a label may be typed in another letter case
        spelt = [firsts.setdefault(normalize("NFKC", x).casefold(), x) for x in names]
        merged, names = pd.factorize(np.array(spelt, object))
        return merged[codes], list(names)

    def _numbers(self, columns: Sequence[int]) -> Floats:
        values = Numbers(self.table).read(self.rows, columns)
        for row, k in np.argwhere(~np.isfinite(values))[:1].tolist():
            raise InputError(f"{self._place(row)}: {self.table.header[columns[k]]!r} is missing.")
        return values

    def _place(self, row: int) -> str:
        return self.table.place(self.rows[row][0])

    def _note(self, text: str) -> None:
        self.table.reading.note(f"{self.table.source}: {text}")
