"""Find a table among the titles, footers and further tables of a file."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from ...models.errors import InputError
from . import headings, vocabulary
from .cells import Cell, HeaderTest, Kind, Row, as_text, kind_of
from .grid import Grid
from .reading import Reading
from .table import SAMPLE_ROWS, Table, dates_in, usual_kind

_LOOKED_AT = 12  # cells of a row, which are enough to tell what it is
_TRADES = re.compile(r"trade|transaction|settle|commission|activity|order|action", re.IGNORECASE)
_LEVEL_NAMES = frozenset(
    {"", "ticker", "tickers", "symbol", "symbols", "asset", "price", "attributes", "field"}
)


def frame_table(
    source: str,
    grid: Grid,
    reading: Reading,
    is_header: HeaderTest | None,
    *,
    headless: bool = False,
) -> Table:
    """The grid's first table. It starts at the first row of numbers, or as `is_header` says.

    With `is_header`, it is the caller who tells footers from data.
    """
    head = list(islice(grid.rows, SAMPLE_ROWS))
    if not head:
        raise InputError(f"{source}: there are only empty cells. Check that it was saved in full.")
    rows: Iterator[Row] = chain(head, grid.rows)
    frame = _Frame(source, reading, "line" if grid.delimiter else "row", bool(grid.delimiter))
    bare = False
    if is_header is not None:
        start = next((k for k, (_, row) in enumerate(head) if is_header(_names(row))), 0) + 1
        header, upper = _names(head[start - 1][1]), None
        body = frame.listed_rows(islice(rows, start, None), header)
    else:
        shape = _Shape.of(head)
        start = shape.first_data_row(head)
        bare = headless and start == 1 and shape.kind is Kind.DATE and shape.fits(head[0][1])
        if bare:
            start, header, upper = 0, [f"column {k + 1}" for k in range(_span(head[0][1]))], None
        else:
            header, upper = frame.header(head, start, shape)
        body = frame.data(islice(rows, start, None), header, shape, _names(head[start - 1][1]))
    sample = list(islice(body, SAMPLE_ROWS))
    body = chain(sample, body)
    layout = frame.unit, grid.delimiter == ";", grid.epoch, bare
    return Table(source, header, body, sample, reading, upper, *layout)


def no_header(source: str) -> InputError:
    """The error for a table that needs a header and has none."""
    return InputError(
        f"{source}: the first row holds numbers, not names. Add a header that names each column."
    )


@dataclass(frozen=True)
class _Shape:
    """What the table's rows look like: `key` is the column of dates, or else the first in use."""

    key: int
    kind: Kind

    @staticmethod
    def of(head: list[Row]) -> "_Shape":
        rows = [(line, row) for line, row in head[1:] if _has_number(row)] or head[1:]
        width = max((len(row) for _, row in rows), default=0)
        key = dates_in(rows, width)
        if key is None:
            key = next((k for k in range(width) if usual_kind(rows, k) is not Kind.MISSING), 0)
        return _Shape(key, usual_kind(rows, key))

    def label(self, row: list[Cell]) -> Cell:
        return row[self.key] if self.key < len(row) else ""

    def fits(self, row: list[Cell]) -> bool:
        kind = kind_of(self.label(row))
        if self.kind is Kind.DATE:
            return kind is Kind.DATE
        if kind is Kind.NUMBER or _has_number(row):
            return kind is not Kind.TEXT or self.kind is not Kind.NUMBER
        return all(kind_of(cell) is Kind.MISSING for cell in row)

    def first_data_row(self, head: list[Row]) -> int:
        rows = [row for _, row in head]
        for k in range(1, len(rows)):
            if self.fits(rows[k]) and not self._is_heading(rows, k):
                # A faulty first row must not pass for the header, and the header for a title.
                while k > 1 and self._could_head(rows[k - 2], rows[k - 1]):
                    if headings.folded(self.label(rows[k - 1])) in _LEVEL_NAMES | vocabulary.DATE:
                        break
                    k -= 1
                return k
        return 1

    def _could_head(self, names: list[Cell], row: list[Cell]) -> bool:
        dated = headings.folded(self.label(names)) in vocabulary.TIME - {""}
        return _has_number(row) and (_spans(names, row) or (dated and _span(names) >= _span(row)))

    def _is_heading(self, rows: list[list[Cell]], k: int) -> bool:
        """True if row k is a title with a date or a number, or a header of tickers like 0700."""
        row, below = rows[k], rows[k + 1 : k + 3]
        if not _has_number(row) or _span(row) < min(map(_span, below), default=0):
            return len(below) > 1 and not all(map(self.fits, below)) and _span(row) <= 2
        return not _is_filled(self.label(row)) and not _spans(rows[k - 1], row)


