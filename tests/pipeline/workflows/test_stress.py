"""Stress tests, against the prices themselves and against conditional laws."""

import numpy as np
import pandas as pd
import pytest
from normal_laws import CORR, ES, MEANS, SCALES, assert_near, held, normal_model
from support import riskalloc, synthetic_prices

from riskalloc.models import (
    ClaytonCopula,
    Exponential,
    InputError,
    Model,
    SkewTCopula,
    StudentT,
    TCopula,
)
from riskalloc.pipeline import load, run

PRICES = synthetic_prices(4).set_axis(list("ABCD"), axis=1)
DATES, BOOK = [str(day.date()) for day in PRICES.index], np.array([200.0, -50, 100, 30])
ALLOCATE = {"es": {"measure": "es", "level": 0.975, "draws": 8192}}


def stressed(table, prices=PRICES, out=None, **job):
    source = {"model": prices} if isinstance(prices, Model) else {"data": {"prices": prices}}
    usual = {"portfolio": {"exposures": held(BOOK)}, "allocate": ALLOCATE, "stress": {"s": table}}
    return run(source | usual | job, out=out)


@pytest.mark.parametrize("returns", ["simple", "log"])
def test_a_replay_is_the_loss_from_the_prices(returns):
    """The period lies before the fit's window, and has gaps."""
    prices = PRICES.copy()
    prices.iloc[[20, 30, 31], 0] = prices.iloc[60, 1] = np.nan
    table, fit = {"start": DATES[20], "end": DATES[60]}, {"window": 250, "returns": returns}
    result, closes = stressed(table, prices, fit=fit), prices.ffill()
    found, path = result.stress["s"], (1 - closes.iloc[21:61] / closes.iloc[20]) * BOOK
    assert found.losses.contribution == pytest.approx(path.iloc[-1].to_numpy(), 1e-10)
    assert found.details["worst_loss"] == pytest.approx(path.sum(axis=1).max())
    assert (found.details["proxies"], found.stressed) == ({}, {})
    worst = (-closes.pct_change() @ BOOK).nlargest(10)
    assert list(result.worst_days.index) == [str(day.date()) for day in worst.index]
    assert result.worst_days["loss"].tolist() == pytest.approx(worst.tolist())


def test_one_date_is_that_days_return():
    found = stressed({"start": DATES[9], "end": DATES[9]}).stress["s"]
    assert found.total == pytest.approx(-PRICES.pct_change().iloc[9] @ BOOK)


def test_levels_add_up_and_options_are_revalued():
    prices = PRICES.assign(rate=PRICES["D"] / 50 - 2)
    call = {"asset": "A", "kind": "call", "quantity": 3, "strike": 90, "expiry": 1e-3}
    positions = [{"asset": "rate", "exposure": 7}, call | {"price": 100, "volatility": 1e-3}]
    job = {
        "data": {"prices": prices, "differences": ["rate"]},
        "portfolio": {"positions": positions},
    }
    found = stressed({"start": DATES[5], "end": DATES[70]}, **job).stress["s"]
    first, last = prices.iloc[5], prices.iloc[70]
    payoff = max(100 * last["A"] / first["A"] - 90, 0)
    assert found.losses.contribution == pytest.approx(
        [7 * (first - last)["rate"], 3 * (10 - payoff)]
    )


@pytest.mark.parametrize("proxy", [None, "B", {"d": "B"}])
def test_a_proxy_stands_in_until_an_asset_trades(proxy):
    prices, returns = PRICES.copy(), PRICES.pct_change()
    prices.iloc[:40, 3] = np.nan
    result = stressed({"start": DATES[10], "end": DATES[60], "proxy": proxy}, prices)
    early = returns["B"] if proxy else returns[list("ABC")].mean(axis=1)
    growth = (1 + early.iloc[11:41]).prod() * prices["D"].iloc[60] / prices["D"].iloc[40]
    assert result.stress["s"].losses.contribution[3] == pytest.approx(30 * (1 - growth))
    assert any(f"their proxy is {'B' if proxy else 'the mean'}" in text for text in result.warnings)


