"""Assets that others nearly replicate, against the markets that they were simulated from."""

import numpy as np
import pandas as pd
import pytest
from known_market import KnownMarket
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_agree, assert_within_errors, riskalloc, write_job

from riskalloc.models import InputError, Model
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


@pytest.mark.parametrize("keys", [{}, {"method": "mc"}, {"method": "fhs"}, {"horizon": 10}])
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


STATED = {
    "margins": {"A": {"family": "normal", "scale": 1}, "B": {"family": "normal", "scale": 2}},
    "copula": {"family": "gaussian", "corr": [[1, 0.3], [0.3, 1]]},
    "combinations": {"C": {"A": 0.5, "B": 0.25}},
}
LOADINGS = np.array([[1, 0], [0, 1], [0.5, 0.25]])
COVARIANCE = LOADINGS @ [[1, 0.6], [0.6, 4]] @ LOADINGS.T


@pytest.mark.parametrize("method", ["auto", "line", "importance", "mc", "smc"])
@pytest.mark.parametrize("sizes", [(1, 2, -3), (1, 2, -2)])  # the second nets to nothing in A
def test_a_stated_combination_has_the_normal_laws_contributions(method, sizes):
    book = dict(zip("ABC", sizes, strict=True))
    found = allocate(Model.from_dict(STATED), book, method=method, tolerance=0.02)
    pulls = sizes * (COVARIANCE @ sizes)
    assert_within_errors(found, UNIT_ES * pulls / np.sqrt(pulls.sum()), slack=1e-9)
    assert_allclose(found.standalone, UNIT_ES * np.abs(sizes) * np.diag(COVARIANCE) ** 0.5, 0.01)


@pytest.mark.parametrize("method", ["auto", "hmc"])
def test_an_event_on_a_combination(method):
    bound = stats.norm.ppf(0.975) * np.sqrt(COVARIANCE[2, 2])
    event = [{"weights": {"C": 1}, "min": bound}]
    book = dict.fromkeys("ABC", 1)
    found = allocate(Model.from_dict(STATED), book, event=event, method=method, tolerance=0.02)
    assert_within_errors(found, UNIT_ES * COVARIANCE[2] / np.sqrt(COVARIANCE[2, 2]), slack=1e-9)


def test_a_layer_on_a_combination_matches_a_plain_simulation():
    layer = {"asset": "C", "kind": "layer", "exposure": -1, "attachment": 0.5, "limit": 1}
    found = allocate(Model.from_dict(STATED), [{"asset": "A", "exposure": 1}, layer])
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, 2_000_000)
    losses = np.c_[draws[:, 0], -np.clip(draws[:, 2] - 0.5, 0, 1)]
    tail = losses[np.argsort(losses.sum(axis=1))[-50_000:]]
    # The tail's own variance, and that of which draws fall in it.
    squares = np.mean((tail - tail[:500].mean(axis=0)) ** 2, axis=0)
    errors = np.sqrt(found.se**2 + squares / len(tail))
    assert np.all(np.abs(found.contribution - tail.mean(axis=0)) < 4 * errors)


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize("zero", [0, 0.6])
def test_groups_of_a_combination_with_an_atom_over_a_horizon(horizon, zero):
    claims = {"family": "exponential", "rate": 0.5} | ({"zero": zero} if zero else {})
    stated = STATED | {
        "margins": STATED["margins"] | {"B": claims},
        "copula": {"family": "independence"},
    }
    book = pd.DataFrame({"asset": list("ABC"), "exposure": [1, 2, -3], "desk": list("xyx")})
    found = allocate(Model.from_dict(stated), book, horizon=horizon, by="desk", tolerance=0.02)
    rng, shape = np.random.default_rng(0), (horizon, 1_000_000)
    first = rng.standard_normal(shape).sum(axis=0)
    second = (rng.exponential(2, shape) * (rng.random(shape) >= zero)).sum(axis=0)
    losses = np.c_[first - 3 * (0.5 * first + 0.25 * second), 2 * second]
    tail = losses[np.argsort(losses.sum(axis=1))[-25_000:]]
    squares = np.mean((tail - tail[:500].mean(axis=0)) ** 2, axis=0)
    errors = np.sqrt(found.se**2 + squares / len(tail))
    assert np.all(np.abs(found.contribution - tail.mean(axis=0)) < 4 * errors)


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"A": {"A": 1, "B": 1}}, "has a margin too"),
        ({"C": {"A": 1, "Z": 1}}, "no margin 'Z'"),
        ({"C": {"A": 1}}, "two or more"),
    ],
)
def test_a_wrong_combination_is_refused(stated, message):
    with pytest.raises(InputError, match=message):
        Model.from_dict(STATED | {"combinations": stated})
