"""Compare people's headings with a vocabulary, and with one another."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache

from ...models.errors import InputError
from .cells import Cell, as_text
from .vocabulary import CURRENCY_CODES, NO_PRICE

_UNIT = re.compile(rf"[(\[].*?[)\]]|([ _]in)?[ _]?(?i:{CURRENCY_CODES})$|[$€£]")


@lru_cache(maxsize=4096)  # each row of a file may be tried as its header, several times
def folded(cell: Cell) -> str:
    """A heading's letters and digits, in lower case and with no accents."""
    text = as_text(cell).casefold()
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text)) or text


def field_named(heading: str) -> str:
    """A vendor's heading for a quote, `folded` and with no unit. All that are no price are one."""
    name = folded(_UNIT.sub("", heading) or heading)
    return "volume" if NO_PRICE.fullmatch(name) else name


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
