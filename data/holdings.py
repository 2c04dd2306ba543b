"""Positions in a model's assets, from rows as the user lists them."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ..models.errors import InputError, asset_suggestion, blamed_on, name_list, respelt, suggestion
from ..models.families import from_table
from ..models.positions import NO_LABEL, POSITIONS, Holdings, Linear, Position
from .asset_names import AssetNames
from .files import headings
from .files.cells import spelling
from .holding_rows import HoldingRows, Row
from .statement_rows import named_as_option

_SIDES = ("long", "short", "l", "s", "buy", "sell")


@dataclass(frozen=True)
class Universe:
    """The assets that can be held. `lacking` completes "the holding has no …"."""

    assets: Sequence[str]
    lacking: str
    prices: Mapping[str, float] = field(default_factory=dict)


class _Entry(NamedTuple):
    """A row as a position, whose name is empty unless the user gave one."""

    place: str
    position: Position
    labels: Sequence[str]


def listed_holdings(
    tables: Sequence[Mapping[str, Any]], source: str, universe: Universe, group_by: Sequence[str]
) -> Holdings:
    """Those of a job's `positions`. A key that the position's kind lacks is a label."""
    entries, labels, known = [], [], set(universe.assets)
    for number, table in enumerate(tables, start=1):
        with blamed_on(place := f"{source}, position {number}"):
            stated = {"kind": "linear", "position": "", **table}
            kind = POSITIONS.get(str(stated["kind"]))
            own = {"kind", *(f.name for f in fields(kind))} if kind else stated.keys()
            position = from_table({k: stated[k] for k in stated if k in own}, POSITIONS, "kind")
            for key, value in stated.items():
                if (key not in own or key in ("position", "asset")) and not isinstance(value, str):
                    raise InputError(
                        f"{key} must be text, not {value!r:.40}: a {position.kind} position has no "
                        "such number. Remove it, or put it in quotes."
                    )
            if position.asset not in known:
                hint = asset_suggestion(position.asset, universe.assets)
                raise InputError(f"{position.asset!r} has no {universe.lacking}. {hint}")
        entries.append(_Entry(place, position, ()))
        labels.append({key: value for key, value in stated.items() if key not in own})
    columns = list(dict.fromkeys(key for own in labels for key in own))
    entries = [
        entry._replace(labels=[own.get(column, "") for column in columns])
        for entry, own in zip(entries, labels, strict=True)
    ]
    groups = tuple(_grouping(source, name, columns) for name in dict.fromkeys(group_by))
    return replace(_merged(entries, columns, groups, columns), source=source)


def holdings_of(
    positions: HoldingRows,
    universe: Universe,
    group_by: Sequence[str] = (),
    *,
    value: float | None = None,
    drop_unmatched: bool = False,
    split_by: Sequence[str] = (),
) -> Holdings:
    """Match the names, convert to money, and sum each position's rows. `value` scales weights.

    An asset's rows are separate positions where they differ in `group_by` or `split_by`.
    """
    source, reading, columns = positions.source, positions.reading, positions.columns
    groups = tuple(_grouping(source, name, columns) for name in dict.fromkeys(group_by))
    rows = _matched(positions, universe.assets)
    rows = _without_options(positions, rows, bool(universe.prices), drop_unmatched)
    if not rows:
        raise InputError(f"{source}: there are no holdings. Add a row for each position.")
    scale = _scale(positions, [row.amount for _, row in rows], value)
    named, entries = _name_column(columns, rows), []
    unmatched = [(row, scale * row.amount * _price(positions, row)) for a, row in rows if a is None]
    for asset, row in rows:
        if asset is not None:
            amount = scale * row.amount * _price(positions, row, universe.prices.get(asset))
            if math.isnan(amount):
                raise InputError(
                    f"{row.place}: {asset!r} is held as a quantity, but has no price. Add a column "
                    "'price', or give money exposures."
                )
            if math.isinf(amount):
                raise InputError(
                    f"{source}: an exposure is too large to compute with. Use a larger unit."
                )
            name = "" if named is None else row.labels[named]
            entries.append(_Entry(row.place, Linear(name, asset, float(amount)), row.labels))
    wanted = {name.casefold() for name in (*groups, *split_by)}
    holdings = _merged(entries, columns, groups, [c for c in columns if c.casefold() in wanted])
    exposures = holdings.net_exposures
    if unmatched:
        _leave_out(positions, unmatched, universe, exposures, drop_unmatched)
    if holdings.plain:
        order = {asset: place for place, asset in enumerate(universe.assets)}
        holdings = holdings.select(np.argsort([order[a] for a in holdings.assets]).tolist())
    summary = f"{len(entries):,} rows, with {positions.summary}"
    relative = positions.unit in ("weight", "percent") and value is None
    notes = tuple(reading.notes)
    return replace(holdings, source=source, warnings=notes, summary=summary, relative=relative)


def _matched(positions: HoldingRows, assets: Sequence[str]) -> list[tuple[str | None, Row]]:
    """Each position's asset, or None. Footers, cash and rows of totals are left out."""
    names = AssetNames(assets)
    found = [(names.match(row.name), row) for row in positions.rows]
    of_accounts = {cell for asset, row in found if asset for cell in row.cash}
    rows, cash, whole, part = [], [], np.zeros(2), np.zeros(2)
    everything = np.nansum([[row.amount, row.listed] for row in positions.rows] or [[0, 0]], axis=0)
    last = max((k for k, (_, row) in enumerate(found) if not math.isnan(row.amount)), default=-1)
    for number, (asset, row) in enumerate(found):
        named = any(headings.TOTAL.search(text) for text in (row.name, *row.labels))
        is_cash = asset is None and bool(set(row.cash) - of_accounts)
        if math.isnan(row.amount):
            alone = number > last and not re.fullmatch(r"\S+[^\s:.]|\S", row.name)
            passed = alone or is_cash or (named and number > last)
            if asset is None and (passed or not row.name or row.name.startswith("#")):
                continue
            raise InputError(
                f"{row.place}: the {positions.heading} of {row.name!r:.40} is {row.typed!r}, not a "
                "number. Write a plain number such as -1234.5, or 0."
            )
        own = np.array([row.amount, row.listed])
        if asset is None and (named or not row.name):
            sums = [whole, part] if len(rows) > (not named) else [everything - own] * named
            if any(np.isclose(own, total, rtol=0.005, atol=0).any() for total in sums):
                part = np.zeros(2)
                continue
        whole, part = whole + own, part + own
        (cash if is_cash else rows).append((asset, row))
    _note_matches(positions, rows, [row for _, row in cash])
    return rows


