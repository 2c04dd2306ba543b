"""Currencies, levels and benchmarks, against the same books converted by hand."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from revaluation import option, stock, worth
from support import ROOT, assert_agree, page_of, real_data, riskalloc, synthetic_prices

from riskalloc.models import InputError
from riskalloc.pipeline import allocate, backtest, load, run, whatif

pytestmark = pytest.mark.filterwarnings("ignore::riskalloc.pipeline.AllocationWarning")

ALL = synthetic_prices(5)
PRICES = ALL.iloc[:, :3].set_axis(list("ABC"), axis=1)
EUR, JPY = (
    1.1 * (ALL.iloc[:, 3] / ALL.iloc[0, 3]) ** 0.3,
    0.008 * (ALL.iloc[:, 4] / ALL.iloc[0, 4]) ** 0.3,
)
IN_DOLLARS = PRICES.assign(B=PRICES["B"] * EUR, C=PRICES["C"] * JPY)
RATES = pd.DataFrame({"EURUSD": EUR, "USDJPY": 1 / JPY})
FOREIGN = {"currency": "USD", "exchange_rates": RATES}
EXPOSURES = np.array([100, 200 * EUR.iloc[-1], 30_000 * JPY.iloc[-1]])
FHS = {"method": "fhs", "fit": {"model": "static"}}  # in which no asset bears on another's fit


def written(text):
    Path("book.csv").write_text(text.replace("|", "\n"))
    return "book.csv"


def assert_same(found, expected):
    assert_allclose(found.exposure, expected.exposure, rtol=1e-9)
    assert_allclose(found.contribution, expected.contribution, rtol=1e-4)


def in_dollars(price, rate):
    return 1 - (1 - price) * (1 - rate)


def assert_as_by_hand(found, history="prices"):
    """Each foreign share loses what its price times its rate does."""
    abroad = zip(("B", "C"), ("EUR", "JPY"), EXPOSURES[1:], strict=True)
    held = [
        stock("A", 100),
        *({"assets": [a, c], "function": in_dollars, "quantity": x} for a, c, x in abroad),
    ]
    data = PRICES.assign(EUR=EUR, JPY=JPY)
    if history == "returns":
        data = data.pct_change().iloc[1:]
        data.iloc[0, 3:] = np.nan  # the rates have no earlier date
    count = len(found.positions)
    wanted = allocate(holdings=held[:count], **{history: data}, **FHS)
    assert_allclose(found.exposure, EXPOSURES[:count], rtol=1e-9)
    assert_allclose(found.contribution, wanted.contribution, rtol=1e-4)


@pytest.mark.parametrize(
    "rates",
    [
        RATES,
        pd.DataFrame({"USD/EUR": 1 / EUR, "JPYUSD=X": JPY, "VIX": 20.0}),
        pd.DataFrame({"USD per EUR": EUR, "EURJPY": EUR / JPY}),
        pd.DataFrame({"EUR": EUR, "JPY": JPY}),
    ],
    ids=["usual", "inverse", "crossed", "bare"],
)
def test_a_foreign_book_is_the_book_on_converted_prices(rates):
    data = {"currency": "USD", "exchange_rates": rates, "currencies": {"B": "EUR", "C": "JPY"}}
    found = allocate(PRICES, {"A": 100, "B": 200, "C": 30_000}, data=data, **FHS)
    assert_as_by_hand(found)
    converted = allocate(IN_DOLLARS, dict(zip("ABC", EXPOSURES, strict=True)), **FHS)
    assert found.total == pytest.approx(converted.total, rel=0.03)
    assert found.to_dict()["currency"] == "USD"


@pytest.mark.parametrize(
    "text",
    [
        "asset,exposure,currency|A,100,USD|B,200,EUR|C,30000,jpy",
        "asset,quantity,price,ccy|A,10,10,USD|B,10,20,EUR|C,100,300,JPY",
        "asset,quantity,currency|A,{},USD|B,{},EUR|C,{},JPY".format(
            *([100, 200, 30_000] / PRICES.iloc[-1])
        ),
        "asset,Market Value (USD),currency|A,{},USD|B,{},EUR|C,{},JPY".format(*EXPOSURES),
        "asset,quantity,price,market value,currency|A,10,10,{},USD|B,10,20,{},EUR"
        "|C,100,300,{},JPY".format(*EXPOSURES),
    ],
)
def test_holdings_give_the_currencies(text):
    found = allocate(PRICES, written(text), data=FOREIGN, **FHS)
    assert_as_by_hand(found)


@pytest.mark.parametrize(
    "text",
    [
        f"asset,currency,Market Value (EUR)|A,USD,{100 / EUR.iloc[-1]}|B,EUR,200",
        f"asset,currency,Market Value ($)|A,USD,100|B,EUR,{EXPOSURES[1]}",
        f"asset,Market Value,Currency,Market Currency|A,100,USD,USD|B,{EXPOSURES[1]},USD,EUR",
    ],
)
def test_amounts_need_not_be_in_their_assets_currency(text):
    found = allocate(PRICES[["A", "B"]], written(text), data=FOREIGN, **FHS)
    assert_as_by_hand(found)


@pytest.mark.parametrize("listed", [True, False])
def test_pence(listed):
    last = PRICES["B"].iloc[-1]
    held = [{"asset": "B", "quantity": 1000}, option("B", "put", 500, last, price=last)]
    in_pence = [position | {"currency": "GBX"} for position in held]
    data = {"currency": "USD", "exchange_rates": EUR.to_frame("GBPUSD")}
    found = allocate(PRICES, in_pence if listed else pd.DataFrame(in_pence), data=data, **FHS)
    plain = allocate(PRICES, held, **FHS)
    assert_allclose(found.exposure, plain.exposure * EUR.iloc[-1] / 100)


def test_contracts_on_a_currency_are_priced_in_the_base():
    rate = EUR.iloc[-1]
    held = [
        option("EUR", "put", 125_000, rate, price=rate),
        {
            "position": "future",
            "asset": "EUR",
            "kind": "future",
            "quantity": -1,
            "multiplier": 125_000,
        },
    ]
    found = allocate(PRICES, held, data=FOREIGN, **FHS)
    assert_same(found, allocate(PRICES.assign(EUR=EUR), held, **FHS))
    assert found.exposure[1] == pytest.approx(-125_000 * rate)


def test_returns_are_converted_too():
    held = {"A": 100, "B": 200}
    data = FOREIGN | {"currencies": {"B": "EUR"}}
    found = allocate(None, held, returns=PRICES[["A", "B"]].pct_change().iloc[1:], data=data, **FHS)
    assert_as_by_hand(found, "returns")


@pytest.mark.slow
def test_foreign_cash_and_options():
    last, rate = PRICES["B"].iloc[-1], EUR.iloc[-1]
    held = [
        option("B", "put", 5, last, price=last, currency="EUR"),
        {"kind": "cash", "currency": "EUR", "exposure": 300},
        {"kind": "cash", "currency": "USD", "exposure": 50},
    ]
    keys = {"draws": 8192, "fit": {"model": "static"}, "portfolio": {"implied_volatility": "fixed"}}
    found = allocate(PRICES[["A", "B"]], held, data=FOREIGN, out="run.zarr", **keys)
    put, history = found.holdings.positions[0], PRICES.assign(EUR=EUR).pct_change().iloc[1:]
    later = worth("put", last * (1 + history["B"]), last, 0.1 - 1 / 252, 0.3) * (1 + history["EUR"])
    wanted = 5 * rate * (worth("put", last, last, 0.1, 0.3) - later)
    assert_allclose(put.loss(-history["B"], -history["EUR"]), wanted, atol=1e-9)
    assert found.exposure[1] == pytest.approx(300 * rate)
    assert found.contribution[2] == found.se[2] == found.standalone[2] == 0
    after = whatif("run.zarr", written("asset,exposure,currency|B,10,EUR|EUR cash,20,EUR"))[
        "es975"
    ].after
    assert dict(zip(after.positions, after.exposure, strict=True))["EUR"] == pytest.approx(
        20 * rate
    )
    with pytest.raises(InputError, match="its history was taken to be in USD"):
        whatif("run.zarr", written("asset,exposure,currency|A,10,EUR"))


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        ("A,1,USD|B,2,EUR", {}, "in EUR, USD, and there are no rates.*exchange_rates"),
        ("B,2,EUR", {"currency": "USD"}, "line 2: it is in EUR.*exchange_rates"),
        ("A,1,USD|B,2,EURO", FOREIGN, "line 3: unknown currency 'EURO'.*Correct it"),
        ("A,1,USD|A,2,EUR", FOREIGN, "A is in USD here.*one currency"),
        (
            "B,2,EUR",
            FOREIGN | {"exchange_rates": RATES.iloc[:-20]},
            "no rate for EUR.* in the week",
        ),
        ("C,2,JPY", FOREIGN | {"exchange_rates": (1 / JPY).to_frame("JPYUSD")}, "Head it USDJPY"),
        ("B,2,EUR", {"exchange_rates": RATES}, "no base"),
    ],
)
def test_currencies_that_are_refused(text, data, message):
    with pytest.raises(InputError, match=message):
        allocate(PRICES, written(f"asset,exposure,currency|{text}"), data=data)


@pytest.mark.parametrize("kind", ["static", "dynamic"])
def test_levels_are_modelled_by_their_changes(kind):
    levels = PRICES.assign(B=PRICES["B"] - PRICES["B"].mean())
    held, fit = {"A": 1000, "B": -20}, {"model": kind}
    found = allocate(levels, held, data={"differences": ["B"]}, fit=fit, draws=8192)
    changes = PRICES.pct_change().assign(B=levels["B"].diff() / 100).iloc[1:]
    assert_agree(found, allocate(None, held | {"B": -2000}, returns=changes, fit=fit, draws=8192))
    assert not found.warnings


def test_a_future_on_a_level_counts_its_contracts():
    book = written("asset,type,quantity,multiplier,price,market value|B,Future,-2,1000,45,-90000")
    assert allocate(PRICES, book, data={"differences": "B"}, **FHS).exposure.tolist() == [-2000]


@pytest.mark.slow
def test_the_messages_lead_to_commands_that_run():
    history = ROOT / "tests/inputs/negative-price-in-window/history.csv"
    assert "--differences" in riskalloc("allocate", history, status=2).stderr
    riskalloc("allocate", history, "--differences", "OILZ4", "--method", "fhs")
    prices, flex = (
        ROOT / "tests/inputs/prices.csv",
        ROOT / "tests/inputs/ibkr-flex-currencies/flex.csv",
    )
    asked = "allocate", prices, "--holdings", flex, "--method", "fhs", "--json"
    without = json.loads(riskalloc(*asked).stdout)
    assert "--exchange-rates" in " ".join(without["warnings"])
    dates = pd.read_csv(prices, index_col=0).index
    pd.DataFrame({"EURUSD": 1.0502, "USDJPY": 1 / 0.006509}, dates).assign(
        x=range(1, len(dates) + 1)
    ).to_csv("rates.csv")
    found = json.loads(
        riskalloc(*asked, "--currency", "USD", "--exchange-rates", "rates.csv").stdout
    )
    assert found["allocations"]["es975"]["total"] == pytest.approx(
        without["allocations"]["es975"]["total"], rel=1e-4
    )


INDEX = pd.DataFrame({"weight": [50, 30, 20], "sector": ["x", "x", "y"]}, list("ABC"))


def test_risk_against_a_benchmark():
    book = written("asset,exposure,sector|A,600,x|B,300,x|Cash,100,none")
    found = allocate(
        PRICES, book, portfolio={"benchmark": INDEX}, group_by="sector", out="run.zarr", draws=8192
    )
    active = allocate(PRICES, {"A": 100, "B": 0, "C": -200}, draws=8192)
    assert found.positions == ("A", "B", "Cash", "C")
    assert_allclose(found.contribution[[0, 1, 3]], active.contribution)
    assert found.to_dict()["benchmark_exposure"] == pytest.approx([500, 300, 0, 200])
    assert found.by("sector")["exposure"].to_dict() == pytest.approx(
        {"none": 100, "x": 100, "y": -200}
    )
    assert load("run.zarr")["es975"].to_dict() == found.to_dict() | {"warnings": []}
    assert "against the benchmark" in page_of("run.zarr")
    tracking = whatif("run.zarr", {"A": 1000, "B": 600, "C": 400})["es975"].after
    assert tracking.total == 0


def test_futures_and_options_count_at_their_worth():
    call = option("B", "call", 10, 100)
    held = [stock("A", 900), stock("C", 5000, kind="future"), call]
    found = allocate(PRICES, held, portfolio={"benchmark": {"B": 1}}, **FHS)
    assert found.positions[-1] == "B (benchmark)"
    assert found.exposure[-1] == pytest.approx(-937.8, abs=0.1)
    stated = allocate(PRICES, held, portfolio={"benchmark": {"B": 1}, "value": 2000}, **FHS)
    assert stated.exposure[-1] == -2000
    with pytest.raises(InputError, match=r"worth 0.*give its `value`"):
        allocate(PRICES, {"A": 1, "B": -1}, portfolio={"benchmark": INDEX})


@pytest.mark.slow
def test_stocks_key_rates_and_foreign_cash_on_real_data():
    stocks, yields = (
        pd.read_csv(real_data(f"qrmdata_{name}.csv.gz"), index_col=0)
        for name in ("dow_const", "usd_zero_yields")
    )
    history = stocks[["JPM", "KO", "XOM"]].join(yields[["2y", "10y"]]).loc["2009":"2015-12-29"]
    held = [*(stock(a, 1e6) for a in ("JPM", "KO", "XOM")), stock("2y", -2e5), stock("10y", -4e5)]
    held += [{"kind": "cash", "currency": code, "exposure": 2e6} for code in ("EUR", "GBP")]
    rates = real_data("qrmdata_fx_and_indices.csv.gz")
    job = {
        "data": {
            "prices": history,
            "currency": "USD",
            "exchange_rates": rates,
            "differences": ["2y", "10y"],
        },
        "fit": {"model": "dynamic"},
        "portfolio": {"positions": held},
        "allocate": {"var": {"measure": "var", "level": 0.975, "tolerance": 0.02}},
    }
    tested = backtest(job | {"backtest": {"refit_every": 63}})["var"]
    euro, pound = (
        pd.read_csv(rates, index_col=0).loc[history.index, ["EURUSD", "GBPUSD"]].T.to_numpy()
    )
    moves = history.ffill().pct_change().assign(**history[["2y", "10y"]].ffill().diff())
    moves = moves.assign(
        EUR=np.r_[0, euro[1:] / euro[:-1] - 1], GBP=np.r_[0, pound[1:] / pound[:-1] - 1]
    )
    exposures = [1e6, 1e6, 1e6, -2e5, -4e5, 2e6 * euro[-1], 2e6 * pound[-1]]
    assert_allclose(tested.loss, -moves.loc[list(tested.dates)] @ exposures, atol=1e-6)
    assert tested.tests["kupiec"]["p_value"] > 0.01
    assert_allclose(run(job)["var"].exposure, exposures)


@pytest.mark.parametrize("converted", [False, True])
def test_quantities_show_whether_values_are_in_the_base_already(converted):
    local, codes = np.array([100, 200, 30_000]), ["USD", "EUR", "JPY"]
    book = {"asset": list("ABC"), "units": local / PRICES.iloc[-1].to_numpy(), "ccy": codes}
    book["market value"] = EXPOSURES if converted else local
    assert_as_by_hand(allocate(PRICES, pd.DataFrame(book), data=FOREIGN, **FHS))


def test_a_currency_after_each_amount_is_that_amounts():
    header, last = "asset,price,currency,market value,currency", PRICES.iloc[-1]
    rows = zip("ABC", last, ["USD", "EUR", "JPY"], EXPOSURES, strict=True)
    text = "|".join([header, *(",".join([*map(str, row), "USD"]) for row in rows)])
    assert_as_by_hand(allocate(PRICES, written(text), data=FOREIGN, **FHS))
