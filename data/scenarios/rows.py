"""Read a table with a column of losses for each asset: observations to fit, or scenarios."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...models.arrays import Floats
from ...models.errors import InputError, name_list
from ..files import limits
from ..files.cells import spelling
from ..files.numbers import Numbers
from ..files.reading import Reading
from ..files.sources import file_table
from .censoring import censored_losses, limit_columns
from .columns import (
    CHOOSE,
    column_warnings,
    hold_profits,
    refuse_total_row,
    require_columns,
    risk_columns,
)
from .event_tables import read_periods
from .pieces import Piece, ProfitPiece
from .probabilities import check_probabilities, evened, probability_column
from .stores import Store, default_names, open_store
from .weight_columns import refuse_weights, weight_column, weights_error

_ROWS_CHECKED = 2000


@dataclass(frozen=True)
class Rows:
    """A table of losses: in memory as `values`, or else on disk as `pieces`."""

    source: str
    assets: tuple[str, ...]
    digest: str
    values: Floats | None
    pieces: Sequence[Piece] = ()
    warnings: tuple[str, ...] = ()
    profits: bool = False  # whether the source has a loss as negative
    #: The name under which pieces hold the rows' probabilities, unless all are equal.
    probability: str | None = None
    chances: Floats | None = None  # those, or any multiple of them
    censored: np.ndarray | None = None  # for each of the `values`, if any may be
    samples: int = 1  # so many consecutive rows share one period's events
    of_events: bool = False  # whether they are the periods of a catastrophe model
    unfiltered: bool = False  # whether they are a history's own, which an archive keeps apart

    def summary(self) -> str:
        """How the table was read, in one line."""
        rows = "rows" if self.values is None else f"{len(self.values):,} rows"
        sign = "negative" if self.profits else "positive"
        weighted = f", weighted by {self.probability!r}" if self.probability else ""
        listed = name_list(self.assets, 6)
        return f"{self.source}: {rows} of {listed}, where a loss is {sign}{weighted}"

    def whole(self) -> Floats:
        """The whole table, in memory."""
        if self.values is not None:
            return self.values
        return np.vstack([block for piece in self.pieces for block in piece.blocks(self.assets)])

    def evened(self) -> Floats:
        """The whole table, resampled so that the rows are equally likely."""
        return self.whole() if self.chances is None else evened(self.whole(), self.chances)


@dataclass(frozen=True)
class Roles:
    """The job's keys of these names, which say what the columns hold."""

    columns: Sequence[str] | None = None
    sign: str | None = None  # "loss" or "profit". By default the headings say
    probability: str | None = None
    periods: int | None = None
    censored: Mapping[str, float | str] = field(default_factory=dict)

    def aside(self, source: str, header: Sequence[str]) -> list[str]:
        """The columns of numbers that are no risks."""
        require_columns(source, limit_columns(self.censored), header)
        own = [probability_column(source, self.probability, header)] if self.probability else []
        return own or limit_columns(self.censored)

    def risks(
        self, source: str, header: Sequence[str], first: Callable[[str], Floats]
    ) -> list[str]:
        """The columns of losses. `first` gives a column's first numbers."""
        aside = self.aside(source, header)
        wanted = self.columns and [name for name in self.columns if name not in aside]
        return risk_columns(source, [name for name in header if name not in aside], wanted, first)


class _Read(NamedTuple):
    """A source as it was read. Of a store, `values` has only the assets' first rows."""

    assets: list[str]
    values: Floats
    aside: dict[str, Floats]
    place: Callable[[int], str]
    samples: int = 1


def read_rows(
    source: Any,
    kind: str,
    roles: Roles | None = None,
    reading: Reading | None = None,
    seed: int = 0,
) -> Rows:
    """The "losses" or "scenarios" in a file, a Zarr store, or a pandas object."""
    reading, roles = reading or Reading(), roles or Roles()
    name = str(source) if isinstance(source, Path) else f"the {kind} table"
    in_place = isinstance(source, Path) and not (
        roles.periods or (roles.censored and source.is_file())
    )
    store = open_store(source) if in_place else None
    recipe = None
    if roles.periods:
        found = read_periods(source, name, roles.periods, roles.columns, reading, seed)
        aside = {} if found.chances is None else {"probability": found.chances}
        read = _Read(found.assets, found.losses, aside, lambda row: name, found.samples)
        recipe = None if found.recipe is None else np.r_[found.recipe, roles.periods, seed]
    elif store is not None:
        read = _from_store(store, name, roles)
    elif isinstance(source, Path):
        read = _from_file(source, reading, roles, kind == "scenarios")
    else:
        read = _from_frame(source, name, roles, kind == "scenarios")
    assets, first, values = read.assets, read.values, None if store else read.values
    limits.check_shape(name, 1, len(assets))
    if not len(first):
        raise InputError(f"{name}: there is a header but no {kind}. Add a row for each.")
    if values is not None and not roles.periods:
        refuse_total_row(name, values)
    guessed = roles.columns is None and not (roles.probability or roles.periods)
    if guessed:
        _refuse_weights(name, assets, first, store)
    pieces, profits = store.pieces if store else (), hold_profits(name, assets, roles.sign, reading)
    content = [store.digest() if store else _digest(first if recipe is None else recipe)]
    if profits:
        content.append("profit")
        values, pieces = None if values is None else 0.0 - values, [ProfitPiece(x) for x in pieces]
    reading.notes.extend(store.warnings if store else ())
    warnings = reading.notes + column_warnings(
        name, assets, first[:_ROWS_CHECKED], strict=kind == "losses"
    )
    rows = Rows(
        name, tuple(assets), "", values, pieces, tuple(warnings), profits, samples=read.samples
    )
    rows = replace(rows, of_events=bool(roles.periods))
    if roles.censored:
        flags = censored_losses(name, roles.censored, assets, rows.whole(), read.aside)
        rows, content = replace(rows, censored=flags), [*content, _digest(1.0 * flags)]
    elif read.aside:
        ((column, chances),) = read.aside.items()
        check_probabilities(name, column, chances, read.place)
        rows = replace(rows, probability=column, chances=chances)
        content.append(_digest(chances))
    digest = hashlib.sha256(json.dumps([kind, assets, *content]).encode()).hexdigest()
    return replace(rows, digest=digest)


