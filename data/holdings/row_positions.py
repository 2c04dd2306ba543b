"""One row of a holdings file as a position in the base currency."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

from ...models.errors import InputError
from ...models.positions import Cash, Linear, Position
from ..files.cells import CURRENCY_CODES
from ..market.currencies import currency_code
from ..market.universe import NEEDS_RATES, Universe
from .contracts import contract, default_name, keys_of
from .rows import HoldingRows, Row
from .statement_contracts import Terms

_CODE = re.compile(rf"(?<![A-Z])({CURRENCY_CODES})(?![A-Z])")


def cash_currency(row: Row) -> str:
    """That of a row of cash, from its column or else from the words that call it cash."""
    named = _CODE.search(" ".join((row.name, *row.cash)).upper())
    return currency_code(row.currency) or (named[1] if named else "")


def lacks_terms(terms: Terms) -> bool:
    """Whether an option's row says too little to value it."""
    needed = {"quantity", "strike", "expiry"}
    return terms.kind == "option" or (
        terms.kind in ("call", "put") and not needed <= terms.given.keys()
    )


@dataclass(frozen=True)
class RowReader:
    """`scale` turns the rows' weights into money."""

    rows: HoldingRows
    scale: float
    universe: Universe

    def position(self, row: Row, asset: str | None, name: str) -> tuple[Position, float, str]:
        """Also what it is worth, and its name if it is given none. Cash has no asset."""
        if asset is None:
            return self._cash(row, name)
        currency = self.universe.currency_of(asset, currency_code(row.currency))
        if row.terms:
            return self._contract(row, row.terms, asset, name, currency)
        amount = self.scale * self._amount(row, asset, currency)
        if math.isinf(amount):
            raise InputError("an exposure is too large to compute with. Use a larger unit.")
        return (
            Linear(name, asset, amount),
            0 if row.future or asset in self.universe.levels else amount,
            asset,
        )

    def _cash(self, row: Row, name: str) -> tuple[Position, float, str]:
        code, universe = cash_currency(row), self.universe
        if universe.currency and re.fullmatch(
            rf"({CURRENCY_CODES})[./]?({CURRENCY_CODES})", row.name
        ):
            raise InputError(
                f"{row.name} is a pair of currencies. Give each balance as cash in its own "
                "currency, or remove the row if it only repeats them."
            )
        rate = (
            self._money_rate(row, code)
            if self.rows.unit == "money"
            else universe.exchange_rate(code)
        )
        rate = rate if self.rows.unit in ("money", "quantity") else 1
        amount = self.scale * row.amount * (row.price if row.price > 0 else 1) * rate
        if code not in universe.exchange_rates:
            return Cash(name, row.name or "cash", amount), amount, row.name or "cash"
        universe.check_fitted(code)
        return Linear(name, code, amount), amount, code

    def _amount(self, row: Row, asset: str, currency: str) -> float:
        rows, universe = self.rows, self.universe
        if rows.unit not in ("money", "quantity"):
            return row.amount
        # A currency's own price is in the base.
        rate = 1.0 if asset in universe.exchange_rates else universe.exchange_rate(currency)
        if asset in universe.levels and "exposure" not in rows.heading:
            if math.isfinite(row.units):
                return row.units * rate
            self._note(
                f"{asset} is a level, so its {rows.heading} was taken as money per unit of it. For "
                "a future, give its quantity and multiplier."
            )
        if rows.unit == "money":
            priced = (
                asset in universe.exchange_rates and abs(row.local_value / row.units - 1) > 0
                if row.units
                else False
            )
            return row.amount * (1 if priced else self._money_rate(row, currency))
        if math.isfinite(row.price):
            return row.amount * row.price * rate
        if asset not in universe.prices:
            raise InputError(
                f"{asset!r} is held as a quantity, but has no price. Add a column 'price', or give "
                "money exposures."
            )
        return row.amount * universe.prices[asset]

    def _money_rate(self, row: Row, currency: str) -> float:
        """What converts the row's amount, which need not be in the currency of its price."""
        universe, heading = self.universe, self.rows.heading
        rate = universe.exchange_rate(currency)
        if not universe.currency:
            return 1.0
        paid_in = universe.currency if row.paid_in == "base" else row.paid_in
        ratio = abs(row.amount / (row.local_value * row.factor)) if row.local_value else math.nan
        if (
            not paid_in
            and abs(ratio - 1) > 0.002
            and abs(ratio / rate - 1) < min(abs(ratio - 1), 0.25)
        ):
            paid_in = universe.currency
        if paid_in and paid_in != currency:
            self._note(
                f"amounts under {heading!r} were taken to be in {paid_in}. That says nothing of an "
                "asset's own currency, which comes from a column 'currency', or `currencies`."
            )
        elif rate != 1 and heading != "exposure":
            self._note(f"foreign amounts under {heading!r} were converted to {universe.currency}.")
        return universe.exchange_rate(paid_in) if paid_in else rate

    def _contract(
        self, row: Row, terms: Terms, asset: str, name: str, currency: str
    ) -> tuple[Position, float, str]:
        if terms.fault:
            raise InputError(terms.fault)
        if terms.kind == "layer":
            amount = self.scale * row.amount
            terms = replace(terms, given=terms.given | {"exposure": amount})
        elif self.rows.unit in ("weight", "percent") and self.scale in (1, 0.01):
            raise InputError(
                "a contract's size is in money, and the other rows are weights. Give the "
                "portfolio's `value`."
            )
        rate, given = self.universe.exchange_rate(currency) * row.factor, dict(terms.given)
        if math.isnan(rate):
            raise InputError(
                "the file has several currencies, and no rate for this contract's terms. "
                f"{NEEDS_RATES}"
            )
        if "quantity" in given and row.units < 0:
            given["quantity"] = -abs(given["quantity"])
        if terms.kind in ("call", "put"):
            self._settle_prices(row, terms, given, self.universe.price(asset, rate), currency)
        elif "quoted" in given:
            given["price"] = given["quoted"]
        given = {key: x for key, x in given.items() if key in keys_of(terms.kind)}
        stated = given | {"position": name, "asset": asset}
        position, value = contract(terms.kind, stated, rate, self.universe, self.rows.reading.note)
        symbol = row.name if terms.underlying not in ("", row.name) else ""
        return (
            position,
            value,
            symbol or (asset if position.linear else default_name(position, given)),
        )

    def _settle_prices(
        self, row: Row, terms: Terms, given: dict[str, Any], last: float, currency: str
    ) -> None:
        """Under a plain heading a price may be the option's or its asset's. Its value can tell."""
        worth, universe = math.nan, self.universe  # of one contract, in the unit of its prices
        if given["quantity"] and self.rows.unit == "money" and "value" in self.rows.heading:
            paid_in = universe.currency if row.paid_in == "base" else row.paid_in or currency
            rate = universe.exchange_rate(paid_in or "") / universe.exchange_rate(currency)
            worth = abs(row.listed / given["quantity"]) * rate / (0.01 if row.factor == 0.01 else 1)
        size = given.get("multiplier", 1 if terms.native else terms.usual_multiplier)
        if (quoted := given.get("quoted")) is not None:
            confirmed = not terms.native and abs(worth / size - quoted) < 0.01 * quoted
            small = (
                quoted < 0.5 * min(given["strike"], last)
                if last > 0
                else not terms.native or "volatility" not in given
            )
            far = not terms.native and abs(quoted / last - 1) > 0.1
            own = "price" in given or confirmed or far or small
            if terms.native and "option_price" in given:
                given.setdefault("price", quoted)
            else:
                given["option_price" if own else "price"] = quoted
        if "multiplier" not in given and not terms.native:
            implied = worth / given["option_price"] if given.get("option_price") else math.nan
            round_size = 10.0 ** round(math.log10(implied)) if implied > 0.5 else math.nan
            if abs(implied / round_size - 1) < 0.02 and "quoted" in given and round_size != size:
                self._note(
                    f"options with no multiplier were given {round_size:g}, from their values."
                )
                size = round_size
            if math.isnan(size):
                raise InputError(
                    "the option has no multiplier. Add a column 'multiplier': 100 for most on "
                    "stocks, or 1."
                )
        given["multiplier"] = size
        if worth >= 0:
            given.setdefault("option_price", worth / size)

    def _note(self, text: str) -> None:
        self.rows.reading.note(f"{self.rows.source}: {text}")
