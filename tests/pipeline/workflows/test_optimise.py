"""The optimiser, against closed forms, SciPy's optimisers and plain draws."""

import json

import numpy as np
import pandas as pd
import pytest
from generated.loans import RATINGS, random_loans
from generated.simulator import position_losses
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats
from support import riskalloc, write_job

from riskalloc.models import InputError
from riskalloc.pipeline import optimise, whatif

NAMES, SCALES = [*"ABCDE"], np.array([1.0, 2, 1.5, 3, 0.8])
LOADINGS = np.array([0.8, 0.7, 0.5, 0.85, -0.2])
CORR = np.where(np.eye(5), 1, np.outer(LOADINGS, LOADINGS))
COVARIANCE, HELD = CORR * np.outer(SCALES, SCALES), np.array([30.0, 25, 20, 15, 10])
DESKS, ES = np.array([*"xxyyz"]), {"measure": "es", "level": 0.975}
K = stats.norm.pdf(stats.norm.ppf(0.975)) / 0.025
PROFITS = np.array([0.02, 0.08, 0.03, 0.12, 0.0])


def job_of(asked=ES, *, family="normal", means=0 * HELD, held=HELD, portfolio=(), **keys):
    extra = {"df": 5} if family != "normal" else {}
    margins = {
        name: {"family": family, "loc": mean, "scale": scale, **extra}
        for name, mean, scale in zip(NAMES, means.tolist(), SCALES.tolist(), strict=True)
    }
    copula = {"family": "t" if extra else "gaussian", "corr": CORR.tolist(), **extra}
    rows = zip(NAMES, held.tolist(), DESKS.tolist(), strict=True)
    positions = [{"asset": x, "exposure": size, "desk": desk} for x, size, desk in rows if size]
    return {
        "model": {"margins": margins, "copula": copula},
        "portfolio": {"positions": positions, **dict(portfolio)},
        "allocate": {"a": asked},
        "optimise": keys,
    }


def es(sizes):
    return K * np.sqrt(sizes @ COVARIANCE @ sizes)


def parts(sizes):
    return sizes * (COVARIANCE @ sizes) * K**2 / es(sizes)


def minimised(function, *at_least_zero, bounds=(0, 100)):
    constraints = [{"type": "eq", "fun": lambda x: x.sum() - 100}]
    constraints += [{"type": "ineq", "fun": own} for own in at_least_zero]
    keys = {
        "constraints": constraints,
        "bounds": [bounds] * 5,
        "options": {"ftol": 1e-13, "maxiter": 500},
    }
    return optimize.minimize(function, HELD + np.array([1, -1, 1, -2, 1]), method="SLSQP", **keys).x


def with_limits(*rows):
    return {"limits": pd.DataFrame(rows, columns=["column", "label", "limit", "on"])}


@pytest.mark.parametrize("asked", [ES, {"measure": "var", "level": 0.99}, {"measure": "std"}])
@pytest.mark.parametrize("family", ["normal", "student_t"])
def test_elliptical_budgets_and_least_risk_are_those_of_the_variance(asked, family):
    budgets = [0.1, 0.2, 0.3, 0.25, 0.15]
    found = optimise(job_of(asked, family=family, budgets=budgets))
    assert_allclose(parts(found.exposure) / es(found.exposure), budgets, 1e-5)
    assert_allclose([found.exposure.sum(), *found.trades], [100, *found.exposure - HELD])
    least = optimise(job_of(asked, family=family, objective="least"))
    assert_allclose(least.exposure, minimised(es), atol=1e-3)
    assert least.after.total < found.after.total and not least.warnings


def test_budgets_count_the_means():
    found = optimise(job_of(means=-3 * PROFITS)).exposure
    own = parts(found) - 3 * PROFITS * found
    assert_allclose(own, own.mean(), 1e-5)


def test_a_group_keeps_its_proportions_and_gets_its_budget():
    found = optimise(job_of(by="desk", budgets={"x": 2, "y": 1, "z": 1})).exposure
    assert_allclose(
        pd.Series(parts(found)).groupby(DESKS).sum() / es(found), [0.5, 0.25, 0.25], 1e-5
    )
    assert_allclose((found / HELD)[[0, 2]], (found / HELD)[[1, 3]])


def test_a_long_and_short_book_keeps_its_signs_and_its_gross_exposure():
    found = optimise(job_of(held=HELD * [1, -1, 1, -1, -1], total="gross")).exposure
    assert np.sign(found).tolist() == [1, -1, 1, -1, -1]
    assert_allclose([np.abs(found).sum(), *parts(found)], [100, *[es(found) / 5] * 5], 1e-5)


def test_a_weight_on_its_bound_is_named_and_the_rest_stay_equal():
    found = optimise(job_of(bounds=[0, 0.4]))
    assert_allclose([found.exposure[4], found.exposure.sum()], [40, 100])
    assert_allclose(parts(found.exposure)[:4], parts(found.exposure)[0], 1e-4)
    assert found.warnings[0].startswith("E: these miss")


