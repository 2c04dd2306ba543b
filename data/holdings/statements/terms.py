"""Find the rows of a statement that are contracts, and read their terms.

Options, bonds and futures are read under brokers' headings. Any other kind is read from
the columns that are named as the fields of its class.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, get_args, get_origin

import numpy as np

from ....models.errors import InputError, blamed_on, name_list
from ....models.positions import POSITIONS
from ...files.cells import Kind, as_text, is_missing, kind_of, spelling
from ...files.dates import read_times, time_labels
from ...files.headings import folded
from ...files.vocabulary import RIGHTS, TOTAL
from ..contracts import FUTURES, LINEAR_KINDS, family_of, keys_of
from ..entries import Entry
from ..option_symbols import option_symbol
from .bonds import bond_kinds, bond_terms
from .rows import option_rows
from .table import Statement

OPTION_KINDS = ("call", "put", "option")  # the last where nothing says which
_NUMBERS = {
    "quantity": "quantity",
    "multiplier": "multiplier",
    "strike": "strike",
    "volatility": "(implied|impl|imp)?vol(atility)?|iv|sigma",
    "quoted": "price",
    "price": "(underlying|und|underlier|stock|asset)(price|last|close|px)|spot(price)?",
    "option_price": "option(price|last|mark|mid)|premium",
    "rate": "(riskfree|interest)rate|rate",
    "dividend_yield": "div(idend)?yield",
}
_SYMBOL = "(occ|option|local)(symbol|ticker|code)?"
_WRITTEN = re.compile(r"\b(written|short|sold)\b", re.IGNORECASE)
_MONTH = re.compile(r"\d{6}|[^\W\d]{3,9}[-/ .']*(\d\d|\d{4})|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}")
_PLAIN = re.compile(
    r"|linear|(common |preferred )?(stock|equity|share|etf|fund|bond|index)s?|equities|fx|rate|spot"
)
_DERIVATIVE = re.compile(r"\w*(swap|swaption|straddle|strangle|barrier|digital|binary|function)s?")
_ON_FUTURES = r"\bfop\b|\bfutures? ?options?\b|\boptions? on futures?\b"
YES = r"^(y|yes|true|1|1\.0|x)$"
_KIND_BY_COLUMN = {"moves": "ladder", "attachment": "layer"}  # for a row that states none


class Contract(NamedTuple):
    """A row's contract. Among its terms, a price under a plain heading is `quoted`."""

    kind: str
    terms: Mapping[str, Any]
    underlying: str = ""
    native: bool = True  # whether its kind is under riskalloc's own heading `kind`
    fault: str = ""
    usual_multiplier: float = math.nan


NO_CONTRACT = Contract("linear", {})


def is_plain(entry: Entry) -> bool:
    """True if the row is only an amount of its asset, or of cash."""
    return entry.kind == "cash" or (entry.kind == "linear" and not entry.terms)


def as_plain(entry: Entry) -> Entry:
    """A contract's row as only an amount of what it names."""
    return replace(entry, written=entry.figures.name, kind="linear", terms={}, symbol="")


