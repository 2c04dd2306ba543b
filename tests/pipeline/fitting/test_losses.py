"""Models fitted to a table of losses."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.distributions.copula import api as outside
from support import assert_agree, real_data, riskalloc, write_job

from riskalloc.models import (
    ClaytonCopula,
    FrankCopula,
    Gamma,
    GumbelCopula,
    InputError,
    Lognormal,
    Model,
    NestedClaytonCopula,
    Pareto,
    SkewT,
    TCopula,
)
from riskalloc.pipeline import allocate, fit, run
from riskalloc.tasks.fit.claims import Claims
from riskalloc.tasks.fit.loss_margins import fit_margin

MARGINS = {"A": Pareto(2.5, 1e5), "B": Lognormal(1, 0.8), "C": Gamma(3, 50), "D": SkewT(4, 1.6, -1)}


def drawn(copula, rows=3000, assets="ABCD"):
    model = Model({asset: MARGINS[asset] for asset in assets}, copula)
    return pd.DataFrame(model.sample(rows, 0), columns=list(assets))


def fitted(losses, **settings):
    return fit({"data": {"losses": losses}, "fit": settings})


@pytest.mark.parametrize(
    ("family", "law", "fixed"),
    [
        ("normal", stats.norm(3, 2), {}),
        ("student_t", stats.t(3, 1, 2), {}),
        ("exponential", stats.expon(scale=3), {"floc": 0}),
        ("gamma", stats.gamma(0.6, scale=3), {"floc": 0}),
        ("lognormal", stats.lognorm(1.2), {"floc": 0}),
        ("gpd", stats.genpareto(-0.2), {"floc": 0}),
        ("pareto", stats.lomax(1.2, scale=5), {"floc": 0}),
    ],
)
def test_likelihoods_match_scipys_in_any_unit(family, law, fixed):
    losses = law.rvs(2000, random_state=0)
    twin, ours = law.dist(*law.dist.fit(losses, **fixed)), fit_margin(Claims.of(losses), [family])
    assert -1e-6 < ours.log_likelihood - twin.logpdf(losses).sum() < 0.01
    assert ours.kolmogorov == pytest.approx(stats.kstest(losses, twin.cdf).statistic, abs=1e-3)
    assert fit_margin(Claims.of(1e9 * losses), [family]).fitted_q99 == pytest.approx(
        1e9 * ours.fitted_q99, rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "copula",
    [
        ClaytonCopula(1.5, survival=True),
        GumbelCopula(1.7),
        FrankCopula(5),
        TCopula(0.4 + 0.6 * np.eye(4), 4),
    ],
    ids=lambda copula: copula.family,
)
def test_aic_finds_the_families(copula):
    result = fitted(drawn(copula))
    assert result.to_frame()["family"].tolist() == ["gpd", "lognormal", "gamma", "skew_t"]
    found, truth = result.model.copula.to_table(), copula.to_table()
    assert (found["family"], found.get("survival")) == (truth["family"], truth.get("survival"))
    assert not result.warnings


@pytest.mark.parametrize(
    ("copula", "twin", "bounds"),
    [
        (ClaytonCopula(2), outside.ClaytonCopula, (0.1, 9)),
        (GumbelCopula(2), outside.GumbelCopula, (1.1, 9)),
        (FrankCopula(-4), outside.FrankCopula, (-9, -1)),
    ],
)
def test_theta_maximises_the_pseudo_likelihood_with_ties(copula, twin, bounds):
    losses = drawn(copula, 500, "BD").round(1) + 0.01
    ranks = stats.rankdata(losses, axis=0) / 501
    best = optimize.minimize_scalar(lambda x: -np.log(twin(x).pdf(ranks)).sum(), bounds=bounds)
    result = fitted(losses, copula=copula.family)
    assert result.model.copula.theta == pytest.approx(best.x, rel=1e-3)
    assert any("tied" in text for text in result.warnings)


def test_a_nested_copula_is_recovered():
    groups = [{"assets": ["A", "C"], "theta": 3}]
    losses = drawn(NestedClaytonCopula(1, groups), 4000)
    found = fitted(losses, copula="nested_clayton", groups=[["A", "C"]]).model.copula
    # Kendall's tau is θ/(θ + 2), and its standard error here is under 0.01.
    taus = [theta / (theta + 2) for theta in (found.theta, found.groups[0]["theta"])]
    assert taus == pytest.approx([1 / 3, 3 / 5], abs=0.04)


def test_misfits_and_gaps_are_reported():
    losses = drawn(ClaytonCopula(3), assets="AB").assign(K=2.0)
    losses["B"], losses.loc[:9, "A"] = 1 / losses["B"], np.nan
    result = fitted(losses, margins={"A": "normal"}, copula="gumbel")
    for words in (
        "A: the normal margin fits poorly",
        "copula fits poorly",
        "2990 of the 3000",
        "K: ",
    ):
        assert any(words in text for text in result.warnings)
    assert fitted(losses, copula="gaussian").model.copula.corr[2].tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        (
            lambda x: x.assign(B=1.0 * (x.index < 30)),
            {},
            "column 'B': 100% of its values that are not 0 equal 1.*scenarios",
        ),
        (lambda x: x.assign(B=x["B"].clip(upper=3)), {}, "column 'B'.*equal 3.*point mass"),
        (lambda x: x.assign(E=x.sum(axis=1)), {}, "'E' is the sum of the others"),
        (lambda x: x, {"margin": "lognormal"}, "column 'D'.*lognormal cannot give"),
        (lambda x: x[:10], {}, "at least 20"),
        (lambda x: x, {"margin": "lognormel"}, "fit.margin: .*Did you mean 'lognormal'"),
        (lambda x: x, {"margins": {"Z": "gamma"}}, "'Z', which is not a column"),
        (lambda x: x, {"window": 100}, "unknown key 'window'"),
    ],
)
def test_what_cannot_be_fitted_is_refused(change, settings, words):
    losses = drawn(GumbelCopula(2), 300).assign(A=lambda x: x["A"] / 1e5)
    with pytest.raises(InputError, match=words):
        fitted(change(losses), **settings)


@pytest.mark.slow
def test_the_printed_fit_is_a_job_with_the_same_risk():
    drawn(ClaytonCopula(1, survival=True), 500).to_csv("losses.csv")
    job = {
        "data": {"losses": "losses.csv", "columns": ["B", "C"]},
        "allocate": {"es": {"measure": "es", "level": 0.99}},
    }
    assert (
        "AIC, best first: survival clayton" in riskalloc("fit", write_job("job.json", job)).stdout
    )
    stated = json.loads(riskalloc("fit", "job.json", "--json").stdout)
    assert_agree(
        run("job.json")["es"], run(stated | {"seed": 1, "allocate": job["allocate"]})["es"]
    )


def test_the_claims_of_frees_and_valdez():
    path = real_data("loss_alae.csv")
    with pytest.raises(InputError, match=r"point mass.*`columns`"):
        allocate(losses=path)
    result = fit({"data": {"losses": path, "columns": ["loss", "alae"]}})
    ranks = stats.rankdata(pd.read_csv(path)[["loss", "alae"]], axis=0) / 1501
    best = optimize.minimize_scalar(
        lambda x: -outside.GumbelCopula(x).logpdf(ranks).sum(), bounds=(1.1, 3)
    )
    assert result.model.copula.to_table() == {
        "family": "gumbel",
        "theta": pytest.approx(best.x, rel=1e-4),
        "survival": False,
    }


def test_the_danish_fire_losses_are_fitted_without_their_total():
    path = real_data("danish_multi.csv")
    with pytest.raises(InputError, match="'Total' is the sum"):
        allocate(losses=path)
    data = {"losses": path, "columns": ["Contents"]}
    (margin,) = fit({"data": data}).model.margins.values()
    assert margin.zero == pytest.approx((pd.read_csv(path)["Contents"] == 0).mean())
