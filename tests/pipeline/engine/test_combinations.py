"""Stated combinations of factors, against exact answers and plain simulations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_agree, assert_within_errors

from riskalloc.models import InputError, Model, StudentT, TCopula
from riskalloc.pipeline import allocate

UNIT_ES = stats.norm.pdf(stats.norm.ppf(0.975)) / 0.025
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


def t_model(loadings, names, df=4.5):
    covariance = loadings @ (0.4 + 0.6 * np.eye(3)) @ loadings.T
    scales = np.sqrt(np.diag(covariance))
    margins = {name: StudentT(df, 0, scale) for name, scale in zip(names, scales, strict=True)}
    return Model(margins, TCopula(covariance / np.outer(scales, scales), df))


@pytest.mark.parametrize("method", ["mc", "chebyshev"])
@pytest.mark.parametrize(("alpha", "size"), [(0, 1), (1, 1), (0, 1e4), (1, 100)])
def test_a_shortfall_of_combinations_is_that_of_assets_with_their_law(method, alpha, size):
    weights = np.array([[0.5, 0.3, 0.2], [1.0, -0.8, 0.0]])
    own = {"D": {"A": 0.5, "B": 0.3, "C": 0.2}, "E": {"A": 1, "B": -0.8}}
    legs = t_model(np.eye(3), "ABC")
    book = dict(zip("EABD", size * np.array([-1, 1, 2, 3]), strict=True))
    keys = {"measure": "shortfall", "loss": {"family": "quadratic", "alpha": alpha}, "threshold": 1}
    found = allocate(
        Model(legs.margins, legs.copula, combinations=own), book, method=method, **keys
    )
    assert_agree(found, allocate(t_model(np.vstack([np.eye(3), weights]), "ABCDE"), book, **keys))
    assert not found.warnings


GEARED = {
    "margins": {
        "A": {"family": "normal", "loc": -0.002, "scale": 0.03},
        "F (residual)": {"family": "normal", "scale": 0.002},
    },
    "copula": {"family": "independence"},
    "combinations": {"F": {"A": 3, "F (residual)": 1}},
}


def geared_paths(periods):
    rng, shape = np.random.default_rng(0), (periods, 1_000_000)
    first = rng.normal(-0.002, 0.03, shape)
    return first, 3 * first + rng.normal(0, 0.002, shape)


def assert_as_simulated(found, losses):
    tail = losses[np.argsort(losses.sum(axis=1))[-25_000:]]
    squares = np.mean((tail - tail[:500].mean(axis=0)) ** 2, axis=0)
    errors = np.sqrt(found.se**2 + squares / len(tail))
    assert np.all(np.abs(found.contribution - tail.mean(axis=0)) < 4 * errors)
    assert abs(found.total - tail.sum(axis=1).mean()) < 4 * np.hypot(
        found.total_se, 1.5 * tail.sum(axis=1).std() / np.sqrt(len(tail))
    )


@pytest.mark.parametrize("method", ["auto", "mc"])
@pytest.mark.parametrize("sizes", [(-3, 1), (3, -1), (1, 1)])
def test_a_leveraged_fund_compounds_its_own_returns(method, sizes):
    book = dict(zip("AF", sizes, strict=True))
    keys = {"horizon": 5, "compound": True, "max_return": 0.9, "tolerance": 0.01}
    found = allocate(Model.from_dict(GEARED), book, method=method, **keys)
    losses = [1 - np.prod(1 - own, axis=0) for own in geared_paths(5)]
    assert_as_simulated(found, np.transpose(losses) * sizes)


def test_a_leveraged_fund_is_summed_beside_an_option_on_its_leg():
    put = {"asset": "A", "kind": "put", "price": 1, "strike": 9, "quantity": -3, "volatility": 0.01}
    book = [put | {"expiry": 1}, {"asset": "F", "exposure": -1}]
    found = allocate(Model.from_dict(GEARED), book, horizon=5, tolerance=0.03)
    first, fund = geared_paths(5)  # so deep a put is a short forward
    assert_as_simulated(found, np.c_[3 - 3 * np.prod(1 - first, axis=0), -fund.sum(axis=0)])
