"""The error raised for anything that a user can put right, and helpers to word it."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the fix.

    Examples
    --------
    >>> from riskalloc.models import Normal
    >>> try:
    ...     Normal(scale=-1)
    ... except InputError as error:
    ...     print(error)
    scale must be above 0, not -1.
    """


@contextmanager
def blamed_on(place: str) -> Iterator[None]:
    """Put the place, if there is one, before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known word, or all of them if none is near."""
    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if near:
        return f"Did you mean {by_folded[near[0]]!r}?"
    return f"Choose from: {name_list(choices, most=12)}." if choices else "Remove it."


def asset_suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence offering another spelling of a name, or all known names. MET is not META."""
    choices = list(known)
    if near := other_spelling(name, choices):
        return f"Did you mean {near!r}?"
    return f"There are: {name_list(choices, most=12)}." if choices else "Remove it."


def other_spelling(name: str, known: Iterable[str]) -> str | None:
    """The known name that differs only in case, marks, leading zeros or an exchange's suffix."""

    def keys(text: str) -> list[str]:
        parts = (text, re.split(r"[ .:]", text)[0])
        return [re.sub(r"[\W_]|(?<!\d)0+(?=\d)", "", part.casefold()) for part in parts]

    whole, stem = keys(name)
    for other in known:
        own, own_stem = keys(other)
        if own in (whole, stem) or own_stem == whole:
            return other
    return None


def name_list(names: Sequence[str], most: int = 10) -> str:
    """Names joined for a message, cut short where there are many."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 row" or "1,250 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
