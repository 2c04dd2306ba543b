"""A table's columns, and the kinds of figure that fix how each is rounded."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..text import figure, plain, rounded, span, with_error, with_estimation_error


@dataclass(frozen=True)
class Kind:
    """How a figure is written. `text` takes its value, then any errors or ends that it needs."""

    text: Callable[..., str]
    percent: bool = False  # whether a spreadsheet shows the value as a percentage
    sum_text: Callable[..., str] | None = None  # for the sum of rows left out, if it differs


@dataclass(frozen=True)
class Column:
    """A heading, and the fields of a table's frame that the kind reads. The first is the value."""

    heading: str
    kind: Kind
    fields: tuple[Any, ...]
    adds_up: bool  # whether the rows that a terminal leaves out are summed
    detail: bool  # whether a terminal leaves the column out

    def texts(self, frame: pd.DataFrame) -> list[str]:
        """The text of each row's cell."""
        return list(map(self.kind.text, *(frame[name].tolist() for name in self.fields)))

    def sum_text(self, frame: Any) -> str:
        """The text of the rows' sum, whose error is at most the sum of their errors."""
        text = self.kind.sum_text or self.kind.text
        return text(*(frame[name].sum(skipna=False) for name in self.fields))


def column(
    heading: str, kind: Kind, *fields: Any, adds_up: bool = False, detail: bool = False
) -> Column:
    """A column of these fields, or else of the field that is named as the heading is."""
    return Column(heading, kind, fields or (heading,), adds_up, detail)


def plain_columns(fields: Iterable[Any], *, detail: bool = False) -> list[Column]:
    """A column for each field, under its own name, for values whose size and error are unknown."""
    return [column(str(name), PLAIN, name, detail=detail) for name in fields]


def fixed(decimals: int) -> Kind:
    """The kind of amounts that share a number of decimals, so that their points line up."""
    return Kind(lambda value: figure(value, decimals))


def formatted(form: str, missing: str = "-") -> Kind:
    """The kind that a format specification gives, such as ".1%"."""
    return Kind(lambda x: missing if math.isnan(x) else format(x, form), form.endswith("%"))


def _plain_text(value: Any) -> str:
    if not isinstance(value, float):
        return "-" if value is None else str(value)
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value + 0.0:.5g}"


def _share_text(share: float, low: float, high: float, error: float) -> str:
    return f"{rounded(100 * share, 100 * error, '%')} ({span(100 * low, 100 * high, 100 * error)})"


PLAIN = Kind(_plain_text)  # text, or a number to five digits
AMOUNT = Kind(plain)
PERCENT = formatted(".1%")
ROUNDED = Kind(rounded)  # to an error, which is not shown
WITH_ERROR = Kind(with_error)
WITH_ESTIMATION_ERROR = Kind(with_estimation_error, sum_text=rounded)
INTERVAL = Kind(span)  # two ends, and the error that rounds them
SHARE_WITH_INTERVAL = Kind(_share_text, percent=True)
RANK_WITH_INTERVAL = Kind("{:.0f} ({:.0f} to {:.0f})".format)
