"""Headings that mean the same in many people's files, as `folded` spells them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache

from ...models.errors import InputError
from .cells import Cell, as_text


def words(text: str) -> tuple[str, ...]:
    """The entries of a vocabulary that is written with spaces between them."""
    return tuple(text.split())


DATE = frozenset(
    {"date", "dates", "datetime", "timestamp", "tradedate", "pricedate", "asofdate", "asof"}
    | {"businessdate", "valuationdate", "observationdate", "datum", "fecha", "datadate", "dlycaldt"}
    | {"mthcaldt"}
)
TIME = DATE | {"", "day", "index", "month", "period", "row", "time", "unnamed0", "week", "year"}
ASSET = words(
    "asset symbol ticker tickersymbol assetid securityid security instrument stock ric code isin "
    "cusip sedol permno id name symbolisin symbolcusip issuerticker bloombergticker identifier "
    "epic wkn"
)
ADJUSTED = words("adjclose adjustedclose closeadj adjusted adjcloseprice adjprice")
CLOSE = words(
    "close closelast closeprice closingprice pxlast lastprice last price schlusskurs schluss "
    "letzter zuletzt kurs cloture dernier cierre ultimo chiusura fechamento zamkniecie ostatnio "
    "slot slotkoers stangning stangningskurs slutkurs sluttkurs kapanıs закрытие 終値 收盘 收盘价 "
    "收盤價"
)
OTHER_QUOTES = frozenset(
    words(
        "open high low volume vol change dividends stocksplits capitalgains pxopen pxhigh pxlow "
        "pxvolume openprice highprice lowprice openint adjopen adjhigh adjlow adjvolume bid ask "
        "vwap turnover erster eroffnung hoch tief volumen umsatz ouverture ouv plushaut plusbas "
        "apertura abertura maximo minimo massimo otwarcie najwyzszy najnizszy wolumen hoog laag "
        "hogsta lagsta volym открытие максимум минимум объем 始値 高値 安値 出来高 开盘 最高 最低 "
        "成交量 开盘价 最高价 最低价"
    )
)
QUOTES = OTHER_QUOTES | {*ADJUSTED, *CLOSE}
REMARKS = frozenset({"comment", "comments", "note", "notes", "remark", "remarks", "weekday"})
RETURN = ("return", "returns", "ret", "dlyret", "mthret", "totalreturn", "dailyreturn")
TOTAL = re.compile(r"\b(sub-?|grand )?totals?\b|^(sum|summe|gesamt\w*|portfolio)\W*$", re.I)


@lru_cache(maxsize=4096)  # each row of a file may be tried as its header, several times
def folded(cell: Cell) -> str:
    """A heading's letters and digits, in lower case and with no accents."""
    text = as_text(cell).casefold()
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text)) or text


def column_headed(header: Sequence[str], choices: Sequence[str]) -> int | None:
    """The column with the earliest of these headings."""
    names = [folded(name) for name in header]
    return next((names.index(choice) for choice in choices if choice in names), None)


def in_any_case(name: str, known: Sequence[str]) -> str | None:
    """The known name that is just this one, or else the first that differs only in letter case."""
    return (
        name if name in known else next((x for x in known if x.casefold() == name.casefold()), None)
    )


def refuse_duplicates(source: str, names: Iterable[str]) -> None:
    """Refuse a header in which one of these names stands twice."""
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(
                f"{source}: the header has a duplicate name, {name!r}. Rename or remove one of its "
                "columns."
            )