@dataclass(frozen=True)
class _Frame:
    source: str
    reading: Reading
    unit: str
    counts_cells: bool  # a worksheet leaves out empty cells at the end of a row

    def header(
        self, head: list[Row], start: int, shape: _Shape
    ) -> tuple[list[str], list[str] | None]:
        """The header, and the row above if that may be another level of it."""
        above, key = [_names(row) for _, row in head[:start]], shape.key
        if len(above) > 1 and len(above[-1]) == key + 1 < min(len(head[start][1]), len(above[-2])):
            above.pop()  # pandas names the index on a row of its own
        if len(above) > 2 and all(_are_fields(row[key + 1 :]) for row in above[-2:]):
            del above[-2]  # Bloomberg gives each field's name, and then its code
        header, upper = above[-1], above[-2] if len(above) > 1 else []
        if start == 1 and _holds_data(head[0][1], shape):
            raise no_header(self.source)
        widths = {len(row) for _, row in head[start:] if shape.fits(row)}
        if (
            widths == {len(header) + 1}
            and (shape.key, shape.kind) == (0, Kind.DATE)
            and headings.folded(header[0]) not in vocabulary.TIME
            and any(_span(row) > len(header) for _, row in head[start:])
        ):
            self.reading.note(
                f"{self.source}: the header is one name short, as R writes it, so {header[0]!r} "
                "was taken to head the column after the dates."
            )
            return ["", *header], None
        over, own = (headings.folded(shape.label(list(row))) for row in (upper, header))
        fields = _are_fields(header[key + 1 :])
        if len(upper) > key + 1 and over in vocabulary.DATE and not own and not fields:
            return upper, None  # the lower row gives units, or full names
        is_level = len(upper) > key + 1 and over in _LEVEL_NAMES | vocabulary.DATE
        width = max(len(header), len(upper)) if is_level else len(header)
        return _pad(header, width), _pad(upper, width) if is_level else None

    def listed_rows(self, rows: Iterable[Row], header: list[str]) -> Iterator[Row]:
        """Every row but repeats of the header, up to a table of transactions."""
        known = set(header) - {""}
        for line, row in rows:
            names = _names(row)
            if names == header:
                continue
            if len(known.intersection(names)) > 1 and not _has_number(row):
                place = f"{self.source}: another table starts at {self.unit} {line}"
                if not any(_TRADES.search(name) for name in set(names) - known):
                    raise InputError(f"{place}, with other columns. Join the two, or remove one.")
                self.reading.note(f"{place}. It lists transactions, and was left out.")
                return
            whole = len(row) == len(header) or (
                _has_number(row)
                and not (len(row) < len(header) and any(map(vocabulary.TOTAL.search, names[:2])))
            )
            yield line, self._full_row(line, row, header) if whole else _pad(row, len(header))

    def data(
        self, rows: Iterable[Row], header: list[str], shape: _Shape, typed: list[str]
    ) -> Iterator[Row]:
        """The rows of data, up to the footer or the next table."""
        strays: list[Row] = []
        seen: set[Cell] = set()
        for line, row in rows:
            label = shape.label(row)
            if not ((shape.kind is Kind.DATE and label in seen) or shape.fits(row)):
                if not str(row[0]).startswith("#") or _has_number(row):
                    strays.append((line, row))
                continue
            if strays and self._ends_table(strays, typed, label in seen):
                return
            strays = []
            if shape.kind is Kind.DATE or len(seen) < SAMPLE_ROWS:
                seen.add(label)
            yield line, self._full_row(line, row, header)
        for line, row in strays:
            label = as_text(shape.label(row))
            if _has_number(row) and not label and shape.kind is Kind.DATE:
                self.reading.note(
                    f"{self.source}, {self.unit} {line}: the row has numbers but no date, as live "
                    "prices or totals do, and was left out."
                )
            elif _has_number(row) and _span(row) > 1 and not vocabulary.TOTAL.search(label):
                if len(label.split()) < 3 and ":" not in label and not label.isalpha():
                    raise self._stray(line, row)
                self.reading.note(
                    f"{self.source}, {self.unit} {line}: the row {label!r:.40} has numbers, but "
                    "was taken for a footer and left out."
                )

    def _ends_table(self, strays: list[Row], typed: list[str], repeats: bool) -> bool:
        names = [_names(row) for _, row in strays]
        if names[-1] == typed and (len(names) == 1 or not repeats):
            if not any(_has_number(row) for _, row in strays[:-1]):
                return False  # the header again, after a page break
        elif names[-1] != typed and (
            len(names) == 1 or _has_number(strays[-1][1]) or len(names[-1]) < 2
        ):
            raise self._stray(*strays[0])
        self.reading.note(
            f"{self.source}: another table starts at {self.unit} {strays[0][0]}. Only the first "
            "was read."
        )
        return True

    def _stray(self, line: int, row: list[Cell]) -> InputError:
        shown = ", ".join(_names(row)[:3])
        return InputError(
            f"{self.source}, {self.unit} {line}: {shown!r:.60} starts with what is not a date, "
            "or is not a number, unlike the other rows. Correct the row, or remove it."
        )

    def _full_row(self, line: int, row: list[Cell], header: list[str]) -> list[Cell]:
        width = len(header)
        if len(row) == width:
            return row
        if _span(row) > width:
            raise InputError(
                f"{self.source}, {self.unit} {line}: column {width + 1} has no name, and so a "
                f"value lies under no heading: the row has {_span(row)} cells, but the header has "
                f"{width}. Name the column, or put quotes round a cell that holds the separator."
            )
        if len(row) < width and self.counts_cells:
            raise InputError(
                f"{self.source}, line {line}: it has {len(row)} cells, but the header has {width}. "
                "A missing value needs an empty cell."
            )
        return _pad(row, width)


