"""Sections as text for a terminal. Names from users' files are never taken as markup."""

import textwrap
from collections.abc import Iterator, Sequence

import numpy as np

from ...models.errors import counted
from ..text import printable
from .sections import Section, Table

_WIDTH = 100


def terminal_text(sections: Sequence[Section], top: int) -> str:
    """The sections, with the `top` leading rows of long tables, or all their rows if it is 0."""
    shown = [section for section in sections if not section.detail]
    paragraphs = [lines for section in shown for lines in _paragraphs(section, top)]
    paragraphs.append(list(dict.fromkeys(note for own in shown for note in own.footnotes)))
    return "\n\n".join("\n".join(map(printable, lines)) for lines in paragraphs if lines)


def _paragraphs(section: Section, top: int) -> Iterator[Sequence[str]]:
    yield section.opening
    yield _aligned(list(section.facts.items()))
    yield from (_table_lines(table, top) for table in section.tables if not table.detail)
    indent = "  " if len(section.closing) > 1 else ""
    wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent=indent)
    yield [line for sentence in section.closing for line in wrapper.wrap(printable(sentence))]


def _table_lines(table: Table, top: int) -> list[str]:
    columns, kept = [own for own in table.columns if not own.detail], _kept_rows(table, top)
    shown, rest = table.frame.loc[kept], table.frame.loc[~kept]
    labels = [label for label, keep in zip(table.labels, kept, strict=True) if keep]
    rows: list[Sequence[str]] = [[table.heading, *(own.heading for own in columns)]]
    rows += zip(labels, *(own.texts(shown) for own in columns), strict=True)
    if len(rest) and any(own.adds_up for own in columns):
        sums = [own.sum_text(rest) if own.adds_up else "" for own in columns]
        rows.append([counted(len(rest), "other"), *sums])
    lines = [table.note, *_aligned(rows)] if table.note else _aligned(rows)
    if len(rest) and table.cut and not (table.cut.most or any(own.adds_up for own in columns)):
        lines.append(f"and {len(rest):,} more: see --top 0")
    return lines


def _kept_rows(table: Table, top: int) -> np.ndarray:
    """Whether each row shows. Neighbours that share a label count as one."""
    cut, index = table.cut, table.frame.index
    if cut is None or not top:
        return np.ones(len(index), bool)
    count, places = min(top, cut.most or top), np.cumsum(np.r_[0, index[1:] != index[:-1]])
    from_end = count // 2 if cut.both_ends else 0
    kept = (places < cut.pinned + count - from_end) | (places > places[-1] - from_end)
    return kept[: len(index)]


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Rows as columns of text: the first to the left, and the others to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    ]
