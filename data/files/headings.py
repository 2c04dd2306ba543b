"""Headings that mean the same in many people's files, as `folded` spells them."""

import re
import unicodedata
from collections.abc import Sequence

from .cells import Cell, as_text

DATE = frozenset(
    {"date", "dates", "datetime", "timestamp", "tradedate", "pricedate", "asofdate", "asof"}
    | {"businessdate", "valuationdate", "observationdate", "datum", "fecha"}
)
TIME = DATE | {"", "day", "index", "month", "period", "row", "time", "unnamed0", "week", "year"}
ASSET = (
    *("asset", "symbol", "ticker", "tickersymbol", "assetid", "securityid", "security"),
    *("instrument", "stock", "ric", "code", "isin", "cusip", "sedol", "permno", "id", "name"),
)
ADJUSTED = ("adjclose", "adjustedclose", "closeadj", "adjusted", "adjcloseprice", "adjprice")
CLOSE = (
    *("close", "closelast", "closeprice", "closingprice", "pxlast", "lastprice", "last", "price"),
    *("schlusskurs", "schluss", "letzter", "zuletzt", "kurs", "cloture", "dernier", "cierre"),
    *("ultimo", "chiusura", "fechamento", "zamkniecie"),
)
OTHER_QUOTES = frozenset(
    {"open", "high", "low", "volume", "vol", "change", "dividends", "stocksplits", "capitalgains"}
    | {"pxopen", "pxhigh", "pxlow", "pxvolume", "openprice", "highprice", "lowprice", "openint"}
    | {"adjopen", "adjhigh", "adjlow", "adjvolume", "bid", "ask", "vwap", "turnover"}
    | {"erster", "eroffnung", "hoch", "tief", "volumen", "umsatz", "ouverture", "ouv"}
    | {"plushaut", "plusbas", "apertura", "abertura", "maximo", "minimo", "massimo"}
)
QUOTES = OTHER_QUOTES | {*ADJUSTED, *CLOSE}
REMARKS = frozenset({"comment", "comments", "note", "notes", "remark", "remarks", "weekday"})
RETURN = ("return", "returns", "ret", "totalreturn", "dailyreturn")
TOTAL = re.compile(r"\b(sub-?|grand )?totals?\b|^(sum|summe|gesamt\w*|portfolio)\W*$", re.I)


def folded(cell: Cell) -> str:
    """A heading's letters and digits, in lower case and with no accents."""
    text = as_text(cell).casefold()
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text)) or text


def column_headed(header: Sequence[str], choices: Sequence[str]) -> int | None:
    """The column with the earliest of these headings."""
    names = [folded(name) for name in header]
    return next((names.index(choice) for choice in choices if choice in names), None)
