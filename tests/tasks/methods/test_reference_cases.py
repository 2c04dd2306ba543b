"""Every estimator on the papers' cases that it applies to."""

import re

import numpy as np
import pytest
from support import CASES, PAPER_CASES, assert_within_errors, case_job

from riskalloc.models import InputError
from riskalloc.pipeline import run

ELLIPTICAL = [name for name in PAPER_CASES if any(x in name for x in ("m2-", "model4", "gaussian"))]
VAR = [name for name in PAPER_CASES if "-var-0" in name]
# RVaR given the event passes through all the code of the other two statistics.
WINDOWLESS = [
    name for name in PAPER_CASES if name not in VAR and not re.search("given-var|covar|coes", name)
]


def assert_solved(name, **settings):
    allocation, case = run(case_job(name, **settings))["case"], CASES[name]
    assert_within_errors(allocation, case["contribution"], case["abs_error"])
    assert (allocation.total is None) == (case["total"] is None)
    return allocation


@pytest.mark.parametrize("name", PAPER_CASES)
def test_auto_reaches_the_default_tolerance(name):
    allocation = assert_solved(name)
    closed = name in ELLIPTICAL and allocation.total is not None
    assert allocation.method == ("exact" if closed else "line")
    assert not allocation.warnings
    assert np.linalg.norm(allocation.se) <= 0.005 * np.linalg.norm(allocation.contribution)


@pytest.mark.parametrize("name", [name for name in ELLIPTICAL if "given" not in name])
def test_line_solves_the_elliptical_cases_too(name):
    assert not assert_solved(name, method="line").warnings


@pytest.mark.slow
@pytest.mark.parametrize("name", WINDOWLESS + VAR)
def test_importance(name):
    warnings = assert_solved(name, method="importance", draws=200_000).warnings
    assert any("window" in text for text in warnings) == (name in VAR)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n for n in WINDOWLESS + VAR if "m3" not in n and "targino-" not in n[:8]]
)
def test_mc(name):
    allocation = assert_solved(name, method="mc", draws=2_000_001)
    assert allocation.draws == 2_000_001
    assert any("window" in text for text in allocation.warnings) == (name in VAR)


@pytest.mark.parametrize("name", VAR)
def test_ibp(name):
    if "model2" in name:  # a t copula, and densities that are positive at zero
        with pytest.raises(InputError, match=r"'ibp' does not apply.*diverge.*Use 'line'"):
            run(case_job(name, method="ibp"))
    else:
        draws = round(2000 / (1 - CASES[name]["job"]["allocate"]["case"]["level"])) + 100_000
        assert not any(
            "bias" in text for text in assert_solved(name, method="ibp", draws=draws).warnings
        )


@pytest.mark.parametrize("method", ["mc", "kernel", "regression"])
def test_the_biased_methods_say_so_and_are_right_where_the_mean_is_linear(method):
    allocation = assert_solved("koike-hofert-m2-var-0.99", method=method, draws=500_000)
    assert any("bias" in text for text in allocation.warnings)


def test_regression_is_the_least_squares_line_even_where_that_is_wrong():
    name = "koike-saporito-targino-4.2-lognormal-var-0.99"
    allocation = run(case_job(name, method="regression", draws=1_000_000))["case"]
    squares = np.array([0.2, 0.7, 0.5]) ** 2
    means, variances = np.exp(squares / 2), np.expm1(squares) * np.exp(squares)
    assert_within_errors(
        allocation, means + variances / variances.sum() * (CASES[name]["total"] - means.sum())
    )
    assert abs(allocation.contribution[0] - CASES[name]["contribution"][0]) > 20 * allocation.se[0]


def test_a_wide_kernel_tends_to_the_regression():
    name = "koike-saporito-targino-4.2-lognormal-var-0.99"
    wide = run(case_job(name, method="kernel", draws=200_000, options={"bandwidth": 1e4}))["case"]
    assert_within_errors(
        wide, run(case_job(name, method="regression", draws=4_000_000))["case"].contribution
    )


@pytest.mark.slow
def test_the_portfolios_var_at_the_top_of_an_rvar_event_is_a_plain_var():
    name = "koike-hofert-m1-covar-given-rvarevent"
    job = case_job(name, draws=50_000)
    plain = {"case": {"measure": "var", "level": 0.99 - 0.01 * 0.015}}
    exact = run(job | {"allocate": plain})["case"]
    for seed in range(12):
        found = run(job | {"seed": seed})["case"]
        error = np.hypot(found.portfolio_statistic_se, exact.total_se)
        assert abs(found.portfolio_statistic - exact.total) < 4 * error
        assert not found.warnings
