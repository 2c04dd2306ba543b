"""A job's market: the histories beside its prices, its currencies and its curves."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import PurePath

from ...data.files.reading import Reading
from ...data.files.vocabulary import HUNDREDTHS
from ...data.holdings.bond_contracts import FIXED_INCOME
from ...data.market.asset_names import AssetNames
from ...data.market.currencies import ExchangeRates, currency_code, in_main_units, with_currencies
from ...data.market.history import History
from ...data.market.side_series import with_yields
from ...data.market.universe import NEEDS_RATES, Universe
from ...data.market.volatilities import VolatilityMarket, with_volatilities
from ...data.market.yield_curves import evident_curves, stated_curve
from ...models.errors import InputError
from ...models.positions.risk_classes import RATES
from ...models.positions.volatility_prior import USUAL_TENOR
from ..fitting.updates import EarlierFit
from ..job.job import Job
from .portfolio import job_entries


def with_side_series(job: Job, history: History, reading: Reading, *, log: bool) -> History:
    """The history with the job's yields, exchange rates and implied volatilities."""
    data = job.data
    assert data is not None
    for source in data.sources[1:]:
        history = with_yields(history, job.located(source), reading)
    if data.currency:
        history = _with_currencies(job, history, reading, log=log)
    if data.implied_volatilities is not None:
        history = with_volatilities(history, job.located(data.implied_volatilities), reading)
    return replace(history, warnings=tuple(reading.notes))


def job_universe(
    job: Job,
    assets: Sequence[str],
    lacking: str,
    history: History | None = None,
    earlier: EarlierFit | None = None,
) -> Universe:
    """What the job's positions can hold, and what is known of its market today."""
    table, data = job.portfolio, job.data
    universe = Universe(
        assets,
        lacking,
        currency=data and data.currency,
        as_of=table.as_of,
        rate=table.rate or 0,
        period=table.period,
        fixed_volatility=table.implied_volatility == "fixed",
    )
    if history is not None and data is not None:
        fitted = earlier.inputs.get("market", {}) if earlier else {}
        own = history.select(assets)
        universe = replace(
            universe,
            prices=history.last_prices,
            levels=history.levels,
            currencies=history.conversion.currencies,
            exchange_rates=history.conversion.rates,
            as_of=table.as_of or history.dates[-1],
            step=history.period,
            risk_classes=history.classes,
            local_returns=True,
            volatility=fitted.get("volatility")
            or asdict(VolatilityMarket.of(own, data.implied_tenor or USUAL_TENOR)),
        )
    curves = {}
    for name, stated in job.curves.items():
        with job.blamed("curves", name):
            curves[name] = stated_curve(name, dict(stated), universe, history)
    if history is not None and data is not None and not curves:
        files = " ".join(PurePath(x).name for x in data.sources if isinstance(x, str | PurePath))
        curves = evident_curves(history, universe, files)
    tenors = {factor: RATES for curve in curves.values() for factor in curve.factors}
    return replace(
        universe,
        levels=tuple(dict.fromkeys((*universe.levels, *tenors))),
        risk_classes={**universe.risk_classes, **tenors},
        curves={name: curve.to_table() for name, curve in curves.items()},
        curves_guessed=not job.curves,
    )


def _with_currencies(job: Job, history: History, reading: Reading, *, log: bool) -> History:
    """The history with a factor for each currency that its assets or the holdings are in."""
    data = job.data
    assert data is not None and data.currency is not None
    names, currencies, cash = AssetNames(history.assets), {}, []
    for name, code in (data.currencies or {}).items():
        with job.blamed("data", "currencies"):
            asset = names.find(name, f"{name!r} is not in {history.source}")
            if data.exchange_rates is None and currency_code(code) != data.currency:
                raise InputError(
                    f"{name} is in {code}, and the book is in {data.currency}. {NEEDS_RATES}"
                )
        currencies[asset] = code
    stated, on_curves = dict(currencies), bool(job.curves) or RATES in history.classes.values()
    many = job.portfolio.books is not None  # no book may change the data of the others
    for entry, asset in () if many else job_entries(job, history.assets, on_curves=on_curves):
        code = currency_code(entry.currency)
        if asset is None:
            cash += [entry.written.upper(), *[code] * (entry.kind in ("cash", *FIXED_INCOME))]
        elif entry.currency in HUNDREDTHS or code not in (
            "",
            currency_code(currencies.get(asset, "")),
        ):
            currencies[asset] = entry.currency
    prices = {asset: code for asset, code in currencies.items() if asset not in history.levels}
    history = in_main_units(history, prices, reading)
    if data.exchange_rates is None:
        return history
    rates = ExchangeRates.read(job.located(data.exchange_rates), data.currency, reading)
    cash += [curve.currency for curve in job.curves.values() if curve.currency]
    # The dynamic model's factors rest on every column, so those must not depend on the book.
    alone = not many and job.backtest.books is None and job.fit.parameters is None
    fitted = cash if data.cash is None and alone and job.fit.model == "static" else data.cash
    history = with_currencies(history, rates, currencies, fitted, cash, log=log)
    market = Universe((), "", currency=data.currency, exchange_rates=history.conversion.rates)
    with job.blamed("data", "currencies"):
        for code in stated.values():
            market.exchange_rate(currency_code(code))  # refuses a currency that has no rate
    return history
