"""What a statement's other columns do to its amounts: sides, contract sizes, quotes, currencies."""

import re

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError, name_list
from ...files.cells import in_32nds, spelling
from ...files.headings import folded
from ...files.vocabulary import (
    BOND,
    CURRENCY_CODES,
    FUND,
    FUTURE,
    HUNDREDTHS,
    LONG,
    MAY_SCALE,
    SHORT,
    SIGNS,
    TOTAL,
)
from ...market.currencies import currency_code
from ...market.universe import NEEDS_RATES
from ..entries import BASE
from .table import Statement

_LEFT_OUT = (
    f"Currency risk is left out, unless the history is in the book's currency. {NEEDS_RATES}"
)


def exposures(
    statement: Statement,
    listed: Floats,
    unit: str,
    chosen: bool,
    *,
    convertible: bool,
    contracts: np.ndarray,
) -> Floats:
    """Each row's amount, signed. A quantity is scaled so that its price gives its exposure.

    A column that the user has `chosen`, or headed "exposure", is never passed over for another.
    If there are exchange rates, the amounts are `convertible`, and stay in their own currencies.
    """
    chosen = chosen or "exposure" in folded(statement.heading)
    plain, size = np.isfinite(listed) & ~contracts, statement.figures("multiplier")
    quantity = listed if unit == "quantity" else statement.figures("quantity")
    product = quantity * statement.figures("price") * np.where(size > 0, size, 1)
    amounts = listed
    if unit == "quantity":
        amounts = listed * _contract_sizes(statement, plain, size)
    elif not chosen:
        values = np.where(contracts, np.nan, listed)
        whole = np.where((size > 0) & ~contracts, product, np.nan)
        notional = _notional_values(statement, values, whole, unit == "money")
        amounts = np.where(contracts, listed, notional)
    if unit in ("money", "quantity"):
        _refuse_mixed_signs(statement, convertible)
        # An amount is in the currency of its price if it is the quantity times that price.
        held, priced = np.isfinite(amounts), np.isfinite(product)
        local = priced if unit == "quantity" else np.isclose(abs(amounts), abs(product), rtol=0.002)
        minor = _in_hundredths(statement) & held
        statement.note_rows(
            minor & local, "are priced in pence or cents, which were divided by 100."
        )
        if not (convertible and unit == "quantity"):
            statement.note_rows(
                minor & ~priced,
                "are quoted in pence or cents, and were not divided by 100. Check that every "
                "amount is in the same unit.",
            )
        rates = 1 if convertible else _own_rates(statement, held, priced, local, chosen)
        amounts = amounts * (np.where(minor & local, 0.01, 1.0) * rates)
    elif not convertible:
        _note_currencies(statement, statement.cells("currency"))
    amounts = _with_signs(statement, amounts, quantity)
    _note_unused_factors(statement, plain)
    return amounts


def future_rows(statement: Statement) -> np.ndarray:
    """A mask of the rows whose notional amount is no part of the portfolio's value."""
    return statement.marked("kind", FUTURE)


def price_factors(statement: Statement, *, convertible: bool) -> Floats:
    """What the file itself does to each row's prices. NaN where it cannot convert them."""
    factors = np.where(_in_hundredths(statement), 0.01, 1.0)
    codes = {currency_code(text) for text in statement.cells("currency")}
    if convertible or len(codes - {""}) < 2:
        return factors
    return factors * _rates_to_base(statement)


def row_currencies(statement: Statement, *, convertible: bool) -> list[tuple[str, str]]:
    """For each row: the currency of its prices as it is typed, and that of its amount if known."""
    plain, market = statement.cells("currency"), statement.cells("market currency")
    if not convertible:
        _note_currencies(statement, market)
    named = re.search(rf"(?<![A-Za-z])({CURRENCY_CODES})(?![A-Za-z])|[$€£]", statement.heading)
    headed = currency_code(named[0]) if named else ""
    headed = BASE if re.search("base|reporting", statement.heading, re.IGNORECASE) else headed
    found, stated = [], statement.cells(re.escape(folded(statement.heading)) + "(currency|ccy)")
    for (_, row), own, listing, its in zip(statement.rows, plain, market, stated, strict=True):
        sign = amount.currency if (amount := spelling(row[statement.amount])) else ""
        # Many currencies are dollars, so that sign tells nothing beside one of them.
        if len(currency_code(sign)) != 3 or (sign == "$" and currency_code(own)[2:] == "D"):
            sign = ""
        found.append(
            (listing or own, headed or currency_code(its or sign or (own if listing else "")))
        )
    return found


def _rates_to_base(statement: Statement) -> Floats:
    """The table's own exchange rates, if their heading says which way they convert. Else NaN."""
    at = statement.column("exchange rate")
    return statement.figures(
        at if at is not None and "tobase" in folded(statement.header[at]) else None
    )


