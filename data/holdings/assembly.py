"""The one path from entries to holdings: match each asset, build each position, and sum them."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from ...models.errors import (
    InputError,
    asset_suggestion,
    blamed_on,
    counted,
    name_list,
    other_spelling,
    suggestion,
)
from ...models.holdings import NO_LABEL, Holdings
from ...models.positions import Position
from ..files.headings import in_any_case
from ..market.currencies import currency_code
from ..market.universe import Universe
from .bond_contracts import FIXED_INCOME, curve_name
from .contracts import FUTURES, LINEAR_KINDS, WHOLE_ACCOUNT, default_name, is_notional, position_of
from .entries import Entry, Listing, numbered_names
from .statements.settlement import settle_rows


def holdings_of(
    listing: Listing,
    universe: Universe,
    group_by: Sequence[str] = (),
    *,
    value: float | None = None,
    drop_unmatched: bool = False,
    split_by: Sequence[str] = (),
) -> Holdings:
    """The listing's positions, in the base currency. `value` scales weights.

    An asset's entries are separate positions where they differ in `group_by` or `split_by`.
    """
    groups = tuple(_grouping(listing, name) for name in dict.fromkeys(group_by))
    droppable = drop_unmatched and not universe.curves
    entries = [
        _on_curve(entry, universe, droppable)
        if entry.kind in FIXED_INCOME
        else _with_asset(_with_lines(entry, listing, universe), universe)
        for entry in listing.entries
    ]
    _note_spellings(listing, entries)
    if listing.is_table:
        entries = settle_rows(listing, entries, universe, value, drop_unmatched=drop_unmatched)
    held = []
    for entry in entries:
        with blamed_on(entry.place):
            universe.check_fitted(entry.asset or entry.written)
            if entry.asset:
                held.append((entry, position_of(entry, universe, listing.reading.note)))
    wanted = {name.casefold() for name in (*groups, *split_by, *listing.apart)}
    apart = [column for column in listing.columns if column.casefold() in wanted]
    holdings = _summed(held, listing.columns, apart, universe)
    if unmatched := [entry for entry in entries if not entry.asset]:
        _leave_out(listing, unmatched, universe, holdings.net_exposures, drop_unmatched)
    if listing.is_table and holdings.risky.plain:
        order = {asset: place for place, asset in enumerate(universe.assets)}
        places = [order.get(asset, len(order)) for asset in holdings.assets]
        holdings = holdings.select(np.argsort(places, kind="stable").tolist())
    return replace(
        holdings,
        group_by=groups,
        source=listing.source,
        warnings=tuple(listing.reading.notes),
        summary=f"{counted(len(held), 'row')}, with {listing.summary}" if listing.summary else "",
        relative=listing.weighted and value is None,
        value=sum(p.value for entry, p in held if not is_notional(entry, universe)),
        risk_classes=universe.risk_classes,
        currency_factors=universe.currency_factors,
    )


def _grouping(listing: Listing, name: str) -> str:
    if (column := in_any_case(name.strip(), listing.columns)) is None:
        hint = (
            suggestion(name, listing.columns) if listing.columns else "Add it to a holdings file."
        )
        raise InputError(f"{listing.source}: there is no column {name!r} to group by. {hint}")
    return column


def _on_curve(entry: Entry, universe: Universe, droppable: bool) -> Entry:
    """A bond or a swap with its curve as its asset. What it was written as is only its name."""
    if droppable:
        worth = {"exposure": entry.figures.amount if math.isnan(entry.figures.price) else math.nan}
        return replace(entry, written=entry.written or entry.kind, terms=worth)
    with blamed_on(entry.place):
        name = curve_name(
            entry.kind, entry.terms.get("curve"), currency_code(entry.currency), universe
        )
    symbol = "" if entry.written == name else entry.written
    return replace(entry, asset=name, written=name, symbol=symbol)


def _with_lines(entry: Entry, listing: Listing, universe: Universe) -> Entry:
    """A cover's entry with "all" spelt out, and with no `assets` if it is on one line."""
    if entry.kind != "layer":
        return entry
    terms = dict(entry.terms)
    lines = list(terms.pop("assets", None) or [entry.written])
    if lines == [WHOLE_ACCOUNT] and not universe.names.match(WHOLE_ACCOUNT):
        held = (x.match(universe.names) for x in listing.entries if x.kind == "linear")
        lines = list(dict.fromkeys(filter(None, held))) or list(universe.assets)
    elif len(lines) == 1 and not universe.names.match(lines[0]):
        lines = re.split(r" ?[;|,+] ?", lines[0])
    if len(lines) == 1:
        return replace(entry, written=lines[0], terms=terms)
    return replace(entry, written=", ".join(lines), terms={**terms, "assets": lines})


def _with_asset(entry: Entry, universe: Universe) -> Entry:
    """The entry with its asset, if the universe has it. An amount of the base currency is cash.

    The asset of foreign cash is its currency. Other cash needs no data, and keeps its own name.
    """
    if "assets" in entry.terms:
        found = {name: universe.names.match(name) for name in entry.terms["assets"]}
        for name in (name for name, asset in found.items() if asset is None):
            return replace(entry, written=name)
        assets = [str(found[name]) for name in entry.terms["assets"]]
        return replace(entry, asset=", ".join(assets), terms={**entry.terms, "assets": assets})
    named = entry.written.upper()
    if entry.kind != "cash":
        asset = entry.match(universe.names)
        if asset or named != universe.currency or entry.kind not in LINEAR_KINDS:
            return replace(entry, asset=asset or "")
    is_currency = named in (universe.currency, *universe.exchange_rates)
    code = currency_code(entry.currency) or (named if is_currency else "")
    asset = code if code in universe.exchange_rates else entry.written or code or "cash"
    return replace(entry, kind="cash", asset=asset, currency=code)


