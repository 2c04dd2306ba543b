"""Loan books, against exact answers, published figures and a plain simulation."""

import json
import re
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from generated.loans import RATINGS, loan_losses, random_loans
from numpy.testing import assert_allclose
from scipy import stats
from support import (
    LOOPBACK,
    ROOT,
    assert_agree,
    assert_cover,
    assert_within_errors,
    page_of,
    real_data,
    riskalloc,
    write_job,
)

from riskalloc.pipeline import allocate, load, run, whatif

CASES = json.loads((ROOT / "tests/reference/credit.json").read_text())
ES, VAR = ({"measure": name, "level": 0.999} for name in ("es", "var"))
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS /= WEIGHTS.sum()
#: Lütkebohmert, Sester and Shen: VaR 99.9% less a granular book's, in percent of the exposure.
ADJUSTMENTS = {"CAF": 7.29, "ADB": 4.49, "AFDB": 5.34, "IDB": 5.97, "CDB": 8.96, "CABEI": 11.82}
ADJUSTMENTS |= {"EADB": 25.19, "IBRD": 2.81, "TDB": 6.22, "BOAD": 9.94, "EBRD": 5.61}


def job_of(loans, asked=ES, **keys):
    return {"credit": {"loans": loans, **keys}, "allocate": {"a": asked}}


def bank(asked=ES, **keys):
    loans = random_loans(np.random.default_rng(1), 30, varying=True)
    keys = {"ratings": RATINGS, "sector_correlation": 0.4, "lgd_correlation": 0.5} | keys
    return job_of(loans, asked, **keys)


def lumpy(count=12):
    """Two independent sectors, with one loan far above the rest."""
    rng = np.random.default_rng(2)
    columns = {"exposure": np.r_[40, rng.integers(1, 15, count - 1)].astype(float), "lgd": 1.0}
    columns |= {"pd": np.r_[0.0004, rng.uniform(0.002, 0.03, count - 1)], "correlation": 0.35}
    names = {"loan": [f"L{k}" for k in range(count)], "sector": [*"xy" * count][:count]}
    return pd.DataFrame(names | columns)


def enumerated(book, asked):
    """The exact contributions under independent sectors, from every pattern of defaults."""
    patterns = np.array(list(product((0, 1), repeat=len(book))))
    chances = np.ones(len(patterns))
    for _, own in book.groupby("sector"):
        rho = own["correlation"].to_numpy()
        given = stats.norm.cdf(
            (stats.norm.ppf(own["pd"]) - np.outer(NODES, rho**0.5)) / (1 - rho) ** 0.5
        )
        chances *= np.where(patterns[:, None, own.index], given, 1 - given).prod(axis=2) @ WEIGHTS
    losses = patterns * (book["exposure"] * book["lgd"]).to_numpy()
    totals, tail = losses.sum(axis=1), 1 - asked["level"]
    var = min(x for x in np.unique(totals) if chances[totals > x].sum() <= tail)
    at, above = (chances * rows for rows in (totals == var, totals > var))
    if asked["measure"] == "var":
        return at @ losses / at.sum()
    return (above + at * (tail - above.sum()) / at.sum()) @ losses / tail


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_reference_cases(case):
    Path("loans.csv").write_text(case["files"]["loans.csv"])
    found = run(case["job"])["case"]
    scores = (found.contribution - case["contribution"]) / np.maximum(found.se, 1e-9)
    assert np.abs(scores).max() < stats.t.isf(1e-4 / len(scores), 100)
    assert abs(found.total - case["total"]) < 4 * found.total_se + 1e-9
    assert np.linalg.norm(found.se) < 0.005 * np.linalg.norm(found.contribution)