@pytest.mark.parametrize(
    ("keys", "function", "constraints", "bounds"),
    [
        ({"bounds": [-0.1, 0.5]}, es, [], (-10, 50)),
        ({"exposures": {"desk": {"z": [0, 0.3]}}}, es, [lambda x: 30 - x[4]], (0, 100)),
        ({"turnover": 0.3}, es, [lambda x: 30 - np.sqrt((x - HELD) ** 2 + 1e-10).sum()], (0, 100)),
        (
            {"cost": 0.8},
            lambda x: es(x) + 0.8 * np.sqrt((x - HELD) ** 2 + 1e-10).sum(),
            [],
            (0, 100),
        ),
        (
            {"means": -PROFITS, "profit": 5},
            lambda x: es(x) - x @ PROFITS,
            [lambda x: x @ PROFITS - 5],
            (0, 100),
        ),
        (
            {"portfolio": with_limits(("desk", "z", 40, ""))},
            es,
            [lambda x: 40 - parts(x)[4]],
            (0, 100),
        ),
        (
            {"portfolio": with_limits(("desk", "z", 60, "standalone"))},
            es,
            [lambda x: 60 - K * 0.8 * x[4]],
            (0, 100),
        ),
    ],
    ids=["bounds", "group", "turnover", "cost", "profit", "contribution", "standalone"],
)
def test_least_es_under_constraints_agrees_with_slsqp(keys, function, constraints, bounds):
    found = optimise(job_of(objective="least", **keys))
    assert_allclose(found.exposure, minimised(function, *constraints, bounds=bounds), atol=0.02)
    assert not found.after.breached


def test_least_es_against_a_benchmark_leaves_what_cannot_be_bought():
    index = np.full(5, 20.0)
    against = {"benchmark": dict.fromkeys(NAMES, 1)}
    found = optimise(job_of(objective="least", portfolio=against, bounds={"D": [0, 0.05]}))
    assert_allclose(
        found.exposure, minimised(lambda x: es(x - index), lambda x: 5 - x[3]), atol=0.01
    )
    assert_allclose(found.after.total, es(found.exposure - index))
    assert_allclose(optimise(job_of(objective="least", portfolio=against)).exposure, 20, 1e-5)


def test_the_smallest_trade_uses_the_best_candidate_and_whatif_reads_it():
    held, limit = HELD * [1, 1, 1, 0, 1], 170
    pd.DataFrame({"limit": [limit], "allocation": "a"}).to_csv("limits.csv", index=False)
    job = job_of(
        held=held, objective="trade", candidates=["C", "d"], portfolio={"limits": "limits.csv"}
    )
    done = riskalloc(
        "optimise", write_job("job.json", job), "--out", "a.zarr", "--csv", "t.csv", "--json"
    )
    found = json.loads(done.stdout)["optimised"]
    trades = dict(zip(found["positions"], found["trades"], strict=True))
    wanted = optimize.brentq(lambda x: es(held + x * np.eye(5)[3]) - limit, -15, 0)
    assert_allclose([trades[x] for x in NAMES], [0, 0, 0, wanted, 0], 1e-3)
    after = whatif("a.zarr", trades="t.csv", hedges=0)["a"].after
    assert not after.breached and after.total == pytest.approx(found["after"]["total"])
    assert set(whatif("a.zarr")["a"].hedges.index) == {"C", "D"}
    assert "the smallest trade" in riskalloc("optimise", "job.json").stdout


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bounds": [0, 0.1]}, "met: the sum of 100; the bounds"),
        (
            {
                "objective": "least",
                "turnover": 0.1,
                "exposures": {"desk": {"z": [0.5, 1], "x": [0, 1]}},
            },
            "met: the exposure of desk z; the turnover",
        ),
        ({"objective": "least", "means": -PROFITS, "profit": 50}, "the profit of 50; the bounds"),
        ({"objective": "trade"}, "needs limits"),
        (
            {"objective": "trade", "candidates": ["A"], "portfolio": with_limits(("", "", 10, ""))},
            "meets the limit of a on the total",
        ),
        ({"budgets": {"A": 1}}, "none for B, C"),
        ({"budgets": [1, 0, 1, 1, 1]}, "budgets"),
        ({"bounds": [1, 0]}, "least must come first"),
        ({"candidates": ["Q"]}, "'Q' has no"),
        ({"cost": 0.1}, "does not go with"),
        ({"allocation": "b"}, "no allocation 'b'"),
    ],
)
def test_what_cannot_be_done_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        optimise(job_of(**keys))


def on_scenarios(**keys):
    rng = np.random.default_rng(0)
    rows = rng.multivariate_normal(-PROFITS, COVARIANCE, 2000) + rng.pareto(3, (2000, 5)) - 0.5
    job = job_of(**keys) | {"data": {"scenarios": pd.DataFrame(rows, columns=NAMES)}}
    del job["model"]
    return rows, optimise(job)


