"""What the user said about each position, in one form for every source of holdings."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..files.reading import Reading
from ..market.asset_names import AssetNames
from ..market.currencies import currency_code
from ..market.universe import Universe

BASE = "base"  # stands for the base currency, where a table does not name it


@dataclass(frozen=True)
class Figures:
    """What a table's row shows beside its terms. Their meaning depends on the asset's market."""

    name: str = ""  # in the column of assets
    amount: float = math.nan  # signed, in the table's unit. NaN in a footer
    listed: float = math.nan  # the amount before any sign, multiplier or rate
    typed: str = ""  # the amount's cell
    paid_in: str = ""  # the currency of the amount, or BASE, if the table says
    price: float = math.nan  # that values the amount, if that is a quantity
    units: float = math.nan  # the quantity times the multiplier
    local_value: float = math.nan  # the units times their price
    cash_cells: tuple[str, ...] = ()  # the cells that call the row cash
    future: bool = False
    hedged: bool = False  # against its currency
    native: bool = False  # whether the row's kind is under riskalloc's own heading `kind`
    usual_multiplier: float = math.nan  # that an option's symbol implies
    fault: str = ""  # about a cell that cannot be read, which matters only if the row is used


@dataclass(frozen=True)
class Entry:
    """What the user said about one position. `terms` has the keys of its kind, as in a job."""

    place: str  # for messages
    written: str  # the asset's name, as the user wrote it
    kind: str = "linear"
    terms: Mapping[str, Any] = field(default_factory=dict)
    name: str = ""  # of the position, if the user gave one
    symbol: str = ""  # of a contract, which serves as its name if it has none
    underlying: str = ""  # stands in for a future that has no history of its own
    labels: tuple[str, ...] = ()  # under the listing's `columns`
    currency: str = ""  # of its prices, as typed
    paid_in: str | None = None  # the currency of its exposure, if not that. "" is the base
    factor: float = 1.0  # converts its prices further: from pence, or by the table's own rate
    quantity: float = math.nan
    expected_profit: float = math.nan
    figures: Figures = Figures()
    asset: str = ""  # the universe's name for it, once it has been matched

    def match(self, names: AssetNames) -> str | None:
        """The asset among these that the entry means, if any."""
        return names.match(self.written) or names.match(self.underlying)

    def price_currency(self, universe: Universe) -> str:
        """The currency of a matched entry's prices, which must agree with its asset's history."""
        stated = currency_code(self.currency)
        universe.exchange_rate(stated)  # refuses an unknown currency
        return stated if self.kind == "cash" else universe.currency_of(self.asset, stated)


@dataclass(frozen=True)
class Listing:
    """The entries of one source. `reading` collects the notes on how they were understood."""

    source: str
    entries: Sequence[Entry]
    reading: Reading
    columns: Sequence[str] = ()  # the headings of the entries' labels
    apart: Sequence[str] = ()  # the columns in which an asset's entries are separate positions
    #: Of a table's amounts: "money", "weight", "percent" or "quantity". A job's list has none.
    unit: str = ""
    unit_guessed: bool = False
    heading: str = "exposure"  # of a table's amounts
    summary: str = ""

    @property
    def is_table(self) -> bool:
        """True if the entries are rows with `figures`, and not positions that a job lists."""
        return bool(self.unit)

    @property
    def weighted(self) -> bool:
        """True if the amounts are shares of the portfolio's value."""
        return self.unit in ("weight", "percent")

    def note(self, text: str) -> None:
        """Keep something that the result must say about the source."""
        self.reading.note(f"{self.source}: {text}")


def numbered_names(stem: str) -> Iterator[str]:
    """The names to try for a position until one is free: "A", "A #2", "A #3" and so on."""
    yield stem
    yield from (f"{stem} #{number}" for number in itertools.count(2))
