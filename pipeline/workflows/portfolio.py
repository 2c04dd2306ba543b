"""Read the holdings that a job's [portfolio] states."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...data.files.vocabulary import HUNDREDTHS
from ...data.holdings.assembly import holdings_of
from ...data.holdings.benchmark import Benchmark
from ...data.holdings.bond_contracts import CREDIT_SPREAD, FIXED_INCOME
from ...data.holdings.entries import Entry, Listing
from ...data.holdings.sources import read_listing
from ...data.market.asset_names import AssetNames
from ...data.market.universe import Universe
from ...models.errors import InputError, name_list
from ...models.holdings import Holdings
from ...models.positions import Foreign, Linear
from ...models.positions.fixed_income import FixedIncome
from ...models.positions.foreign import local_part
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
    has = bool(universe.currency), bool(universe.curves)
    listing = _listing(table, source, name, universe.assets, *has)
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


def reference_book(job: Job, universe: Universe) -> Holdings | None:
    """The job's reference, if it has one, scaled to a value of 1."""
    if (table := job.portfolio).reference is None:
        return None
    own = read_holdings(_for_benchmark(table), job.located(table.reference), universe, "reference")
    if not (own.value > 0 and own.risky_rows):
        raise InputError(f"{own.source}: a reference needs a net value above 0, and some risk.")
    return own.resized(own.sizes / own.value)


def position_warnings(holdings: Holdings, universe: Universe) -> list[str]:
    """What the valuation of these positions leaves out, or takes on trust."""
    held = [(p.position, local_part(p)) for p in holdings.positions if p.size]
    options = [p for _, p in held if isinstance(p, Option) and p.expiry > p.period]
    remedy = "Give a history as `implied_volatilities` under [data]."
    warnings = []
    if fixed := {p.asset: p for p in options if len(p.factors) == 1}:
        warnings.append(
            f"The options on {name_list(list(fixed))} have their implied volatility held fixed. So "
            "the risk of a change in volatility is left out."
        )
    if guessed := {p.asset: p.volatility_factor for p in options if p.volatility_prior}:
        what = "a proxy from those that have one" if any(guessed.values()) else "a stated prior"
        warnings.append(
            f"{name_list(list(guessed))}: with no history of implied volatility, the options "
            f"follow {what}. Past periods and backtests lack its random part. {remedy}"
        )
    risky = (x for x, p in held if isinstance(p, FixedIncome) and p.spread > CREDIT_SPREAD)
    moving = {x for x, p in held if isinstance(p, FixedIncome) and p.spread_factor}
    if steady := [name for name in risky if name not in moving]:
        warnings.append(
            f"{name_list(steady)}: these yield over {CREDIT_SPREAD:.1%} more than their curve, and "
            "that spread is held fixed. For its risk, give a history of spreads under `yields`, "
            "and each bond's `spread_factor`."
        )
    converted = () if universe.local_returns else universe.currencies.keys()
    if any(p.asset in converted and (not p.linear or x in holdings.notional) for x, p in held):
        warnings.append(
            "The archive's model is of prices in the base currency, which gives foreign futures "
            "and options the currency risk of their delta. Run its job again for their true risk."
        )
    return warnings


def check_price_units(job: Job, assets: Sequence[str]) -> None:
    """Refuse a book that quotes an asset in hundredths, if its history was not read so."""
    if not (job.data and job.data.currency and job.data.kind == "prices"):
        return
    names = AssetNames(assets)
    known = {names.match(name): code for name, code in (job.data.currencies or {}).items()}
    for entry, asset in job_entries(job, assets, on_curves=bool(job.curves)):
        if asset and entry.currency in HUNDREDTHS and known.get(asset) not in HUNDREDTHS:
            raise InputError(
                f"{asset} is quoted in {entry.currency} here, but its history was not read so. "
                f"Give it as {entry.currency} in `currencies` under [data]."
            )


def job_entries(
    job: Job, assets: Sequence[str], *, on_curves: bool
) -> Iterator[tuple[Entry, str | None]]:
    """Each entry of the job's holdings and other books, with its asset if the data has one."""
    table, names = job.portfolio, AssetNames(assets)
    others = [
        (_for_benchmark(table), job.located(getattr(table, key)), key)
        for key in ("benchmark", "reference")
    ]
    for own, source, name in (*others, (table, *_source(job))):
        if isinstance(source, Path) or (source is not None and len(source)):
            for entry in _listing(own, source, name, assets, True, on_curves).entries:
                yield entry, None if entry.kind in ("cash", *FIXED_INCOME) else entry.match(names)


def _listing(
    table: PortfolioTable,
    source: Any,
    name: str,
    assets: Sequence[str],
    convertible: bool,
    on_curves: bool,
) -> Listing:
    read = source, name, table.reading(), assets, table.column, table.unit
    return read_listing(*read, convertible=convertible, on_curves=on_curves)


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
        size, factors = default * (table.value or 1), universe.currency_factors
        return Holdings(
            tuple(Foreign.of(Linear(x, x, size), factors.get(x, "")) for x in usual),
            source="the default",
            relative=bool(assets) and table.value is None,
            value=sum([size] * len(usual)),
            risk_classes=universe.risk_classes,
            currency_factors=factors,
        )
    if not stated:
        raise InputError(f"{place}: there are none. Add an exposure for each asset held.")
    return read_holdings(table, stated, universe, place)
