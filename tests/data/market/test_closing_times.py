"""Markets that close at different hours, against the market that they were cut from."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import real_data

from riskalloc.data.market.history import read_history
from riskalloc.data.market.synchronisation import Synchronisation
from riskalloc.models import InputError
from riskalloc.pipeline import backtest, fit, run

ZONES = {"E": 1, "M": 2, "W": 3}  # the thirds of a day that have passed at each close
STATIC = {"model": "static"}
ES = {"es": {"measure": "es", "level": 0.975, "refits": 0, "tolerance": 0.01}}
HEDGE = {"E0": 1, "E1": 1, "E2": 1, "W0": -1, "W1": -1, "W2": -1}


def market(days=1500, zones="EW", holidays=0.0, seed=0):
    """Prices at local closes, and the same at the last close."""
    rng = np.random.default_rng(seed)
    common = 0.006 * rng.standard_normal(3 * days).cumsum().reshape(days, 3)
    names = [f"{zone}{k}" for zone in zones for k in range(3)]
    own = 0.006 * rng.standard_normal((days, len(names))).cumsum(axis=0)
    dates = pd.bdate_range("2015-01-05", periods=days)
    local, last = (
        pd.DataFrame(100 * np.exp(own + common[:, thirds]), dates, names)
        for thirds in ([ZONES[name[0]] - 1 for name in names], [2] * len(names))
    )
    for zone in zones:
        closed = (rng.random(days) < holidays) & (dates < dates[-1])
        local.loc[closed, [name for name in names if name[0] == zone]] = np.nan
    return local, last


def job(prices, held=HEDGE, fitting=STATIC, **data):
    held = {"exposures": held}
    return {"data": {"prices": prices} | data, "fit": fitting, "portfolio": held, "allocate": ES}


def moved(prices, **keys):
    history = read_history(prices, "prices", **keys)
    found = Synchronisation.of(history)
    return found and found.applied(history)


@pytest.mark.parametrize("log", [False, True])
def test_three_zones_with_holidays_and_late_listings_get_their_true_volatilities(log):
    local, _ = market(3000, "EMW", holidays=0.03)
    local.iloc[:2000, 0] = np.nan
    history, found = moved(local, log=log)
    assert [set(zone) for zone in found.zones] == [{z + k for k in "012"} for z in "EMW"]
    whole = history.returns[:, (np.isfinite(history.returns) & (history.spans == 1))[1:].all(0)]
    covariance = 0.006**2 * (3 + np.eye(9))
    # A hedge's error is mostly that of the moving average's root, which is about twice a sample's.
    for book, errors in (([0, 1, 1] + [1] * 6, 1.5), ([0, 1, 1, 0, 0, 0, 0, -1, -1], 2.5)):
        got, book = np.std(np.array(book)[1:] @ whole[1:]), np.array(book)
        error = errors / np.sqrt(2 * whole.shape[1])
        assert got == pytest.approx(np.sqrt(book @ covariance @ book), rel=4 * error)


def test_a_hedge_gets_its_true_risk_unless_that_is_turned_off():
    local, _ = market(2500)
    exact = 0.006 * np.sqrt(6) * stats.norm.pdf(stats.norm.ppf(0.975)) / 0.025
    result, released = run(job(local)), run(job(local, synchronise=False))
    assert result["es"].total == pytest.approx(exact, rel=0.2)  # 4 errors of about 5%
    assert released["es"].total > 2.2 * exact
    assert [text.partition(":")[0] for text in result.warnings] == ["E0, E1, E2"]
    assert "were synchronised" in result.warnings[0]
    assert "not synchronised" in released.warnings[0]


def test_nothing_is_moved_by_chance_nor_for_being_stale():
    for seed in range(100):
        assert not moved(market((120, 300, 800)[seed % 3], seed=seed)[1])
    prices = market()[1]
    prices.iloc[:, :3] = np.exp(np.log(prices.iloc[:, :3]).ewm(alpha=0.6).mean())
    assert not moved(prices)


def test_the_order_of_the_columns_has_no_effect():
    local, _ = market(600)
    assert_allclose(moved(local)[0].returns, moved(local.iloc[:, ::-1])[0].returns[::-1])


def test_an_update_on_a_few_rows_continues_the_fits_own_synchronisation():
    local, _ = market(700, holidays=0.02)
    local.iloc[[649, 652]] = local.ffill().iloc[[649, 652]] * 1.001
    local.iloc[650, :3] = np.nan
    fit(job(local, fitting=STATIC | {"as_of": str(local.index[649].date())}), out="first.zarr")
    at_once = fit(job(local[:660], fitting={"parameters": "first.zarr"}))
    fit(job(local[649:653], fitting={"parameters": "first.zarr"}), out="second.zarr")
    in_steps = fit(job(local[652:660], fitting={"parameters": "second.zarr"}))
    assert_allclose(in_steps.to_frame()["volatility"], at_once.to_frame()["volatility"])

    history = read_history(local[:660], "prices")
    found = Synchronisation.of(read_history(local[:650], "prices"))
    carried = found.applied(read_history(local[:650], "prices"))[1]
    later = carried.applied(read_history(local[649:660], "prices"), 0)[0].returns
    assert_allclose(later, found.applied(history)[0].returns[:, -later.shape[1] :], atol=1e-15)

    fit(job(local[:650], synchronise=False), out="apart.zarr")
    for archive, choice in (("first.zarr", False), ("apart.zarr", True)):
        with pytest.raises(InputError, match="synchronise"):
            fit(job(local[649:653], fitting={"parameters": archive}, synchronise=choice))
    with pytest.raises(InputError, match="`synchronise = false`"):
        fit(job(local[:650]), out="apart.zarr")


def test_a_replay_before_the_window_is_synchronised_too():
    local, last = market(900)
    days = {
        f"d{k}": dict.fromkeys(("start", "end"), str(local.index[k].date())) for k in range(5, 45)
    }
    found = run(job(local, fitting=STATIC | {"window": 600}) | {"stress": days}).stress
    losses = np.array([own.total for own in found.values()])
    true, recorded = (-(x.pct_change() @ pd.Series(HEDGE))[5:45].to_numpy() for x in (last, local))
    assert np.std(losses - true) < 0.6 * np.std(recorded - true)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["static", "dynamic"])
def test_a_backtest_sees_no_later_row_and_compares_with_the_synchronised_loss(model):
    local, _ = market(700)
    rolling = {"backtest": {"window": 400, "refit_every": 100}}
    rolling["allocate"] = {"es": {"measure": "es", "level": 0.975, "refits": 0, "draws": 2048}}
    whole, cut = (
        backtest(job(x, fitting={"model": model}) | rolling) for x in (local, local[:560])
    )
    assert_allclose(whole["es"].loss[:159], cut["es"].loss)
    assert_allclose(whole["es"].var[:159], cut["es"].var, rtol=0.02)
    assert np.std(whole["es"].loss) < 0.6 * (local.pct_change() @ pd.Series(HEDGE)).std()
    exceeded = np.sum(whole["es"].loss > whole["es"].var)
    assert stats.binomtest(exceeded, 299, 0.025).pvalue > 1e-3
    assert any("compared with the synchronised loss" in text for text in whole.warnings)


@pytest.mark.slow
def test_real_indices_fall_into_three_zones_and_get_the_risk_that_weeks_imply():
    history, found = moved(real_data("world_indices.csv.gz"), log=True)
    assert [len(zone) for zone in found.zones] == [8, 4, 5]
    assert {"DAX", "FTSE 100"} < set(found.zones[1])
    recorded = read_history(real_data("world_indices.csv.gz"), "prices", log=True)
    for asset in ("Nikkei 225", "Hang Seng"):
        for sign in (-1, 1):
            daily, raw = (
                np.array([1, sign]) @ np.nan_to_num(x.select(["S&P 500", asset]).returns)
                for x in (history, recorded)
            )
            weeks = np.convolve(raw, np.ones(5), "valid").std() / np.sqrt(5)
            # The indices revert by a tenth overnight, so a day is a little riskier than that.
            assert daily.std() == pytest.approx(weeks, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("sp500_2016_2021", "sp500_1999_2021", "us20_prices", "bond_etfs_total_return"),
        *(f"qrmdata_{index}_const" for index in ("dow", "ftse", "eurostoxx", "hang_seng")),
    ],
)
def test_one_real_market_is_not_moved(name):
    history = read_history(real_data(f"{name}.csv.gz"), "prices", adjust_splits=True)
    for window in (len(history.dates), 1000, 250):
        assert not Synchronisation.of(history.part(periods=slice(-window, None)))