def _note_currencies(statement: Statement, stated: list[str]) -> None:
    if len(found := sorted({currency_code(text) for text in stated} - {""})) > 1:
        statement.table.note(f"the assets trade in {name_list(found)}. {_LEFT_OUT}")


def _in_hundredths(statement: Statement) -> np.ndarray:
    priced, stated = statement.column("price"), statement.cells("currency")
    headed = priced is not None and re.search(r"\(p\)|pence|GBp|GBX", statement.header[priced])
    return np.array([bool(headed) or code in HUNDREDTHS for code in stated], bool)


def _contract_sizes(statement: Statement, held: np.ndarray, size: Floats) -> Floats:
    heading = statement.heading
    bonds = statement.marked("kind", BOND) | statement.marked("title", r"\d ?%.*\d\d|\bdue \d")
    headed = bool(re.fullmatch(r"(face|par|nominal)(value|amount)?", folded(heading)))
    quotes, paying = statement.cells("price"), statement.figures("coupon") > 0
    sure = np.array([bool(in_32nds(text)) for text in quotes], bool) | paying
    sure |= statement.marked("maturity", r"\d") & (statement.figures("coupon") == 0)
    sure |= statement.marked_in([statement.named], r" (govt|mtge|muni)$|\d corp$")
    bonds |= headed | sure
    bonds &= np.array(["%" not in text for text in quotes], bool)  # which has divided it already
    bonds &= held & ~statement.marked("kind", f"{FUND}|{FUTURE}")
    bonds &= ~statement.marked("title", FUND) & ~((size > 0) & (size != 1))
    price = statement.figures("price")
    per_100 = bonds & (price > 5) & (price < 250)
    faces = statement.marked("kind", r"\b(face|par|prn|nominal)\b") | (
        statement.figures(statement.amount) % 500 == 0
    )
    per_100 &= headed | sure | faces | statement.marked("title", r"\d ?%")
    statement.note_rows(
        per_100,
        "were taken as bonds, with the quantity as the face amount and the price per 100. If that "
        "is wrong, give market values.",
    )
    statement.note_rows(
        bonds & ~per_100,
        "may be bonds, but were valued at quantity times price. If the price is per 100 of face "
        "amount, give market values.",
    )
    futures = future_rows(statement) | (folded(heading) == "contracts")
    statement.note_rows(
        held & futures & ~(size > 0),
        "are contracts with no multiplier, so 1 was used. Add a column 'multiplier', or give "
        "notional values.",
    )
    return np.where(per_100, 0.01, np.where(size > 0, size, 1))


def _notional_values(statement: Statement, listed: Floats, whole: Floats, money: bool) -> Floats:
    """A future's market value is its margin or its gain, and says nothing of its risk."""
    others = [at for at in statement.columns("notional") if at != statement.amount]
    if "notional" in folded(statement.heading):
        return listed
    notional = statement.figures(others[0]) if others else whole
    notional = np.where(np.isfinite(notional) & money, notional, whole if money else np.nan)
    futures, bonds = statement.marked("kind", FUTURE), statement.marked("kind", BOND)
    apart = np.isfinite(notional) & (notional != 0) & ~np.isclose(listed, notional, rtol=0.02)
    small = ~(np.abs(listed) > 0.1 * np.abs(notional)) if others else listed == 0
    used = apart & np.where(
        futures, bool(others) | ~(abs(listed) > abs(notional) / 2), small & ~bonds
    )
    heading = repr(statement.heading)
    statement.note_rows(used, f"count at their notional value, not at {heading}.")
    if others:
        statement.note_rows(
            apart & ~used & ~bonds,
            f"have a {statement.header[others[0]]!r} that differs from {heading}, which was read. "
            f"To read the other, set {statement.table.reading.option('column')}.",
        )
    idle = (listed == 0) & (np.abs(statement.figures("quantity")) > 0)
    statement.note_rows(
        (futures | idle) & np.isfinite(listed) & ~np.isfinite(notional),
        f"may be futures or swaps, whose {heading} is not their exposure. Give notional values.",
    )
    return np.where(used, notional, listed)


def _refuse_mixed_signs(statement: Statement, convertible: bool) -> None:
    signs = sorted(statement.numbers.currencies)
    mixed = len({SIGNS.get(sign, sign) for sign in signs}) > 1
    if mixed and not (convertible and statement.columns("currency")):
        fix = "Convert them to one currency, or give each row's under 'currency'."
        fix = fix if convertible else f"{fix} {NEEDS_RATES}"
        raise InputError(f"{statement.table.source}: the amounts are in {name_list(signs)}. {fix}")


