"""What a single cell can be: a name, a number in one of its spellings, a date, or nothing."""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable
from enum import Enum
from functools import cache
from typing import Any, NamedTuple

Cell = str | float  # a float where the file itself stores numbers
Row = tuple[int, list[Cell]]  # with its line number
HeaderTest = Callable[[list[str]], bool]

_MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "#na", "<na>", "."})
DASHES = frozenset({"-", "--", "–", "—"})  # missing in a history, but zero in accounts

UNCALCULATED = "a formula that was never calculated"  # stands for such a cell
CURRENCY_CODES = (
    "USD|EUR|GBP|GBX|JPY|CHF|CAD|AUD|NZD|HKD|SGD|CNY|INR|KRW|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR"
)
_CURRENCY = rf"(?:US|HK|NZ|[ACRS])?\$|[€£¥₹₩₽₺₪]|{CURRENCY_CODES}|kr\.?|zł|Fr\."
_DRESSED = re.compile(
    rf"([-+( ]*)({_CURRENCY})?([-+( ]*)([\d.,](?:[\d.,' ]*[\d.,])?)([eE][-+]?\d{{1,3}})?"
    rf"([-)% ]*)({_CURRENCY})?([-) ]*)",
    re.ASCII,
)
_PLAIN = str.maketrans({"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_PLAIN |= {0xFF01 + k: chr(0x21 + k) for k in range(94)}  # the full-width forms of ASCII
_SWAPPED = str.maketrans(".,", ",.")
_WITH_POINT = re.compile(
    r"(?=.*\d)(\d*|[1-9]\d{0,2}([, '])\d{3}(\2\d{3})*|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?"
)
_SIGNS = {"|": "", "+|": "", "-|": "-", "|-": "-", "(|)": "-"}
_DATE = re.compile(
    r"([^\W\d]{2,9}\.?,? )?("
    r"\d{1,4}[-/. ]+\d{1,2}[-/. ]+\d{1,4}|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{4}[- ]?[MQ]\d\d?"
    r"|\d{1,4}(st|nd|rd|th)?[-/. ]*[^\W\d]{3,9}[-/., ]*\d{1,4}"
    r"|[^\W\d]{3,9}[-/. ]+(\d\d?(st|nd|rd|th)?[-/., ]+)?\d{2,4}|\d{4}年\d\d?月(\d\d?日)?"
    r"|\d{8}(?=[T ]))([T ,]+\d\d?:\d\d.*)?"
)
_MONTHS = (  # in English, German, French, Spanish, Italian and Portuguese
    "january januar janvier enero gennaio janeiro",
    "february februar fevrier febrero febbraio fevereiro",
    "march marz maerz mrz mars marzo marco",
    "april avril abril aprile",
    "may mai mayo maggio maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)


class Kind(Enum):
    """What a cell looks like."""

    MISSING, NUMBER, DATE, TEXT = range(4)


class Spelling(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma; None if it cannot be."""

    point: float | None
    comma: float | None
    currency: str = ""
    percent: bool = False  # the values are already divided by 100


def as_cell(value: Any) -> Cell:
    """A value from a workbook or a pandas object, as text or a float."""
    if isinstance(value, str | float):
        return value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int) and abs(value) >= 10**15:
        return str(value)
    try:
        return "" if value is None else float(value)
    except (TypeError, ValueError):
        return str(value)


def as_text(cell: Cell) -> str:
    """The cell as a name: as typed, but for stray spaces and a spreadsheet's ="…" guard."""
    if not isinstance(cell, str):
        return "" if math.isnan(cell) else f"{cell:.15g}"
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\u200b\u200e\u200f\ufeff]", "", cell))
    text = " ".join(cell.split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty, or has a mark for a missing value."""
    text = as_text(cell).casefold()
    return text in _MISSING or text.startswith("#n/a")


def spelling(cell: Cell) -> Spelling | None:
    """The cell as a number, or None if it is none."""
    if not isinstance(cell, str):
        return Spelling(cell, cell) if math.isfinite(cell) else None
    found = len(cell) < 400 and _DRESSED.fullmatch(as_text(cell).translate(_PLAIN))
    if not found:
        return None
    first, before, second, digits, exponent, third, after, fourth = found.groups("")
    marks = f"{first}{second}|{third}{fourth}".replace(" ", "")
    sign, percent = _SIGNS.get(marks.replace("%", "", 1)), "%" in marks
    power = int(exponent[1:] or 0) - 2 * percent
    point, comma = (_value(sign, text, power) for text in (digits, digits.translate(_SWAPPED)))
    if before in ("$", "£") and point is not None and "," in digits:
        comma = None  # nobody writes $1,500 for one and a half
    if (point is None and comma is None) or (before and after):
        return None
    return Spelling(point, comma, before or after, percent)


def kind_of(cell: Cell) -> Kind:
    """What the cell looks like. A date in the form 20240131 counts as a number."""
    text = as_text(cell)
    if is_missing(text) or text in DASHES:
        return Kind.MISSING
    if spelling(cell):
        return Kind.NUMBER
    found = len(text) < 60 and _DATE.fullmatch(text)
    words = re.findall(r"[^\W\d]{3,}", re.sub(r"\d(st|nd|rd|th)", " ", found[2])) if found else ()
    return Kind.DATE if found and all(map(month_named, words)) else Kind.TEXT


@cache
def month_named(word: str) -> str | None:
    """The month that the word names or abbreviates, as its first three letters in English."""
    plain = unicodedata.normalize("NFKD", word.casefold()).encode("ascii", "ignore").decode()
    return next((m[:3] for m in _MONTHS if len(plain) >= 3 and f" {plain}" in f" {m}"), None)


def _value(sign: str | None, digits: str, power: int) -> float | None:
    if sign is None or not _WITH_POINT.fullmatch(digits):
        return None
    value = float(f"{sign}{re.sub(r'[^0-9.]', '', digits)}e{power}")
    return value if math.isfinite(value) else None
