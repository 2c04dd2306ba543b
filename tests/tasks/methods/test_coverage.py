"""Honest errors: over hundreds of seeds, 95% intervals hold the exact answer 92–98% of the time.

With 400 seeds a true rate of 95% lies nearly three standard errors inside either bound.
"""

import exact
import numpy as np
import pytest
from scipy import stats
from support import (
    CASES,
    assert_cover,
    case_portfolio,
    estimates_over_seeds,
)

from riskalloc.models import GaussianCopula, Model, Pareto, StudentT, TCopula
from riskalloc.models.portfolio import Portfolio

pytestmark, EXHAUSTIVE = pytest.mark.slow, pytest.mark.exhaustive


def assert_covered(portfolio, truth, **settings):
    assert_cover(estimates_over_seeds(portfolio, range(400), 80, **settings), truth)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("koike-hofert-m2-var-0.99", {"draws": 4000}),
        ("koike-minami-model4-es-0.999", {"draws": 4000}),
        ("koike-minami-model2-var-0.999", {"draws": 4000}),
        ("koike-saporito-targino-4.2-lognormal-var-0.99", {"draws": 4000}),
        ("koike-saporito-targino-4.1-gaussian-var-0.99", {"method": "mc", "draws": 100_000}),
        ("koike-hofert-m2-rvar-0.975-0.99", {"method": "mc", "draws": 100_000}),
        ("koike-hofert-m1-var-0.99", {"draws": 8000}),
        pytest.param("koike-hofert-m3-es-0.99", {"draws": 8000}, marks=EXHAUSTIVE),
        ("koike-hofert-m3-es-0.99", {"method": "importance", "draws": 16_000}),
        ("koike-saporito-targino-4.4-survclayton-gpd-var-0.9", {"method": "ibp", "draws": 16_000}),
        pytest.param("koike-hofert-m2-coes-given-varevent", {"draws": 32_000}, marks=EXHAUSTIVE),
    ],
)
def test_reference_cases(name, settings):
    asked = CASES[name]["job"]["allocate"]["case"]
    assert_covered(case_portfolio(name), CASES[name]["contribution"], **asked, **settings)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("koike-hofert-m2-var-0.99", "mh"),
        pytest.param("koike-hofert-m1-var-0.99", "hmc", marks=EXHAUSTIVE),
        pytest.param("koike-hofert-m2-rvar-0.975-0.99", "gibbs", marks=EXHAUSTIVE),
        ("targino-clayton1-d5-es-0.999", "smc"),
        pytest.param("koike-minami-model2-var-0.999", "smc", marks=EXHAUSTIVE),
    ],
)
def test_chains_and_particles(name, method):
    """Their pilots are costly, so twenty seeds share each. It is no part of the estimate."""
    asked = CASES[name]["job"]["allocate"]["case"] | {"method": method, "draws": 2048}
    asked["options"] = {"thinning": 1} if method == "gibbs" else {}
    estimates = estimates_over_seeds(case_portfolio(name), range(400), 20, **asked)
    assert_cover(estimates, CASES[name]["contribution"])


def test_a_hedged_book_run_to_a_tolerance():
    rng = np.random.default_rng(0)
    corr = np.corrcoef(rng.standard_normal((40, 200)) + rng.standard_normal(200))
    scales, exposures = rng.uniform(0.5, 2, 40), (-1.0) ** np.arange(40)
    model = Model(
        {f"X{k}": StudentT(5, 0, scale) for k, scale in enumerate(scales)}, TCopula(corr, 5)
    )
    truth = exact.elliptical("var", 0.999, exposures, 0, scales, corr, 5)
    assert_covered(
        Portfolio.of(model, exposures),
        truth,
        measure="var",
        level=0.999,
        tolerance=0.01,
        max_draws=16_000,
    )


def test_a_pair_trade_whose_loss_is_not_monotone_in_the_market():
    exposures = np.array([1.0, -1.2])
    model = Model({"A": StudentT(3), "B": StudentT(7)}, GaussianCopula([[1, 0.9], [0.9, 1]]))
    truth = exact.pair_var(0.995, [stats.t(3), stats.t(7)], exposures, 0.9)
    assert_covered(Portfolio.of(model, exposures), truth, measure="var", level=0.995, draws=4000)


def test_many_independent_losses_of_which_one_jumps():
    shapes, scales = np.linspace(2, 4, 24), np.tile([1, 2, 0.5], 8)
    model = Model(
        {f"X{k}": Pareto(a, s) for k, (a, s) in enumerate(zip(shapes, scales, strict=True))}
    )
    truth = exact.independent_var(
        0.999, [stats.lomax(a, scale=s) for a, s in zip(shapes, scales, strict=True)], 200, 1 << 17
    )
    assert_covered(
        Portfolio.of(model, np.ones(24)), truth, measure="var", level=0.999, draws=16_000
    )


@pytest.mark.parametrize(
    "asked",
    [
        pytest.param({"measure": "gini", "level": 0.99, "loading": 0.5}, marks=EXHAUSTIVE),
        {"measure": "std", "method": "importance"},
        pytest.param({"event": [{"min": 8.010135584750888}]}, marks=EXHAUSTIVE),
    ],
    ids=["gini", "std", "event"],
)
def test_other_measures(asked):
    portfolio = case_portfolio("koike-hofert-m2-es-0.99")
    measure, corr = asked.get("measure", "es"), portfolio.model.copula.corr
    truth = exact.elliptical(measure, 0.99, np.ones(3), 0, 1, corr, 5, loading=0.5)
    assert_covered(portfolio, truth, draws=8000, **asked)
