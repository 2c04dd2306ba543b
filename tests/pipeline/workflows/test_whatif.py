import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_cover, estimates_over_seeds, riskalloc, snapshot

from riskalloc.models import (
    ClaytonCopula,
    Constant,
    Exponential,
    GaussianCopula,
    InputError,
    Lognormal,
    Model,
    Normal,
    StudentT,
    TCopula,
)
from riskalloc.models.measures.risk import RiskMeasure
from riskalloc.models.portfolio import Portfolio
from riskalloc.pipeline import allocate, whatif
from riskalloc.tasks.methods.empirical.resampling import difference_deviations
from riskalloc.tasks.question import Question

CORR = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
NORMAL = Model({name: Normal() for name in "ABC"}, GaussianCopula(CORR))
# The same law to nine digits, but one that `exact` does not recognise.
DISGUISED = Model({name: StudentT(1e9) for name in "ABC"}, GaussianCopula(CORR))
OLD, NEW = {"A": 2, "B": 1}, {"A": 2, "B": 1.1}
ES = stats.norm.pdf(stats.norm.ppf(0.975)) / 0.025


def marginals(held):
    exposures = np.array([held.get(name, 0) for name in "ABC"])
    return ES * CORR @ exposures / np.sqrt(exposures @ CORR @ exposures)


def es(held):
    return sum(x * held.get(name, 0) for name, x in zip("ABC", marginals(held), strict=True))


@pytest.mark.parametrize(
    ("source", "method"),
    [
        ({"prices": NORMAL}, "exact"),
        ({"prices": DISGUISED}, "line"),
        ({"scenarios": pd.DataFrame(NORMAL.sample(40_000, 0), columns=list("ABC"))}, "empirical"),
    ],
)
def test_the_change_and_the_marginal_risks_match_the_closed_form(source, method):
    allocate(**source, holdings=OLD, out="run.zarr")
    stored = snapshot("run.zarr")
    change = whatif("run.zarr", NEW)["es975"]
    assert snapshot("run.zarr") == stored
    difference = change.difference
    assert (difference.method, difference.assets) == (method, ("A", "B"))
    assert abs(difference.total - (es(NEW) - es(OLD))) <= 4 * difference.total_se
    if method != "exact":
        assert difference.total_se < np.hypot(change.before.total_se, change.after.total_se) / 3
    for name, held in (("before", OLD), ("after", NEW)):
        assert (
            abs(change.marginal[name] - marginals(held)) <= 4 * change.marginal[f"{name}_se"]
        ).all()


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["var", "es"])
@pytest.mark.parametrize("copula", [ClaytonCopula(1.5, survival=True), TCopula(CORR, 4)])
def test_the_marginal_risk_of_an_unheld_asset_is_its_mean_in_the_crisis(copula, measure):
    model = Model({"A": Lognormal(0, 0.5), "B": Exponential(1), "C": StudentT(5)}, copula)
    allocate(model, OLD, measure=measure, level=0.95, out="run.zarr")
    (change,) = whatif("run.zarr", OLD).allocations.values()
    assert change.difference.total == 0
    losses = model.sample(200_000, 1)
    ranked = losses[np.argsort(-losses[:, :2] @ [2, 1]), 2]
    crisis = ranked[:10_000] if measure == "es" else ranked[8_500:11_500]
    found = change.marginal.loc["C"]
    assert abs(found["after"] - crisis.mean()) < 4 * np.hypot(found["after_se"], stats.sem(crisis))


@pytest.mark.slow
def test_paired_errors_cover_the_difference():
    books = {"A": 2, "B": 1, "C": 2.0**-99}, {"A": 1.8, "B": 1, "C": 0.3}
    before, after = (marginals(held) * list(held.values()) for held in books)
    asked = {"measure": "es", "level": 0.975, "draws": 512}
    olds, news = (
        estimates_over_seeds(Portfolio.of(DISGUISED, x), range(400), **asked) for x in books
    )
    assert_cover([new.less(old) for old, new in zip(olds, news, strict=True)], after - before)


