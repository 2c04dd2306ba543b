"""Pairs of features, each against the same question put in a way that needs only one of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from revaluation import beside_a_normal, losses_of, option, stock
from scipy import stats
from support import assert_agree, assert_within_errors, synthetic_prices

from riskalloc.models import GaussianCopula, InputError, Model, Normal, StudentT
from riskalloc.pipeline import allocate, backtest, explain, load, run, whatif

MODEL = Model(
    {"A": StudentT(6, 0, 0.02), "B": Normal(0, 0.01)}, GaussianCopula([[1, 0.4], [0.4, 1]])
)
OPTIONS = [option("A", "put", -2, 97, desk="X"), stock("A", 30, desk="Y")]
BOOK = [*OPTIONS, stock("B", 200, desk="X")]
ROWS = pd.DataFrame(MODEL.sample(4000, 0), columns=["A", "B"])
SHORTFALL = {"measure": "shortfall", "loss": "quadratic", "threshold": 1}
COES = {"statistic": {"measure": "es", "level": 0.9}}
PRICES = synthetic_prices(3, 256).set_axis(list("ABC"), axis=1)


def assert_close(found, values, errors):
    assert np.all(np.abs(found.contribution - values) <= 4 * np.hypot(found.se, errors))


@pytest.mark.parametrize(("method", "measure"), [("mh", "var"), ("mh", "es"), ("kernel", "var")])
def test_more_methods_take_options(method, measure):
    found = allocate(MODEL, BOOK, measure=measure, level=0.99, method=method, tolerance=0.02)
    truth = beside_a_normal(OPTIONS, stats.t(6, 0, 0.02), 0.4, 2, measure, 0.99)
    assert_within_errors(found, truth)


def test_a_regression_on_options_has_their_least_squares_lines():
    found = allocate(MODEL, BOOK, level=0.99, method="regression", tolerance=0.02)
    losses = losses_of(BOOK, "AB", MODEL.sample(2_000_000, 1))
    slopes, intercepts = np.polyfit(losses.sum(axis=1), losses, 1)
    assert_close(found, intercepts + slopes * found.total, found.se)


def test_atoms_over_a_horizon_sum_to_a_binomial_law():
    loan = {"family": "constant", "value": 1, "zero": 0.9}
    found = allocate(Model({"A": loan, "B": loan}), horizon=6, level=0.95, tolerance=0.01)
    counts = np.arange(13)
    inside = np.diff(np.clip(stats.binom.cdf(np.r_[-1, counts], 12, 0.1), 0.95, 1)) / 0.05
    assert_within_errors(found, np.full(2, inside @ counts / 2))


def test_a_shortfall_is_shared_among_options_and_positions_in_one_asset():
    found = allocate(None, BOOK, scenarios=ROWS, **SHORTFALL)
    columns = allocate(scenarios=losses_of(BOOK, "AB", ROWS.to_numpy()), **SHORTFALL)
    assert_allclose(found.contribution, columns.contribution, rtol=1e-6)
    modelled = allocate(MODEL, BOOK, tolerance=0.02, out="run.zarr", **SHORTFALL)
    assert_agree(modelled, columns)
    assert load("run.zarr")["shortfall"].positions == modelled.positions == found.positions


def test_a_statistic_of_long_and_short_positions_in_one_asset():
    book = [stock("A", 90, desk="X"), stock("A", -30, desk="Y"), stock("B", 200, desk="X")]
    rows = losses_of(book, "AB", MODEL.sample(400_000, 2))
    assert_agree(allocate(MODEL, book, tolerance=0.02, **COES), allocate(scenarios=rows, **COES))


def test_an_event_in_scenarios_at_the_level_of_an_asset_in_several_positions():
    found = allocate(None, BOOK, scenarios=ROWS, event=[{"asset": "A", "level": 0.9}])
    losses = losses_of(BOOK, "AB", ROWS.to_numpy())
    assert_allclose(
        found.contribution, losses[np.argsort(-losses[:, :2].sum(axis=1))[:400]].mean(0)
    )


def test_options_over_a_horizon_net_of_their_means():
    asked = {"horizon": 3, "tolerance": 0.03, "method": "mc"}
    gross, net = (allocate(MODEL, BOOK, net_of_mean=x, **asked) for x in (False, True))
    days = MODEL.sample(600_000, 3).reshape(3, -1, 2)
    moves = np.column_stack([1 - np.prod(1 - days[..., 0], axis=0), days[..., 1].sum(axis=0)])
    losses = losses_of(BOOK, "AB", moves, elapsed=3 / 252)
    errors = np.hypot(gross.se, stats.sem(losses))
    assert_close(net, gross.contribution - losses.mean(axis=0), errors)


@pytest.mark.parametrize("asked", [{}, COES, SHORTFALL], ids=["es", "coes", "shortfall"])
@pytest.mark.parametrize("source", [{"source": MODEL}, {"scenarios": ROWS}], ids=["model", "rows"])
def test_a_whatif_and_an_explanation_by_group_are_the_two_runs(asked, source):
    moved = [BOOK[0], BOOK[1] | {"desk": "Z"}, BOOK[2] | {"exposure": 120}]
    keys = {"by": "desk", "scenarios": source.get("scenarios"), "tolerance": 0.02} | asked
    old, new = (allocate(source.get("source"), book, **keys) for book in (BOOK, moved))
    change, explanation = whatif(old, moved)[old.name], explain(old, new)[old.name]
    for found in (change, explanation):
        assert found.after.positions == ("X", "Y", "Z")
        assert_close(found.before, np.r_[old.contribution, 0], np.r_[old.se, 1e-9])
        assert_close(found.after, np.insert(new.contribution, 1, 0), np.insert(new.se, 1, 1e-9))
    assert change.to_frame().index.tolist() == ["X", "Y", "Z"]
    assert_allclose(
        explanation.causes["positions"].contribution, explanation.difference.contribution
    )


def test_a_limit_may_cut_across_the_groups_of_an_allocation():
    limits = [
        {"column": "asset", "label": "A", "limit": 1},
        {"column": "desk", "label": "X", "limit": 99},
    ]
    job = {"model": MODEL, "portfolio": {"positions": BOOK, "limits": limits}}
    job["allocate"] = {"es": {"measure": "es", "level": 0.99, "by": "desk"}}
    found = run(job, out="run.zarr")["es"].limits
    truth = beside_a_normal(OPTIONS, stats.t(6, 0, 0.02), 0.4, 2, "es", 0.99)
    assert np.all(np.abs(found["used"] - [truth[:2].sum(), truth[::2].sum()]) < 4 * found["se"])
    assert found["breached"].tolist() == [True, False]
    pd.testing.assert_frame_equal(load("run.zarr")["es"].limits, found)
    assert whatif("run.zarr", BOOK[2:], hedges=0)["es"].after.limits["used"].iloc[0] == 0
    job["allocate"]["es"] |= SHORTFALL | {"level": None}
    with pytest.raises(InputError, match="is by desk, so it can have no limit by asset"):
        run(job)


@pytest.mark.slow
def test_refits_of_a_shortfall_match_its_spread_over_samples():
    def fitted(seed, refits):
        losses = pd.DataFrame(np.random.default_rng(seed).normal(size=(300, 2)), columns=["A", "B"])
        fit = {"margin": "normal", "copula": "gaussian"}
        asked = SHORTFALL | {"refits": refits}
        return run({"data": {"losses": losses}, "fit": fit, "allocate": {"fund": asked}})["fund"]

    spread = np.std([fitted(seed, 0).total for seed in range(60)], ddof=1)
    assert abs(np.log(fitted(60, 60).total_estimation_se / spread)) < 4 / np.sqrt(59)


def backtested(portfolio, books=None, **keys):
    asked = {"measure": "es", "level": 0.975, "draws": 512} | keys
    rolling = {"window": 250} | ({} if books is None else {"books": books})
    job = {"data": {"prices": PRICES}, "portfolio": portfolio, "backtest": rolling}
    return backtest(job | {"allocate": {"es": asked}})["es"]


def test_a_backtest_by_group_and_net_of_the_mean():
    plain = backtested({"positions": BOOK})
    grouped = backtested({"positions": BOOK}, by="desk", net_of_mean=True)
    assert grouped.positions == ("X", "Y") and grouped.title == plain.title
    assert_allclose(grouped.contribution, plain.contribution @ [[1, 0], [0, 1], [1, 0]])
    assert_allclose(grouped.loss, plain.loss)


def test_a_backtest_of_the_jobs_many_books_is_each_books_own():
    books = {"options": {"positions": BOOK}, "shares": {"exposures": {"B": 2, "C": -1}}}
    found = backtested({"books": books}).books
    for name, portfolio in books.items():
        assert_allclose(found[name].contribution, backtested(portfolio).contribution, rtol=1e-5)


def test_a_backtest_of_changing_books_against_a_benchmark():
    def table(rows):
        dated = [
            (PRICES.index[day], "main", asset, x)
            for day, own in rows.items()
            for asset, x in own.items()
        ]
        return pd.DataFrame(dated, columns=["date", "book", "asset", "exposure"])

    held = table({251: {"A": 60, "B": 40}, 253: {"A": 150, "B": 50}})
    active = table({251: {"A": 10, "B": 40, "C": -50}, 253: {"A": 50, "B": 50, "C": -100}})
    found = backtested({"benchmark": {"A": 1, "C": 1}}, held).books["main"]
    typed = backtested({}, active).books["main"]
    assert_allclose(found.loss, typed.loss)
    assert_allclose(found.contribution, typed.contribution)