def row_contracts(
    statement: Statement, blank: np.ndarray, has_own_series: Callable[[str], bool]
) -> list[Contract]:
    """Each row's contract. A linear row has one if its quantity stands for a `blank` amount."""
    kinds, names = _stated_kinds(statement), statement.names
    described = statement.texts(*statement.columns("title"), *statement.columns(_SYMBOL))
    symbols = [option_symbol(a, *b.split(" | ")) for a, b in zip(names, described, strict=True)]
    marked = option_rows(statement) & np.array(
        [x != "" and not TOTAL.search(x) for x in names], bool
    )
    options = [
        kind in OPTION_KINDS or (not kind and bool(symbols[k] or marked[k]))
        for k, kind in enumerate(kinds)
    ]
    for meaning, implied in _KIND_BY_COLUMN.items():
        cells = statement.texts(*statement.columns(meaning))
        kinds = [k if k or is_missing(x) else implied for k, x in zip(kinds, cells, strict=True)]
    own_file, contracts = bool(statement.columns("^kind$")), [NO_CONTRACT] * len(names)
    stated = ["option" if own else kind for kind, own in zip(kinds, options, strict=True)]
    if any(on_curves := bond_kinds(statement, stated, has_own_series)):
        maturities = _ends(statement, "maturity", list(map(bool, on_curves)))
        found = zip(on_curves, bond_terms(statement, on_curves, maturities), strict=True)
        contracts = [Contract(kind, terms) if kind else NO_CONTRACT for kind, terms in found]
    if not (any(options) or any(kinds) or own_file):
        return contracts
    styles = _option_styles(statement)
    expiries, underlyings = _ends(statement, "expiry", options), statement.cells("underlying")
    words = statement.texts(*statement.rights, *statement.columns("kind"))
    titles = statement.texts(*statement.columns("title"))
    is_notional = re.search("exposure|notional", statement.heading, re.IGNORECASE)
    for k, (terms, fault) in enumerate(_numbers(statement)):
        kind, symbol = kinds[k], symbols[k]
        if on_curves[k]:
            continue
        if options[k]:
            native = kind in OPTION_KINDS and not symbol
            terms = {key: symbol[key] for key in ("strike", "expiry") if symbol} | terms
            terms |= styles[k] | ({} if expiries[k] is None else {"expiry": expiries[k]})
            if _WRITTEN.search(words[k]) and terms.get("quantity", 0) > 0:
                statement.table.note(
                    "options that are called written or short were given a minus sign."
                )
                terms["quantity"] *= -1
            kind = kind if native else symbol.get("right") or _right(f"{words[k]} | {titles[k]}")
            asset = underlyings[k] or symbol.get("root", "")
            size = symbol.get("multiplier", math.nan)
            contracts[k] = Contract(kind, terms, asset, native, fault, size)
        elif kind and kind not in LINEAR_KINDS:
            with blamed_on(statement.place(k)):
                contracts[k] = Contract(kind, _terms_by_field(statement, k, kind), underlyings[k])
        elif own_file and "quantity" in terms:
            by_contracts = kind in FUTURES and not is_notional and "multiplier" in terms
            if blank[k] or by_contracts:
                contracts[k] = Contract(kind or "linear", terms, underlyings[k], fault=fault)
    return contracts


def _numbers(statement: Statement) -> Iterator[tuple[dict[str, Any], str]]:
    """Each row's numbers under brokers' headings, and what is wrong with the first that is none."""
    columns = {key: statement.column(meaning) for key, meaning in _NUMBERS.items()}
    figures = {key: statement.figures(at) for key, at in columns.items()}
    for key, highest in (("volatility", 5), ("rate", 1), ("dividend_yield", 0.2)):
        if (at := columns[key]) is not None:
            plain = np.array(["%" not in text for text in statement.texts(at)], bool)
            if "%" in statement.header[at] or (figures[key][plain] > highest).any():
                statement.table.note(f"{statement.header[at]!r} was taken to be in percent.")
                figures[key][plain] /= 100
    for k, (_, row) in enumerate(statement.rows):
        given = {key: float(x[k]) for key, x in figures.items() if math.isfinite(x[k])}
        faults = (
            f"the {statement.header[at]} is {as_text(row[at])!r:.40}, not a number. Correct it."
            for key, at in columns.items()
            if at is not None and key not in given and kind_of(row[at]) is not Kind.MISSING
        )
        yield given, next(faults, "")


def _option_styles(statement: Statement) -> list[dict[str, Any]]:
    """What each row says of an option's exercise, of what it is on, and of its volatility."""
    american = statement.marked("exercise(style|type)?|(option)?style", "^a(mer\\w*)?$")
    futures = statement.marked("onfuture", YES) | statement.marked("kind", _ON_FUTURES)
    return [
        {"exercise": "american" if early else "european", "on_future": bool(future)}
        | ({} if is_missing(factor) else {"volatility_factor": factor})
        for early, future, factor in zip(
            american, futures, statement.cells("volatilityfactor"), strict=True
        )
    ]


def _stated_kinds(statement: Statement) -> list[str]:
    """Each row's kind. The column `kind` is a label like any other, unless it names some."""
    at = next((k for k, heading in enumerate(statement.header) if folded(heading) == "kind"), None)
    words = [folded(x).replace("futures", "future") for x in statement.texts(at)]
    kinds = {
        folded(kind): kind
        for kind in (*POSITIONS, *FUTURES)
        if kind not in ("cash", "function", "bond")
    }
    strict = {*kinds, ""} & set(words) or statement.columns("strike|moves")
    if not (strict or any(map(_DERIVATIVE.fullmatch, words))):
        if others := [x for x in dict.fromkeys(words) if x != "cash" and not _PLAIN.fullmatch(x)]:
            statement.table.note(
                f"{name_list(others, 4)} under 'kind' are no kinds of position. The column was "
                "taken for labels, and every row as linear."
            )
        return [""] * len(words)
    for k, word in enumerate(words):
        known = word in (*kinds, "option", "cash") or _PLAIN.fullmatch(word)
        if not known and (strict or _DERIVATIVE.fullmatch(word)):
            with blamed_on(statement.place(k)):
                family_of(word)  # refuses any unknown kind, which leaves only a function
                raise InputError(
                    "a file cannot hold a function. Give a ladder, or from Python a list of "
                    "positions."
                )
    return [kinds.get(word, "") for word in words]


