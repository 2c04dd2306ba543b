"""Factor contributions, against the closed forms of a normal model."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from normal_laws import CORR, SCALES, assert_near, held, normal_model, tail_means
from support import synthetic_prices

from riskalloc.models import InputError, Model, StudentT
from riskalloc.pipeline import allocate, load

BOOK, COVARIANCE = np.array([2, -0.5, 1, 0]), CORR * np.outer(SCALES, SCALES)
LOADINGS = pd.DataFrame({"market": [1, 1.2, 0.4, 0.9], "size": [0.5, -1, 0, 0.3]}, list("ABCD"))


def factors_of(simulated=False, **keys):
    found = allocate(normal_model(simulated=simulated), held(BOOK), portfolio=keys, draws=16_384)
    assert found.factors["contribution"].sum() == pytest.approx(found.total, 1e-12)
    return found.factors


def assert_match(factors, exposures, means):
    parts = exposures * means
    assert factors["exposure"].tolist()[:-1] == pytest.approx(exposures, 1e-6)
    truth = np.r_[parts, BOOK @ tail_means(BOOK) - parts.sum()]
    assert_near(factors["contribution"], factors["se"], truth)


@pytest.mark.parametrize("simulated", [False, True])
def test_columns_of_the_model_held_or_not(simulated):
    factors, own = factors_of(simulated, factors=["d", "B"]), [3, 1]
    assert list(factors.index) == ["D", "B", "specific"]
    betas = np.linalg.solve(COVARIANCE[np.ix_(own, own)], COVARIANCE[own])
    assert_match(factors, betas @ BOOK, tail_means(BOOK)[own])


@pytest.mark.parametrize("simulated", [False, True])
def test_a_table_of_loadings(simulated):
    means = np.linalg.lstsq(LOADINGS, tail_means(BOOK))[0]
    assert_match(factors_of(simulated, loadings=LOADINGS), BOOK @ LOADINGS.to_numpy(), means)


def test_principal_components():
    factors = factors_of(simulated=True)
    vectors = np.linalg.eigh(COVARIANCE[:3, :3])[1][:, :0:-1]
    parts = (BOOK[:3] @ vectors) * (tail_means(BOOK)[:3] @ vectors)
    assert list(factors.index) == ["PC1", "PC2", "specific"]
    assert_near(factors["contribution"][:2], factors["se"][:2], parts)


def test_loadings_in_any_layout_and_from_the_archive():
    expected = factors_of(loadings=LOADINGS)
    LOADINGS.assign(sector="x").to_csv("wide.csv", sep=";", decimal=",")
    LOADINGS.stack().rename_axis(["ticker", "factor"]).rename("loading").to_csv("long.csv")
    for source in ("wide.csv", "long.csv", LOADINGS.to_dict("index")):
        pd.testing.assert_frame_equal(factors_of(loadings=source), expected)
    found = allocate(normal_model(), portfolio={"loadings": LOADINGS.drop("C")}, out="run.zarr")
    assert found.warnings[0].startswith("C: held, but with no loadings")
    assert load("run.zarr")["es975"].to_dict()["factors"] == found.to_dict()["factors"]


def test_an_option_counts_by_its_full_loss():
    """A sold put loses far more in the tail than its delta says, and all of it by its asset."""
    put = {"asset": "A", "kind": "put", "quantity": -1, "price": 100, "strike": 90}
    model, keys = Model({"A": StudentT(4, scale=0.02)}), {"factors": ["A"]}
    found = allocate(model, [put | {"expiry": 0.05, "volatility": 0.3}], portfolio=keys)
    factors = found.factors
    assert factors["exposure"]["A"] > 2 * found.exposure[0]
    assert_near(factors["contribution"], factors["se"] + found.total_se, [found.total, 0])


@pytest.mark.parametrize("form", ["levels", "returns", "percent"])
def test_a_history_of_factors_is_modelled_as_a_column_would_be(form):
    prices = synthetic_prices().set_axis([*"ABCD", "index"], axis=1)
    keys = {"fit": {"window": 300}, "draws": 8192}
    expected = allocate(prices, portfolio={"factors": "index"}, **keys)
    returns = prices[["index"]].pct_change().iloc[1:]
    {"levels": prices[["index"]], "returns": returns, "percent": 100 * returns}[form].to_csv(
        "f.csv"
    )
    found = allocate(prices[list("ABCD")], portfolio={"factors": "f.csv"}, **keys)
    assert found.assets == expected.assets == tuple("ABCD")
    assert_near(
        found.factors["contribution"], found.factors["se"], expected.factors["contribution"]
    )
    beta = np.polyfit(
        returns["index"][-300:], prices.pct_change()[list("ABCD")].mean(axis=1)[-300:], 1
    )
    assert 0.5 < found.factors["exposure"]["index"] / beta[0] < 2


def test_scenarios_are_regressed_as_they_are():
    rows = pd.DataFrame(normal_model().sample(4000, 0), columns=list("ABCD"))
    found = allocate(scenarios=rows, holdings=held(BOOK), portfolio={"factors": ["D"]}).factors
    totals = rows @ BOOK
    beta, mean = np.polyfit(rows["D"], totals, 1)[0], rows["D"][totals.nlargest(100).index].mean()
    assert found["contribution"]["D"] == pytest.approx(beta * mean)


def test_bad_factors_are_refused_before_any_work():
    returns = synthetic_prices().pct_change().iloc[1:].set_axis(list("ABCDE"), axis=1)
    returns["F"] = returns["D"] - returns["E"]
    for keys, words in (
        ({"factors": list("CDEF")}, "the factors D, E, F are collinear"),
        ({"factors": ["SPX"]}, "the factor 'SPX' has no returns"),
        ({"factors": "missing.csv"}, "missing.csv"),
        ({"factors": returns[["A"]].add_prefix("x").shift(4000, "D")}, "on the same dates"),
        ({"loadings": LOADINGS.assign(twice=2 * LOADINGS["size"])}, "size, twice are collinear"),
        ({"loadings": LOADINGS.add_prefix("x", axis=0)}, "none of its assets"),
        ({"loadings": LOADINGS, "factors": ["A"]}, "not both"),
    ):
        with pytest.raises(InputError, match=words):
            allocate(returns=returns, portfolio=keys, out="run.zarr")
    assert not Path("run.zarr").exists()
