"""A Python function of several factors, against exact answers and plain revaluation."""

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from numpy.testing import assert_allclose
from scipy import stats
from support import LOOPBACK, assert_agree, assert_within_errors, page_of, synthetic_prices

from riskalloc.models import GaussianCopula, InputError, Model, Normal, Pareto, StudentT, TCopula
from riskalloc.pipeline import allocate, backtest, load, run, whatif

CORRELATION = np.array([[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]])
NORMAL = Model(
    {"A": Normal(0, 2), "B": Normal(0, 1), "C": Normal(0, 3)}, GaussianCopula(CORRELATION)
)
HEAVY = Model(dict.fromkeys("ABC", StudentT(6, 0, 0.02)), TCopula(CORRELATION, 5))


def spread(first, second):
    return 3 * first - second


def quanto(price, currency):
    return 100 * (1 - (1 - price) * (1 - currency))


def worst_of(first, second):
    return -80 * np.maximum(np.maximum(first, second) - 0.02, 0)


BOOK = [
    {"assets": ["A", "B"], "function": quanto},
    {"assets": ["C", "A"], "function": worst_of},
    {"asset": "C", "exposure": 50},
]


def revalued(losses):
    a, b, c = np.asarray(losses).T
    return np.column_stack([quanto(a, b), worst_of(c, a), 50 * c])


@pytest.mark.parametrize("method", ["auto", "mc"])
@pytest.mark.parametrize("measure", ["var", "es"])
def test_a_linear_function_has_the_closed_form(method, measure):
    book = [
        {"assets": ["C", "A"], "function": spread, "quantity": 2},
        {"asset": "B", "exposure": 4},
    ]
    found = allocate(NORMAL, book, measure=measure, level=0.99, method=method, tolerance=0.01)
    weights = np.array([[-2, 0, 6], [0, 4, 0]]) * [2, 1, 3]
    covariance, score = weights @ CORRELATION @ weights.T, stats.norm.isf(0.01)
    standard = score if measure == "var" else stats.norm.pdf(score) / 0.01
    assert_within_errors(found, standard * covariance.sum(axis=1) / covariance.sum() ** 0.5)
    assert_allclose(found.standalone, standard * np.diag(covariance) ** 0.5, rtol=0.005)
    assert found.assets == ("C, A", "B") and found.exposure.tolist() == [4, 4]


@pytest.mark.parametrize("method", ["auto", "mc"])
def test_products_and_kinks_agree_with_plain_revaluation(method):
    rows = pd.DataFrame(revalued(HEAVY.sample(200_000, 1)), columns=["quanto", "worst", "C"])
    assert_agree(allocate(HEAVY, BOOK, method=method), allocate(scenarios=rows))


def test_scenarios_of_the_factors_are_revalued_exactly():
    rows = pd.DataFrame(HEAVY.sample(2000, 2), columns=list("ABC"))
    losses = revalued(rows)
    worst = losses[np.argsort(-losses.sum(axis=1))[:50]]
    assert_allclose(allocate(None, BOOK, scenarios=rows).contribution, worst.mean(axis=0))


def test_a_product_of_two_heavy_tails_can_have_no_mean():
    model = Model({"A": Pareto(1.8), "B": Pareto(1.8)}, TCopula([[1, 0.5], [0.5, 1]], 4))
    with pytest.raises(InputError, match="ES is infinite, because the loss of A, B function"):
        allocate(model, [{"assets": ["A", "B"], "function": np.multiply}])


@pytest.mark.slow
def test_an_archive_opens_without_the_code_and_a_changed_function_is_run_again():
    found = allocate(HEAVY, BOOK, net_of_mean=True, tolerance=0.02, out="run.zarr")
    (stored,) = load("run.zarr").allocations.values()
    pd.testing.assert_frame_equal(stored.to_frame(), found.to_frame())
    assert "A, B function" in page_of("run.zarr")
    with pytest.raises(InputError, match="an archive holds no code"):
        whatif("run.zarr", BOOK[1:])
    halved = [BOOK[0] | {"function": lambda a, b: quanto(a, b) / 2}, *BOOK[1:]]
    again = allocate(HEAVY, halved, net_of_mean=True, tolerance=0.02, out="run.zarr")
    assert_allclose(again.standalone[0], found.standalone[0] / 2, rtol=0.005)
    assert_agree(whatif(found, halved, hedges=0).allocations[found.name].after, again)


@pytest.mark.slow
def test_the_code_reaches_workers_in_other_processes():
    book = [BOOK[0] | {"function": lambda a, b: 100 * (a + b - a * b)}, BOOK[2]]
    here = allocate(HEAVY, book, tolerance=0.02)
    with LocalCluster(n_workers=1, **LOOPBACK) as cluster:
        there = allocate(HEAVY, book, tolerance=0.02, cluster=cluster)
        assert_allclose(there.contribution, here.contribution, rtol=1e-12)
        with pytest.raises(InputError, match="a worker cannot load a position's function"):
            allocate(HEAVY, BOOK, cluster=cluster)  # no worker can import this module


def test_a_backtest_and_a_shock_revalue_it():
    prices = synthetic_prices(3, 255).set_axis(list("ABC"), axis=1)
    asked = {"measure": "es", "level": 0.95, "tolerance": 0.03}
    job = {"data": {"prices": prices}, "portfolio": {"positions": BOOK}, "allocate": {"es": asked}}
    found = backtest(job | {"backtest": {"window": 250}})["es"]
    assert_allclose(found.loss, revalued(-prices.pct_change()[251:]).sum(axis=1))
    shocks = {"all": {"shocks": {"A": -0.1, "B": 0.05, "C": -0.03}}}
    first = run(job | {"data": {"prices": prices[:251]}, "stress": shocks})
    assert_allclose(first.stress["all"].to_frame()["loss"], revalued([[0.1, -0.05, 0.03]])[0])
    error = np.hypot(found.se[0], first["es"].total_se)
    assert abs(found.contribution[0].sum() - first["es"].total) < 4 * error
    assert found.method == "importance"


@pytest.mark.parametrize(
    ("position", "words"),
    [
        ({"assets": ["A", "Z"]}, "'Z' has no margin"),
        ({"assets": ["A", "A"]}, "names an asset twice"),
        ({"assets": ["A"]}, "two or more names"),
        ({"asset": "A"}, "either `asset`, or `assets`"),
        ({"function": lambda a: a}, "must take 2 NumPy arrays"),
        ({"function": max}, "must take 2 NumPy arrays"),
        ({"function": lambda a, b: np.log(a) + b}, "is not finite at losses of"),
    ],
)
def test_a_bad_function_names_the_cause(position, words):
    with pytest.raises(InputError, match=words):
        allocate(HEAVY, [BOOK[0] | position])


def test_lines_are_refused_with_the_methods_that_apply():
    with pytest.raises(InputError, match=r"may bend anywhere.*Use 'importance' or 'mc'"):
        allocate(HEAVY, BOOK, method="line")
