"""Read the holdings that a job's [portfolio] states, and the currencies that they are in."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ...data.files.reading import Reading
from ...data.holdings.benchmark import Benchmark
from ...data.holdings.from_rows import holdings_of, stated_currencies
from ...data.holdings.listed_positions import listed_currencies, listed_holdings
from ...data.holdings.member_matrix import read_matrix
from ...data.holdings.rows import HoldingRows, read_holding_rows
from ...data.market.asset_names import AssetNames
from ...data.market.currencies import (
    HUNDREDTHS,
    Conversion,
    ExchangeRates,
    converted,
    currency_code,
    in_main_units,
)
from ...data.market.panel import Panel
from ...data.market.universe import NEEDS_RATES, Universe
from ...models.errors import InputError, asset_suggestion, name_list
from ...models.holdings import Holdings
from ...models.positions.options import Option
from ..job.job import Job
from ..job.keys import PortfolioTable


def read_holdings(
    table: PortfolioTable,
    source: Any,
    universe: Universe,
    name: str,
    usual_value: float | None = None,
    split_by: Sequence[str] = (),
) -> Holdings:
    """Those in `source`, read as the table says.

    `name` stands for a source that is no file. `usual_value` scales weights if the table does not.
    """
    if listed := _listed(source):
        return listed_holdings(listed, name, universe, table.group_by)
    positions = _rows(table, source, name, universe.assets, convertible=bool(universe.currency))
    weighted = positions.unit in ("weight", "percent")
    value = (
        table.value or usual_value
        if weighted
        else None
        if table.benchmark is not None
        else table.value
    )
    return holdings_of(
        positions,
        universe,
        table.group_by,
        value=value,
        drop_unmatched=table.drop_unmatched,
        split_by=split_by,
    )


def job_holdings(
    job: Job,
    universe: Universe,
    default: float,
    assets: Sequence[str] = (),
    apart: Sequence[str] = (),
) -> tuple[Holdings, Benchmark | None]:
    """Less any benchmark. By default all the `assets` are held, which default to the universe's.

    Those `apart` are factors or currencies, which are held only if the job says so.
    """
    if job.portfolio.books is not None:  # each is read by itself, and may hold anything
        return Holdings.of(dict.fromkeys(universe.assets, 1.0), "the books"), None
    table, holdings = job.portfolio, _held(job, universe, default, assets, apart)
    if table.benchmark is None:
        return holdings, None
    own = read_holdings(_for_benchmark(table), job.located(table.benchmark), universe, "benchmark")
    benchmark = Benchmark.of(own)
    short = f"{own.source}: the weights sum to {own.value:.3g}, and were scaled to 1."
    notes = (*own.warnings, *[short] * (own.relative and abs(own.value - 1) > 0.05))
    holdings = replace(holdings, warnings=(*holdings.warnings, *notes))
    return benchmark.active(holdings, table.value), benchmark


def position_warnings(holdings: Holdings, universe: Universe) -> list[str]:
    """What the valuation of these positions leaves out."""
    warnings = []
    if any(isinstance(position, Option) for position in holdings.positions):
        warnings.append(
            "Options are revalued as European, with their implied volatility held fixed. So the "
            "risk of a change in volatility is left out."
        )
    foreign = [
        p.position
        for p in holdings.positions
        if not p.linear
        and p.asset in universe.currencies
        and p.asset not in universe.exchange_rates
    ]
    if foreign:
        warnings.append(
            f"{name_list(foreign)}: these follow their asset's price in {universe.currency}, with "
            "their terms converted at today's rate. That gives them the currency risk of their "
            "delta, and not of their value."
        )
    return warnings


def in_base_currency(
    job: Job, panel: Panel, levels: Sequence[str], reading: Reading, *, log: bool
) -> tuple[Panel, Conversion]:
    """The job's history, with an asset for each currency that can be held as cash."""
    data = job.data
    assert data is not None and data.currency is not None
    names, currencies, cash = AssetNames(panel.assets), {}, []
    for name, code in (data.currencies or {}).items():
        with job.blamed("data", "currencies"):
            if (asset := names.match(name)) is None:
                raise InputError(
                    f"{name!r} is not in {panel.source}. {asset_suggestion(name, panel.assets)}"
                )
            if data.exchange_rates is None and currency_code(code) != data.currency:
                raise InputError(
                    f"{name} is in {code}, and the book is in {data.currency}. {NEEDS_RATES}"
                )
        currencies[asset] = code
    stated = dict(currencies)
    many = job.portfolio.books is not None  # no book may change the data of the others
    for asset, code, is_cash in () if many else _stated_currencies(job, panel.assets):
        if is_cash or asset not in panel.assets:
            cash += [currency_code(code), asset.upper()] if is_cash else [asset.upper()]
        elif code in HUNDREDTHS or currency_code(code) not in (
            "",
            currency_code(currencies.get(asset, "")),
        ):
            currencies[asset] = code
    prices = {asset: code for asset, code in currencies.items() if asset not in levels}
    panel = in_main_units(panel, prices, reading) if data.kind == "prices" else panel
    if data.exchange_rates is None:
        return panel, Conversion()
    rates = ExchangeRates.read(job.located(data.exchange_rates), data.currency, reading)
    # The dynamic model's factors rest on every column, so those must not depend on the book.
    alone = not many and job.backtest.books is None and job.fit.parameters is None
    fitted = cash if data.cash is None and alone and job.fit.model == "static" else data.cash
    priced = data.kind == "prices"
    panel, done = converted(panel, rates, prices, fitted, cash, priced=priced, log=log)
    with job.blamed("data", "currencies"):
        for code in stated.values():
            Universe((), "", currency=data.currency, exchange_rates=done.rates).exchange_rate(
                currency_code(code)
            )
    of_levels = {
        a: currency_code(currencies[a])
        for a in levels
        if currency_code(currencies.get(a, "")) in done.rates
    }
    return panel, replace(done, currencies={**done.currencies, **of_levels})


