"""An option's terms from its symbol, as the OCC or a broker writes it."""

import re
from typing import Any

from ..files.cells import month_named

_ROOT, _STRIKE = r"(?:O:|[-.])?(?P<root>[A-Z][A-Z0-9./-]{0,9}?)", r"(?P<strike>\d+(\.\d+)?)"
_SYMBOLS = [
    re.compile(_ROOT + terms)
    for terms in (
        rf" *(?P<y>\d\d)(?P<m>\d\d)(?P<d>\d\d) ?(?P<right>[CP]) ?{_STRIKE}",
        rf" (?P<m>\d\d)/(?P<d>\d\d)/20(?P<y>\d\d) {_STRIKE} (?P<right>[CP])",
        rf" (?P<d>\d\d)(?P<m>[A-Z]{{3}})(?P<y>\d\d) {_STRIKE} (?P<right>[CP])",
    )
]
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKLIES = {"SPXW": "SPX", "NDXP": "NDX", "RUTW": "RUT"}


def option_symbol(*texts: str) -> dict[str, Any]:
    """The `root`, `right`, `strike`, `expiry` and `multiplier` of the first symbol in the texts."""
    for found in (pattern.fullmatch(text.upper()) for text in texts for pattern in _SYMBOLS):
        if found:
            name, strike = month_named(found["m"]), found["strike"]
            month = f"{_MONTHS.index(name) + 1:02}" if name else found["m"]
            return {
                "root": _WEEKLIES.get(found["root"], found["root"]),
                "right": "call" if found["right"] == "C" else "put",
                "strike": float(strike) / (1000 if len(strike) == 8 and strike.isdigit() else 1),
                "expiry": f"20{found['y']}-{month}-{found['d']}",
                "multiplier": 100.0,
            }
    return {}
