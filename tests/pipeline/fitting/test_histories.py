"""Awkward histories, from prices to contributions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import synthetic_prices

from riskalloc.data import demo_portfolio
from riskalloc.models import InputError, StudentT
from riskalloc.pipeline import AllocationWarning, allocate, fit
from riskalloc.tasks.fit import garch_search

STATIC = {"model": "static"}


def fitted(prices, **settings):
    return fit({"data": {"prices": prices}, "fit": STATIC | settings})


def warning_about(result, *words):
    return [text for text in result.warnings if all(word in text for word in words)]


def test_each_asset_is_fitted_on_the_data_that_it_has():
    prices = synthetic_prices()
    prices.iloc[:150, 1] = np.nan
    alone = fitted(prices.iloc[150:, [1]]).model.margins["SYN002"]
    assert fitted(prices).model.margins["SYN002"] == alone
    assert (
        fitted(prices).model.margins["SYN001"] == fitted(synthetic_prices()).model.margins["SYN001"]
    )


def test_the_order_of_the_columns_does_not_change_the_model():
    prices = synthetic_prices(140, 260)
    shuffled = prices[np.random.default_rng(0).permutation(prices.columns)]
    assert fitted(shuffled).model.select(list(prices)).to_dict() == fitted(prices).model.to_dict()


def test_a_short_series_gets_the_stated_fallback_and_a_warning():
    prices = synthetic_prices()
    prices.iloc[:-61, 0] = np.nan
    with pytest.warns(AllocationWarning, match=r"SYN001 \(60 returns\).*fallback"):
        result = fitted(prices)
    volatility = np.sqrt((prices["SYN001"].pct_change() ** 2).mean())
    assert result.model.margins["SYN001"].to_table() == pytest.approx(
        StudentT(4, 0, volatility / np.sqrt(2)).to_table()
    )
    assert result.to_frame()["status"].tolist() == ["short"] + ["converged"] * 4
    assert not warning_about(allocate(prices, {"SYN002": 1}), "SYN001")


@pytest.mark.parametrize("count", [1, 2, 10])
def test_a_new_listing_is_not_mistaken_for_a_safe_one(count):
    prices = synthetic_prices()
    prices["NEW"] = [np.nan] * (len(prices) - count) + [10.0] * count
    for keys in ({}, STATIC):
        allocation = allocate(prices, fit=keys)
        assert allocation.contribution[-1] > 0.3 * np.median(allocation.contribution)
        assert warning_about(allocation, "NEW", "median asset")
    assert warning_about(allocation, "NEW", "one-factor")
    assert not warning_about(allocation, "SYN001", "one-factor")


@pytest.mark.parametrize("stale", [slice(100, None), slice(-120, None)])
def test_stale_prices_do_not_shrink_the_risk_to_nothing(stale):
    prices = synthetic_prices()
    prices.iloc[stale, 0] = prices.iloc[stale, 0].iloc[0]
    result = fitted(prices)
    volatility = result.to_frame()["volatility"]
    assert warning_about(result, "SYN001", "taken as missing")
    assert volatility.iloc[0] > 0.2 * volatility.median()


def test_a_fit_that_does_not_converge_gets_the_fallback(monkeypatch):
    monkeypatch.setattr(garch_search, "minimise", lambda *_: (0.0, False))
    result = fitted(synthetic_prices())
    assert set(result.to_frame()["status"]) == {"failed"}
    assert warning_about(result, "SYN005", "did not converge")


def test_a_constant_price_is_riskless():
    prices = synthetic_prices()
    holdings = dict.fromkeys(prices, 1)
    with_cash = allocate(prices.assign(CASH=1.0), holdings | {"CASH": 50})
    assert with_cash.contribution.tolist() == [*allocate(prices, holdings).contribution, 0]
    assert with_cash.se[-1] == 0
    assert warning_about(with_cash, "CASH", "riskless")
    assert allocate(prices.assign(CASH=1.0)[["CASH"]]).total == 0


def test_duplicate_columns_act_as_one_asset():
    prices = synthetic_prices()
    doubled = prices.assign(TWIN=1.1 * prices["SYN001"])
    split = allocate(doubled, {"SYN001": 3, "TWIN": -2, "SYN002": 1})
    whole = allocate(prices, {"SYN001": 1, "SYN002": 1})
    assert abs(split.total - whole.total) < 4 * np.hypot(split.total_se, whole.total_se)
    assert split.contribution[2] == pytest.approx(-2 / 3 * split.contribution[0], rel=1e-5)
    assert allocate(doubled, {"SYN001": 1, "TWIN": -1}).total == 0


def test_more_assets_than_days():
    prices = synthetic_prices(200, 60)
    allocation = allocate(
        prices, measure="es", level=0.975, fit=STATIC | {"margin": "normal", "copula": "gaussian"}
    )
    volatility = np.sqrt((prices.pct_change().mean(axis=1) ** 2).mean())
    # Both rest on the same 60 days, through ranks and through moments.
    assert allocation.total == pytest.approx(volatility * stats.norm.pdf(1.96) / 0.025, rel=0.15)
    assert warning_about(allocation, "not positive definite", "repaired")
    assert all(warning_about(allocation, name, "too short") for name in prices)


def test_a_held_column_with_no_prices_is_refused():
    prices = synthetic_prices().assign(EMPTY=np.nan)
    for holdings in (None, {"EMPTY": 1}):
        with pytest.raises(InputError, match=r"no prices.*EMPTY|EMPTY.*no prices"):
            allocate(prices, holdings)
    assert allocate(prices, {"SYN001": 1}).assets == ("SYN001",)


def test_returns_give_the_result_of_their_prices_and_scale_with_their_unit():
    prices = synthetic_prices()
    returns = (prices / prices.shift() - 1).iloc[1:]
    plain = allocate(prices).contribution
    assert allocate(returns=returns).contribution.tolist() == plain.tolist()
    assert_allclose(allocate(returns=100 * returns).contribution, plain, rtol=1e-4)
    kept = allocate(returns=100 * returns, data={"percent": False})
    assert_allclose(kept.contribution, 100 * plain, rtol=1e-4)


@pytest.mark.slow
def test_the_copula_of_simulated_histories_is_recovered_through_garch():
    result = fitted(demo_portfolio()[0])
    assert result.model.copula.df == pytest.approx(8, rel=0.2)
    assert set(result.to_frame()["status"]) == {"converged"}


@pytest.mark.parametrize(
    ("settings", "margin", "copula"),
    [
        ({"margin": "t", "copula": "gaussian"}, "student_t", "gaussian"),
        ({"margin": "normal", "copula": "independence"}, "normal", "independence"),
        ({"copula_likelihood": "full", "returns": "log", "window": 300}, "skew_t", "t"),
    ],
)
def test_fit_settings(settings, margin, copula):
    result = fitted(synthetic_prices(), **settings)
    assert {m.family for m in result.model.margins.values()} == {margin}
    assert result.model.copula.family == copula
    assert set(result.to_frame()["observations"]) == {settings.get("window", 400)}


def test_a_series_is_one_asset():
    prices = synthetic_prices()["SYN001"]
    margin = fitted(pd.DataFrame(prices)).model.margins["SYN001"]
    allocation = allocate(prices, measure="var", level=0.99, fit=STATIC)
    assert abs(allocation.total - margin.upper_quantile(np.array(0.01))) < 4 * allocation.total_se