def check_price_units(job: Job, assets: Sequence[str]) -> None:
    """Refuse a book that quotes an asset in hundredths, if its history was not read so."""
    if not (job.data and job.data.currency and job.data.kind == "prices"):
        return
    names = AssetNames(assets)
    known = {names.match(name): code for name, code in (job.data.currencies or {}).items()}
    for asset, code, is_cash in _stated_currencies(job, assets):
        if code in HUNDREDTHS and not is_cash and known.get(names.match(asset)) not in HUNDREDTHS:
            raise InputError(
                f"{asset} is quoted in {code} here, but its history was not read so. Give it as "
                f"{code} in `currencies` under [data]."
            )


def _stated_currencies(job: Job, assets: Sequence[str]) -> Iterator[tuple[str, str, bool]]:
    table = job.portfolio
    held: Any = next(
        (x for x in (table.holdings, table.exposures, table.positions) if x is not None), None
    )
    for own, source in ((_for_benchmark(table), table.benchmark), (table, held)):
        if listed := _listed(source):
            yield from listed_currencies(listed)
        elif isinstance(source := job.located(source), Path) or (
            source is not None and len(source)
        ):
            yield from stated_currencies(
                _rows(own, source, "holdings", assets, convertible=True), assets
            )


def _listed(source: Any) -> list[Any]:
    """Its positions as tables, if it is a list of them, or a DataFrame that holds functions."""
    if isinstance(source, pd.DataFrame) and "function" in source:
        frame = source if "asset" in source else source.rename_axis("asset").reset_index()
        rows = frame.to_dict("records")
        return [{key: x for key, x in row.items() if pd.isna(x) is not True} for row in rows]
    return (
        source if isinstance(source, list) and all(isinstance(x, Mapping) for x in source) else []
    )


def _rows(
    table: PortfolioTable, source: Any, name: str, assets: Sequence[str], *, convertible: bool
) -> HoldingRows:
    keys: dict[str, Any] = {"column": table.column, "unit": table.unit, "name": name}
    try:
        return read_holding_rows(source, table.reading(), **keys, convertible=convertible)
    except InputError:
        if table.column or not (
            rows := read_matrix(source, name, table.reading(), assets, table.unit)
        ):
            raise
    return rows


def _for_benchmark(table: PortfolioTable) -> PortfolioTable:
    """Its file is another's, so of the keys only this one applies."""
    return PortfolioTable(drop_unmatched=table.drop_unmatched)


def _held(
    job: Job, universe: Universe, default: float, assets: Sequence[str], apart: Sequence[str]
) -> Holdings:
    table = job.portfolio
    if table.holdings is not None:
        members = [question.by for question in job.questions if question.by]
        return read_holdings(
            table, job.located(table.holdings), universe, "holdings", None, members
        )
    key = "exposures" if table.positions is None else "positions"
    place, stated = job.place("portfolio", key), getattr(table, key)
    usual = [asset for asset in universe.assets if asset not in apart]
    if stated is None and not usual:
        raise InputError(f"{place}: every column is a factor, so nothing is held. Give holdings.")
    if stated is None and len(assets) > len(usual):
        return read_holdings(
            table, dict.fromkeys(assets, default), universe, "the default holdings"
        )
    if stated is None:
        equal = dict.fromkeys(usual, default * (table.value or 1))
        relative = bool(assets) and table.value is None
        return replace(
            Holdings.of(equal, "the default"), relative=relative, value=sum(equal.values())
        )
    if not stated:
        raise InputError(f"{place}: there are none. Add an exposure for each asset held.")
    return read_holdings(table, stated, universe, place)