def _is_filled(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _are_fields(names: list[str]) -> bool:
    return any(names) and all(
        headings.field_named(name) in vocabulary.QUOTES for name in names if name
    )


def _span(row: list[Cell]) -> int:
    return next((k for k in range(len(row), 0, -1) if _is_filled(row[k - 1])), 0)


def _spans(names: list[Cell], row: list[Cell]) -> bool:
    """Whether `names` could be the header of `row`."""
    return _span(names) >= _span(row) and not _has_number(names)


def _names(row: list[Cell]) -> list[str]:
    return [as_text(cell) for cell in row[: _span(row)]]


def _pad(row: list, width: int) -> list:
    return row[:width] + [""] * (width - len(row))


def _has_number(row: list[Cell]) -> bool:
    kinds = (kind for kind in map(kind_of, filter(_is_filled, row)) if kind is not Kind.MISSING)
    return Kind.NUMBER in islice(kinds, _LOOKED_AT)


def _holds_data(row: list[Cell], shape: _Shape) -> bool:
    """Whole numbers may be tickers, but fractions and dates are no names."""
    if shape.kind is Kind.DATE:
        return shape.fits(row)
    names = _names(row)
    numbers = all(kind_of(name) in (Kind.NUMBER, Kind.MISSING) for name in names)
    return numbers and not all(name.isdigit() for name in names if kind_of(name) is Kind.NUMBER)