def test_least_es_of_scenarios_is_the_linear_programme_s():
    rows, found = on_scenarios(objective="least")
    excesses = sparse.hstack([rows, -np.ones((2000, 1)), -sparse.eye(2000)])
    costs, total = np.r_[np.zeros(5), 1, np.full(2000, 1 / 50)], [np.r_[np.ones(5), np.zeros(2001)]]
    bounds = [(0, None)] * 5 + [(None, None)] + [(0, None)] * 2000
    wanted = optimize.linprog(costs, excesses, np.zeros(2000), total, [100], bounds)
    assert_allclose(found.exposure, wanted.x[:5], atol=1e-3)
    assert_allclose(found.after.total, wanted.fun, 1e-7)


def test_budgets_of_scenarios_have_the_least_es_for_their_geometric_mean():
    rows, found = on_scenarios()

    def ratio(sizes):
        return np.sort(rows @ sizes)[-50:].mean() / stats.gmean(sizes)

    near = found.exposure * np.exp(np.random.default_rng(1).normal(0, 0.003, (200, 5)))
    assert ratio(found.exposure) < min(map(ratio, near))


def plain_parts(job, found, seed=0):
    """Each position's contribution to ES 97.5% by plain draws, and its standard error."""
    stated = job["portfolio"]["positions"]
    keys = ["quantity" if "quantity" in own else "exposure" for own in stated]
    sizes = zip(stated, keys, found.to_frame()["size_change"], strict=True)
    book = {"positions": [own | {key: own[key] + change} for own, key, change in sizes]}
    losses = position_losses(job | {"portfolio": book}, np.random.default_rng(seed), 10**6)
    worst = losses[np.argsort(losses.sum(axis=1))[-25_000:]]
    return worst.mean(axis=0), worst.std(axis=0) * np.sqrt(2 / 25_000)


def test_budgets_under_a_clayton_copula_with_an_option_hold_on_plain_draws():
    margins = {"A": {"family": "student_t", "df": 4, "scale": 0.01}}
    margins |= {
        "B": {"family": "normal", "scale": 0.03},
        "C": {"family": "student_t", "df": 8, "scale": 0.02},
    }
    call = {"kind": "call", "strike": 105, "price": 100, "expiry": 0.1, "volatility": 0.3}
    positions = [{"position": x, "asset": x, "exposure": 100.0} for x in "AB"]
    positions.append({"position": "call", "asset": "C", "quantity": 3.0, **call})
    model = {"margins": margins, "copula": {"family": "clayton", "theta": 1.5, "survival": True}}
    job = {"model": model, "portfolio": {"positions": positions}, "allocate": {"a": ES}}
    found = optimise(job)
    own, errors = plain_parts(job, found)
    assert (
        np.all(np.abs(own - own.mean()) < 4 * np.hypot(errors, 0.005 * own))
        and len(found.warnings) == 1
    )


def test_a_loan_book_gets_its_least_es_and_equal_budgets():
    """ES is convex, so no book within the bounds has less than its tangent plane's least."""
    loans = random_loans(np.random.default_rng(1), 15, varying=True)
    credit = {"loans": loans, "ratings": RATINGS, "sector_correlation": 0.4}
    job = {"credit": credit, "allocate": {"a": ES | {"level": 0.99}}}
    found = optimise(job | {"optimise": {"objective": "least", "bounds": [0.01, 0.2]}})
    shares = found.exposure / found.exposure.sum()
    marginals = found.after.contribution / shares
    least = optimize.linprog(marginals, A_eq=[0 * shares + 1], b_eq=[1], bounds=(0.01, 0.2)).fun
    assert 0.95 * found.after.total < least < found.after.total < 0.8 * found.before.total
    even = optimise(job).after
    assert_allclose(even.contribution, even.total / len(loans), 0.04)


def test_an_insurer_buys_the_cover_that_its_budget_allows():
    margins = {x: {"family": "lognormal", "mu": 1, "sigma": s} for x, s in (("a", 0.9), ("b", 0.5))}
    layer = {"kind": "layer", "exposure": -0.3, "attachment": 5, "limit": 20, "premium": 1.5}
    positions = [{"position": x, "asset": x, "exposure": 1} for x in margins]
    positions += [layer | {"position": f"{x} cover", "asset": x} for x in margins]
    job = {"model": {"margins": margins, "copula": {"family": "gumbel", "theta": 1.3}}}
    job |= {"portfolio": {"positions": positions}, "allocate": {"a": ES}}
    found = optimise(job | {"optimise": {"objective": "least", "cost": 5}})
    assert_allclose(found.exposure, [1, 1, -1, -0.3])


@pytest.mark.slow
def test_refits_say_how_far_the_weights_move_from_one_sample_to_the_next():
    def fitted(seed, refits):
        rows = np.random.default_rng(seed).multivariate_normal(0 * HELD, COVARIANCE / 1e4, 400)
        job = {"data": {"losses": pd.DataFrame(rows, columns=NAMES)}}
        return optimise(job | {"allocate": {"a": ES | {"refits": refits}}})

    spread = np.std([fitted(seed, 0).exposure for seed in range(1, 16)], axis=0, ddof=1)
    assert 0.5 < np.linalg.norm(fitted(0, 30).estimation_se) / np.linalg.norm(spread) < 2
