"""Which rows are periods, and what the data check says about the end of a history."""

import numpy as np
import pandas as pd
import pytest

from riskalloc.data.market.history import read_history
from riskalloc.pipeline import fit


def walks(days=750, assets=3, lag=0.0):
    rng = np.random.default_rng(0)
    market, own = rng.standard_normal(days + 1), rng.standard_normal((days, assets))
    moves = market[1:, None] + 0.5 * own
    moves[:, 0] += lag * (market[:-1] - market[1:])
    dates = pd.bdate_range("2021-01-04", periods=days)
    return pd.DataFrame(100 * np.exp(0.01 * moves.cumsum(axis=0)), dates, list("ABCD")[:assets])


def kinds(history):
    return {(finding.kind, finding.asset) for finding in history.findings}


def test_an_asset_with_weekend_prices_leaves_the_others_mondays_alone():
    stocks = walks()
    days = pd.date_range(stocks.index[0], stocks.index[-1])
    coin = pd.Series(100 + np.random.default_rng(1).random(len(days)), days, name="coin")
    history = read_history(pd.concat([stocks, coin], axis=1, sort=True), "prices")
    wanted = stocks.join(coin).pct_change().iloc[1:].to_numpy().T
    np.testing.assert_allclose(history.returns, wanted, atol=1e-14)


def test_a_fall_on_reopening_is_kept():
    prices = walks()
    prices.iloc[700:, 0] *= 0.9
    prices.iloc[697:700, 0] = np.nan
    history = read_history(prices, "prices")
    assert history.returns[0, 699] == pytest.approx(prices.iloc[700, 0] / prices.iloc[696, 0] - 1)
    assert history.spans[0, 699] == 4


@pytest.mark.parametrize("filling", [np.nan, "stale"])
def test_a_dead_end_of_the_feed_is_cut_off_and_named(filling):
    prices = walks()
    prices.iloc[-6:] = prices.iloc[-7].to_numpy() if filling == "stale" else filling
    history = read_history(prices, "prices")
    assert history.dates[-1] == f"{prices.index[-7]:%Y-%m-%d}"
    assert "feed" in history.warnings[0]


def test_a_frozen_feed_does_not_lower_the_risk():
    prices = walks(600)
    frozen, ended = prices.copy(), prices.copy()
    frozen.iloc[-30:, 0], ended.iloc[-30:, 0] = prices.iloc[-31, 0], np.nan
    with pytest.warns(match="30 unchanged since.*taken as missing"):
        found = fit({"data": {"prices": frozen}}).model
    assert found.margins == fit({"data": {"prices": ended}}).model.margins


def test_a_delisted_assets_volatility_does_not_depend_on_how_long_ago_that_was():
    prices = walks(1100)
    prices.iloc[600:, 0] = np.nan
    margins = []
    for days in (620, 1100):
        with pytest.warns(match="no value after"):
            job = {"data": {"prices": prices[:days]}, "fit": {"model": "static"}}
            margins.append(fit(job).model.margins["A"])
    assert margins[0] == margins[1]


def test_weekly_returns_restore_most_of_the_correlation_of_markets_that_close_apart():
    prices = walks(2500, lag=0.5)
    daily, weekly = (read_history(prices, "prices", weekly=choice) for choice in (False, True))
    assert weekly.period == "week"
    # The market's share of a week is 4.5 days of 5 in common, and of a day a half.
    for history, exact in (
        (daily, 0.5 / np.sqrt(0.75 * 1.25)),
        (weekly, 4.5 / np.sqrt(5.75 * 6.25)),
    ):
        error = (1 - exact**2) / np.sqrt(len(history.dates))
        assert np.corrcoef(history.returns)[0, 1] == pytest.approx(exact, abs=4 * error)