def _note_matches(
    positions: HoldingRows, rows: Sequence[tuple[str | None, Row]], cash: Sequence[Row]
) -> None:
    note, source = positions.reading.note, positions.source
    if cash:
        listed = name_list([f"{row.name or row.place} ({row.typed})" for row in cash])
        note(f"{source}: taken as cash in the book's currency, with no risk: {listed}.")
    if respellings := {
        f"{row.name} as {asset}": None
        for asset, row in rows
        if asset and row.name.casefold() != " ".join(asset.casefold().split())
    }:
        note(f"{source}: read {name_list(list(respellings))}.")


def _without_options(
    positions: HoldingRows, rows: Sequence[tuple[str | None, Row]], priced: bool, drop: bool
) -> list[tuple[str | None, Row]]:
    """An option is not an amount of its underlying. One with a series of its own can be held."""
    stocks = {asset for asset, row in rows if not row.option}
    options = [
        (asset, row)
        for asset, row in rows
        if (row.option and not named_as_option(asset) if asset else row.option)
    ]
    refused = [row for asset, row in options if priced or asset is None or asset in stocks]
    reading, names = positions.reading, name_list([row.name for _, row in options])
    if refused and not drop:
        raise InputError(
            f"{refused[0].place}: {refused[0].name!r} is an option, and options cannot be valued. "
            "Replace each by its delta-equivalent exposure, which misses its curvature, or leave "
            f"them out with {reading.option('drop_unmatched', 'true')}."
        )
    if options:
        done = "left out, as they cannot be valued" if refused else "taken to have their own series"
        reading.note(f"{positions.source}: these options were {done}: {names}.")
    return [pair for pair in rows if not refused or pair not in options]


def _scale(positions: HoldingRows, amounts: Sequence[float], value: float | None) -> float:
    reading, unit, source = positions.reading, positions.unit, positions.source
    if value is not None and unit not in ("weight", "percent"):
        raise InputError(
            f"{source}: {reading.option('value')}, scales weights, but these holdings were read as "
            f"{unit}. Remove it, or set {reading.option('unit', repr('weight'))}."
        )
    gross, choose = sum(map(abs, amounts)), f"Set {reading.option('unit')}"
    if unit == "weight" and positions.guessed and gross > 10:
        if abs(sum(amounts) - 100) <= 5:
            unit = "percent"
            reading.note(
                f"{source}: the weights sum to {sum(amounts):.5g}, and were taken as percentages. "
                f"{choose}, to 'percent' to confirm this, or to 'weight' to use them as they are."
            )
        else:
            reading.note(
                f"{source}: the weights are {gross:.5g} times the portfolio, gross, and were used "
                f"as they are. Are they percentages? {choose}, to 'percent' or 'weight'."
            )
    if unit == "quantity" and any(math.isnan(row.price) for row in positions.rows[:1]):
        reading.note(f"{source}: the quantities were valued at each asset's last price.")
    return (1 if value is None else value) * (0.01 if unit == "percent" else 1)


