"""Exchange rates: read them, and add them to a history as risk factors of their own."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError, name_list
from ...models.positions.risk_classes import CURRENCIES
from ..files.cells import narrow
from ..files.reading import Reading
from ..files.vocabulary import HUNDREDTHS, SIGNS
from .history import Conversion, History
from .panel import Panel
from .periods import at_closes
from .quotations import quotations
from .side_series import read_side_panel, with_series


def currency_code(text: str) -> str:
    """The currency that a cell names, in its main unit, or nothing."""
    text = narrow(text).strip().rstrip(".")
    return "" if text in ("-", "--") else (HUNDREDTHS | SIGNS).get(text, text.upper())


@dataclass(frozen=True)
class ExchangeRates:
    """Each column quotes one currency in another, as EURUSD is the dollars that a euro costs."""

    panel: Panel
    base: str
    reading: Reading

    @staticmethod
    def read(source: Any, base: str, reading: Reading) -> "ExchangeRates":
        """The rates in a file, a folder or a pandas object. Other columns are passed over."""
        return ExchangeRates(read_side_panel(source, reading), base, reading)

    def base_prices(self, wanted: Sequence[str]) -> dict[str, Floats]:
        """The price in the base of each currency that the pairs lead to, or that is `wanted`."""
        quoted = quotations(self.panel, self.base, wanted, self.reading)
        prices: dict[str, Floats] = {self.base: np.ones(len(self.panel.times))}
        for _ in range(3):
            for column, (one, other, units) in sorted(
                quoted.items(), key=lambda x: self.base not in x[1]
            ):
                if other in prices and one not in prices:
                    prices[one] = prices[other] * self._column(column) / units
                elif one in prices and other not in prices:
                    prices[other] = prices[one] / self._column(column) * units
        if len(prices) == 1:
            raise InputError(
                f"{self.panel.source}: no column quotes a currency against {self.base}. Head each "
                "with its pair, as EURUSD for the dollars that a euro costs, not "
                f"{self.panel.assets[0]!r}."
            )
        return {code: price for code, price in prices.items() if code not in (self.base, "")}

    def _column(self, column: int) -> Floats:
        values = self.panel.values[:, column]
        for row in np.flatnonzero(values <= 0)[:1]:
            raise InputError(
                f"{self.panel.place(int(row), column)}: an exchange rate must be above 0. Correct "
                "it, or empty the cell."
            )
        return values


def in_main_units(history: History, currencies: Mapping[str, str], reading: Reading) -> History:
    """The history with any last prices in pence or cents divided by 100."""
    minor = {x: 0.01 for x, code in currencies.items() if code in HUNDREDTHS and history.start}
    if minor:
        listed = name_list(list(minor))
        reading.note(
            f"{history.source}: the prices of {listed} were taken to be in pence or cents."
        )
    return _repriced(history, minor)


def with_currencies(
    history: History,
    rates: ExchangeRates,
    currencies: Mapping[str, str],
    cash: Sequence[str] | None,
    held: Sequence[str],
    *,
    log: bool,
) -> History:
    """The history with a factor for each currency of its assets and of `cash`.

    The assets' returns stay in their own `currencies`, and their last prices are taken to the base.
    With no `cash`, each currency that is still quoted gets a factor. One that has no rate is left
    for its holding to refuse. A currency that is `held` may head a column by its code alone.
    """
    codes, source = {x: currency_code(code) for x, code in currencies.items()}, rates.panel.source
    quoted = rates.base_prices([*codes.values(), *(cash or ()), *held])
    panel = replace(rates.panel, assets=tuple(quoted), values=np.column_stack([*quoted.values()]))
    latest = at_closes(panel, history.closes, filled=True)[-1].tolist()
    last = {code: x for code, x in zip(quoted, latest, strict=True) if math.isfinite(x)}
    foreign = {asset: code for asset, code in codes.items() if code in quoted}
    needed = [code for code in quoted if code in (*foreign.values(), *(cash or ()))]
    if stale := [code for code in (needed if last else quoted) if code not in last]:
        raise InputError(
            f"{source}: there is no rate for {name_list(stale)} in the week up to "
            f"{history.dates[-1]}, where the history ends. Add them, or set `as_of` under [fit]."
        )
    wanted = [x for x in (last if cash is None else needed) if x not in history.assets]
    history = _repriced(
        history, {x: last[c] for x, c in foreign.items() if x not in history.levels}
    )
    if wanted:
        own = replace(
            panel, assets=tuple(wanted), values=np.column_stack([quoted[x] for x in wanted])
        )
        history = with_series(history, own, dict.fromkeys(wanted, CURRENCIES), log=log)
    classes = {**history.classes, **{code: CURRENCIES for code in last if code in history.assets}}
    conversion = Conversion(foreign | {code: code for code in wanted}, last)
    return replace(history, classes=classes, conversion=conversion)


def _repriced(history: History, factors: Mapping[str, float]) -> History:
    prices = {asset: x * factors.get(asset, 1) for asset, x in history.last_prices.items()}
    return replace(history, last_prices=prices)
