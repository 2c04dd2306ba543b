"""Convert a history to the base currency, with a history of exchange rates."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError, name_list
from ..files.dates import time_labels
from ..files.reading import Reading
from .panel import Panel, read_panel

HUNDREDTHS = {"GBp": "GBP", "GBX": "GBP", "GBx": "GBP", "p": "GBP", "ZAc": "ZAR", "ZAC": "ZAR"}
HUNDREDTHS |= {"ZAX": "ZAR", "ILA": "ILS", "ILa": "ILS", "USd": "USD", "USX": "USD", "USc": "USD"}
SIGNS = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP"}
_PAIR = re.compile(r"([A-Z]{3})[ /._-]?([A-Z]{3})(=X| CURNCY)?")
_PER = re.compile(r"([A-Z]{3})[ _]PER[ _]([A-Z]{3})")
_STALEST = np.timedelta64(7, "D")
# Orders of magnitude, to the dollar. They only serve to spot a rate that is upside down.
_TO_THE_DOLLAR = {"USD": 1, "EUR": 1, "GBP": 0.7, "CHF": 1, "CAD": 1.3, "AUD": 1.4, "JPY": 120}
_TO_THE_DOLLAR |= {"KRW": 1200, "INR": 70, "CNY": 7, "HKD": 8, "SEK": 9, "NOK": 8, "DKK": 6.5}
_TO_THE_DOLLAR |= {"MXN": 16, "ZAR": 13, "TWD": 31, "CZK": 23, "HUF": 280, "PLN": 3.7, "THB": 34}


def currency_code(text: str) -> str:
    """The currency that a cell names, in its main unit, or nothing."""
    text = text.strip()
    return "" if text in ("-", "--") else (HUNDREDTHS | SIGNS).get(text, text.upper())


def pair_in(heading: str) -> tuple[str, str] | None:
    """The currency that a column of rates prices, and the one that it is priced in."""
    if found := _PER.fullmatch(heading.upper()):
        return found[2], found[1]
    return (found[1], found[2]) if (found := _PAIR.fullmatch(heading.upper())) else None


@dataclass(frozen=True)
class Conversion:
    """What was done to a history. `rates` are the last, and `currencies` the foreign assets'."""

    currencies: Mapping[str, str] = field(default_factory=dict)
    rates: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class ExchangeRates:
    """Each column quotes one currency in another, as EURUSD is the dollars that a euro costs."""

    panel: Panel
    base: str
    reading: Reading

    @staticmethod
    def read(source: Any, base: str, reading: Reading) -> "ExchangeRates":
        """The rates in a file, a folder or a pandas object. Other columns are passed over."""
        quiet = replace(reading, sheet=None, percent=None, notes=[])
        rates = ExchangeRates(read_panel(source, "prices", quiet), base, reading)
        for note in (note for note in quiet.notes if "dividends" not in note):
            reading.note(note)
        return rates

    def base_prices(self, wanted: Sequence[str]) -> dict[str, Floats]:
        """The price in the base of each currency that the pairs lead to, or that is `wanted`."""
        pairs = {}
        for column, heading in enumerate(self.panel.assets):
            name = heading.upper()
            if pair := pair_in(name):
                pairs[pair] = column
            elif name in wanted and name != self.base:
                pairs[name, self.base] = column
                self.reading.note(
                    f"{self.panel.source}: {heading!r} was taken as the price of one {name} in "
                    f"{self.base}. Head it {name}{self.base} to confirm that, or {self.base}{name} "
                    "if it is the other way round."
                )
        prices: dict[str, Floats] = {self.base: np.ones(len(self.panel.times))}
        for _ in range(3):
            for (one, other), column in sorted(pairs.items(), key=lambda x: self.base not in x[0]):
                if other in prices and one not in prices:
                    prices[one] = prices[other] * self._column(column, one, other)
                elif one in prices and other not in prices:
                    prices[other] = prices[one] / self._column(column, one, other)
        if len(prices) == 1:
            raise InputError(
                f"{self.panel.source}: no column quotes a currency against {self.base}. Head each "
                "with its pair, as EURUSD for the dollars that a euro costs, not "
                f"{self.panel.assets[0]!r}."
            )
        return {code: price for code, price in prices.items() if code != self.base}

    def on(self, times: np.ndarray, prices: Floats) -> Floats:
        """The latest of a currency's prices at each time, unless it is over a week old."""
        known = np.isfinite(prices)
        if times.dtype.kind != self.panel.times.dtype.kind:
            raise InputError(
                f"{self.panel.source}: of the exchange rates and the history, only one has dates. "
                "Date them both."
            )
        if not known.any():
            return np.full(len(times), np.nan)
        rows = np.searchsorted(self.panel.times[known], times, "right") - 1
        ages = times - self.panel.times[known][rows]
        fresh = (rows >= 0) & (ages <= (_STALEST if times.dtype.kind == "M" else 0))
        return np.where(fresh, prices[known][rows], np.nan)

    def _column(self, column: int, one: str, other: str) -> Floats:
        values, heading = self.panel.values[:, column], self.panel.assets[column]
        for row in np.flatnonzero(values <= 0)[:1]:
            raise InputError(
                f"{self.panel.place(int(row), column)}: an exchange rate must be above 0. Correct "
                "it, or empty the cell."
            )
        if {one, other} <= _TO_THE_DOLLAR.keys() and np.isfinite(values).any():
            usual, seen = (
                math.log(_TO_THE_DOLLAR[other] / _TO_THE_DOLLAR[one]),
                np.nanmedian(values),
            )
            if abs(usual) > 1 and abs(math.log(seen) + usual) < 0.7:
                raise InputError(
                    f"{self.panel.source}: {heading!r} would mean that one {one} costs {seen:.4g} "
                    f"{other}, so it seems to be upside down. Head it {other}{one}."
                )
        return values


