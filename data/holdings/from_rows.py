"""Positions in a model's assets, from rows as the user lists them."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...models.errors import InputError, asset_suggestion, blamed_on, counted, name_list, respelt
from ...models.holdings import Holdings
from ..files import headings
from ..files.cells import spelling
from ..market.asset_names import AssetNames
from ..market.universe import Universe
from .entries import Entry, grouping, merged
from .row_positions import RowReader, cash_currency, lacks_terms
from .rows import HoldingRows, Row
from .statement_rows import named_as_option

_SIDES = ("long", "short", "l", "s", "buy", "sell")

_Rows = list[tuple[str | None, Row]]  # each with its asset. Only cash still has its `cash` cells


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
    groups = tuple(grouping(source, name, columns) for name in dict.fromkeys(group_by))
    rows = _matched(positions, universe.assets, universe.currency)
    _note_matches(positions, rows, universe)
    rows = _without_unknown_options(positions, rows, bool(universe.prices), drop_unmatched)
    if all(row.cash for _, row in rows):
        raise InputError(f"{source}: there are no holdings. Add a row for each position.")
    scale = _scale(positions, [row.amount for _, row in rows if not row.terms], value)
    named, entries, unmatched = _name_column(columns, rows), [], []
    reader = RowReader(positions, scale, universe)
    for asset, row in rows:
        if asset is None and not row.cash:
            with blamed_on(row.place):
                universe.check_fitted(row.name)
            price = math.nan if row.terms else row.price if positions.unit == "quantity" else 1
            unmatched.append((replace(row, name=_asset_name(row)), scale * row.amount * price))
            continue
        with blamed_on(row.place):
            name = "" if named is None else row.labels[named]
            position, worth, usual = reader.position(row, asset, name)
        quantity = row.amount if positions.unit == "quantity" else row.units
        entries.append(Entry(row.place, position, row.labels, worth, usual, quantity, row.profit))
    wanted = {name.casefold() for name in (*groups, *split_by, *positions.apart)}
    holdings = merged(entries, columns, groups, [c for c in columns if c.casefold() in wanted])
    if unmatched:
        _leave_out(positions, unmatched, universe, holdings.net_exposures, drop_unmatched)
    if holdings.risky.plain:
        order = {asset: place for place, asset in enumerate(universe.assets)}
        places = [order.get(asset, len(order)) for asset in holdings.assets]
        holdings = holdings.select(np.argsort(places, kind="stable").tolist())
    summary = f"{counted(len(entries), 'row')}, with {positions.summary}"
    relative = positions.unit in ("weight", "percent") and value is None
    notes = tuple(reading.notes)
    return replace(holdings, source=source, warnings=notes, summary=summary, relative=relative)


def stated_currencies(
    positions: HoldingRows, assets: Sequence[str]
) -> Iterator[tuple[str, str, bool]]:
    """Each row's asset or else its name, its stated currency, and whether it is cash."""
    for asset, row in _matched(positions, assets, None):
        yield asset or row.name, cash_currency(row) if row.cash else row.currency, bool(row.cash)


def _asset_name(row: Row) -> str:
    return (row.terms and row.terms.underlying) or row.name


