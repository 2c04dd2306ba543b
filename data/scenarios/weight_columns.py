"""Recognise a column of the rows' weights, so that it is not taken for a risk."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ...models.arrays import Floats
from ...models.errors import InputError
from ..files.headings import folded

_WORDS = (
    r"probs?|proba|probabilit(y|ies|e|a)|probabilidad|weights?|weighting|likelihood"
    r"|wahrscheinlichkeit|gewicht(ung)?|poids|ponderation|wts?|wgts?|wght"
)
_HEADING = re.compile(
    rf"(scenario|path|event|row|sample|importance|annual|occurrence)?({_WORDS})"
    r"|likelihoodratio|(event|annual|occurrence)(rate|freq|frequency)"
)
# These may also head a risk, so the column's values must suit them too.
_WORD = re.compile(rf"{_WORDS}|pdf|pmf")
_SHORT = re.compile(r"p|w|pr|lr|iw|mass|density|chance|freq|frequency|count|multiplicity|peso")
_FEWEST_ROWS = 10  # for a sum of 1 to be more than chance


def weight_column(header: Sequence[str]) -> str | None:
    """The first column whose heading can only speak of the rows' probabilities."""
    return next((x for x in header if _HEADING.fullmatch(folded(re.sub(r"\(.*\)", "", x)))), None)


def refuse_weights(
    source: str,
    names: Sequence[str],
    first: Floats,
    sums: Callable[[list[str]], Floats],
    rows: int,
) -> None:
    """Refuse a column that is never negative, if its heading or its sum is that of weights.

    `first` has the columns' first rows, and `sums` adds up all the `rows` of some of them.
    """
    if len(names) < 2:
        return
    columns = {x: own for x, own in zip(names, first.T, strict=True) if (own >= 0).all()}
    lettered = all(len(name) == 1 for name in names) and all(map(str.isupper, names))
    for name in columns:
        words = re.split(r"[\W_\d]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
        short = _SHORT.fullmatch(folded(name)) and not lettered
        if short or any(_WORD.fullmatch(folded(word)) for word in words):
            raise weights_error(source, name)
    # A rare loss may happen to sum to 1 or 100, but it is 0 in most rows.
    small = [x for x, own in columns.items() if own.sum() < 100.1 and np.mean(own > 0) > 0.5]
    if small and rows >= _FEWEST_ROWS:
        totals = sums(small)
        percent = (np.abs(totals - 100) < 1e-3) & [bool((columns[x] % 1).any()) for x in small]
        whole = (np.abs(totals - 1) < 1e-3) | percent
        if 0 < whole.sum() < len(names):
            raise weights_error(source, small[int(whole.argmax())])


def weights_error(source: str, name: str) -> InputError:
    """The error for a column of weights that the job does not name."""
    return InputError(
        f"{source}: the column {name!r} looks like the rows' weights, but rows count as equally "
        "likely. For scenarios, name it as `probability` under [data], or --probability. If it is "
        "no weight, list the risks with `columns` under [data], or --columns."
    )