def _own_rates(
    statement: Statement, held: np.ndarray, priced: np.ndarray, local: np.ndarray, chosen: bool
) -> Floats | float:
    """The factors that bring the amounts to one currency, where the job has no exchange rates.

    The masks say which rows have an amount, a quantity and price, and an amount that is `local`.
    """
    table, heading = statement.table, statement.heading
    codes = np.array([currency_code(code) for code in statement.cells("currency")], object)
    coded = held & (codes != "")
    if len(found := sorted(set(codes[coded]))) < 2:
        return 1.0
    mixed, at = f"the positions are in {name_list(found)}", statement.column("exchange rate")
    unconverted = len(set(codes[coded & local])) > 1 or "local" in heading.casefold()
    unknown = at is not None and not priced[coded].any() and not chosen
    in_base = re.search(r"(?i:base|reporting)|[A-Z]{3}\b", heading, re.ASCII)
    if not (unconverted or in_base or at is not None or (priced & ~local)[coded].any()):
        raise InputError(
            f"{table.source}: {mixed}, and there are no rates. {NEEDS_RATES} If the amounts and "
            "the history are in one currency already, remove that column."
        )
    if not unconverted and (in_base or not unknown):
        table.note(
            f"{mixed}, and nothing is converted. Check that the amounts and prices are in one "
            f"currency. {_LEFT_OUT}"
        )
        return 1.0
    rates = _rates_to_base(statement)
    if at is None or not (rates[coded] > 0).all():
        raise InputError(
            f"{table.source}: {mixed}, and {heading!r} would add one currency to another. "
            f"{NEEDS_RATES}"
        )
    table.note(f"{mixed}, and were multiplied by {statement.header[at]!r}. {_LEFT_OUT}")
    return np.where(coded, rates, 1)


def _with_signs(statement: Statement, amounts: Floats, quantity: Floats) -> Floats:
    short = _marked_short(statement, amounts) | (quantity < 0)
    totals = np.array([bool(TOTAL.fullmatch(name)) for name in statement.names], bool)
    unsigned = short & (amounts > 0) & ~totals
    if unsigned.any() and (amounts[~_cash_like(statement)] < 0).any():
        row = int(unsigned.argmax())
        raise InputError(
            f"{statement.place(row)}: {statement.names[row]!r} is marked as short, but its amount "
            "is positive, and others have signs. Give every short position a minus sign."
        )
    statement.note_rows(unsigned, "are marked as short, and were given a minus sign.")
    return np.where(unsigned, -amounts, amounts)


def _cash_like(statement: Statement) -> np.ndarray:
    names = statement.texts(statement.named, *statement.columns("title"))
    return np.array([bool(TOTAL.search(x) or "cash" in x.casefold()) for x in names], bool)


def _marked_short(statement: Statement, amounts: Floats) -> np.ndarray:
    held, sides = np.isfinite(amounts) & ~_cash_like(statement), statement.columns("side")
    possible = statement.columns("position(type)?|type|pos")
    for at in sorted(range(len(statement.header)), key=lambda at: at not in sides):
        heading, words = (
            statement.header[at],
            [x if x == "-1" else folded(x) for x in statement.texts(at)],
        )
        flag = at in sides and re.fullmatch(r"(is)?short\w*", folded(heading))
        long, short = LONG | {"1"}, SHORT | {"-1"}
        if flag:
            long, short = LONG | {"n", "no", "false", "0"}, SHORT | {"y", "yes", "true", "1", "x"}
        marked = np.array([word in short for word in words], bool) & held
        unknown = {w for w, own in zip(words, held, strict=True) if own} - long - short - {"", "-"}
        if at in sides and unknown:
            statement.table.note(
                f"{heading!r} may mark short positions, but {name_list(sorted(unknown), 4)} were "
                "not understood, and keep their signs. Write 'long' or 'short'."
            )
        if at in sides or (at in possible and {"short", "s", "sell", "sold"} & set(words)):
            return marked
        tenor = re.search("term|period|durat|matur|tenor|bucket", heading, re.IGNORECASE)
        if "short" in words and not tenor and at != statement.named and (amounts[marked] > 0).any():
            statement.table.note(
                f"{heading!r} says 'short' of positive amounts, which were read as long. If it is "
                "the side, head it 'side'."
            )
    return np.zeros(len(amounts), bool)


def _note_unused_factors(statement: Statement, held: np.ndarray) -> None:
    used = {statement.amount, *map(statement.column, ("price", "quantity", "multiplier"))}
    for at in (at for at in statement.columns(MAY_SCALE) if at not in used):
        figures = statement.figures(at)[held]
        if (np.isfinite(figures) & (figures != 1)).any():
            statement.table.note(
                f"the column {statement.header[at]!r} may change the exposures, and was not used. "
                "If it should, multiply them by it."
            )
