"""The terms of a statement's rows that are options, ladders, layers or futures."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...models.errors import InputError, blamed_on, name_list
from ..files.cells import Kind, as_text, is_missing, kind_of, spelling
from ..files.dates import read_times, time_labels
from ..files.headings import TOTAL, folded
from .contracts import FUTURES, keys_of
from .option_symbols import option_symbol
from .statement import Statement
from .statement_rows import option_rows

_NUMBERS = {
    "quantity": "quantity",
    "multiplier": "multiplier",
    "strike": "strike",
    "volatility": "(implied|impl|imp)?vol(atility)?|iv|sigma",
    "quoted": "price",
    "price": "(underlying|und|underlier|stock|asset)(price|last|close|px)|spot(price)?",
    "option_price": "option(price|last|mark|mid)|premium",
    "rate": "(riskfree|interest)rate|rate",
}
_SYMBOL = "(occ|option|local)(symbol|ticker|code)?"
_WRITTEN = re.compile(r"\b(written|short|sold)\b", re.IGNORECASE)
_MONTH = re.compile(r"\d{6}|[^\W\d]{3,9}[-/ .']*(\d\d|\d{4})|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}")
_EXPIRY = "expiry(date)?|expiration(date)?|exp(date)?|expires|maturity(date)?|lasttrading(day|date)"
_UNDERLYING = "(underlying|underlier|und)(symbol|ticker|asset|security)?|root(symbol)?"
_PLAIN = re.compile(
    r"|linear|(common |preferred )?(stock|equity|share|etf|fund|bond|index)s?|equities|fx|rate|spot"
)
_DERIVATIVE = re.compile(r"\w*(swap|swaption|straddle|strangle|barrier|digital|binary|function)s?")
_KINDS = ("call", "put", "ladder", "layer", "linear", *FUTURES)


@dataclass(frozen=True)
class Terms:
    """`kind` is "option" where nothing says which. A price under a plain heading is `quoted`."""

    kind: str
    given: dict[str, Any] = field(default_factory=dict)
    underlying: str = ""
    native: bool = False  # whether the file has riskalloc's own column `kind`
    fault: str = ""  # a cell that cannot be read, which matters only if the row is used
    usual_multiplier: float = math.nan  # that of its symbol


def contract_rows(statement: Statement, blank: np.ndarray) -> list[Terms | None]:
    """Each row's terms. A plain row has some only if its quantity stands for a `blank` amount."""
    kinds, names = _stated_kinds(statement), statement.texts(statement.named)
    described = statement.texts(*statement.columns("title"), *statement.columns(_SYMBOL))
    symbols = [option_symbol(a, *b.split(" | ")) for a, b in zip(names, described, strict=True)]
    totals = np.array([not name or bool(TOTAL.search(name)) for name in names], bool)
    options = option_rows(statement) & ~totals | np.array([bool(x) for x in symbols], bool)
    options = (
        (options & np.equal(kinds, "")) | np.isin(kinds, ("call", "put")) if names else options
    )
    moves = statement.texts(*statement.columns("moves"))
    kinds = [
        kind or "ladder" * (not is_missing(text)) for kind, text in zip(kinds, moves, strict=True)
    ]
    attached = statement.texts(*statement.columns("attachment(point)?"))
    kinds = [kind or "layer" * (not is_missing(x)) for kind, x in zip(kinds, attached, strict=True)]
    own_file = bool(statement.columns("^kind$"))
    if not (options.any() or any(kinds) or own_file):
        return [None] * len(names)
    expiries, underlyings = _expiries(statement, options), underlying_names(statement)
    words = statement.texts(*statement.columns("right"), *statement.columns("kind"))
    titles = statement.texts(*statement.columns("title"))
    is_notional = re.search("exposure|notional", statement.header[statement.amount], re.IGNORECASE)
    found: list[Terms | None] = []
    for k, (given, fault) in enumerate(_numbers(statement)):
        kind, symbol = kinds[k], symbols[k]
        if options[k]:
            native, right = kind in ("call", "put") and not symbol, symbol.get("right")
            given = {key: symbol[key] for key in ("strike", "expiry") if symbol} | given
            given |= {} if expiries[k] is None else {"expiry": expiries[k]}
            if _WRITTEN.search(words[k]) and given.get("quantity", 0) > 0:
                statement.note("options that are called written or short were given a minus sign.")
                given["quantity"] *= -1
            kind = kind if native else right or _right(f"{words[k]} | {titles[k]}")
            asset, usual = (
                underlyings[k] or symbol.get("root", ""),
                symbol.get("multiplier", math.nan),
            )
            found.append(Terms(kind, given, asset, native, fault, usual))
        elif kind == "ladder":
            with blamed_on(statement.place(k)):
                found.append(
                    Terms(kind, given | _ladder(statement, k), underlyings[k], True, fault)
                )
        elif kind == "layer":
            found.append(Terms(kind, _layer(statement, k), underlyings[k], True))
        elif (
            own_file
            and "quantity" in given
            and (blank[k] or (kind in FUTURES and not is_notional and "multiplier" in given))
        ):
            found.append(Terms(kind or "linear", given, underlyings[k], True, fault))
        else:
            found.append(None)
    return found


def underlying_names(statement: Statement) -> list[str]:
    """What each row's contract is written on, if a column says."""
    return statement.texts(statement.column(_UNDERLYING))


