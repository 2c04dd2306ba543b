"""New questions put to a finished run, against fresh runs and exact answers."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from known_market import KnownMarket
from numpy.testing import assert_allclose
from scipy import stats
from support import assert_agree, assert_within_errors, page_of, riskalloc, synthetic_prices

from riskalloc.models import (
    ClaytonCopula,
    GaussianCopula,
    InputError,
    Model,
    Normal,
    StudentT,
    TCopula,
)
from riskalloc.pipeline import allocate, contents, fit, load, remove, run, whatif
from riskalloc.pipeline.engine import worker
from riskalloc.pipeline.engine.recent import Recent
from riskalloc.pipeline.fitting.refitter import Refitter
from riskalloc.tasks.methods.line.method import LineSampling
from riskalloc.tasks.simulate import sampler

DF = 5
CLAYTON = Model(
    {x: StudentT(DF, 0, 1 + k) for k, x in enumerate("ABC")}, ClaytonCopula(1, survival=True)
)
BOOK = pd.DataFrame({"asset": list("ABC"), "exposure": [3.0, 2.0, 1.0], "desk": list("xyx")})
MARKET = KnownMarket(6, 600, 0)
LONG = MARKET.book("long")


def t_market(size):
    loadings = np.linspace(0.3, 0.8, size)
    corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    # One margin that is not quite the copula's law, so that no closed form is taken.
    margins = {f"A{k:02}": StudentT(DF + 1e-6 * (k == 0)) for k in range(size)}
    return Model(margins, TCopula(corr, DF)), corr


def true_contributions(corr, sizes, measure, level):
    quantile = stats.t.ppf(level, DF)
    es = stats.t.pdf(quantile, DF) * (DF + quantile**2) / (DF - 1) / (1 - level)
    return (
        (es if measure == "es" else quantile)
        * sizes
        * (corr @ sizes)
        / np.sqrt(sizes @ corr @ sizes)
    )


def files_of(archive):
    return {path: path.stat().st_mtime_ns for path in Path(archive).rglob("*")}


@pytest.mark.parametrize(
    "keys",
    [
        {"level": 0.98},
        {"level": 0.95},
        {"measure": "var", "level": 0.99},
        {"measure": "rvar", "level": [0.96, 0.99]},
        {"measure": "gini", "level": 0.975, "loading": 0.25},
        {"holdings": BOOK.assign(exposure=[3.3, 1.8, 1.1])},
        {"holdings": {"A": 1, "C": 2}},
        {"by": "desk", "net_of_mean": True},
        {"statistic": {"measure": "var", "level": 0.5}, "tolerance": 0.03},
        {"event": {"asset": "C", "level": 0.95}},
        {
            "holdings": [
                {"asset": "C", "kind": "layer", "exposure": 1, "attachment": 4, "limit": 50}
            ]
        },
    ],
    ids=str,
)
def test_reused_draws_agree_with_fresh_ones(keys):
    allocate(CLAYTON, BOOK, out="a.zarr")
    before, keys = files_of("a.zarr"), {"tolerance": 0.02} | keys
    found = allocate("a.zarr", **keys)
    assert found.diagnostics["reused_effective_draws"] > 300
    assert_agree(found, allocate(CLAYTON, **{"holdings": BOOK} | keys, seed=1))
    assert files_of("a.zarr") == before


def test_new_draws_need_no_new_table_and_the_same_question_no_new_plan(monkeypatch):
    allocate(CLAYTON, BOOK, out="a.zarr", tolerance=0.05)
    fresh = allocate(CLAYTON, BOOK, method="line", tolerance=0.002)
    monkeypatch.setattr(worker, "_sources", Recent(1))  # as in a new process
    monkeypatch.setattr(sampler, "tabulate", None)
    assert allocate("a.zarr", method="line", level=0.9999).total > 2 * fresh.total
    monkeypatch.setattr(LineSampling, "tune", None)
    found = allocate("a.zarr", method="line", tolerance=0.002)
    assert_allclose(found.contribution, fresh.contribution, rtol=1e-12)


def test_too_few_draws_are_topped_up_and_far_questions_are_drawn_afresh():
    allocate(CLAYTON, BOOK, out="a.zarr")
    rough = allocate("a.zarr", tolerance=0.05)
    tolerance = np.linalg.norm(rough.se) / np.linalg.norm(rough.contribution) / 2
    found = allocate("a.zarr", tolerance=tolerance)
    assert found.draws == found.diagnostics["reused_draws"] + found.diagnostics["new_draws"]
    assert np.linalg.norm(found.se) <= tolerance * np.linalg.norm(found.contribution)
    assert_agree(found, allocate(CLAYTON, BOOK, seed=1))
    for keys in ({"tolerance": tolerance / 5}, {"horizon": 2}, {"method": "mc"}, {"seed": 2}):
        assert "reused_draws" not in allocate("a.zarr", **{"tolerance": 0.05} | keys).diagnostics


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 80])
def test_intervals_from_reused_draws_cover(size):
    (model, corr), held, seeds = t_market(size), [], 40
    sizes = np.ones(size)
    moved = 1 + 0.1 * (-1) ** np.arange(size)
    questions = [
        (sizes, "es", 0.99),
        (sizes, "es", 0.95),
        (sizes, "var", 0.99),
        (moved, "es", 0.975),
    ]
    for seed in range(seeds):
        allocate(model, out="a.zarr", seed=seed, method="line", draws=1024)
        for own, measure, level in questions:
            book = dict(zip(model.assets, own, strict=True))
            found = allocate("a.zarr", book, measure=measure, level=level, tolerance=0.2)
            assert "new_draws" not in found.diagnostics and found.diagnostics["reused_draws"]
            truth = true_contributions(corr, own, measure, level)
            parts = np.mean(np.abs(found.contribution - truth) < 1.96 * found.se)
            held.append([parts, abs(found.total - truth.sum()) < 1.96 * found.total_se])
        shutil.rmtree("a.zarr")
    by_seed = np.reshape(held, (seeds, -1, 2)).mean(axis=1)
    errors = np.maximum(by_seed.std(axis=0, ddof=1), np.sqrt(0.05 * 0.95 / 4 / np.array([size, 1])))
    assert np.all(np.abs(by_seed.mean(axis=0) - 0.95) < 3 * errors / np.sqrt(seeds))


@pytest.fixture
def counted_refits(monkeypatch):
    made, refit = [], Refitter.refit
    monkeypatch.setattr(Refitter, "refit", lambda *own: made.append(own[-1]) or refit(*own))
    return made


@pytest.mark.parametrize(
    "keys",
    [
        {"level": 0.985},
        {"measure": "var", "level": 0.99},
        {"holdings": LONG * np.tile([1, 1.1, 0.9], 2)},
    ],
    ids=["level", "measure", "sizes"],
)
def test_a_near_question_has_the_estimation_error_of_its_own_refits(keys, counted_refits):
    allocate(returns=MARKET.returns, holdings=LONG, refits=12, out="a.zarr")
    del counted_refits[:]
    found = allocate("a.zarr", **keys)
    assert not counted_refits and found.refits == 12
    fresh = allocate(returns=MARKET.returns, **{"holdings": LONG} | keys, refits=12)
    # Twelve refits give an error that is itself good to about a fifth.
    assert_allclose(found.total_estimation_se, fresh.total_estimation_se, rtol=0.2)
    assert_allclose(found.estimation_se, fresh.estimation_se, rtol=0.2)


def test_a_far_question_and_a_what_if_solve_the_stored_refits(counted_refits):
    allocate(returns=MARKET.returns, holdings=LONG, refits=4, out="a.zarr")
    del counted_refits[:]
    found = allocate("a.zarr", MARKET.book("hedged"), method="line")
    whatif("a.zarr", trades={"A000": 0.1}, hedges=0)
    assert not counted_refits
    keys = {"holdings": MARKET.book("hedged"), "refits": 4, "method": "line"}
    assert found.to_dict() == allocate(returns=MARKET.returns, **keys).to_dict()


def test_the_command_needs_no_data_files_and_says_what_it_reused():
    synthetic_prices(4).to_csv("prices.csv")
    book = pd.DataFrame({"asset": synthetic_prices(4).columns, "quantity": [10, 20, 30, 40]})
    book.assign(desk=list("xxyy")).to_csv("book.csv", index=False)
    first = ("prices.csv", "--holdings", "book.csv", "--refits", 4, "--group-by", "desk")
    old = json.loads(riskalloc("allocate", *first, "--out", "a.zarr", "--json").stdout)
    Path("prices.csv").unlink()
    done = riskalloc("allocate", "a.zarr", "--level", 0.98)
    assert "ES 98%" in done.stdout and "desk" in done.stdout and "Archive" not in done.stdout
    assert "the fit" in done.stderr and "draws for es98, worth" in done.stderr
    book.assign(quantity=2 * book["quantity"]).to_csv("twice.csv", index=False)
    new = json.loads(riskalloc("allocate", "a.zarr", "--holdings", "twice.csv", "--json").stdout)
    before, after = (own["allocations"]["es975"] for own in (old, new))
    assert_allclose(after["exposure"], 2 * np.array(before["exposure"]))
    assert abs(after["total"] - 2 * before["total"]) < 4 * np.hypot(
        after["total_se"], 2 * before["total_se"]
    )
    assert not Path("riskalloc-runs").exists()


@pytest.mark.parametrize("out", ["a.zarr", "b.zarr"])
@pytest.mark.parametrize("kind", ["returns", "losses", "scenarios"])
def test_an_answer_can_be_kept_and_asked_again(kind, out):
    rows = MARKET.returns.iloc[:, :3]
    rows = rows if kind == "returns" else np.exp(30 * rows).reset_index(drop=True)
    keys = {kind: rows, "refits": 2 * (kind == "returns"), "tolerance": 0.02}
    allocate(**keys, out="a.zarr")
    found = allocate("a.zarr", level=0.9, tolerance=0.02, out=out)
    assert_allclose(found.contribution, allocate(**keys, level=0.9).contribution)
    if out != "a.zarr":
        shutil.rmtree("a.zarr")
    assert_allclose(load(out)["es90"].contribution, found.contribution)
    assert allocate(out, level=0.8, tolerance=0.02).total < found.total
    assert "ES 90%" in page_of(out)


def test_a_result_and_a_fit_alone_can_be_asked():
    first = allocate(returns=MARKET.returns, holdings=LONG, refits=2)
    again = allocate(first, method="fhs")
    equal = allocate(returns=MARKET.returns, out="equal.zarr")
    assert allocate("equal.zarr").basis == equal.basis != again.basis == first.basis
    fresh = allocate(returns=MARKET.returns, holdings=LONG, method="fhs")
    assert_allclose(again.contribution, fresh.contribution)
    assert "ES 90%" in page_of(allocate(first, level=0.9))
    fit({"data": {"returns": MARKET.returns}}, out="fit.zarr")
    assert_agree(allocate("fit.zarr", LONG), first)
    with pytest.raises(InputError, match="no finished allocation, so give holdings"):
        allocate("fit.zarr")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"refits": 5}, "lacks the data that was fitted, which refits need"),
        ({"method": "fhs"}, "lacks the data that was fitted, which method 'fhs'"),
        ({"holdings": {"ZZZ": 1}}, "ZZZ"),
        ({"fit": {"window": 300}}, "'window' cannot apply"),
        ({"portfolio": {"benchmark": {"A000": 1}}}, "benchmark is kept"),
    ],
)
def test_an_archive_says_what_it_lacks(keys, words):
    allocate(returns=MARKET.returns, refits=0, out="a.zarr")
    with pytest.raises(InputError, match=words):
        allocate("a.zarr", **keys)
    with pytest.raises(InputError, match="no such archive"):
        allocate("b.zarr")


def test_chebyshev_coefficients_serve_another_alpha_and_other_sizes():
    model = Model(dict.fromkeys("ABC", Normal()), TCopula(0.5 + 0.5 * np.eye(3), 8))

    def keys(alpha):
        loss = {"family": "quadratic", "alpha": alpha}
        return {"measure": "shortfall", "loss": loss, "threshold": 1, "tolerance": 0.02}

    allocate(model, BOOK, method="chebyshev", out="a.zarr", **keys(1))
    book = BOOK.assign(exposure=[3.3, 1.9, 1.05])
    book.to_csv("book.csv", index=False)
    flags = (
        "--measure",
        "shortfall",
        "--loss",
        "quadratic",
        "--alpha",
        0.5,
        "--threshold",
        1,
        "--tolerance",
        0.02,
    )
    assert (
        "stored coefficients"
        in riskalloc("allocate", "a.zarr", "--holdings", "book.csv", *flags).stderr
    )
    found = allocate("a.zarr", book, **keys(0.5))
    assert found.method == "chebyshev"
    assert_agree(found, allocate(model, book, **keys(0.5) | {"tolerance": 0.003}, seed=1))


def test_an_exact_answer_stays_exact():
    model = Model({"A": Normal(0, 3), "B": Normal(0, 4)}, GaussianCopula(np.eye(2)))
    allocate(model, out="a.zarr")
    found = allocate("a.zarr", measure="var", level=0.99)
    assert_within_errors(found, stats.norm.ppf(0.99) * np.array([9, 16]) / 5, 1e-9)


def test_runs_are_listed_and_removed_without_harm_to_the_others():
    totals = [
        allocate(returns=MARKET.returns, holdings=size * LONG, refits=2, out="a.zarr").total
        for size in (1, 2, 3)
    ]
    listed = contents("a.zarr")
    assert listed["run"].dropna().tolist() == [1, 2, 3]
    assert listed["bytes"].sum() == sum(x.stat().st_size for x in files_of("a.zarr") if x.is_file())
    assert "ES 97.5%" in riskalloc("list", "a.zarr").stdout
    assert len(json.loads(riskalloc("list", "a.zarr", "--json").stdout)["contents"]) == 4
    before = files_of("a.zarr")
    for wrong, words in (([1, 3], "run 3 is the latest"), (7, "there is no run 7")):
        with pytest.raises(InputError, match=words):
            remove("a.zarr", wrong)
    assert files_of("a.zarr") == before

    assert remove("a.zarr", 2) > listed["bytes"][1]
    assert contents("a.zarr")["run"].dropna().tolist() == [1, 3]
    assert [load("a.zarr", run=k)["es975"].total for k in (1, 3)] == [totals[0], totals[2]]
    assert "Removed 1 run" in riskalloc("remove", "a.zarr", "--run", 1).stdout
    assert "intact" in riskalloc("verify", "a.zarr").stdout
    assert allocate("a.zarr").diagnostics["reused_draws"]
    allocate("a.zarr", 4 * LONG, out="a.zarr")
    assert contents("a.zarr")["run"].dropna().tolist() == [3, 4]


def test_one_of_many_books_is_asked_by_its_name():
    books = {"long: only": LONG, "hedged": MARKET.book("hedged")}
    table = {"es": {"measure": "es", "level": 0.975, "refits": 2}}
    job = {"data": {"returns": MARKET.returns}, "portfolio": {"books": books}, "allocate": table}
    run(job, out="a.zarr")
    found = allocate("a.zarr/books/long: only", level=0.98)
    assert found.refits == 2
    assert_agree(found, allocate(returns=MARKET.returns, holdings=LONG, level=0.98, seed=1))
    assert set(contents("a.zarr")["book"]) == {*books, ""}
    with pytest.raises(InputError, match="many books"):
        allocate("a.zarr")


def test_a_questions_own_refits_are_the_nearest():
    asked = {"es": {"measure": "es", "level": 0.975}, "var": {"measure": "var", "level": 0.99}}
    tables = {name: table | {"refits": 4} for name, table in asked.items()}
    stored = run({"data": {"returns": MARKET.returns}, "allocate": tables}, out="a.zarr")
    for name, table in asked.items():
        found, own = allocate("a.zarr", **table), stored[name]
        assert found.total_estimation_se / found.total == pytest.approx(
            own.total_estimation_se / own.total, rel=0.03
        )


def test_a_kept_answer_leaves_the_stress_tests_and_the_books_value():
    weights = pd.DataFrame({"asset": LONG.index, "weight": LONG.to_numpy()})
    job = {"data": {"returns": MARKET.returns}, "portfolio": {"holdings": weights, "value": 1e6}}
    job["allocate"] = {"es": {"measure": "es", "level": 0.975}}
    first = run(job | {"stress": {"fall": {"shocks": {"A000": -0.1}}}}, out="a.zarr")
    allocate("a.zarr", level=0.99, out="a.zarr")
    assert load("a.zarr").stress["fall"].losses.total == first.stress["fall"].losses.total
    assert_agree(allocate("a.zarr", weights), first["es"])


def test_a_pool_does_not_serve_a_loss_with_no_variance():
    model = Model({"A": StudentT(1.8), "B": StudentT(5)}, ClaytonCopula(1))
    allocate(model, out="a.zarr", tolerance=0.02)
    found = allocate("a.zarr", {"A": -0.1, "B": 1}, tolerance=0.2)
    assert "reused_draws" not in found.diagnostics and np.isfinite(found.se).all()
