"""What a statement's other columns do to its amounts: sides, contract sizes, quotes, currencies."""

import re

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError, name_list
from ..files.cells import CURRENCY_CODES, spelling
from ..files.headings import TOTAL, folded
from ..market.currencies import HUNDREDTHS, SIGNS, currency_code
from ..market.universe import NEEDS_RATES
from .statement import Statement

_LONG = {"long", "l", "buy", "b", "bought", "lng", "+", "kauf"}
_SHORT = {"short", "s", "sell", "sold", "sht", "sh", "ss", "sellshort", "shortsell", "verkauf"}
_FUTURE = r"\b(fut|futures?|forwards?|fwd|cfds?|swaps?|trs)\b"
_BOND = (
    r"\b(bonds?|notes?|bills?|face|par|prn|gilts?|treasury|fixed income|debt|muni\w*|corp|govt)\b"
)
_FUND = r"\b(etfs?|etn|funds?|shares?|sh|trust)\b"
_LEFT_OUT = (
    f"Currency risk is left out, unless the history is in the book's currency. {NEEDS_RATES}"
)
_MAY_SCALE = (
    r"(option|position)?delta|leverage\w*|gearing|(hedge|conversion|adr|participation)ratio|scale"
    r"|(pool|current|scaling|scale|index|inflation)?factor|ownership\w*|lotsize|priceper\w*|unitsize"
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
    chosen = chosen or "exposure" in folded(statement.header[statement.amount])
    held, price = np.isfinite(listed), statement.figures(statement.column("price"))
    quantity = listed if unit == "quantity" else statement.figures(statement.column("quantity"))
    size = statement.figures(statement.column("multiplier"))
    product = quantity * price * np.where(size > 0, size, 1)
    amounts = listed
    if unit == "quantity":
        amounts = listed * _contract_sizes(statement, held & ~contracts, size)
    elif not chosen:
        whole = np.where(size > 0, product, np.nan)
        amounts = np.where(
            contracts,
            listed,
            _notional_values(
                statement,
                np.where(contracts, np.nan, listed),
                np.where(contracts, np.nan, whole),
                unit == "money",
            ),
        )
    if unit in ("money", "quantity"):
        amounts = amounts * _conversions(statement, amounts, product, unit, chosen, convertible)
    elif not convertible:
        _note_currencies(statement, statement.texts(statement.column("currency")))
    amounts = _signed(statement, amounts, quantity)
    _note_the_rest(statement, held & ~contracts)
    return amounts


def future_rows(statement: Statement) -> np.ndarray:
    """Those whose notional amount is no part of the portfolio's value."""
    return statement.marked("kind", _FUTURE)


def price_factors(statement: Statement, *, convertible: bool) -> Floats:
    """What the file itself does to each row's prices. NaN where it cannot convert them."""
    factors = np.where(_in_hundredths(statement), 0.01, 1.0)
    codes = {currency_code(text) for text in statement.texts(statement.column("currency"))}
    if convertible or len(codes - {""}) < 2:
        return factors
    at = statement.column("rate")
    to_base = at is not None and "tobase" in folded(statement.header[at])
    return factors * statement.figures(at if to_base else None)


def row_currencies(statement: Statement, *, convertible: bool) -> list[tuple[str, str]]:
    """For each row: the currency of its prices as it is typed, and that of its amount if known."""
    plain, market = (statement.texts(statement.column(x)) for x in ("currency", "market currency"))
    if not convertible:
        _note_currencies(statement, market)
    heading = statement.header[statement.amount]
    named = re.search(rf"(?<![A-Za-z])({CURRENCY_CODES})(?![A-Za-z])|[$€£]", heading)
    whole = (
        "base"
        if re.search("base|reporting", heading, re.IGNORECASE)
        else currency_code(named[0])
        if named
        else ""
    )
    signs = [spelling(row[statement.amount]) for _, row in statement.rows]
    # Many currencies are dollars, so that sign tells nothing beside one of them.
    paid = [
        ""
        if not sign or (sign.currency == "$" and currency_code(own)[2:] == "D")
        else currency_code(sign.currency)
        for sign, own in zip(signs, plain, strict=True)
    ]
    return [
        (
            listing or own,
            whole or sign * (len(sign) == 3) or (currency_code(own) if listing else ""),
        )
        for own, listing, sign in zip(plain, market, paid, strict=True)
    ]


def _note_currencies(statement: Statement, stated: list[str]) -> None:
    if len(found := sorted({currency_code(text) for text in stated} - {""})) > 1:
        statement.note(f"the assets trade in {name_list(found)}. {_LEFT_OUT}")


def _in_hundredths(statement: Statement) -> np.ndarray:
    priced, stated = statement.column("price"), statement.texts(statement.column("currency"))
    headed = priced is not None and re.search(r"\(p\)|pence|GBp|GBX", statement.header[priced])
    return np.array([bool(headed) or code in HUNDREDTHS for code in stated], bool)


def _contract_sizes(statement: Statement, held: np.ndarray, size: Floats) -> Floats:
    heading = statement.header[statement.amount]
    bonds = statement.marked("kind", _BOND) | statement.marked("title", r"\d ?%.*\d\d|\bdue \d")
    headed = bool(re.fullmatch(r"(face|par|nominal)(value|amount)?", folded(heading)))
    bonds |= headed
    bonds &= held & ~statement.marked("kind", f"{_FUND}|{_FUTURE}")
    bonds &= ~statement.marked("title", _FUND) & ~((size > 0) & (size != 1))
    price = statement.figures(statement.column("price"))
    per_100 = bonds & (price > 5) & (price < 250)
    faces = statement.marked("kind", r"\b(face|par|prn|nominal)\b") | (
        statement.figures(statement.amount) % 500 == 0
    )
    per_100 &= headed | faces | statement.marked("title", r"\d ?%")
    if per_100.any():
        statement.note(
            f"for {name_list(statement.names(per_100))}, the quantity was taken as a bond's face "
            "amount, and the price as per 100. If that is wrong, give market values."
        )
    if (doubt := bonds & ~per_100).any():
        statement.note(
            f"{name_list(statement.names(doubt))} may be bonds, but were valued at quantity times "
            "price. If the price is per 100 of face amount, give market values."
        )
    futures = statement.marked("kind", _FUTURE) | (folded(heading) == "contracts")
    if (unsized := held & futures & ~(size > 0)).any():
        statement.note(
            f"{name_list(statement.names(unsized))} are contracts with no multiplier, so 1 was "
            "used. Add a column 'multiplier', or give notional values."
        )
    return np.where(per_100, 0.01, np.where(size > 0, size, 1))


def _notional_values(statement: Statement, listed: Floats, whole: Floats, money: bool) -> Floats:
    """A future's market value is its margin or its gain, and says nothing of its risk."""
    others = [at for at in statement.columns("notional") if at != statement.amount]
    if "notional" in folded(statement.header[statement.amount]):
        return listed
    notional = statement.figures(others[0]) if others else whole
    notional = np.where(np.isfinite(notional) & money, notional, whole if money else np.nan)
    futures, bonds = statement.marked("kind", _FUTURE), statement.marked("kind", _BOND)
    apart = np.isfinite(notional) & (notional != 0) & ~np.isclose(listed, notional, rtol=0.02)
    small = ~(np.abs(listed) > 0.1 * np.abs(notional)) if others else listed == 0
    used = apart & np.where(
        futures, bool(others) | ~(abs(listed) > abs(notional) / 2), small & ~bonds
    )
    if used.any():
        statement.note(
            f"{name_list(statement.names(used))} count at their notional value, not at "
            f"{statement.header[statement.amount]!r}."
        )
    if (doubt := apart & ~used & ~bonds & bool(others)).any():
        statement.note(
            f"for {name_list(statement.names(doubt))}, {statement.header[others[0]]!r} differs "
            "from "
            f"{statement.header[statement.amount]!r}, which was read. To read the other, set "
            f"{statement.reading.option('column')}."
        )
    idle = (listed == 0) & (np.abs(statement.figures(statement.column("quantity"))) > 0)
    if (doubt := (futures | idle) & np.isfinite(listed) & ~np.isfinite(notional)).any():
        statement.note(
            f"{name_list(statement.names(doubt))} may be futures or swaps, whose "
            f"{statement.header[statement.amount]!r} is not their exposure. Give notional values."
        )
    return np.where(used, notional, listed)


def _conversions(
    statement: Statement,
    amounts: Floats,
    product: Floats,
    unit: str,
    chosen: bool,
    convertible: bool,
) -> Floats:
    """The factors to one currency. `product` is each row's value in the currency of its price."""
    signs = {SIGNS.get(sign, sign) for sign in statement.numbers.currencies}
    if len(signs) > 1 and not (convertible and statement.columns("currency")):
        raise InputError(
            f"{statement.source}: the amounts are in "
            f"{name_list(sorted(statement.numbers.currencies))}. Convert them to one currency, or "
            f"give each row's under 'currency'." + f" {NEEDS_RATES}" * (not convertible)
        )
    heading = statement.header[statement.amount]
    stated, held = statement.texts(statement.column("currency")), np.isfinite(amounts)
    local = np.isclose(np.abs(amounts), np.abs(product), rtol=0.002)
    local = np.isfinite(product) if unit == "quantity" else local
    minor = _in_hundredths(statement) & held
    if (minor & local).any():
        names = name_list(statement.names(minor & local))
        statement.note(f"{names} are priced in pence or cents, which were divided by 100.")
    if (doubt := minor & ~np.isfinite(product)).any() and not (convertible and unit == "quantity"):
        statement.note(
            f"{name_list(statement.names(doubt))} are quoted in pence or cents, and were not "
            "divided by 100. Check that every amount is in the same unit."
        )
    factors = np.where(minor & local, 0.01, 1.0)
    codes = np.array([currency_code(code) for code in stated], object)
    coded = held & (codes != "")
    if len(found := sorted(set(codes[coded]))) < 2 or convertible:
        return factors
    mixed, at = f"the positions are in {name_list(found)}", statement.column("rate")
    rates = statement.figures(at)
    own = len(set(codes[coded & local])) > 1 or "local" in heading.casefold()
    unknown = at is not None and not np.isfinite(product[coded]).any() and not chosen
    in_base = re.search(r"(?i:base|reporting)|[A-Z]{3}\b", heading, re.ASCII)
    if not (own or in_base or at is not None or (np.isfinite(product) & ~local)[coded].any()):
        raise InputError(
            f"{statement.source}: {mixed}, and there are no rates. {NEEDS_RATES} If the amounts "
            "and the history are in one currency already, remove that column."
        )
    if not own and not (unknown and not in_base):
        statement.note(
            f"{mixed}, and nothing is converted. Check that the amounts and prices are in one "
            f"currency. {_LEFT_OUT}"
        )
        return factors
    if at is None or "tobase" not in folded(statement.header[at]) or not (rates[coded] > 0).all():
        raise InputError(
            f"{statement.source}: {mixed}, and {heading!r} would add one currency to another. "
            f"{NEEDS_RATES}"
        )
    statement.note(f"{mixed}, and were multiplied by {statement.header[at]!r}. {_LEFT_OUT}")
    return factors * np.where(coded, rates, 1)


def _signed(statement: Statement, amounts: Floats, quantity: Floats) -> Floats:
    short = _marked_short(statement, amounts) | (quantity < 0)
    totals = np.array(
        [bool(TOTAL.fullmatch(name)) for name in statement.texts(statement.named)], bool
    )
    unsigned = short & (amounts > 0) & ~totals
    if unsigned.any() and (amounts[~_cash_like(statement)] < 0).any():
        row = int(unsigned.argmax())
        raise InputError(
            f"{statement.place(row)}: {statement.names(unsigned)[0]!r} is marked as short, but its "
            "amount is positive, and others have signs. Give every short position a minus sign."
        )
    if unsigned.any():
        names = name_list(statement.names(unsigned))
        statement.note(f"{names} are marked as short, and were given a minus sign.")
    return np.where(unsigned, -amounts, amounts)


def _cash_like(statement: Statement) -> np.ndarray:
    names = statement.texts(statement.named, *statement.columns("title"))
    return np.array([bool(TOTAL.search(x) or "cash" in x.casefold()) for x in names], bool)


def _marked_short(statement: Statement, amounts: Floats) -> np.ndarray:
    held, sides = np.isfinite(amounts) & ~_cash_like(statement), statement.columns("side")
    possible = statement.columns("position(type)?|type|pos")
    for at in sorted(range(len(statement.header)), key=lambda at: at not in sides):
        heading, words = statement.header[at], [folded(x) for x in statement.texts(at)]
        flag = at in sides and re.fullmatch(r"(is)?short\w*", folded(heading))
        long, short = _LONG | {"1"}, _SHORT | {"-1"}
        words = [x if x == "-1" else w for x, w in zip(statement.texts(at), words, strict=True)]
        if flag:
            long, short = _LONG | {"n", "no", "false", "0"}, _SHORT | {"y", "yes", "true", "1", "x"}
        marked = np.array([word in short for word in words], bool) & held
        unknown = {w for w, own in zip(words, held, strict=True) if own} - long - short - {"", "-"}
        if at in sides and unknown:
            statement.note(
                f"{heading!r} may mark short positions, but {name_list(sorted(unknown), 4)} were "
                "not understood, and keep their signs. Write 'long' or 'short'."
            )
        if at in sides or (at in possible and {"short", "s", "sell", "sold"} & set(words)):
            return marked
        tenor = re.search("term|period|durat|matur|tenor|bucket", heading, re.IGNORECASE)
        if "short" in words and not tenor and at != statement.named and (amounts[marked] > 0).any():
            statement.note(
                f"{heading!r} says 'short' of positive amounts, which were read as long. If it is "
                "the side, head it 'side'."
            )
    return np.zeros(len(amounts), bool)


def _note_the_rest(statement: Statement, held: np.ndarray) -> None:
    for at in set(statement.columns(_MAY_SCALE)) - statement.understood:
        figures = statement.figures(at)[held]
        if (np.isfinite(figures) & (figures != 1)).any():
            statement.note(
                f"the column {statement.header[at]!r} may change the exposures, and was not used. "
                "If it should, multiply them by it."
            )