@pytest.mark.slow
def test_stressed_risk_is_that_of_the_window():
    days, covariance = 1500, CORR * np.outer(SCALES, SCALES) * 1e-4
    returns = np.random.default_rng(0).multivariate_normal(np.zeros(4), covariance, 2 * days)
    returns[days:] /= 4
    data = {"returns": pd.DataFrame(returns, columns=list("ABCD"))}
    result = stressed({"start": 1, "end": days}, data=data, out="run.zarr", fit={"window": 500})
    truth, found = ES * np.sqrt(BOOK @ covariance @ BOOK), result.stress["s"].stressed["es"]
    assert abs(found.total / truth - 1) < 4 * 1.2 / np.sqrt(days)  # the error of an empirical ES
    assert result["es"].total < found.total / 2
    assert load("run.zarr").to_dict() == result.to_dict()
    assert "stressed ES 97.5%" in riskalloc("show", "run.zarr").stdout


@pytest.mark.parametrize("df", [None, 5])
def test_shocked_means_of_a_normal_or_t_law(df):
    margins = {name: StudentT(df or 5, *x) for name, *x in zip("ABCD", MEANS, SCALES, strict=True)}
    model = Model(margins, TCopula(CORR, df)) if df else normal_model()
    found = stressed({"shocks": {"A": -3, "D": 1}}, model).stress["s"]
    covariance, given = CORR * np.outer(SCALES, SCALES), [0, 3]
    slopes = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given])
    truth = BOOK * (MEANS + ([3, -1] - MEANS[given]) @ slopes)
    assert_near(found.losses.contribution, found.losses.se, truth)
    assert_near(found.total, found.losses.total_se, truth.sum())
    assert found.losses.se[given].tolist() == [0, 0]


@pytest.mark.parametrize(
    "copula", [ClaytonCopula(2, survival=True), SkewTCopula([[1, 0.6], [0.6, 1]], 4, [0.7, 0.3])]
)
def test_shocked_means_under_other_copulas(copula):
    """Against the joint density, integrated."""
    model = Model({"A": StudentT(6), "B": Exponential(2)}, copula)
    found = stressed({"shocks": {"A": -1.5}}, model, portfolio={"exposures": {"B": 1}}).stress["s"]
    losses = np.geomspace(1e-9, 30, 20_000)
    weights = np.exp(model.log_density(np.c_[np.full(len(losses), 1.5), losses])) * losses
    assert_near(found.total, found.losses.total_se, weights @ losses / weights.sum())


def test_each_run_keeps_its_own_stresses():
    table = {"start": DATES[5], "end": DATES[9]}
    first = stressed(table, out="run.zarr")
    stressed(table, out="run.zarr", portfolio={"exposures": held(2 * BOOK)})
    assert load("run.zarr", run=1).stress["s"].total == first.stress["s"].total
    assert load("run.zarr").stress["s"].total == pytest.approx(2 * first.stress["s"].total)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"start": "2008-09-01", "end": "2008-12-31"}, "is outside the prices table, which runs"),
        ({"start": DATES[5], "end": "2031-01-01"}, "is outside"),
        ({"start": DATES[9], "end": DATES[5]}, "Swap them"),
        ({"start": DATES[5]}, "give 'start' and 'end'"),
        ({"start": DATES[5], "end": DATES[9], "proxy": "SPX"}, "'SPX' has no history"),
        ({"shocks": {"Z": -0.1}}, "'Z' has no prices"),
        ({"shocks": {"A": -20}}, "fall of 20% as -0.2"),
        ({"shocks": {"A": -0.2}, "end": DATES[5]}, "for a past period"),
    ],
)
def test_bad_stresses(table, words):
    with pytest.raises(InputError, match=rf"stress\.s: .*{words}"):
        stressed(table)


def test_a_split_before_the_window_is_divided_out_and_named():
    prices = PRICES.copy()
    prices.iloc[30:, 0] /= 4
    table = {"start": DATES[10], "end": DATES[60]}
    found, clean = (stressed(table, own, fit={"window": 250}) for own in (prices, PRICES))
    assert found.stress["s"].total == pytest.approx(clean.stress["s"].total)
    assert any(x.startswith(f"Stress s: A {DATES[30]} (4:1): splits") for x in found.warnings)