def _matched(positions: HoldingRows, assets: Sequence[str], base: str | None) -> _Rows:
    """Footers and rows of totals are left out."""
    names, found = AssetNames(assets), []
    for row in positions.rows:
        own_series = row.terms and named_as_option(names.match(row.name) or "")
        own = replace(row, terms=None) if own_series and math.isfinite(row.listed) else row
        found.append((names.match(_asset_name(own)) or names.match(own.underlying), own))
    of_accounts = {cell for asset, row in found if asset for cell in row.cash}
    rows, whole, part = [], np.zeros(2), np.zeros(2)
    everything = np.nansum([[row.amount, row.listed] for row in positions.rows] or [[0, 0]], axis=0)
    last = max((k for k, (_, row) in enumerate(found) if not math.isnan(row.amount)), default=-1)
    for number, (asset, row) in enumerate(found):
        named = any(headings.TOTAL.search(text) for text in (row.name, *row.labels))
        is_cash = (
            asset is None
            and not row.terms
            and bool(set(row.cash) - of_accounts or row.name.upper() == base)
        )
        if math.isnan(row.amount):
            alone = number > last and not re.fullmatch(r"\S+[^\s:.]|\S", row.name)
            passed = alone or is_cash or (named and number > last)
            if asset is None and (passed or not row.name or row.name.startswith("#")):
                continue
            raise InputError(
                f"{row.place}: the {positions.heading} of {row.name!r:.40} is {row.typed!r}, not a "
                "number. Write a plain number such as -1234.5, or 0."
            )
        own = np.nan_to_num([row.amount, row.listed])
        if asset is None and (named or not row.name):
            sums = (
                [whole, part]
                if sum(not x.cash for _, x in rows[:9]) > (not named)
                else [everything - own] * named
            )
            if any(np.isclose(own, total, rtol=0.005, atol=0).any() for total in sums):
                part = np.zeros(2)
                continue
        whole, part = whole + own, part + own
        rows.append((asset, replace(row, cash=(row.cash or ("",)) if is_cash else ())))
    return rows


def _note_matches(positions: HoldingRows, rows: _Rows, universe: Universe) -> None:
    note, source = positions.reading.note, positions.source
    if cash := [
        row
        for _, row in rows
        if row.cash and cash_currency(row) not in (*universe.exchange_rates, universe.currency)
    ]:
        listed = name_list([f"{row.name or row.place} ({row.typed})" for row in cash])
        note(f"{source}: taken as cash in the book's currency, with no risk: {listed}.")
    if respellings := {
        f"{_asset_name(row)} as {asset}": None
        for asset, row in rows
        if asset and _asset_name(row).casefold() != " ".join(asset.casefold().split())
    }:
        note(f"{source}: read {name_list(list(respellings))}.")


def _without_unknown_options(
    positions: HoldingRows, rows: _Rows, priced: bool, drop: bool
) -> _Rows:
    """An option is not an amount of its underlying. One with a series of its own can be held."""
    stocks = {asset for asset, row in rows if not row.terms}
    options = {k: row for k, (_, row) in enumerate(rows) if row.terms and lacks_terms(row.terms)}
    refused = [
        row
        for k, row in options.items()
        if priced or rows[k][0] is None or rows[k][0] in stocks or math.isnan(row.listed)
    ]
    reading, names = positions.reading, name_list([row.name for row in options.values()])
    if refused and not drop:
        terms = refused[0].terms
        assert terms is not None
        lacking = ["call or put"] * (terms.kind == "option")
        lacking += [key for key in ("quantity", "strike", "expiry") if key not in terms.given]
        raise InputError(
            f"{refused[0].place}: {refused[0].name!r} is an option, and cannot be valued without "
            f"its {name_list(lacking)}. Add such columns or an OCC symbol, or leave such options "
            f"out with {reading.option('drop_unmatched', 'true')}."
        )
    if options:
        done = "left out, as they cannot be valued" if refused else "taken to have their own series"
        reading.note(f"{positions.source}: these options were {done}: {names}.")
    if refused:
        return [pair for k, pair in enumerate(rows) if k not in options]
    return [
        (a, replace(row, terms=None) if k in options else row) for k, (a, row) in enumerate(rows)
    ]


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
    if unit == "quantity" and any(
        math.isnan(row.price) and not row.terms for row in positions.rows[:1]
    ):
        reading.note(f"{source}: the quantities were valued at each asset's last price.")
    return (1 if value is None else value) * (0.01 if unit == "percent" else 1)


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
        shared = name and asset and assets.setdefault(name, asset) != asset
        if shared or name.casefold() in _SIDES or spelling(name):
            return None
    return at