def _note_spellings(listing: Listing, entries: Sequence[Entry]) -> None:
    respellings = dict.fromkeys(
        f"{entry.written} as {entry.asset}"
        for entry in entries
        if entry.asset
        and entry.kind != "cash"
        and entry.written.casefold().split() != entry.asset.casefold().split()
    )
    if respellings:
        listing.note(f"read {name_list(list(respellings))}.")


def _summed(
    held: Sequence[tuple[Entry, Position]],
    columns: Sequence[str],
    apart: Sequence[str],
    universe: Universe,
) -> Holdings:
    """Sum the entries of each position. A column whose labels differ within one is left out."""
    labels = _labels([entry for entry, _ in held], columns)
    positions: dict[str, Position] = {}
    first_labels: dict[str, Mapping[str, str]] = {}
    kept, (quantities, profits, notional) = set(columns), (defaultdict(float) for _ in range(3))
    for (entry, position), stem, own in zip(held, _names(held, labels, apart), labels, strict=True):
        name = next(x for x in numbered_names(stem) if _alike(positions.get(x, position), position))
        if entry.name and name != stem:
            raise InputError(
                f"{entry.place}: there is already a position {stem!r}. Name each its own."
            )
        total = position.size + (positions[name].size if name in positions else 0.0)
        positions[name] = replace(position, position=name).sized(total)
        quantities[name] += entry.quantity
        if is_notional(entry, universe):
            notional[name] += position.size
        if not math.isnan(entry.expected_profit):
            profits[name] += entry.expected_profit
        for column, before in first_labels.setdefault(name, own).items():
            if own[column] != before and column in apart:
                raise InputError(
                    f"{entry.place}: {name!r} has the {column} {own[column]!r} here, but "
                    f"{before!r} on an earlier row. Give each position one {column}."
                )
            if own[column] != before:  # the column describes trades
                kept.discard(column)
    return Holdings(
        tuple(positions.values()),
        {c: tuple(own[c] for own in first_labels.values()) for c in columns if c in kept},
        quantities={name: x for name, x in quantities.items() if math.isfinite(x)},
        expected_profits=dict(profits),
        notional=dict(notional),
    )


def _labels(entries: Sequence[Entry], columns: Sequence[str]) -> list[dict[str, str]]:
    """Each entry's labels by column. A label keeps the letter case in which it came first."""
    spellings: dict[tuple[str, str], str] = {}
    return [
        {
            column: spellings.setdefault((column, label.casefold()), label or NO_LABEL)
            for column, label in zip(columns, entry.labels, strict=True)
        }
        for entry in entries
    ]


def _names(
    held: Sequence[tuple[Entry, Position]],
    labels: Sequence[Mapping[str, str]],
    apart: Sequence[str],
) -> list[str]:
    """Each entry's name. A default name adds the labels `apart` that tell it from its namesakes."""
    defaults = [default_name(entry, position) for entry, position in held]
    outright = {name for name, (_, p) in zip(defaults, held, strict=True) if p.outright}
    for k, (entry, position) in enumerate(held):  # abroad, a future is not the same as its asset
        if defaults[k] in outright and not position.outright:
            defaults[k] += f" {entry.kind if entry.kind in FUTURES else 'hedged'}"
    variety: dict[tuple[str, str], set[str]] = defaultdict(set)
    for (entry, _), default, own in zip(held, defaults, labels, strict=True):
        for column in () if entry.name else apart:
            variety[default, column].add(own[column])
    names = []
    for (entry, _), default, own in zip(held, defaults, labels, strict=True):
        marks = ", ".join(own[column] for column in apart if len(variety[default, column]) > 1)
        names.append(entry.name or (f"{default} ({marks})" if marks else default))
    return names


def _alike(one: Position, other: Position) -> bool:
    """True if two positions differ at most in their names and sizes."""
    return one is other or replace(one, position=other.position).sized(other.size) == other


def _leave_out(
    listing: Listing,
    unmatched: Sequence[Entry],
    universe: Universe,
    kept: Mapping[str, float],
    allowed: bool,
) -> None:
    """Note the entries that have no data and their exposure, or refuse them unless `allowed`."""

    def offer(name: str) -> str:
        near = other_spelling(name, universe.assets)
        return f"{name!r} (did you mean {near!r}?)" if near else repr(name)

    first, names = unmatched[0], list(dict.fromkeys(entry.written for entry in unmatched))
    stated = [entry.terms.get("exposure") for entry in unmatched]
    exposures = [float(x) if isinstance(x, Real) else math.nan for x in stated]
    net, gross = sum(exposures), sum(map(abs, exposures))
    size = "Their exposure is unknown, as they have no price."
    if not math.isnan(net):
        share = gross / (gross + sum(map(abs, kept.values())) or 1)
        size = f"Their exposure is {net:,.10g} net, and {share:.2%} of the gross exposure."
    listed = name_list([*map(offer, names[:200]), *names[200:]], 200)
    if allowed and kept:
        listing.note(f"left out, with no {universe.lacking}: {listed}. {size}")
        return
    if not first.written:
        raise InputError(f"{first.place}: the asset has no name. Name it, or remove the row.")
    fix = "Correct the name or remove the holding"
    if kept:
        fix += f", or set {listing.reading.option('drop_unmatched', 'true')}"
    if len(names) > 1:
        advice = f"So do {len(names) - 1} more. In all: {listed}. {size} {fix}."
    else:
        advice = f"{fix}. {asset_suggestion(first.written, universe.assets)}"
    raise InputError(
        f"{first.place}: the holding {first.written!r} has no {universe.lacking}. {advice}"
    )
