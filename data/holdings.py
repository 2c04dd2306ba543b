"""Exposures to a model's assets, from positions as the user lists them."""

import difflib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..models.errors import InputError, name_list, suggestion
from .files import headings
from .positions import Position, Positions

NO_LABEL = "(none)"


@dataclass(frozen=True)
class Holdings:
    """Exposures by asset, and each asset's label in every other column."""

    source: str
    exposures: Mapping[str, float]
    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    group_by: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Universe:
    """The assets that can be held. `lacking` completes "the holding has no …"."""

    assets: Sequence[str]
    lacking: str
    prices: Mapping[str, float] = field(default_factory=dict)


def holdings_of(
    positions: Positions,
    universe: Universe,
    group_by: Sequence[str] = (),
    *,
    value: float | None = None,
    drop_unmatched: bool = False,
) -> Holdings:
    """Match the names, convert to money, and sum each asset's rows. `value` scales weights."""
    source, reading = positions.source, positions.reading
    groups = tuple(_grouping(source, name, positions.columns) for name in dict.fromkeys(group_by))
    rows = _matched(positions, universe.assets)
    if not rows:
        raise InputError(f"{source}: there are no holdings. Add a row for each position.")
    scale = _scale(positions, [row.amount for _, row in rows], value)
    exposures: dict[str, float] = {}
    unmatched = [(row, scale * row.amount * _price(positions, row)) for a, row in rows if a is None]
    for asset, row in rows:
        if asset is not None:
            amount = scale * row.amount * _price(positions, row, universe.prices.get(asset))
            if math.isnan(amount):
                raise InputError(
                    f"{row.place}: {asset!r} is held as a quantity, but has no price. Add a column "
                    "'price', or give money exposures."
                )
            exposures[asset] = exposures.get(asset, 0.0) + amount
    if unmatched:
        _leave_out(positions, unmatched, universe, exposures, drop_unmatched)
    if not all(map(math.isfinite, exposures.values())):
        raise InputError(f"{source}: an exposure is too large to compute with. Use a larger unit.")
    labels = _labels(positions.columns, [(a, row) for a, row in rows if a is not None], groups)
    return Holdings(source, exposures, labels, groups, tuple(reading.notes))


def _matched(positions: Positions, assets: Sequence[str]) -> list[tuple[str | None, Position]]:
    """Each position's asset, or None. Footers and rows of totals are left out."""
    known, by_case = set(assets), {}
    for asset in assets:
        key = " ".join(asset.casefold().split())
        by_case[key] = None if key in by_case else asset
    rows, whole, part = [], 0.0, 0.0
    last = max(
        (k for k, row in enumerate(positions.rows) if not math.isnan(row.amount)), default=-1
    )
    for number, row in enumerate(positions.rows):
        asset = row.name if row.name in known else by_case.get(row.name.casefold())
        if math.isnan(row.amount):
            alone = number > last and not re.fullmatch(r"\S+[^\s:.]|\S", row.name)
            if asset is None and (alone or not row.name or row.name.startswith("#")):
                continue
            raise InputError(
                f"{row.place}: the {positions.heading} of {row.name!r:.40} is {row.typed!r}, not a "
                "number. Write a plain number such as -1234.5, or 0."
            )
        named = any(headings.TOTAL.search(text) for text in (row.name, *row.labels))
        sums = any(math.isclose(row.amount, total, rel_tol=0.005) for total in (whole, part))
        if asset is None and len(rows) > (not named) and sums and (named or not row.name):
            part = 0.0
            continue
        whole, part = whole + row.amount, part + row.amount
        rows.append((asset, row))
    return rows


def _scale(positions: Positions, amounts: Sequence[float], value: float | None) -> float:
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


def _price(positions: Positions, row: Position, last: float | None = None) -> float:
    if positions.unit != "quantity":
        return 1.0
    return last if last is not None and math.isnan(row.price) else row.price


def _leave_out(
    positions: Positions,
    unmatched: Sequence[tuple[Position, float]],
    universe: Universe,
    kept: Mapping[str, float],
    allowed: bool,
) -> None:
    first, reading = unmatched[0][0], positions.reading
    names = list(dict.fromkeys(row.name for row, _ in unmatched))
    near = {headings.folded(asset): asset for asset in universe.assets}

    def offer(name: str) -> str:
        keys = [headings.folded(text) for text in (name, re.split(r"[ .:]", name)[0])]
        keys += [key.zfill(4) for key in keys] + [key.lstrip("0") for key in keys]
        close = [key for key in keys if key in near] or difflib.get_close_matches(keys[0], near, 1)
        return f"{name!r} (did you mean {near[close[0]]!r}?)" if close else repr(name)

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
    hint = "" if others else " " + suggestion(first.name, universe.assets)
    if not others and "did you mean" in listed:
        hint = " D" + listed.partition(" (d")[2].removesuffix(")")
    way_out = f", or set {reading.option('drop_unmatched', 'true')}" * bool(kept)
    raise InputError(
        f"{first.place}: the holding {first.name!r} has no {universe.lacking}.{others} Correct the "
        f"name or remove the holding{way_out}.{hint}"
    )


def _labels(
    columns: Sequence[str], rows: Sequence[tuple[str, Position]], groups: Sequence[str]
) -> dict[str, dict[str, str]]:
    """A column that differs between an asset's rows describes trades, and cannot group assets."""
    labels = {}
    for at, column in enumerate(columns):
        spellings: dict[str, str] = {}
        found: dict[str, str] = {}
        for asset, row in rows:
            label = spellings.setdefault(row.labels[at].casefold(), row.labels[at] or NO_LABEL)
            if found.setdefault(asset, label) != label:
                if column not in groups:
                    break
                raise InputError(
                    f"{row.place}: {asset!r} has the {column} {label!r} here, but "
                    f"{found[asset]!r} on an earlier row. Give each asset one {column}."
                )
        else:
            labels[column] = found
    return labels


def _grouping(source: str, name: str, columns: Sequence[str]) -> str:
    for column in sorted(columns, key=lambda column: column != name):
        if column.casefold() == name.strip().casefold():
            return column
    hint = suggestion(name, columns) if columns else "Add it to a holdings file."
    raise InputError(f"{source}: there is no column {name!r} to group by. {hint}")
