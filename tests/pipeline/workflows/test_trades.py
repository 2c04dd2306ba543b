"""A what-if on trades: their own terms, the benchmark, and limits in percent."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_within_errors

from riskalloc.models import Model, Normal
from riskalloc.pipeline import allocate, whatif

ES = {"measure": "es", "level": 0.975}
NORMAL_ES = stats.norm.pdf(stats.norm.ppf(0.975)) / 0.025
MODEL = Model({"A": Normal(0, 0.015), "B": Normal(0, 0.02)})
ROWS = pd.DataFrame(np.random.default_rng(0).normal(0, 0.02, (2000, 2)), columns=["A", "B"])
PUT = {"kind": "put", "quantity": -10, "multiplier": 100, "price": 100, "strike": 100}
PUT |= {"expiry": 0.1, "volatility": 0.3}
LADDER = {"kind": "ladder", "moves": [-0.1, 0, 0.1], "profits": [-90, 0, 10], "quantity": 1}
LAYER = {"kind": "layer", "exposure": 100, "attachment": 0.01, "limit": 0.05}


def after(start, trades):
    return whatif(start, trades=trades, hedges=0)["es975"].after


def put_value(spot, expiry):
    width = 0.3 * np.sqrt(expiry)
    upper = np.log(spot / 100) / width + width / 2
    return 100 * stats.norm.cdf(width - upper) - spot * stats.norm.cdf(-upper)


def test_a_hedge_with_a_smaller_multiplier_takes_off_a_tenth():
    header = "asset,kind,quantity,multiplier,price,strike,expiry,volatility\n"
    Path("held.csv").write_text(header + "A,put,-10,100,100,100,0.1,0.3\n")
    Path("trades.csv").write_text(header + "A,put,10,10,100,100,0.1,0.3\n")
    change = whatif(allocate(MODEL, "held.csv", **ES), trades="trades.csv", hedges=0)
    spots = 100 * (1 - 0.015 * stats.norm.isf(0.025 * (np.arange(10**5) + 0.5) / 10**5))
    unit = (put_value(spots, 0.1 - 1 / 252) - put_value(100, 0.1)).mean()
    assert_within_errors(change["es975"].after, [1000 * unit, -100 * unit], 1e-2)
    assert any("multiplier" in text for text in change.warnings)


@pytest.mark.parametrize(
    ("held", "changed"),
    [
        (PUT, {"quantity": 10, "strike": 95}),
        (PUT, {"quantity": 10, "expiry": 0.5}),
        (PUT, {"quantity": 10, "volatility": 0.6}),
        (PUT, {"quantity": 10, "kind": "call"}),
        (LADDER, {"profits": [40, 0, -10]}),
        (LAYER, {"exposure": -100, "attachment": 0.03}),
        (LAYER, {"exposure": -100, "limit": 0.01}),
    ],
)
def test_a_trade_under_a_held_name_keeps_its_own_terms(held, changed):
    held = {"position": "X", "asset": "A"} | held
    whole = allocate(scenarios=ROWS, holdings=[held, held | changed | {"position": "Y"}], **ES)
    found = after(allocate(scenarios=ROWS, holdings=[held], **ES), [held | changed])
    assert found.positions == ("X", "X (new)")
    assert_allclose(found.contribution, whole.contribution)


def test_a_trade_closes_the_contract_that_has_its_terms():
    large, small = ({"asset": "A"} | PUT | {"multiplier": size} for size in (100, 10))
    start = allocate(scenarios=ROWS, holdings=[large, small], **ES)
    found = after(start, [small | {"quantity": 10}])
    assert_allclose(found.contribution, [start.contribution[0], 0])


@pytest.mark.parametrize(
    ("held", "trades", "value", "active"),
    [
        ({"A": 10_000, "B": 20_000}, {"A": 30_000}, None, 10_000),
        ({"A": 10_000}, {"B": 4000}, None, 3000),
        ({"A": 10_000, "B": 20_000}, {"A": 5000, "B": -5000}, None, 0),
        ({"A": 10_000, "B": 20_000}, {"A": 20_000}, 50_000, 5000),
    ],
)
def test_the_benchmark_is_scaled_to_the_book_after_the_trades(held, trades, value, active):
    portfolio = {"benchmark": {"A": 0.5, "B": 0.5}, "value": value}
    allocate(MODEL, held, portfolio=portfolio, out="run.zarr", **ES)
    assert after("run.zarr", trades).total == pytest.approx(NORMAL_ES * 0.025 * active)


def test_a_benchmark_beside_an_option_is_taken_off_once():
    held, portfolio = [{"asset": "A"} | PUT, {"asset": "B", "exposure": 9e4}], {"A": 0.5, "B": 0.5}
    keys = {"scenarios": ROWS, "portfolio": {"benchmark": portfolio}, **ES}
    trades = [{"asset": "A", "exposure": 2e4}, {"asset": "A"} | PUT]
    found = after(allocate(holdings=held, **keys), trades)
    assert found.total == pytest.approx(allocate(holdings=held + trades, **keys).total)


@pytest.mark.parametrize("given", [{"trades": {"A": -30_000}}, {"holdings": {"A": 10_000}}])
def test_a_limit_in_percent_follows_the_value_and_one_in_money_does_not(given):
    Path("limits.csv").write_text("allocation,column,label,limit\nes975,,,1%\nes975,asset,A,900\n")
    allocate(MODEL, {"A": 40_000}, portfolio={"limits": "limits.csv"}, out="run.zarr", **ES)
    change = whatif("run.zarr", hedges=0, **given)["es975"]
    assert_allclose(change.before.limits["limit"], [400, 900])
    assert_allclose(change.after.limits["limit"], [100, 900])


def test_foreign_trades_give_what_the_whole_new_book_gives():
    dates = pd.bdate_range("2020-01-01", periods=300, name="date")
    levels = np.cumprod(1 - ROWS[:300].to_numpy() / 2, axis=0)
    pd.DataFrame({"A": 100 * levels[:, 0] / levels[-1, 0]}, dates).to_csv("prices.csv")
    pd.DataFrame({"EURUSD": 1.3 * levels[:, 1]}, dates).to_csv("rates.csv")
    keys = {"data": {"currency": "USD", "exchange_rates": "rates.csv"}, "fit": {"model": "static"}}
    keys |= {"method": "fhs", "refits": 0, **ES}
    held = [{"asset": "A", "currency": "EUR"} | x for x in (PUT, {"exposure": 5000})]
    trades = [held[0] | {"quantity": 30, "multiplier": 10}, held[0], held[1] | {"exposure": -900}]
    found = after(allocate("prices.csv", held, **keys), trades)
    assert found.total == pytest.approx(allocate("prices.csv", held + trades, **keys).total)
    assert len(found.positions) == 3