def complete_blocks(
    source: str, piece: Piece, assets: Sequence[str], probability: str | None
) -> Iterator[tuple[Floats, Floats]]:
    """A piece's blocks, none of which may have a gap, with their probabilities or else ones."""
    start = piece.start
    for block in piece.blocks([*assets, probability] if probability else assets):
        _check_finite(block, assets, lambda row, start=start: f"{source}, row {start + row + 1}")
        start += len(block)
        if not probability:
            yield block, np.ones(len(block))
        elif (possible := block[:, -1] != 0).any():
            yield block[possible, :-1], np.abs(block[possible, -1])  # a profit's sign was turned


def _refuse_weights(name: str, assets: list[str], first: Floats, store: Store | None) -> None:
    """Refuse weights among the risks, or beside a store's matrix, that the job does not name."""
    if store and store.beside:
        if column := weight_column(store.beside):
            raise weights_error(name, column)
        assets = [*assets, *store.beside]
        first = next(store.pieces[0].blocks(assets))

    def sums(columns: list[str]) -> Floats:
        if store is None:
            return first[:, [assets.index(column) for column in columns]].sum(axis=0)
        blocks = (block for piece in store.pieces for block in piece.blocks(columns))
        return np.sum([block.sum(axis=0) for block in blocks], axis=0)

    refuse_weights(name, assets, first, sums, store.length if store else len(first))


def _digest(values: Floats) -> str:
    return hashlib.sha256((values + 0.0).astype("<f8").tobytes()).hexdigest()


def _check_finite(values: Floats, assets: Sequence[str], place: Any) -> None:
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"{place(row)}, column {assets[column]!r}: the loss is missing or infinite. Fill it "
            "in, or remove the row."
        )


def _from_store(store: Store, name: str, roles: Roles) -> _Read:
    named = roles.aside(name, [*store.header, *store.beside])
    header = [*store.header, *(column for column in store.beside if column in named)]
    assets, aside = roles.risks(name, header, store.first_numbers), {}
    for column in (*assets, *named):
        if column not in store.numeric:
            raise InputError(f"{name}: the column {column!r} does not hold numbers. {CHOOSE}")
    for column in named if store.pieces else ():
        blocks = [block for piece in store.pieces for block in piece.blocks([column])]
        aside[column] = np.vstack(blocks)[:, 0]
    first = next(store.pieces[0].blocks(assets)) if store.pieces else np.empty((0, 0))
    return _Read(assets, first, aside, lambda row: f"{name}, row {row + 1}")


def _from_file(path: Path, reading: Reading, roles: Roles, complete: bool) -> _Read:
    table = file_table(path, reading)
    header, numbers = table.header, Numbers(table, advice=CHOOSE)
    limits.check_shape(path, 1, len(header))
    places = {name: k for k, name in enumerate(header)}

    def first(column: str) -> Floats:
        found = filter(None, (spelling(row[places[column]]) for _, row in table.sample))
        return np.array([x.comma if x.point is None else x.point for x in found], float)

    assets, aside = roles.risks(str(path), header, first), roles.aside(str(path), header)
    for line, row in table.sample if roles.columns is None else ():
        if any(k and not name and row[k] != "" for k, name in enumerate(header)):
            raise InputError(
                f"{table.place(line)}: a value lies under no heading. Name its column."
            )
    values = numbers.read(table.rows, [places[name] for name in (*assets, *aside)])
    read = _split_columns(assets, aside, values, lambda row: table.place(numbers.lines[row]))
    if complete:
        _check_finite(read.values, assets, read.place)
    return read


def _split_columns(assets: list[str], aside: list[str], values: Floats, place: Any) -> _Read:
    others = dict(zip(aside, values.T[len(assets) :], strict=True))
    return _Read(assets, values[:, : len(assets)], others, place)


def _from_frame(source: Any, name: str, roles: Roles, complete: bool) -> _Read:
    if isinstance(source, np.ndarray) and source.ndim == 2:
        source = pd.DataFrame(source, columns=default_names(source.shape[1]))
    if not isinstance(source, pd.DataFrame | pd.Series):
        raise InputError(
            f"{name} must be a path, a pandas DataFrame or a matrix, not {type(source).__name__}."
        )
    frame = pd.DataFrame(source).rename(columns=lambda column: " ".join(str(column).split()))
    floats = frame.head(50).select_dtypes("number")
    header = list(frame.columns)
    aside = roles.aside(name, header)
    assets = roles.risks(name, header, lambda x: floats.filter([x]).to_numpy(float, na_value=0))
    for asset in (*assets, *aside):
        if frame[asset].dtype.kind not in ("fiub" if asset in aside else "fiu"):
            raise InputError(f"{name}: the column {asset!r} does not hold numbers. {CHOOSE}")
    values = frame[assets + aside].to_numpy(dtype=float, na_value=np.nan)
    read = _split_columns(assets, aside, values, lambda row: f"{name}, row {frame.index[row]}")
    checked = read.values if complete else np.where(np.isnan(read.values), 0, read.values)
    _check_finite(checked, assets, read.place)
    return read