@pytest.mark.parametrize("method", ["conditional", "importance", "mc"])
@pytest.mark.parametrize("asked", [ES, VAR], ids=["es", "var"])
def test_a_lumpy_book_in_two_sectors_agrees_with_every_pattern_of_defaults(asked, method):
    keys = asked | {"method": method, "tolerance": 0.005 if method == "conditional" else 0.03}
    found = run(job_of(lumpy(), keys, sector_correlation=0))["a"]
    exact = enumerated(lumpy(), asked)
    assert_within_errors(found, exact, 0.002 * exact.max() * (method != "conditional") + 1e-9)


def over_seeds(job):
    return [run(job | {"seed": seed}, workers=1)["a"].estimate for seed in range(200)]


@pytest.mark.slow
def test_intervals_for_es_cover():
    job = job_of(lumpy(), ES | {"draws": 16384}, sector_correlation=0)
    assert_cover(over_seeds(job), enumerated(lumpy(), ES))


@pytest.mark.slow
@pytest.mark.parametrize(("level", "most"), [(0.999, 0.98), (0.998, 1)])
def test_intervals_for_var_cover(level, most):
    """VaR is an atom. So few draws cannot tell which at 99.8%, and the errors allow for either."""
    asked = VAR | {"level": level, "draws": 16384}
    exact = enumerated(lumpy(), asked)
    found = over_seeds(job_of(lumpy(), asked, sector_correlation=0))
    covered = np.array([np.abs(x.values - exact) <= 1.96 * x.errors() for x in found])
    assert 0.92 <= covered[:, exact > 0].mean() <= most


@pytest.mark.parametrize("name", ADJUSTMENTS)
def test_development_banks(name):
    """Their authors simulated, and quadrature differs from them by up to 0.16."""
    loans = pd.read_csv(real_data("development_bank_loans.csv")).query("bank == @name")
    found = run(job_of(loans, VAR, lgd=0.45))["a"]
    table, percent = found.to_frame(), 100 / loans["exposure"].sum()
    excess = (table["capital"] - table["basel"]).sum() * percent
    assert abs(excess - ADJUSTMENTS[name]) < 0.17 + 4 * found.total_se * percent
    assert found.draws < 10**7 and "converged" not in found.diagnostics


def test_basel_s_formula_is_the_limit_of_many_small_loans():
    """The risk weight at a pd of 1% is 92.32% for 2.5 years, with its adjustment for those."""
    loans = pd.DataFrame({"exposure": np.random.default_rng(0).uniform(1, 2, 5000), "pd": 0.01})
    found = run(job_of(loans, VAR | {"tolerance": 0.02}, lgd=0.45))["a"]
    table, maturity = found.to_frame(), 1 - 1.5 * (0.11852 - 0.05478 * np.log(0.01)) ** 2
    assert_allclose(table["basel"] / table["exposure"], 0.9232 / 12.5 * maturity, 1e-4)
    assert_allclose(table["expected_loss"], 0.0045 * loans["exposure"])
    assert_allclose(table["capital"].sum(), table["basel"].sum(), 0.01)


def test_expected_loss_and_return_on_capital_count_the_downturn():
    job = bank(df=6)
    job["credit"]["loans"] = [loan | {"spread": 0.03} for loan in job["credit"]["loans"]]
    table, losses = run(job)["a"].to_frame(), loan_losses(job, np.random.default_rng(0), 200_000)
    errors = losses.std(axis=0) / len(losses) ** 0.5
    assert np.all(np.abs(table["expected_loss"] - losses.mean(axis=0)) < 4 * errors)
    earned = 0.03 * table["exposure"] - table["expected_loss"]
    assert_allclose(table["return_on_capital"], earned / table["capital"])


def test_loadings_state_the_same_model_as_sectors():
    book = lumpy().drop(columns="correlation")
    root = np.linalg.cholesky([[1, 0.4], [0.4, 1]]) * 0.35**0.5
    pd.DataFrame(root, [*"xy"], ["world", "local"]).to_csv("by_sector.csv")
    pd.DataFrame(np.tile(root, (6, 1)), book["loan"], ["world", "local"]).to_csv("by_loan.csv")
    Path("matrix.csv").write_text(",y,x,z\ny,1,0.4,0\nx,0.4,1,0\nz,0,0,1\n")
    usual = run(job_of(lumpy(), sector_correlation=0.4) | {"seed": 1})["a"]
    assert_agree(run(job_of(lumpy(), sector_correlation="matrix.csv"))["a"], usual)
    for file in ("by_sector.csv", "by_loan.csv"):
        assert_agree(run(job_of(book, loadings=file))["a"], usual)


