"""The words that people's files use. Headings are spelt as `headings.folded` gives them."""

import re


def words(text: str) -> tuple[str, ...]:
    """The entries of a vocabulary that is written with spaces between them."""
    return tuple(text.split())


# Cells

MISSING = frozenset(
    {"", "no data", "not available", "bank holiday", "holiday", "k. a."}
    | set(
        words("na n/a n.a. n.a nan nat null none #na <na> . .. ... : … nd n.d. n/d n/e k.a. #n/v")
    )
    | set(words("#nv #n/d missing н/д"))
)
DASHES = frozenset({"-", "--", "---", "–", "—"})  # missing in a history, but zero in accounts
MONTHS = (  # in English, German, French, Spanish, Italian and Portuguese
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

# Currencies

CURRENCY_CODES = (
    "USD|EUR|GBP|GBX|JPY|CHF|CAD|AUD|NZD|HKD|SGD|CNY|INR|KRW|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR"
)
HUNDREDTHS = {"GBp": "GBP", "GBX": "GBP", "GBx": "GBP", "p": "GBP", "ZAc": "ZAR", "ZAC": "ZAR"}
HUNDREDTHS |= {"ZAX": "ZAR", "ILA": "ILS", "ILa": "ILS", "USd": "USD", "USX": "USD", "USc": "USD"}
SIGNS = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP"}
#: About the units to a dollar since 1995, and how far the logarithm of that has strayed. They serve
#: only to tell which way up a rate is, and for how many units.
TO_THE_DOLLAR = {
    "USD": (1, 0.0), "EUR": (0.86, 0.13), "GBP": (0.68, 0.13), "CHF": (1.05, 0.22),
    "JPY": (118, 0.18), "CAD": (1.28, 0.13), "AUD": (1.37, 0.17), "NZD": (1.55, 0.17),
    "SEK": (8.4, 0.18), "NOK": (7.8, 0.2), "DKK": (6.4, 0.13), "ISK": (105, 0.3),
    "PLN": (3.6, 0.17), "CZK": (24, 0.23), "HUF": (260, 0.26), "RON": (3.6, 0.35),
    "BGN": (1.68, 0.13), "RUB": (48, 0.6), "TRY": (5, 1.4), "UAH": (15, 0.8),
    "ILS": (3.8, 0.13), "AED": (3.67, 0.1), "SAR": (3.75, 0.1), "QAR": (3.64, 0.1),
    "KWD": (0.3, 0.1), "EGP": (11, 0.9), "ZAR": (11, 0.45), "NGN": (260, 1.0),
    "CNY": (7.2, 0.12), "CNH": (6.8, 0.12), "HKD": (7.8, 0.1), "TWD": (31, 0.1),
    "KRW": (1170, 0.14), "SGD": (1.45, 0.13), "THB": (35, 0.14), "MYR": (3.9, 0.17),
    "IDR": (11_500, 0.35), "PHP": (49, 0.17), "VND": (20_000, 0.25), "INR": (60, 0.3),
    "PKR": (110, 0.6), "MXN": (14.5, 0.33), "BRL": (3.1, 0.48), "CLP": (660, 0.27),
    "COP": (2700, 0.35), "PEN": (3.3, 0.14),
}  # fmt: skip

# Histories

DATE = frozenset(
    {"date", "dates", "datetime", "timestamp", "tradedate", "pricedate", "asofdate", "asof"}
    | {"businessdate", "valuationdate", "observationdate", "datum", "fecha", "datadate", "dlycaldt"}
    | {
        "mthcaldt",
        "unix",
        "unixtime",
        "unixtimestamp",
        "epoch",
        "opentime",
        "timeopen",
        "日付",
        "日期",
    }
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
    "收盤價 lasttrade lasttradeprice lasttradedprice trdprc1 priceclose settle "
    "settlementprice pxsettle pxmid midprice preis prix precio prezzo"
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
#: What else stands beside a price, in the many spellings of vendors.
NO_PRICE = re.compile(
    r"\w*(volume[ns]?|volumina|turnover|umsatz|(market|mkt|mrkt)cap\w*|[ck]apitali[sz]\w+|supply)\w*"
    r"|m?cap|openinterest|(numberof|no|num)?(trades|transactions)|(trade|tx)(count|cnt)|成交额|時価総額"
    r"|(pct|percent|net|price|daily)?(change|chg)(pct|percent)?(1d|24h)?|shares?outstanding|shrout"
)

# Holdings

AMOUNTS = {
    "money": words(
        "exposure netexposure marketvalue mktvalue mv positionvalue currentvalue value mktval "
        "marketval totalvalue fairvalue valuation holdingvalue endingvalue netvalue netmarketvalue "
        "marktwert kurswert wert valeur valorisation waarde controvalore notional notionalvalue"
    ),
    "weight": words("weight weights weighting portfolioweight gewicht gewichtung"),
    "quantity": words(
        "totalquantity totalqty totalshares quantity qty shares sharesheld units anzahl stuck "
        "unitsheld contracts numberofshares sharespar parvalue facevalue faceamount face par "
        "nominal shrsorprnamt freequantity freeqty freeshares availablequantity availableqty "
        "availableshares"
    ),
}
MEANINGS = {
    "quantity": "|".join(AMOUNTS["quantity"]),
    "price": "|".join(CLOSE)
    + "|(share|mark|market|mkt|unit|current|latest|clean|settle|settlement)price|closing|mark",
    "notional": "notional(value|amount|exposure|marketvalue)?|(economic|market)?exposure(value)?",
    "multiplier": "(contract|price|point)?(multiplier|mult)|contractsize|(big)?pointvalue"
    "|pric(e|ing)factor|valueperpoint|kontraktgrosse",
    "currency": "(local|price|quote|trading|trade|security|instrument)?(currency|ccy|curr?|crncy)"
    "(primary|code)?|wahrung|devise",
    "market currency": "(market|listing|exposure)(currency|ccy)",
    "exchange rate": "(fx|exchange|conversion)rate(tobase)?|fx(tobase)?|ratetobase|devisenkurs",
    "kind": "(asset|security|sec|instrument|investment|product|quantity|holding|position)?"
    "(type|class|category)|kind|shprn|instrument|product",
    "title": "(security|instrument|investment|company|issuer|holding|asset)?(name|description)"
    "|nameofissuer|issuer|company|product|security|bezeichnung",
    "identifier": "isin|cusip|sedol|figi",
    "side": "(position)?(side|direction|longshort|longorshort|ls|buysell|bs)"
    "(indicator|ind|flag|code)?|(is)?short(flag|indicator|ind|position)?|sign",
    "right": "(put(or)?call|call(or)?put|cp|pc)(flag|ind|indicator|code|type)?"
    "|option(type|right)|right",
    "strike": "strike(price)?|exerciseprice",
    "expiry": "(expiry|expiration|exp|maturity)(date)?|expires|lasttrading(day|date)",
    "maturity": "(final)?mat(urity)?(date|dt)?|due(date)?|falligkeit|echeance",
    "underlying": "(underlying|underlier|und)(symbol|ticker|asset|security)?|root(symbol)?",
    "coupon": "coupon(rate)?|cpn(rate)?|kupon|zinssatz|cupon|cedola",
    "attachment": "attachment(point)?",
    "account": "(client)?(account|acct|portfolio|fund)(id|number|no|name)?|broker|custodian",
}
LONG = {"long", "l", "buy", "b", "bought", "lng", "+", "kauf"}
SHORT = {"short", "s", "sell", "sold", "sht", "sh", "ss", "sellshort", "shortsell", "verkauf"}
FUTURE = r"\b(fut|futures?|forwards?|fwd|cfds?|swaps?|trs)\b"
BOND = (
    r"\b(bonds?|notes?|bills?|face|par|prn|gilts?|treasury|fixed income|debt|muni\w*|corp|govt)\b"
)
FUND = r"\b(etfs?|etn|funds?|shares?|sh|trust)\b"
MAY_SCALE = (
    r"(option|position)?delta|leverage\w*|gearing|(hedge|conversion|adr|participation)ratio|scale"
    r"|(pool|current|scaling|scale|index|inflation)?factor|ownership\w*|lotsize|priceper\w*|unitsize"
)
#: Shares that are owned, but that a broker may list apart from the free ones.
SET_ASIDE = re.compile(
    "pledg|unsettled|collateral|block|frozen|lock|lent|onloan|loaned|restricted|encumb|reserved"
    "|pending|intransit|gesperrt|verpfand|^t[12]"
)
COUNTS = re.compile("quantity|qty|shares|units|stuck|anzahl")
RIGHTS = dict.fromkeys(words("c call calls ce compra"), "call")
RIGHTS |= dict.fromkeys(words("p put puts pe venda"), "put")
