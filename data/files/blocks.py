"""Histories that stand side by side in one sheet, each with its own column of dates."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice, pairwise

from .cells import Kind, Row, as_text, kind_of
from .grid import Grid
from .headings import folded
from .table import usual_kind
from .vocabulary import DATE

_LOOKED_AT = 30  # rows, and columns
_TIMES = Kind.DATE, Kind.NUMBER
_OF_ONE_BAR = re.compile(r"open|close|start|end|begin|settle", re.IGNORECASE)


def side_by_side(grid: Grid) -> Iterator[tuple[str, Grid]]:
    """Each block with any name that stands above it, or else the whole grid with none."""
    head = list(islice(grid.rows, _LOOKED_AT))
    if not (starts := _starts(head)):
        yield "", replace(grid, rows=chain(head, grid.rows))
        return
    rows = [*head, *grid.rows]
    for start, stop in pairwise([*starts, None]):
        own = [(line, row[start:stop]) for line, row in rows]
        own = [(line, row) for line, row in own if any(map(as_text, row))]
        first = next(k for k, (_, row) in enumerate(own) if kind_of(row[0]) in _TIMES)
        above = [[text for text in map(as_text, row) if text] for _, row in own[:first]]
        titles = [texts[0] for texts in above if len(texts) == 1]
        headed = first > 0 and len(above[-1]) > 1
        yield titles[-1] if titles else "", replace(grid, rows=iter(own[first - headed :]))


def _starts(head: list[Row]) -> list[int]:
    """The columns of dates, if there are several, with as many columns of numbers after each."""
    if sum(_kind(head, k) is Kind.DATE for k in range(_LOOKED_AT)) < 2:
        return []
    width = max(len(row) for _, row in head)
    kinds = [_kind(head, k) for k in range(width)]
    starts = [k for k, kind in enumerate(kinds) if kind is Kind.DATE]
    counts = {kinds[a:b].count(Kind.NUMBER) for a, b in pairwise([*starts, width])}
    labels = (as_text(row[k]) for _, row in head[:3] for k in starts if k < len(row))
    if len(starts) < 2 or len(counts) > 1 or 0 in counts or Kind.NUMBER in kinds[: starts[0]]:
        return []
    named = any(usual_kind(head[len(head) // 2 :], k) is Kind.TEXT for k in range(width))
    return [] if named or any(map(_OF_ONE_BAR.search, labels)) else starts


def _kind(head: list[Row], column: int) -> Kind:
    """What a column mostly holds. Numbers under the heading of dates are a spreadsheet's dates."""
    kind, top = usual_kind(head, column), [row[column : column + 1] for _, row in head[:3]]
    dated = kind is Kind.NUMBER and any(folded(cell) in DATE for row in top for cell in row)
    return Kind.DATE if dated else kind