def _price(positions: HoldingRows, row: Row, last: float | None = None) -> float:
    if positions.unit != "quantity":
        return 1.0
    return last if last is not None and math.isnan(row.price) else row.price


def _leave_out(
    positions: HoldingRows,
    unmatched: Sequence[tuple[Row, float]],
    universe: Universe,
    kept: Mapping[str, float],
    allowed: bool,
) -> None:
    first, reading = unmatched[0][0], positions.reading
    names = list(dict.fromkeys(row.name for row, _ in unmatched))

    def offer(name: str) -> str:
        near = respelt(name, universe.assets)
        return f"{name!r} (did you mean {near!r}?)" if near else repr(name)

    net, gross = (sum(f(amount) for _, amount in unmatched) for f in (float, abs))
    size = "Their exposure is unknown, as they have no price."
    if not math.isnan(net):
        share = gross / (gross + sum(map(abs, kept.values())) or 1)
        size = f"Their exposure is {net:,.10g} net, and {share:.2%} of the gross exposure."
    listed = name_list([offer(name) if k < 200 else name for k, name in enumerate(names)], 200)
    if allowed and kept:
        reading.note(f"{positions.source}: left out, with no {universe.lacking}: {listed}. {size}")
        return
    if not first.name:
        raise InputError(f"{first.place}: the asset has no name. Name it, or remove the row.")
    others = f" So do {len(names) - 1} more. In all: {listed}. {size}" * (len(names) > 1)
    hint = "" if others else " " + asset_suggestion(first.name, universe.assets)
    way_out = f", or set {reading.option('drop_unmatched', 'true')}" * bool(kept)
    raise InputError(
        f"{first.place}: the holding {first.name!r} has no {universe.lacking}.{others} Correct the "
        f"name or remove the holding{way_out}.{hint}"
    )


def _name_column(columns: Sequence[str], rows: Sequence[tuple[str | None, Row]]) -> int | None:
    """The column `position`, unless it holds sides or sizes, or labels that assets share."""
    at = headings.column_headed(columns, ("position",))
    assets: dict[str, str | None] = {}
    for asset, row in rows if at is not None else ():
        name = row.labels[at or 0]
        shared = name and assets.setdefault(name, asset) != asset
        if shared or name.casefold() in _SIDES or spelling(name):
            return None
    return at


def _merged(
    entries: Sequence[_Entry], columns: Sequence[str], groups: tuple[str, ...], apart: Sequence[str]
) -> Holdings:
    """Sum the rows of each position. Unnamed ones differ by asset, and in the columns `apart`."""
    spellings: list[dict[str, str]] = [{} for _ in columns]
    labels = [
        [
            seen.setdefault(x.casefold(), x or NO_LABEL)
            for seen, x in zip(spellings, e.labels, strict=True)
        ]
        for e in entries
    ]
    variety: dict[tuple[str, int], set[str]] = defaultdict(set)
    splitting = [at for at, column in enumerate(columns) if column in apart]
    for (_, position, _), own in zip(entries, labels, strict=True):
        for at in () if position.position else splitting:
            variety[position.asset, at].add(own[at])
    positions: dict[str, Position] = {}
    first: dict[str, list[str]] = {}
    kept = list(columns)
    for (place, position, _), own in zip(entries, labels, strict=True):
        marks = ", ".join(own[at] for at in splitting if len(variety[position.asset, at]) > 1)
        name = position.position or position.asset + f" ({marks})" * bool(marks)
        earlier, position = positions.get(name), replace(position, position=name)
        if earlier and not (earlier.linear and position.linear and earlier.asset == position.asset):
            raise InputError(f"{place}: there is already a position {name!r}. Name each its own.")
        total = position.exposure + (earlier.exposure if earlier else 0.0)
        positions[name] = replace(position, exposure=total) if position.linear else position
        for column, label, before in zip(columns, own, first.setdefault(name, own), strict=True):
            if label != before and column in apart:
                raise InputError(
                    f"{place}: {name!r} has the {column} {label!r} here, but {before!r} on an "
                    f"earlier row. Give each position one {column}."
                )
            if label != before and column in kept:  # it describes trades
                kept.remove(column)
    by_column = {
        c: tuple(own[at] for own in first.values()) for at, c in enumerate(columns) if c in kept
    }
    return Holdings(tuple(positions.values()), by_column, groups)


def _grouping(source: str, name: str, columns: Sequence[str]) -> str:
    for column in sorted(columns, key=lambda column: column != name):
        if column.casefold() == name.strip().casefold():
            return column
    hint = suggestion(name, columns) if columns else "Add it to a holdings file."
    raise InputError(f"{source}: there is no column {name!r} to group by. {hint}")