@pytest.mark.parametrize("measure", ["var", "es", "std"])
def test_the_resampled_error_matches_the_spread_between_samples(measure):
    query = Question(RiskMeasure.of(measure, None if measure == "std" else 0.95))
    books = np.array([[2, 1, 0], [2, 1.1, 0.1]])

    def risk(totals):
        top = np.sort(totals)[::-1]
        return {"var": top[100], "es": top[:100].mean(), "std": top.std()}[measure]

    rng = np.random.default_rng(0)
    samples = [rng.multivariate_normal(np.zeros(3), CORR, 2000) for _ in range(400)]
    spread = np.std([risk(rows @ books[1]) - risk(rows @ books[0]) for rows in samples])
    variances = [
        np.sum(difference_deviations(query, losses, np.ones(2000), rng).sum(axis=1) ** 2)
        for losses in ([rows * b for b in books] for rows in samples[:12])
    ]
    # For VaR, the gaps between the rows near it count twice: in the sample, and in each resample.
    slack = 4 * np.hypot(stats.sem(variances), spread**2 / np.sqrt(200))
    assert spread**2 - slack < np.mean(variances) < (1 + (measure == "var")) * spread**2 + slack


def test_statistics_and_shortfall_change_too_but_have_no_marginal_risk():
    model = Model({"A": Normal(), "B": Normal(), "cash": Constant(-0.5)})
    asked = [
        {"statistic": {"measure": "es", "level": 0.9}, "tolerance": 0.02},
        {"measure": "shortfall", "loss": {"family": "quadratic", "alpha": 1}, "threshold": 1},
    ]
    for keys in asked:
        allocate(model, OLD, out="run.zarr", **keys)
    changes = whatif("run.zarr", OLD | {"cash": 2}).allocations
    assert all(change.marginal is None for change in changes.values())
    coes, fund = changes["es975"].difference, changes["shortfall"]
    assert coes.portfolio_statistic == pytest.approx(-1)
    assert fund.after.total == pytest.approx(allocate(model, OLD | {"cash": 2}, **asked[1]).total)


@pytest.mark.slow
def test_the_command_values_quantities_at_the_stored_prices(prices_file):
    prices = pd.read_csv(prices_file, index_col=0)
    first, second = prices.columns[:2]
    allocate(prices_file, {first: 1000}, out="run.zarr")
    prices_file.unlink()
    Path("new.csv").write_text(f"ticker,shares\n{first},10\n{second},-5\n")
    printed = riskalloc("whatif", "run.zarr", "--holdings", "new.csv", "--json", "--csv", "out.csv")
    change = json.loads(printed.stdout)["allocations"]["es975"]
    assert change["after"]["exposure"] == pytest.approx(prices.iloc[-1, :2] * [10, -5])
    assert change["difference"]["total"] == pytest.approx(
        change["after"]["total"] - change["before"]["total"]
    )
    assert change["marginal"]["assets"] == list(prices) == list(pd.read_csv("out.csv")["asset"])
    assert "risk per unit added" in riskalloc("whatif", "run.zarr", "--holdings", "new.csv").stdout
    with pytest.raises(InputError, match="'nothing' has no data"):
        whatif("run.zarr", {"nothing": 1})


@pytest.mark.parametrize(("trade", "anchored"), [(0.01, True), (30, False)])
def test_a_long_run_anchors_the_books_that_follow_it(trade, anchored, monkeypatch):
    monkeypatch.setattr("riskalloc.pipeline.workflows.anchoring._WORTH_VALUES", 0)
    size, df = 20, 6
    loadings, names = np.linspace(0.3, 0.8, size), [f"X{k}" for k in range(size)]
    corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    model = Model(dict.fromkeys(names, StudentT(df + 1e-7)), TCopula(corr, df))  # not `exact`
    score = stats.t.isf(0.025, df)
    unit = stats.t.pdf(score, df) / 0.025 * (df + score**2) / (df - 1)
    old = np.where(np.arange(size) % 3, 1.0, -1.5)
    new = old + trade * (np.arange(size) == 4)
    before, after = (unit * x * (corr @ x) / np.sqrt(x @ corr @ x) for x in (old, new))
    held = [dict(zip(names, x, strict=True)) for x in (old, new)]
    first = allocate(model, held[0], method="line", tolerance=0.001, out="run.zarr")
    change = whatif("run.zarr", held[1])["es975"]
    assert np.allclose(change.before.contribution, first.contribution, rtol=1e-9)
    for found, truth in ((change.after, after), (change.difference, after - before)):
        assert np.all(np.abs(found.contribution - truth) < 4 * found.se)
        assert abs(found.total - truth.sum()) < 4 * found.total_se
    assert (change.difference.total_se < first.total_se) == anchored
