"""What a single cell can be: a name, a number in one of its spellings, a date, or nothing."""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable
from enum import Enum
from functools import cache
from typing import Any, NamedTuple

from .vocabulary import CURRENCY_CODES, DASHES, MISSING, MONTHS

Cell = str | float  # a float where the file itself stores numbers
Row = tuple[int, list[Cell]]  # with its line number
HeaderTest = Callable[[list[str]], bool]

UNCALCULATED = "a formula that was never calculated"  # stands for such a cell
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
_FRACTION = re.compile(
    r"(\d{1,3})(?:[-':](\d\d)([0-7+]?)|[ -](\d{1,3})/(2|4|8|16|32|64|128|256))", re.ASCII
)
_SIGNS = {"|": "", "+|": "", "-|": "-", "|-": "-", "(|)": "-"}
_DATE = re.compile(
    r"([^\W\d]{2,9}\.?,? )?("
    r"\d{1,4}[-/. ]+\d{1,2}[-/. ]+\d{1,4}|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{4}[- ]?[MQ]\d\d?"
    r"|\d{1,4}(st|nd|rd|th)?[-/. ]*[^\W\d]{3,9}[-/., ]*\d{1,4}"
    r"|[^\W\d]{3,9}[-/. ]+(\d\d?(st|nd|rd|th)?[-/., ]+)?\d{2,4}|\d{4}年\d\d?月(\d\d?日)?"
    r"|\d{8}(?=[T ]))([T ,]+\d\d?:\d\d.*)?"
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
    return text in MISSING or text.startswith("#n/a")


def spelling(cell: Cell) -> Spelling | None:
    """The cell as a number, or None if it is none."""
    if not isinstance(cell, str):
        return Spelling(cell, cell) if math.isfinite(cell) else None
    found = len(cell) < 400 and _DRESSED.fullmatch(narrow(as_text(cell)))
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


def in_32nds(cell: Cell) -> Spelling | None:
    """A bond's price such as 97-27, 97-27+, 97-272 or 97 27/32, for a column of prices."""
    found = isinstance(cell, str) and _FRACTION.fullmatch(narrow(as_text(cell)))
    if not found:
        return None
    whole, ticks, eighths, above, below = found.groups()
    if above:
        part = int(above) / int(below)
    else:
        part = (int(ticks) + int(eighths.replace("+", "4") or 0) / 8) / 32
    return Spelling(int(whole) + part, int(whole) + part) if part < 1 else None


def narrow(text: str) -> str:
    """The text with full-width forms, and typeset signs and spaces, as plain ASCII."""
    return text if text.isascii() else text.translate(_PLAIN)


def kind_of(cell: Cell) -> Kind:
    """What the cell looks like. A date in the form 20240131 counts as a number."""
    if isinstance(cell, str) and cell.isascii() and cell.isdigit() and len(cell) < 16:
        return Kind.NUMBER
    text = narrow(as_text(cell))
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
    return next((m[:3] for m in MONTHS if len(plain) >= 3 and f" {plain}" in f" {m}"), None)


def _value(sign: str | None, digits: str, power: int) -> float | None:
    if sign is None or not _WITH_POINT.fullmatch(digits):
        return None
    value = float(f"{sign}{re.sub(r'[^0-9.]', '', digits)}e{power}")
    return value if math.isfinite(value) else None
