"""Assets that others nearly replicate, against the markets that they were simulated from."""

import numpy as np
import pandas as pd
import pytest
from known_market import KnownMarket
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_agree, riskalloc, write_job

from riskalloc.pipeline import allocate, backtest, explain, fit, load, run, whatif

DAYS, NOISE, MEMBERS = 1300, 2e-4, list("ABCDE")
UNIT_ES = stats.norm.pdf(stats.norm.ppf(0.975)) / 0.025
BASKET = dict.fromkeys(MEMBERS, 2e5)
HEDGED = BASKET | {"IX": -1e6}
TRUE_ES = 1e6 * NOISE * UNIT_ES
# Of an ES from so many normal days: its deviation's error and its tail's, each 1/sqrt(2 × days).
ERROR = 1 / np.sqrt(DAYS)


def market(noise=NOISE):
    rng = np.random.default_rng(0)
    shares = rng.normal(0, 0.01, (DAYS, 1)) + rng.normal(0, 0.012, (DAYS, 5))
    shares *= np.sqrt(4 / rng.chisquare(6, (DAYS, 1)))
    returns = pd.DataFrame(shares, pd.bdate_range("2018-01-01", periods=DAYS), MEMBERS)
    return returns.assign(
        IX=shares.mean(axis=1) + rng.normal(0, noise, DAYS),
        A2=shares[:, 0] + rng.normal(0, 5e-4, DAYS),
    )


RETURNS = market()


def job(book=HEDGED, returns=RETURNS, **tables):
    return {
        "data": {"returns": returns},
        "portfolio": {"exposures": book},
        "allocate": {"es": {"measure": "es", "level": 0.975}},
    } | tables


def allocated(book=HEDGED, returns=RETURNS, **keys):
    return allocate(returns=returns, holdings=book, **keys)


def test_the_index_and_the_second_class_are_found_and_shown():
    found = fit(job())
    assert set(found.model.combinations) in ({"IX", "A"}, {"IX", "A2"})
    assert found.model.assets == tuple(RETURNS)
    assert set(found.to_frame().query("replica != ''").index) == set(found.model.combinations)
    RETURNS.to_csv("returns.csv")
    write_job("job.json", job(returns="returns.csv"))
    assert "2 linked assets" in riskalloc("fit", "job.json").stdout


@pytest.mark.parametrize(("assets", "days"), [(30, 500), (150, 150), (200, 130)])
def test_an_ordinary_market_has_no_links(assets, days):
    assert not fit({"data": {"returns": KnownMarket(assets, days, 0).returns}}).model.combinations


@pytest.mark.parametrize(
    "keys", [{}, {"method": "mc"}, {"method": "fhs"}, {"horizon": 10, "tolerance": 0.05}]
)
def test_a_basket_against_its_index_has_the_risk_of_the_noise(keys):
    found, truth = allocated(**keys), TRUE_ES * np.sqrt(keys.get("horizon", 1))
    assert abs(found.total - truth) < 4 * np.hypot(ERROR * truth, found.total_se)
    assert_allclose(found.contribution.sum(), found.total)


def test_an_exact_index_is_hedged_exactly():
    assert abs(allocated(returns=market(noise=0)).total) < 1e-3


def test_an_index_of_many_is_linked_to_all_of_them():
    returns = KnownMarket(150, 1000, 0).returns
    noise = np.random.default_rng(0).normal(0, NOISE, len(returns))
    book = dict.fromkeys(returns, 1e6 / 150) | {"IX": -1e6}
    found = allocated(book, returns.assign(IX=returns.mean(axis=1) + noise))
    # Estimated weights on 150 of 1,000 days take up to that share of the noise's variance.
    assert abs(found.total / TRUE_ES - 1) < 4 / np.sqrt(1000) + 150 / 1000 / 2


def test_gaps_in_a_leg_and_a_late_index_keep_the_link():
    ragged = RETURNS.copy()
    ragged.iloc[:300, 5] = ragged.iloc[700:720, 1] = np.nan
    assert abs(allocated(returns=ragged).total / TRUE_ES - 1) < 4 / np.sqrt(DAYS - 320)


def test_a_price_is_not_linked_to_a_yield():
    changes = RETURNS["B"].to_numpy()
    prices = 100 * (1 + RETURNS[["A", "A2", "B"]]).cumprod()
    prices["level"] = 9 - 5 * changes.cumsum() + np.random.default_rng(0).normal(0, 1e-3, DAYS)
    found = fit({"data": {"prices": prices, "differences": ["level"]}})
    assert set(found.model.combinations) in ({"A"}, {"A2"})


def test_refits_cover_the_truth():
    found = allocated(refits=20)
    assert abs(found.total - TRUE_ES) < 4 * found.total_estimation_se < TRUE_ES / 2


def test_the_printed_model_and_the_archive_have_the_same_risk():
    found = run(job(), out="a.zarr")["es"]
    assert_allclose(load("a.zarr")["es"].contribution, found.contribution)
    stated = fit(job()).to_dict() | {"allocate": job()["allocate"], "seed": 1}
    assert_agree(run(stated)["es"], found)


def test_the_model_does_not_depend_on_the_book():
    assert fit(job(BASKET)).to_dict()["model"] == fit(job()).to_dict()["model"]


def test_a_what_if_finds_and_prices_the_hedge():
    change = whatif(run(job(BASKET)), trades={"IX": -1e6})["es"]
    assert abs(change.after.total / TRUE_ES - 1) < 4 * ERROR


def test_an_update_keeps_the_links_and_is_explained():
    old = run(job(fit={"as_of": str(RETURNS.index[-50].date())}), out="old.zarr")["es"]
    new = run(job(), out="new.zarr", parameters="old.zarr")["es"]
    assert abs(new.total / TRUE_ES - 1) < 4 * ERROR
    change = explain("old.zarr", "new.zarr")["es"].difference
    errors = np.linalg.norm([old.total_se, new.total_se, change.total_se])
    assert abs(change.total - (new.total - old.total)) < 4 * errors


def test_a_backtest_of_the_hedge_passes():
    found = backtest(job(backtest={"window": 800}))["es"]
    assert found.tests["kupiec"]["p_value"] > 1e-3


def test_a_shock_to_the_index_moves_its_members_and_a_far_one_is_warned_of():
    tests = {"near": {"shocks": {"IX": -0.05}}, "far": {"shocks": {"IX": -0.9}}}
    found = run(job(BASKET, stress=tests))
    assert_allclose(found.stress["near"].losses.total, 5e4, rtol=0.01)
    assert sum("extrapolation" in text for text in found.all_warnings()) == 1


@pytest.mark.parametrize("keys", [{"method": "fhs"}, {"refits": 4, "tolerance": 0.02}])
def test_a_fitted_leveraged_fund_decays_against_its_index(keys):
    rng = np.random.default_rng(1)
    index = rng.normal(0, 0.02, DAYS)
    returns = pd.DataFrame({"IX": index, "F": 3 * index + rng.normal(0, 1e-5, DAYS)}, RETURNS.index)
    held = {"horizon": 10, "compound": True, "max_return": 0.5}
    found = allocated({"F": 1, "IX": -3}, returns, **held, **keys)
    paths = rng.normal(0, 0.02, (10, 400_000))
    losses = np.sort(3 * np.prod(1 + paths, axis=0) - 2 - np.prod(1 + 3 * paths, axis=0))
    # The decay is of second order, so it has twice the error of the volatility.
    assert abs(found.total / losses[-10_000:].mean() - 1) < 4 * 2 * ERROR
