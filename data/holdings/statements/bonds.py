"""The rows of a statement that are bonds, floating-rate notes or swaps, and their terms."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ....models.arrays import Floats
from ....models.errors import InputError
from ...files.cells import is_missing
from ..bond_contracts import FIXED_INCOME, NEAREST_SPREAD
from .amounts import future_rows
from .table import Statement

_RATES = {
    "coupon": "coupon",
    "fixed_rate": "fixed(rate)?",
    "margin": "(quoted)?margin",
    "fixing": "fixing",
}
_NUMBERS = {
    "face": "(face|par|nominal|principal)(value|amount)?|sharespar|nennwert",
    "notional": "notional(amount|value)?",
    "frequency": "(coupon|cpn|payment)?freq(uency)?",
    "price": "price",
}
_FREQUENCIES = {"a": 1, "y": 1, "s": 2, "q": 4, "m": 12}  # by the first letter of a word for it
_FLOATING, _NO_COUPON = r"\b(frn|float\w*|flt|variable)\b", r"\b(t?-?bills?|zero|strips?)\b"
_HIGHEST_FRACTION = 0.2  # a column with a rate above this is in percent


def bond_kinds(
    statement: Statement, stated: Sequence[str], has_own_series: Callable[[str], bool]
) -> list[str]:
    """Each row's kind, if it is valued on a curve. A row with a coupon and a maturity is a bond."""
    dated = np.array([not is_missing(text) for text in statement.cells("maturity")], bool)
    if not dated.any() and not statement.columns("curve"):
        return [kind if kind in FIXED_INCOME else "" for kind in stated]
    paying = np.isfinite(statement.figures(_RATES["coupon"])) | _described(statement, _NO_COUPON)
    named = statement.marked("^kind$", "^bonds?$") & (dated | paying)
    bonds = (named | (dated & paying) | statement.marked("curve", r"\w")) & ~future_rows(statement)
    floating = _described(statement, _FLOATING) | statement.marked("coupontype", _FLOATING)
    kinds = []
    for k, (kind, name) in enumerate(zip(stated, statement.names, strict=True)):
        if not kind and bonds[k] and not has_own_series(name):
            kind = "floater" if floating[k] else "bond"
        kinds.append(kind if kind in FIXED_INCOME else "")
    return kinds


def bond_terms(
    statement: Statement, kinds: Sequence[str], maturities: Sequence[float | str | None]
) -> list[dict[str, Any]]:
    """The terms of each row that has a kind, as a job would state them."""
    rows = np.array([bool(kind) for kind in kinds], bool)
    figures = {key: statement.figures(meaning) for key, meaning in _NUMBERS.items()}
    figures |= {key: _fractions(statement, meaning, rows) for key, meaning in _RATES.items()}
    figures["price"] *= np.where(statement.marked_in([statement.column("price")], "%"), 100, 1)
    figures["face"] = np.where(
        np.isnan(figures["face"]), statement.figures("quantity"), figures["face"]
    )
    figures["coupon"][np.isnan(figures["coupon"]) & _described(statement, _NO_COUPON)] = 0
    texts = {"curve": statement.cells("curve"), "spread_factor": statement.cells("spreadfactor")}
    usual = {} if statement.columns("spreadfactor") else {"spread_factor": NEAREST_SPREAD}
    words, found = statement.cells(_NUMBERS["frequency"]), []
    for k, kind in enumerate(kinds):
        terms: dict[str, Any] = {
            key: float(x[k]) for key, x in figures.items() if math.isfinite(x[k])
        }
        terms |= usual | {key: own[k] for key, own in texts.items() if not is_missing(own[k])}
        terms |= {} if maturities[k] is None else {"maturity": maturities[k]}
        if kind and "frequency" not in terms and not is_missing(words[k]):
            terms["frequency"] = _FREQUENCIES.get(words[k][0].casefold(), words[k])
        if terms.get("coupon") == 0 and not terms.get("frequency", 1):
            del terms["frequency"]
        if kind == "floater" and "coupon" in terms:
            terms.setdefault("fixing", terms.pop("coupon") - terms.get("margin", 0))
        found.append(terms)
    return found


def _described(statement: Statement, pattern: str) -> np.ndarray:
    in_names = statement.marked_in([statement.named], pattern)
    return in_names | statement.marked("kind", pattern) | statement.marked("title", pattern)


def _fractions(statement: Statement, meaning: str, rows: np.ndarray) -> Floats:
    """A column of rates as fractions. It is in percent if its heading or its sizes say so."""
    if (at := statement.column(meaning)) is None:
        return statement.figures(None)
    rates, texts = statement.figures(at), statement.texts(at)
    for row in (
        k for k in np.flatnonzero(rows & np.isnan(rates)).tolist() if not is_missing(texts[k])
    ):
        raise InputError(
            f"{statement.place(row)}: the {statement.header[at]} is {texts[row]!r:.40}, not a "
            "number. Correct it."
        )
    plain = np.array(["%" not in text for text in texts], bool)
    in_percent = (
        "%" in statement.header[at] or (np.abs(rates[plain & rows]) > _HIGHEST_FRACTION).any()
    )
    return np.where(plain & in_percent, rates / 100, rates)
