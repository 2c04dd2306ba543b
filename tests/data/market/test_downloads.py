"""Vendors' and central banks' downloads, under other headings than those in tests/inputs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import synthetic_prices

from riskalloc.data.files.reading import Reading
from riskalloc.data.market.asset_names import AssetNames
from riskalloc.data.market.currencies import ExchangeRates
from riskalloc.data.market.panel import read_panel
from riskalloc.models import InputError
from riskalloc.pipeline import fit

PRICES = synthetic_prices(3, 120).set_axis(list("ABC"), axis=1).round(2)
DAYS = pd.to_datetime(PRICES.index)
VOLUMES = np.random.default_rng(0).lognormal(14, 0.5, len(PRICES)).round()
WALKS = (PRICES / PRICES.iloc[0]) ** 0.1
DOLLARS = {"USD": 1, "EUR": 1.09, "GBP": 1.27, "JPY": 0.0067, "SEK": 0.095, "CHF": 1.13}


def read(text):
    Path("oak.csv").write_text(text, encoding="utf-8")
    return read_panel(Path("oak.csv"), "prices", Reading())


def assert_is(panel, expected):
    assert panel.assets == tuple(expected.columns)
    assert (panel.times == pd.to_datetime(expected.index).to_numpy()).all()
    assert_allclose(panel.values, expected)


def rates_in(base, columns):
    table = pd.DataFrame({name: value * WALKS["A"] for name, value in columns.items()})
    found = ExchangeRates.read(table, base, Reading()).base_prices([])
    return {code: values[0] for code, values in found.items()}


@pytest.mark.parametrize(
    ("base", "columns"),
    [
        ("EUR", {"USD": 1.09, "GBP": 0.858}),
        ("USD", {"EUR": 0.917, "JPY": 149.3, "SEK": 10.53}),
        ("USD", {"EUR": 1.09, "GBP": 1.27}),
        ("USD", {"USD": 1.09, "JPY": 162.7, "GBP": 0.858, "SEK": 11.47}),
        ("CHF", {"EUR": 0.965, "JPY": 0.593, "SEK": 8.41, "GBP": 1.124}),
        ("CHF", {"EUR1": 0.965, "JPY100": 0.593}),
        ("CHF", {"100 JPY/CHF": 0.593, "CHF per 100 SEK": 8.41}),
        ("SEK", {"JPYSEK": 7.05, "EURSEK": 11.47}),
        ("GBP", {"JPY (100)": 0.5276, "usd": 0.787}),
    ],
)
def test_rates_are_read_the_way_up_and_for_the_units_that_their_sizes_show(base, columns):
    found = rates_in(base, columns)
    assert len(found) == len(columns)
    assert found == pytest.approx({x: DOLLARS[x] / DOLLARS[base] for x in found}, rel=2e-3)


@pytest.mark.parametrize(
    ("base", "columns", "cause"),
    [
        ("EUR", {"USD": 1.2}, "could be the units that one EUR buys"),
        ("CHF", {"SEKCHF": 8.41}, "upside down, or to be for 100 SEK"),
        ("USD", {"JPYUSD": 150}, r"upside down\. Head it USDJPY"),
    ],
)
def test_rates_that_could_be_read_two_ways_are_refused(base, columns, cause):
    with pytest.raises(InputError, match=cause):
        rates_in(base, columns)


@pytest.mark.parametrize(
    "headings",
    [
        ("priceUsd", "marketCapUsd", "totalVolume"),
        ("Price (USD)", "Market Cap", "Volume (24h)"),
        ("Kurs", "Marktkapitalisierung", "Handelsvolumen"),
        ("PriceUSD", "CapMrktCurUSD", "TxTfrValAdjUSD"),
        ("oak", "size", "traded"),
    ],
)
def test_volumes_and_capitalisations_are_no_assets(headings):
    columns = PRICES["A"], PRICES["A"] * np.linspace(3e6, 3.01e6, len(PRICES)), VOLUMES
    table = pd.DataFrame(dict(zip(headings, columns, strict=True)))
    assert_is(read(table.to_csv()), PRICES[["A"]].set_axis(["oak"], axis=1))


def test_a_dear_share_class_and_a_spiky_price_stay_assets():
    table = PRICES.assign(B=PRICES["A"] * 1500, C=VOLUMES / 2e4)
    assert_is(read(table.to_csv()), table)


@pytest.mark.parametrize(
    "top", ["A,,,B,,,C,|Date,Close,,Date,Close,,Date,Close", "Date,A,,Date,B,,Date,C"]
)
def test_each_asset_may_have_its_own_dates(top):
    expected = PRICES.copy()
    expected.iloc[:40, 0] = expected.iloc[5, 1] = np.nan
    blocks = [expected[x].dropna().reset_index().assign(gap="") for x in expected]
    body = pd.concat(blocks, axis=1).iloc[:, :-1].to_csv(index=False, header=False)
    assert_is(read(top.replace("|", "\n") + "\n" + body), expected)


@pytest.mark.parametrize("field", ["TRDPRC_1", "Dernier cours", "Total Return Index"])
def test_one_field_under_each_assets_name(field):
    top = f"Date,A,B,C\n,{field},{field},{field}\n", f",A,B,C\nDate,{field},{field},{field}\n"
    for header in top:
        assert_is(read(header + PRICES.to_csv(header=False)), PRICES)


def test_a_repeated_heading_matters_only_if_it_is_read():
    table = pd.concat([PRICES["A"], *[PRICES["A"].diff()] * 2, PRICES["A"] + 1], axis=1)
    found = read(table.set_axis(["Close", "Change", "Change", "High"], axis=1).to_csv())
    assert_allclose(found.values[:, 0], PRICES["A"])
    with pytest.raises(InputError, match="duplicate"):
        read(table.set_axis(["Close", "Change", "High", "Close"], axis=1).to_csv())


@pytest.mark.parametrize(("heading", "power"), [("unix", 0), ("t", 3), ("x", 6), ("ts_event", 9)])
def test_unix_times_are_dates(heading, power):
    stamps = (DAYS - pd.Timestamp(0)) // pd.Timedelta(seconds=1) * 10**power
    table = PRICES.set_axis(pd.Index(stamps, name=heading))
    assert_is(read(table.to_csv()), PRICES)
    if heading != "x":
        assert_is(
            read(table.stack().rename_axis([heading, "symbol"]).rename("close").to_csv()), PRICES
        )


@pytest.mark.parametrize("mark", ["ND", "n.d.", "..", ":", "Bank holiday", "#NV"])
def test_marks_for_no_data(mark):
    table = PRICES.copy()
    table.iloc[7, :2] = np.nan
    assert_is(read(table.to_csv(na_rep=mark)), table)


def test_full_width_dates_and_numbers():
    wide = str.maketrans("0123456789-.", "０１２３４５６７８９／．")
    assert_is(read(PRICES.to_csv().translate(wide)), PRICES)


def test_thousands_are_told_by_another_columns_decimals():
    rows = [f"{day:%d.%m.%Y};1.{k:03};1.{k + 9:03};0,{k}%" for k, day in enumerate(DAYS)]
    found = read("\n".join(["Datum;Schluss;Hoch;Change %", *rows]))
    assert_allclose(found.values[:, 0], 1000 + np.arange(len(DAYS)))


def test_prices_in_32nds():
    quotes = "97-27", "97-27+", "97-272", "97 27/32", "110'16", "98"
    rows = [f"{day:%Y-%m-%d},{x}" for day, x in zip(DAYS, quotes, strict=False)]
    ticks = np.array([27, 27.5, 27.25, 27, 16, 0]) / 32
    assert_allclose(read("\n".join(["date,T", *rows])).values[:, 0] - ticks, [97] * 4 + [110, 98])


def test_a_terminals_suffixes_and_full_width_names():
    names = AssetNames(["SPX", "T 4 02/15/34", "CL1 Comdty", "VOD LN", "7203"])
    typed = "SPX Index", "T 4 02/15/34 Govt", "CL1", "VOD LN Equity", "７２０３", "VOD"
    expected = ["SPX", "T 4 02/15/34", "CL1 Comdty", "VOD LN", "7203", None]
    assert list(map(names.match, typed)) == expected


def test_a_bad_price_is_named_by_its_own_line_when_a_week_takes_it():
    days = pd.bdate_range("2023-01-02", periods=60)
    rows = [f"{day:%F},{50 + k % 7},,{day:%F},{30 + k % 5}" for k, day in enumerate(days)]
    rows[-2:] = f"{days[-2]:%F},0,,{days[-2]:%F},31", f",,,{days[-1]:%F},32"
    Path("oak.csv").write_text("\n".join(["A,,,B,", "Date,PX_LAST,,Date,PX_LAST", *rows]))
    with pytest.raises(InputError, match=r"line 61.*a price must be above 0"):
        fit({"data": {"prices": "oak.csv", "weekly": True}})
