"""The assets that can be held, and what is known of their market on the day of the holdings."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from ...models.errors import InputError, name_list
from ...models.positions.base import TRADING_DAY
from .asset_names import AssetNames

NEEDS_RATES = (
    "Give the base `currency` and a history of `exchange_rates` under [data], or --currency and "
    "--exchange-rates."
)
_YEARS = {
    "day": TRADING_DAY,
    "row": TRADING_DAY,
    "week": 1 / 52,
    "month": 1 / 12,
    "quarter": 0.25,
    "year": 1.0,
}


@dataclass(frozen=True)
class Universe:
    """The assets that can be held, with their last prices and exchange rates in the base."""

    assets: Sequence[str]
    lacking: str  # completes "the holding has no …"
    prices: Mapping[str, float] = field(default_factory=dict)
    levels: Sequence[str] = ()  # the assets whose loss is minus a change, and not a return
    currency: str | None = None  # the base
    currencies: Mapping[str, str] = field(default_factory=dict)  # of the assets that are foreign
    exchange_rates: Mapping[str, float] = field(default_factory=dict)  # the last, in the base
    as_of: str | None = None
    step: str = "row"  # between the data's rows
    rate: float = 0.0
    period: float | None = None  # in years, if it is stated
    risk_classes: Mapping[str, str] = field(default_factory=dict)  # of the assets but prices
    local_returns: bool = False  # whether foreign assets' returns leave their currencies out
    curves: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # each one's fields
    curves_guessed: bool = False
    #: The fields of a `VolatilityMarket`, if options' volatilities move without naming a factor.
    volatility: Mapping[str, Any] | None = None
    fixed_volatility: bool = False  # whether they stay still even if they name one

    @cached_property
    def names(self) -> AssetNames:
        """The assets under each of their spellings."""
        return AssetNames(self.assets)

    def years(self) -> float:
        """The length of a period, in years."""
        if self.period is None and self.step not in _YEARS:
            raise InputError(
                f"time decay and carry need the length of a period, which is a {self.step}. "
                "Give `period` under [portfolio], in years."
            )
        return self.period or _YEARS[self.step]

    def exchange_rate(self, currency: str) -> float:
        """What a unit of a currency is worth. An empty name stands for the base."""
        if not self.currency or currency in ("", self.currency):
            return 1.0
        if not self.exchange_rates:
            raise InputError(
                f"it is in {currency}, and the book is in {self.currency}. {NEEDS_RATES}"
            )
        if currency not in self.exchange_rates:
            raise InputError(
                f"unknown currency {currency!r}: there are rates for "
                f"{name_list(sorted(self.exchange_rates))}. Correct it, or add a column "
                f"{currency}{self.currency} to the exchange rates."
            )
        return self.exchange_rates[currency]

    def price(self, asset: str, rate: float) -> float:
        """An asset's last price in the currency that `rate` converts from, or NaN.

        With no base, the history was not converted, and is taken to be in that currency.
        """
        return self.prices.get(asset, math.nan) / (rate if self.currency else 1)

    def check_fitted(self, asset: str) -> None:
        """Refuse a currency that has a rate, but was not held when the model was fitted."""
        if asset in self.exchange_rates and asset not in self.assets:
            raise InputError(
                f"{asset} has no {self.lacking}, as none was held. Run the job again with cash in "
                f"{asset} among its holdings: 0 is enough."
            )

    def currency_factor(self, currency: str) -> str:
        """The factor that takes a local value in that currency to the base, if it needs one."""
        if not (self.local_returns and currency in self.exchange_rates):
            return ""
        self.check_fitted(currency)
        return currency

    @cached_property
    def currency_factors(self) -> dict[str, str]:
        """The `currency_factor` of each asset that has one."""
        foreign = self.currencies.items() if self.local_returns else ()
        return {x: code for x, code in foreign if x != code and x not in self.levels}

    def currency_of(self, asset: str, stated: str) -> str:
        """The currency of the amounts held in an asset, given the one that their row states."""
        if asset in self.exchange_rates:
            return stated or asset
        if asset in self.curves and asset not in self.assets:
            return stated or self.curves[asset]["currency"] or self.currency or ""
        known = self.currencies.get(asset, self.currency or stated)
        if stated not in ("", known) and asset not in self.levels:
            raise InputError(
                f"{asset} is in {stated} here, but its history was taken to be in {known}. Give "
                "it one currency, in the holdings or in `currencies` under [data]."
            )
        return stated or known

    def record(self) -> dict[str, Any]:
        """What an archive needs in order to read other holdings in the same way."""
        return {k: x for k, x in asdict(self).items() if k not in ("assets", "lacking", "prices")}