def _right(words: str) -> str:
    cells = [*words.casefold().split(" | "), *re.findall(r"\b(?:put|call)s?\b", words.casefold())]
    return next((RIGHTS[cell] for cell in cells if cell in RIGHTS), "option")


def _ends(statement: Statement, key: str, rows: list[bool]) -> list[float | str | None]:
    """Each row's expiry or maturity, in years or for those `rows` as a date."""
    texts, years = statement.cells(key), statement.figures(key)
    found: list[Any] = [x if math.isfinite(x) else None for x in years.tolist()]
    dated = [
        k
        for k, text in enumerate(texts)
        if rows[k] and not is_missing(text) and not years[k] < 10_000
    ]
    if not dated:
        return found
    for k in (k for k in dated if _MONTH.fullmatch(texts[k])):
        raise InputError(
            f"{statement.place(k)}: the {key} {texts[k]!r} has no day. Write it as YYYY-MM-DD."
        )
    table = statement.table.quiet()
    times = read_times([texts[k] for k in dated], lambda k: statement.place(dated[k]), table)
    if table.reading.notes:  # a guess, which the order of a history's rows would bear out
        raise InputError(
            f"{statement.place(dated[0])}: in {key[:-1]}ies such as {texts[dated[0]]!r}, the day "
            "or the month could come first. Write them as YYYY-MM-DD, or set "
            f"{table.reading.option('day_first')}."
        )
    for k, label in zip(dated, time_labels(times), strict=True):
        found[k] = label if times.dtype.kind == "M" else found[k]
    return found


def _terms_by_field(statement: Statement, row: int, kind: str) -> dict[str, Any]:
    """A row's cells under the fields of its kind's class, each read as the field's type."""
    terms, lists, keys = {}, {}, keys_of(kind) - {"exposure"}  # which is the row's amount
    for field in (x for x in dataclasses.fields(family_of(kind)) if x.name in keys):
        key, types = field.name, get_args(field.type) or (field.type,)
        at = statement.column(folded(key))
        cell = "" if at is None else statement.rows[row][1][at]
        text, figure = as_text(cell), statement.figure(cell)
        if kind_of(cell) is Kind.MISSING or text.casefold() in ("unlimited", "inf"):
            continue
        if get_origin(field.type) is tuple and str in types:
            terms[key] = tuple(re.split(r" ?[;|,] ?", text))
        elif get_origin(field.type) is tuple:
            lists[key] = text.strip("[]() ")
        elif {int, float} & set(types) and math.isfinite(figure):
            terms[key] = figure
        elif str in types:
            terms[key] = text
        else:
            raise InputError(f"the {key} is {text!r:.40}, not a number. Correct it.")
    return terms | _number_lists(kind, lists, statement.numbers.mark)


def _number_lists(kind: str, texts: Mapping[str, str], mark: str | None) -> dict[str, list[float]]:
    """The lists in a row's cells, written with spaces, semicolons or bars, or as in JSON."""
    spelt = {}
    for key, text in texts.items():
        parts = re.split(r",?[\s;|]+" if re.search(r"[\s;|]", text) else ",", text)
        spelt[key] = [found for found in map(spelling, parts) if found]
        if len(spelt[key]) < len(parts):
            raise InputError(
                f"the {kind}'s {key} are {text!r:.40}. List numbers, with spaces between them."
            )
    every = [found for own in spelt.values() for found in own]
    points, commas = (
        all(x.point is not None for x in every),
        all(x.comma is not None for x in every),
    )
    if not (points or commas):
        raise InputError(f"the {kind} has both decimal commas and decimal points. Use one of them.")
    comma = commas and (mark == "," or not points)
    return {
        key: [(x.comma if comma else x.point) or 0.0 for x in own] for key, own in spelt.items()
    }