def test_loadings_alone_make_a_copula_for_any_margins():
    loadings, names = np.array([[0.6, 0.2], [0.5, -0.5], [0.1, 0.8]]), [*"ABC"]
    pd.DataFrame(loadings, names, ["f", "g"])[::-1].to_csv("loadings.csv")
    covariance = np.where(np.eye(3), 1, loadings @ loadings.T)
    for given in ("loadings.csv", loadings.tolist()):
        model = {"margins": {x: {"family": "normal"} for x in names}}
        model["copula"] = {"family": "gaussian", "loadings": given}
        found = run({"model": model, "allocate": {"a": {"measure": "std"}}})["a"]
        assert_within_errors(found, covariance.sum(axis=0) / covariance.sum() ** 0.5, 1e-9)


@pytest.mark.parametrize("size", [0.5, 25])
def test_a_new_loan_changes_the_risk_by_the_exact_amount(size):
    book = lumpy()
    book.loc[11, "exposure"] = size
    before = run(job_of(book[:11], sector_correlation=0))
    change = whatif(before, trades=book[11:])["a"]
    exact = enumerated(book, ES) - np.r_[enumerated(book[:11], ES), 0]
    assert_within_errors(change.difference, exact)
    assert change.difference.total_se < 0.25 * exact.sum()


def test_a_stress_of_one_sector_moves_the_others_by_their_correlation():
    job = job_of(lumpy(), sector_correlation=0.5) | {"stress": {"crash": {"shocks": {"x": -3}}}}
    Path("loans.csv").write_text((book := lumpy()).to_csv(index=False))
    job["credit"]["loans"] = "loans.csv"
    assert "given moves of x -3 sd" in riskalloc("run", write_job("job.json", job)).stdout
    found = run(job).stress["crash"]
    shared = np.where(book["sector"] == "x", 1, 0.5) * 0.35**0.5
    chances = stats.norm.cdf((stats.norm.ppf(book["pd"]) + 3 * shared) / (1 - shared**2) ** 0.5)
    assert_allclose(found.to_frame()["loss"], book["exposure"] * chances, 1e-6)


def test_groups_and_limits_go_by_any_label():
    job = bank()
    Path("limits.csv").write_text("allocation,column,label,limit\na,obligor,firm 0,0.001\na,,,900%")
    result = run(job | {"portfolio": {"limits": "limits.csv"}})
    found, book = result["a"], pd.DataFrame(job["credit"]["loans"])
    for label in ("obligor", "sector", "desk"):
        sums = pd.Series(found.contribution).groupby(book[label]).sum()
        assert_allclose(found.by(label)["contribution"][sums.index], sums)
    assert found.limits["breached"].tolist() == [True, False]


def test_a_book_that_seldom_loses_has_no_var():
    book = lumpy().assign(pd=1e-5)
    assert not run(job_of(book, VAR))["a"].contribution.any()
    assert_within_errors(run(job_of(book))["a"], book["exposure"] * 1e-5 / 0.001)


def test_loans_that_are_sure_or_empty_count_as_such():
    book = lumpy()
    book.loc[1:2, "pd"], book.loc[3, "exposure"], book.loc[4, "lgd"] = [1, 0], 0, 0
    found = run(job_of(book, sector_correlation=0))["a"]
    assert_within_errors(found, enumerated(book, ES), 1e-9)


HEADER = "loan,obligor,sector,rating,exposure,pd,lgd\nL1,A,x,,10,0.01,0.4\n"