def in_main_units(panel: Panel, currencies: Mapping[str, str], reading: Reading) -> Panel:
    """The prices, with those in pence or cents divided by 100."""
    minor = [asset for asset, code in currencies.items() if code in HUNDREDTHS]
    if not minor:
        return panel
    reading.note(
        f"{panel.source}: the prices of {name_list(minor)} were taken to be in pence or cents."
    )
    return replace(panel, values=panel.values / np.where(np.isin(panel.assets, minor), 100, 1))


def convert_to_base(
    panel: Panel,
    rates: ExchangeRates,
    currencies: Mapping[str, str],
    cash: Sequence[str] | None,
    held: Sequence[str],
    *,
    priced: bool,
    log: bool,
) -> tuple[Panel, Conversion]:
    """The panel in the base currency, with a new asset for each currency of `cash`.

    With no `cash`, each currency that is still quoted gets an asset. One that has no rate is left
    for its holding to refuse. A currency that is `held` may head a column by its code alone.
    """
    quoted = rates.base_prices([*map(currency_code, currencies.values()), *(cash or ()), *held])
    history = {code: rates.on(panel.times, prices) for code, prices in quoted.items()}
    labels = time_labels(panel.times)
    current = [code for code, own in history.items() if np.isfinite(own[-1])]
    added = [
        c for c in history if c in (current if cash is None else cash) and c not in panel.assets
    ]
    values = np.column_stack([panel.values, np.full((len(labels), len(added)), float(priced))])
    assets, foreign = (*panel.assets, *added), {}
    for column, asset in enumerate(assets):
        stated = asset if asset in added else currencies.get(asset, rates.base)
        code = currency_code(stated)
        if code not in history:
            continue
        own, foreign[asset] = history[code], code
        if np.isnan(own[-1]):
            raise InputError(
                f"{rates.panel.source}: there is no rate for {code} in the week up to "
                f"{labels[-1]}, where the history ends. Add the rates, or set `as_of` under [fit]."
            )
        lacking = np.flatnonzero(np.isnan(own) & np.isfinite(values[:, column]))
        if lacking.size and asset not in added:
            rates.reading.note(
                f"{rates.panel.source}: {code} has no rate on some dates up to "
                f"{labels[lacking[-1]]}, so its assets have no value on them."
            )
        moves = np.r_[np.nan, own[1:] / own[:-1]]
        if priced:
            values[:, column] *= own
        elif log:
            values[:, column] += np.log(moves)
        else:
            values[:, column] = (1 + values[:, column]) * moves - 1
    last = {code: float(history[code][-1]) for code in current}
    if not last:
        raise InputError(
            f"{rates.panel.source}: there are no rates for {name_list(list(history))} in the week "
            f"up to {labels[-1]}, where the history ends. Add them."
        )
    return replace(panel, assets=assets, values=values), Conversion(foreign, last)