def _layer(statement: Statement, row: int) -> dict[str, Any]:
    """Its exposure is the row's amount."""
    terms = {}
    for key, meaning in (("attachment", "attachment(point)?"), ("limit", "limit")):
        at = next(iter(statement.columns(meaning)), None)
        text, figure = statement.texts(at)[row], float(statement.figures(at)[row])
        if math.isfinite(figure):
            terms[key] = figure
        elif not is_missing(text) and text.casefold() not in ("unlimited", "inf"):
            raise InputError(f"{statement.place(row)}: the {key} is {text!r:.40}, not a number.")
    return terms


def _numbers(statement: Statement) -> Iterator[tuple[dict[str, Any], str]]:
    """Each row's, and what is wrong with the first cell that should be one."""
    columns = {key: statement.column(meaning) for key, meaning in _NUMBERS.items()}
    figures = {key: statement.figures(at) for key, at in columns.items()}
    for key, highest in (("volatility", 5), ("rate", 1)):
        if (at := columns[key]) is not None:
            plain = np.array(["%" not in text for text in statement.texts(at)], bool)
            if "%" in statement.header[at] or (figures[key][plain] > highest).any():
                statement.note(f"{statement.header[at]!r} was taken to be in percent.")
                figures[key][plain] /= 100
    for k, (_, row) in enumerate(statement.rows):
        given = {key: float(x[k]) for key, x in figures.items() if math.isfinite(x[k])}
        faults = (
            f"the {statement.header[at]} is {as_text(row[at])!r:.40}, not a number. Correct it."
            for key, at in columns.items()
            if at is not None and key not in given and kind_of(row[at]) is not Kind.MISSING
        )
        yield given, next(faults, "")


def _stated_kinds(statement: Statement) -> list[str]:
    """Those under `kind`, which is a label like any other unless it names kinds of position."""
    at = next((k for k, heading in enumerate(statement.header) if folded(heading) == "kind"), None)
    words = [folded(x).replace("futures", "future") for x in statement.texts(at)]
    strict = {*_KINDS, ""} & set(words) or statement.columns("strike|moves")
    if at is None or not (strict or any(map(_DERIVATIVE.fullmatch, words))):
        if at is not None and (
            others := [x for x in words if x != "cash" and not _PLAIN.fullmatch(x)]
        ):
            statement.note(
                f"{name_list(list(dict.fromkeys(others)), 4)} under 'kind' are no kinds of "
                "position. The column was taken for labels, and every row as linear."
            )
        return [""] * len(words)
    for k, word in enumerate(words):
        if (
            not _PLAIN.fullmatch(word)
            and word not in (*_KINDS, "option", "cash")
            and (strict or _DERIVATIVE.fullmatch(word))
        ):
            with blamed_on(statement.place(k)):
                keys_of(word)
                raise InputError(
                    "a file cannot hold a function. Give a ladder, or from Python a list of "
                    "positions."
                )
    return [word if word in _KINDS else "" for word in words]


def _right(words: str) -> str:
    found = re.search(r"(?:^|\| )([pc])(?: \||$)|\b(put|call)s?\b", words, re.IGNORECASE)
    return {"c": "call", "p": "put"}[(found[1] or found[2])[0].lower()] if found else "option"


def _expiries(statement: Statement, options: np.ndarray) -> list[float | str | None]:
    """In years, or as dates."""
    at = statement.column(_EXPIRY)
    texts, years = statement.texts(at), statement.figures(at)
    found: list[Any] = [x if math.isfinite(x) else None for x in years.tolist()]
    dated = [
        k
        for k, text in enumerate(texts)
        if options[k] and not is_missing(text) and not years[k] < 10_000
    ]
    if not dated:
        return found
    for k in (k for k in dated if _MONTH.fullmatch(texts[k])):
        raise InputError(
            f"{statement.place(k)}: the expiry {texts[k]!r} has no day. Write it as YYYY-MM-DD."
        )
    reading = replace(statement.reading, notes=[])
    times = read_times(
        [texts[k] for k in dated],
        lambda k: statement.place(dated[k]),
        replace(statement.table, reading=reading),
        np.zeros((len(dated), 0), int),
    )
    if reading.notes:  # a guess, which the order of a history's rows would bear out
        raise InputError(
            f"{statement.place(dated[0])}: in expiries such as {texts[dated[0]]!r}, the day or the "
            "month could come first. Write them as YYYY-MM-DD, or set "
            f"{reading.option('day_first')}."
        )
    for k, label in zip(dated, time_labels(times), strict=True):
        found[k] = label if times.dtype.kind == "M" else found[k]
    return found


def _ladder(statement: Statement, row: int) -> dict[str, list[float]]:
    """Each list is in one cell, with spaces, semicolons or bars in it, or as in JSON."""
    spelt = {}
    for key in ("moves", "profits"):
        text = statement.texts(statement.column(key))[row].strip("[]() ")
        parts = re.split(r",?[\s;|]+" if re.search(r"[\s;|]", text) else ",", text)
        spelt[key] = [found for found in map(spelling, parts) if found]
        if len(spelt[key]) < len(parts):
            raise InputError(
                f"the ladder's {key} are {text!r:.40}. List numbers, with spaces between them."
            )
    every = [found for own in spelt.values() for found in own]
    comma = any(x.point is None for x in every) or (
        statement.numbers.mark == "," and all(x.comma is not None for x in every)
    )
    if comma and any(x.comma is None for x in every):
        raise InputError("the ladder has both decimal commas and decimal points. Use one of them.")
    return {
        key: [(x.comma if comma else x.point) or 0.0 for x in own] for key, own in spelt.items()
    }