@pytest.mark.parametrize(
    ("row", "keys", "message"),
    [
        ("L2,B,y,,5,-0.1,0.4", {}, "line 3: the pd is -0.1"),
        ("L2,B,y,,5,2.5,0.4", {}, "line 3: the pd is 2.5.* write 0.025"),
        ("L2,B,y,,5,0.02,45", {}, "line 3: the lgd is 45"),
        ("L2,B,y,,-5,0.02,0.4", {}, "line 3: the exposure is negative"),
        ("L2,B,y,,5,,0.4", {}, "line 3: it has no pd"),
        ("L2,B,y,D,5,,0.4", {"ratings": RATINGS}, "line 3: unknown rating 'D'"),
        ("L2,B,w,,5,0.02,0.4", {"sector_correlation": "xy.csv"}, "line 3: unknown sector 'w'"),
        ("L2,B,y,,5,0.02,0.4", {"loadings": "xy.csv"}, "line 2: the squares of the loadings of x"),
        ("L1,B,y,,5,0.02,0.4", {}, "line 2: the loan 'L1' is listed twice"),
        ("L2,A,x,,5,0.02,0.4", {}, "line 3: 'A' has another pd"),
        ("L2,B,y,,5,0.02,0.4", {"lgd_correlation": 0.3}, "Give lgd_sd"),
    ],
)
def test_a_bad_row_is_named(row, keys, message):
    Path("loans.csv").write_text(HEADER + row)
    Path("xy.csv").write_text(",x,y\nx,1,0.3\ny,0.3,1\n")
    done = riskalloc("run", write_job("job.json", job_of("loans.csv", **keys)), status=2)
    assert re.search(message, done.stderr)


def test_a_bank_s_own_export_gives_the_same_result():
    Path("clean.csv").write_text(HEADER + "L2,Total,y,,2500.5,0.025,0.45\n")
    Path("saved.csv").write_text(
        "Loan tape\n\nFacility ID;Borrower;Industry;EAD (EUR);PD %;LGD\n"
        "L1;A;x;10;1,0;40%\nL2;Total;y;2.500,5;2,5;45%\nTotal;;;2.510,5;;\n"
    )
    clean, saved = (run(job_of(f"{name}.csv"))["a"] for name in ("clean", "saved"))
    assert_allclose(saved.contribution, clean.contribution)


def test_init_writes_a_job_that_runs_and_speaks_of_loans():
    lumpy().to_csv("book.csv", index=False)
    riskalloc("init", "book.csv")
    printed = riskalloc("run", "job.toml", "--out", "run.zarr").stdout
    assert all(x in printed for x in ("12 loans", "expected loss", "Basel", "sector"))
    riskalloc("verify", "run.zarr")


@pytest.mark.slow
def test_an_archive_needs_no_files_and_a_cluster_gives_the_same_bits():
    job = bank(ES | {"draws": 40_000}, df=7)
    pd.DataFrame(job["credit"]["loans"]).to_csv("loans.csv", index=False)
    saved = job | {"credit": job["credit"] | {"loans": "loans.csv"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as local,
        Client(local) as client,
    ):
        here, there = run(saved)["a"], run(saved, out="run.zarr", cluster=client)["a"]
    Path("loans.csv").unlink()
    stored = load("run.zarr")["a"]
    assert here.to_dict() == there.to_dict() == stored.to_dict()
    asked = allocate("run.zarr", level=0.99, out="run.zarr")
    assert_agree(asked, run(bank(ES | {"level": 0.99}, df=7) | {"seed": 1})["a"])
    new = [{"loan": "new", "obligor": "firm 0", "exposure": 5, "lgd": 0.5}]
    assert all(x.difference.total > 0 for x in whatif("run.zarr", trades=new).allocations.values())
    assert stored.samples().sizes["position"] == len(stored.contribution)
    assert all(x in page_of("run.zarr") for x in ("By sector", "Basel", "expected loss"))
