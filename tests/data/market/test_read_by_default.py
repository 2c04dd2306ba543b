"""Splits, bad ticks, percentages and other fits: each against the clean file of the same market."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import real_data

from riskalloc.data.market.history import read_history
from riskalloc.models import InputError
from riskalloc.pipeline import fit, run
from riskalloc.pipeline.job.job import read_job
from riskalloc.pipeline.workflows.inputs import read_inputs

STATIC = {"model": "static"}


def returns(days=700, assets=6, size=0.008, step="B", seed=0):
    rng = np.random.default_rng(seed)
    values = size * (rng.standard_normal((days, 1)) + rng.standard_normal((days, assets)))
    dates = pd.date_range("1990-01-01", periods=days, freq=step)
    return pd.DataFrame(values, dates, [f"A{k}" for k in range(assets)])


def prices(*shape, **keys):
    return 100 * (1 + returns(*shape, **keys)).cumprod()


def read(portfolio=None, fitting=STATIC, **data):
    return read_inputs(read_job({"data": data, "fit": fitting, "portfolio": portfolio or {}}))


@pytest.mark.parametrize("rows", [(650, 660, 670, 680, 690), (699, 698, 697, 699, 699)])
def test_several_late_splits_in_few_assets_are_divided_out(rows):
    clean, saved = prices(), prices()
    for column, (row, ratio) in enumerate(zip(rows, (2, 3, 2, 4, 0.1), strict=True)):
        saved.iloc[:row, column] *= ratio
    assert_allclose(
        read(prices=saved).source.returns, read(prices=clean).source.returns, atol=1e-14
    )
    assert read(prices=saved, adjust_splits=False).source.returns.min() < -0.7


def test_crashes_are_kept():
    one, every = returns(), returns(assets=3)
    one.iloc[300:305, 0] = -0.5, 0.09, -0.11, 0.07, -0.06  # a round ratio, with wild days after it
    one.iloc[699, 1], every.iloc[500] = -0.42, -0.5
    for crashed in (one, every):
        found = read(prices=(1 + crashed).cumprod()).source.returns
        assert_allclose(found.T, crashed[1:], atol=1e-14)


def test_a_split_is_found_in_its_own_currency_and_a_devaluation_is_none():
    clean, saved = prices(assets=2), prices(assets=2)
    saved.iloc[:400, 0] *= 2
    rates = prices(assets=1, size=0.002, seed=1).set_axis(["ARSUSD"], axis=1)
    rates.iloc[600:] /= 2
    abroad = {"currency": "USD", "exchange_rates": rates, "currencies": {"A0": "ARS"}}
    wanted = clean.join(rates).pct_change()[1:].T
    assert_allclose(read(prices=saved, **abroad).source.returns, wanted, atol=1e-14)


def test_a_bad_tick_is_a_missing_price():
    saved, emptied = prices(), prices()
    saved.iloc[690, 0] *= 10
    saved.iloc[300:302, 1] *= 0.6
    emptied.iloc[690, 0] = emptied.iloc[300:302, 1] = np.nan
    got, wanted = read(prices=saved), read(prices=emptied)
    assert_allclose(got.source.returns, wanted.source.returns, atol=1e-14)
    assert np.array_equal(got.source.spans, wanted.source.spans)
    assert "bad ticks" in got.warnings[0]


def test_an_update_finds_a_split_in_its_one_new_row():
    clean, saved = prices(), prices()
    fit({"data": {"prices": clean[:-1]}, "fit": STATIC}, out="first.zarr")
    saved.iloc[-1, 0] /= 2
    got = read(prices=saved[-2:], fitting={"parameters": "first.zarr"})
    assert_allclose(got.source.returns[:, 0], clean.pct_change().iloc[-1], atol=1e-14)


def test_an_archive_of_unadjusted_prices_names_the_key_that_continues_it():
    saved = prices()
    saved.iloc[:400, 0] *= 2
    fit({"data": {"prices": saved, "adjust_splits": False}, "fit": STATIC}, out="first.zarr")
    with pytest.raises(InputError, match="`adjust_splits = false`"):
        fit({"data": {"prices": saved}, "fit": STATIC}, out="first.zarr")


@pytest.mark.slow
def test_real_splits_are_divided_out_and_real_crashes_are_not():
    """The adjusted panel's returns less the unadjusted one's give the true ratios."""
    raw, mended, adjusted = (
        read_history(real_data(f"sp500_{name}.csv.gz"), "prices", log=True, adjust_splits=choice)
        for name, choice in (
            ("2003_2007_unadjusted", False),
            ("2003_2007_unadjusted", True),
            ("1999_2021", True),
        )
    )
    splits = [(x.asset[3:6], x.date) for x in adjusted.findings if x.kind == "adjusted"]
    assert splits == [("WST", "2004-09-30")]  # a true 2:1, which that panel's maker missed
    raw, mended, truth = (
        pd.DataFrame(x.returns.T, x.dates, x.assets) for x in (raw, mended, adjusted)
    )
    truth = truth.rename(columns=lambda name: name[3:].partition("-T-")[0]).reindex_like(raw)
    same = (truth - raw).abs().median() < 0.002
    ratio, found = ((x - raw).loc[:, same].stack() for x in (truth, mended))
    large = np.isclose(np.exp(ratio), np.round(2 * np.exp(ratio)) / 2, rtol=0.06) & (ratio > 0.3)
    assert large.sum() > 100
    assert np.mean((found - ratio)[large].abs() < 0.06) > 0.97
    assert not np.any((found.abs() > 0.01) & ((found - ratio).abs() > 0.06))


@pytest.mark.parametrize("keys", [{}, {"size": 0.002}, {"size": 0.03, "step": "MS", "days": 60}])
def test_returns_that_can_only_be_percentages_are_divided(keys):
    fractions = returns(**keys).assign(CASH=1e-4)
    assert_allclose(read(returns=100 * fractions).source.returns.T, fractions)
    assert_allclose(read(returns=100 * fractions, percent=False).source.returns.T, 100 * fractions)
    factors = {"factors": 100 * fractions.add_prefix("F")}
    assert_allclose(read(factors, returns=fractions).source.returns[7:, 1:].T, fractions[1:])


@pytest.mark.parametrize("keys", [{"size": 0.06}, {"size": 0.25, "step": "MS", "days": 120}])
def test_large_fractions_are_not_divided(keys):
    fractions = np.expm1(returns(**keys))
    got = read(returns=fractions)
    assert_allclose(got.source.returns.T, fractions)
    assert not got.warnings


def test_doubtful_units_are_named():
    with pytest.raises(InputError, match=r"A0.* can only be percentages.*A5 look like fractions"):
        read(returns=returns() * [100, 100, 100, 100, 100, 1])
    assert "not clearly percentages" in read(returns=returns(size=0.11)).warnings[0]


@pytest.mark.parametrize(
    "headings",
    [
        ("DlyCalDt", "DlyPrc", "DlyCumFacPr"),
        ("dlycaldt", "dlyclose", "dlycumfacpr"),
        ("MthCalDt", "MthPrc", "MthCumFacPr"),
    ],
)
def test_crsps_factors_are_divided_out(headings):
    clean = prices(60, 3, step="ME" if "Mth" in headings[0] else "B")
    factor = clean * 0 + 1
    factor.iloc[:-8, 0], factor.iloc[:-5, 1] = 1.25, 4 / 3
    rows = pd.concat({headings[1]: (clean * factor).stack(), headings[2]: factor.stack()}, axis=1)
    rows.rename_axis([headings[0], "Ticker"]).assign(ShrOut=7).to_csv(
        "crsp.csv", sep=";", decimal=","
    )
    assert_allclose(read(prices=Path("crsp.csv")).source.returns.T, clean.pct_change()[1:])


def test_an_update_refuses_a_fit_of_other_data():
    saved = prices(300, 2)
    rates = prices(300, 2, size=0.003, seed=1).set_axis(["EURUSD", "GBPUSD"], axis=1) / 100
    first = {
        "prices": saved,
        "currency": "USD",
        "exchange_rates": rates,
        "currencies": {"A0": "EUR"},
    }
    monday = saved.index[saved.index.day_of_week == 0][-1]
    until = {"as_of": str((monday - pd.Timedelta(days=3)).date())}
    fit({"data": first, "fit": STATIC | until}, out="first.zarr")
    update = {"parameters": "first.zarr"}
    weekend = saved[until["as_of"] : monday]
    assert read(fitting=update, **first | {"prices": weekend}).basis.period == "day"
    for change, words in (
        ({"differences": ["A1"]}, "returns of A1.*changes of the level A1"),
        ({"prices": saved[saved.index.day_of_week == 4]}, "one day.*one week"),
        ({"currency": "GBP"}, "in USD.*in GBP"),
        ({"currencies": {"A0": "GBP"}}, "A0 in EUR.*A0 in GBP"),
        ({"currencies": None}, "A0 in the base currency"),
    ):
        with pytest.raises(InputError, match=words):
            read(fitting=update, **first | change)


def test_an_update_reads_returns_in_the_fits_unit():
    fractions, update = returns(300, 3), {"parameters": "first.zarr"}
    fit({"data": {"returns": 100 * fractions[:-1]}, "fit": STATIC}, out="first.zarr")
    assert_allclose(
        read(fitting=update, returns=100 * fractions[-2:]).source.returns.T, fractions[-2:]
    )
    with pytest.raises(InputError, match="times as large"):
        read(fitting=update, returns=fractions)


def test_the_dynamic_models_data_does_not_depend_on_the_book():
    rates = (
        prices(300, 3, size=0.003, seed=1).set_axis(["EURUSD", "GBPUSD", "DEMUSD"], axis=1) / 100
    )
    rates.iloc[100:, 2] = np.nan
    data = {"prices": prices(300, 2), "currency": "USD", "exchange_rates": rates}
    books = {"plain": {"A0": 1}, "cash": {"A0": 1, "EUR": 1}}
    many = read(
        {"books": {k: {"exposures": x} for k, x in books.items()}}, {"model": "dynamic"}, **data
    )
    for held in (*({"exposures": x} for x in books.values()), {}):
        alone = read(held, {"model": "dynamic"}, **data)
        assert alone.identity == many.identity
    assert alone.assets == ("A0", "A1", "EUR", "GBP")
    assert alone.holdings.held_assets == {"A0", "A1"}
    assert read({}, {"model": "dynamic"}, **data, cash=["GBP"]).assets == ("A0", "A1", "GBP")


@pytest.mark.slow
def test_a_book_among_many_gets_its_own_figure_under_the_dynamic_model():
    rates = prices(400, 2, size=0.003, seed=1).set_axis(["EURUSD", "GBPUSD"], axis=1) / 100
    data = {"prices": prices(400, 3), "currency": "USD", "exchange_rates": rates}
    job = {"data": data | {"currencies": {"A0": "EUR"}}, "fit": {"model": "dynamic"}}
    job["allocate"] = {"es": {"measure": "es", "level": 0.975, "refits": 0}}
    book = {"exposures": {"A0": 1, "A1": -1}}
    many = run(job | {"portfolio": {"books": {"one": book, "other": {"exposures": {"GBP": 1}}}}})
    assert many["one"]["es"].total == run(job | {"portfolio": book})["es"].total


def test_doubts_about_a_sliver_of_the_book_are_left_to_the_report():
    saved = prices()
    saved.iloc[400:, 0] *= 0.58
    small, large = (read({"exposures": {"A0": x, "A1": 100}}, prices=saved) for x in (0.5, 5))
    assert not small.warnings
    assert "1 minor finding" in small.summaries()[0]
    assert "spin-off" in large.warnings[0]
