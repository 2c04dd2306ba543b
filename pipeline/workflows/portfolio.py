"""Read the holdings that a job's [portfolio] states, and the currencies that they are in."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...data.files.reading import Reading
from ...data.holdings.assembly import holdings_of
from ...data.holdings.benchmark import Benchmark
from ...data.holdings.entries import Entry, Listing
from ...data.holdings.sources import read_listing
from ...data.market.asset_names import AssetNames
from ...data.market.currencies import (
    HUNDREDTHS,
    Conversion,
    ExchangeRates,
    convert_to_base,
    currency_code,
    in_main_units,
)
from ...data.market.panel import Panel
from ...data.market.universe import NEEDS_RATES, Universe
from ...models.errors import InputError, name_list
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
    """The holdings in `source`, read as the job's table says.

    `name` stands for a source that is no file. `usual_value` scales weights if the table does not.
    """
    listing = _listing(table, source, name, universe.assets, convertible=bool(universe.currency))
    value = table.value
    if listing.weighted:
        value = value or usual_value
    elif table.benchmark is not None:
        value = None  # it scales the benchmark instead
    return holdings_of(
        listing,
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
    """The job's holdings less any benchmark, and that benchmark.

    By default all the `assets` are held, or all the universe's. The assets `apart` are factors or
    currencies, which are held only if the job says so.
    """
    if job.portfolio.books is not None:  # each is read by itself, and may hold anything
        return Holdings.of(dict.fromkeys(universe.assets, 1.0), "the books"), None
    table, holdings = job.portfolio, _held(job, universe, default, assets, apart)
    if table.benchmark is None:
        return holdings, None
    own = read_holdings(_for_benchmark(table), job.located(table.benchmark), universe, "benchmark")
    benchmark = Benchmark.of(own)
    notes = list(own.warnings)
    if own.relative and abs(own.value - 1) > 0.05:
        notes.append(f"{own.source}: the weights sum to {own.value:.3g}, and were scaled to 1.")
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
    assets = universe.currencies.keys() - universe.exchange_rates.keys()
    if foreign := [p.position for p in holdings.positions if not p.linear and p.asset in assets]:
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
            asset = names.find(name, f"{name!r} is not in {panel.source}")
            if data.exchange_rates is None and currency_code(code) != data.currency:
                raise InputError(
                    f"{name} is in {code}, and the book is in {data.currency}. {NEEDS_RATES}"
                )
        currencies[asset] = code
    stated = dict(currencies)
    many = job.portfolio.books is not None  # no book may change the data of the others
    for entry, asset in () if many else _entries(job, panel.assets):
        code = currency_code(entry.currency)
        if asset is None:
            cash += (
                [entry.written.upper(), code] if entry.kind == "cash" else [entry.written.upper()]
            )
        elif entry.currency in HUNDREDTHS or code not in (
            "",
            currency_code(currencies.get(asset, "")),
        ):
            currencies[asset] = entry.currency
    prices = {asset: code for asset, code in currencies.items() if asset not in levels}
    panel = in_main_units(panel, prices, reading) if data.kind == "prices" else panel
    if data.exchange_rates is None:
        return panel, Conversion()
    rates = ExchangeRates.read(job.located(data.exchange_rates), data.currency, reading)
    # The dynamic model's factors rest on every column, so those must not depend on the book.
    alone = not many and job.backtest.books is None and job.fit.parameters is None
    fitted = cash if data.cash is None and alone and job.fit.model == "static" else data.cash
    priced = data.kind == "prices"
    panel, done = convert_to_base(panel, rates, prices, fitted, cash, priced=priced, log=log)
    market = Universe((), "", currency=data.currency, exchange_rates=done.rates)
    with job.blamed("data", "currencies"):
        for code in stated.values():
            market.exchange_rate(currency_code(code))  # refuses a currency that has no rate
    codes = {asset: currency_code(currencies.get(asset, "")) for asset in levels}
    of_levels = {asset: code for asset, code in codes.items() if code in done.rates}
    return panel, replace(done, currencies={**done.currencies, **of_levels})


def check_price_units(job: Job, assets: Sequence[str]) -> None:
    """Refuse a book that quotes an asset in hundredths, if its history was not read so."""
    if not (job.data and job.data.currency and job.data.kind == "prices"):
        return
    names = AssetNames(assets)
    known = {names.match(name): code for name, code in (job.data.currencies or {}).items()}
    for entry, asset in _entries(job, assets):
        if asset and entry.currency in HUNDREDTHS and known.get(asset) not in HUNDREDTHS:
            raise InputError(
                f"{asset} is quoted in {entry.currency} here, but its history was not read so. "
                f"Give it as {entry.currency} in `currencies` under [data]."
            )


def _entries(job: Job, assets: Sequence[str]) -> Iterator[tuple[Entry, str | None]]:
    """Each entry of the job's benchmark and holdings, with its asset if the data has one."""
    table, names = job.portfolio, AssetNames(assets)
    benchmark = _for_benchmark(table), job.located(table.benchmark), "benchmark"
    for own, source, name in (benchmark, (table, *_source(job))):
        if isinstance(source, Path) or (source is not None and len(source)):
            for entry in _listing(own, source, name, assets, convertible=True).entries:
                yield entry, None if entry.kind == "cash" else entry.match(names)


def _listing(
    table: PortfolioTable, source: Any, name: str, assets: Sequence[str], *, convertible: bool
) -> Listing:
    reading = table.reading()
    return read_listing(source, name, reading, assets, table.column, table.unit, convertible)


def _source(job: Job) -> tuple[Any, str]:
    """The source of the job's holdings, or None, and its name in messages."""
    if job.portfolio.holdings is not None:
        return job.located(job.portfolio.holdings), "holdings"
    key = "exposures" if job.portfolio.positions is None else "positions"
    return getattr(job.portfolio, key), job.place("portfolio", key)


def _for_benchmark(table: PortfolioTable) -> PortfolioTable:
    """The keys by which a benchmark is read. The others describe the holdings' own file."""
    return PortfolioTable(drop_unmatched=table.drop_unmatched)


def _held(
    job: Job, universe: Universe, default: float, assets: Sequence[str], apart: Sequence[str]
) -> Holdings:
    table, (stated, place) = job.portfolio, _source(job)
    if table.holdings is not None:
        members = [question.by for question in job.questions if question.by]
        return read_holdings(table, stated, universe, place, split_by=members)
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
