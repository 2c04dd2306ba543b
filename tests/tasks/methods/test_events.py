"""Stated events, statistics given them, and the measures beyond VaR and ES."""

import exact
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_agree, assert_within_errors

from riskalloc.models import (
    ClaytonCopula,
    Constant,
    Exponential,
    GaussianCopula,
    GumbelCopula,
    InputError,
    Lognormal,
    Model,
    Normal,
    Pareto,
    StudentT,
    TCopula,
)
from riskalloc.pipeline import allocate, load

CORR = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
NORMAL = Model({asset: Normal() for asset in "ABC"}, GaussianCopula(CORR))
STUDENT = Model({asset: StudentT(6, 0.5) for asset in "ABC"}, TCopula(CORR, 6))
CLAIMS = Model({"A": Exponential(), "B": Lognormal(), "C": Pareto(4)}, GumbelCopula(1.5))


@pytest.mark.parametrize("method", ["exact", "line", "importance", "mc"])
def test_gini_shortfall(method):
    allocation = allocate(
        STUDENT, measure="gini", level=0.95, loading=0.5, method=method, tolerance=0.01
    )
    truth = exact.elliptical("gini", 0.95, np.ones(3), 0.5, 1, CORR, 6, loading=0.5)
    assert_within_errors(allocation, truth, 1e-8)


@pytest.mark.parametrize("method", ["exact", "importance", "mc"])
def test_standard_deviation_has_no_mean_added(method):
    model = Model(
        {**STUDENT.margins, "cash": Constant(3)},
        TCopula(np.pad(CORR, (0, 1)) + np.diag([0, 0, 0, 1]), 6),
    )
    allocation = allocate(model, measure="std", method=method)
    assert_within_errors(
        allocation, [*exact.elliptical("std", None, np.ones(3), 0.5, 1, CORR, 6), 0]
    )
    assert allocation.level is None


def test_standard_deviation_without_a_fourth_moment():
    model = Model({"A": StudentT(3), "B": Pareto(2.5)})
    variances = np.array([3, stats.lomax(2.5).var()])
    assert_within_errors(allocate(model, measure="std"), variances / np.sqrt(variances.sum()))
    assert allocate(model, measure="std", method="mc", draws=10_000).total_se is None


@pytest.mark.parametrize(
    ("bounds", "method"),
    [
        ({"min": 12}, "auto"),
        ({"max": -12}, "auto"),
        ({"min": 9, "max": 10}, "auto"),
        ({"min": -1, "max": 0.5}, "auto"),
        ({"min": -50}, "auto"),
        ({"min": 4}, "importance"),
        ({"min": -5, "max": -3}, "mc"),
    ],
)
def test_one_constraint_on_normal_losses(bounds, method):
    weights, exposures = np.array([1, -2, 0]), np.array([2, 1, -1])
    covariances = exposures * (CORR @ (weights * exposures))
    deviation = np.sqrt(weights @ covariances)
    ends = np.array([bounds.get("min", -np.inf), bounds.get("max", np.inf)]) / deviation
    allocation = allocate(
        NORMAL,
        dict(zip("ABC", exposures, strict=True)),
        event=[{"weights": {"A": 1, "B": -2}, **bounds}],
        method=method,
        draws=200_000,
    )
    assert_within_errors(allocation, covariances / deviation * stats.truncnorm(*ends).mean())
    probability = (
        stats.norm.sf(ends[0]) - stats.norm.sf(ends[1])
        if ends[0] > 0
        else np.diff(stats.norm.cdf(ends))[0]
    )
    error = 4 / np.sqrt(allocation.diagnostics["effective_draws"])
    assert allocation.diagnostics["event_probability"] == pytest.approx(probability, rel=error)
    assert (allocation.measure, allocation.standalone) == (None, None)


def test_a_short_position_beyond_its_own_var():
    allocation = allocate(
        NORMAL, {"A": 1, "B": -2, "C": 1}, event=[{"asset": "B", "level": 0.9999}]
    )
    assert allocation.method == "line"
    unit = stats.norm.pdf(stats.norm.ppf(0.9999)) / 1e-4
    assert_within_errors(allocation, -CORR[1] * [1, -2, 1] * unit)


def test_covar_given_that_one_position_is_exactly_at_a_loss():
    event, statistic = {"weights": {"A": 1}, "min": 3, "max": 3}, {"measure": "var", "level": 0.95}
    allocation, score = allocate(NORMAL, event=event, statistic=statistic), stats.norm.ppf(0.95)
    given = CORR - np.outer(CORR[0], CORR[0])
    assert_within_errors(allocation, 3 * CORR[0] + score * np.sqrt(np.diag(given)))
    whole = 3 * CORR[0].sum() + score * np.sqrt(given.sum())
    assert abs(allocation.portfolio_statistic - whole) < 4 * allocation.portfolio_statistic_se
    with pytest.raises(InputError, match=r"probability zero. Use 'line'"):
        allocate(NORMAL, event=event, method="mc")


@pytest.mark.parametrize("method", ["line", "importance", "mc"])
def test_several_constraints_and_statistics_by_asset(method):
    asked = {
        "event": [{"weights": {"A": 1, "B": 1}, "min": 6}, {"weights": {"C": 1}, "max": 1}],
        "statistic": {"measure": "es", "level": 0.9},
        "statistics": {"A": "mean", "C": {"measure": "rvar", "level": [0.6, 0.8]}},
    }
    rows = pd.DataFrame(CLAIMS.sample(500_000, 0), columns=list("ABC"))
    assert_agree(
        allocate(CLAIMS, method=method, draws=200_000, **asked), allocate(scenarios=rows, **asked)
    )


def test_a_certain_loss_moves_the_event_and_the_portfolios_statistic():
    model = Model({"A": Exponential(), "fee": Constant(2), "idle": Normal()})
    allocation = allocate(
        model,
        {"A": 1, "fee": 1.5, "idle": 0},
        event={"min": 10},
        statistic={"measure": "es", "level": 0.9},
        out="run.zarr",
    )
    assert_within_errors(allocation, [7 + np.log(10) + 1, 3, 0])
    assert allocation.portfolio_statistic == pytest.approx(allocation.contribution.sum())
    assert (allocation.total, allocation.total_se) == (None, None)
    assert load("run.zarr")["event"].to_dict() == allocation.to_dict()


def test_the_portfolios_statistic_given_its_own_tail_is_a_deeper_one():
    allocation = allocate(STUDENT, level=0.99, statistic={"measure": "es", "level": 0.9})
    deeper = exact.elliptical("es", 0.999, np.ones(3), 0.5, 1, CORR, 6).sum()
    assert abs(allocation.portfolio_statistic - deeper) < 4 * allocation.portfolio_statistic_se
    with pytest.raises(InputError, match="does not add up"):
        allocation.by({"A": "x"})


def test_an_event_on_a_loss_with_no_variance():
    model = Model({"A": Pareto(1.25), "B": Pareto(1.25)}, ClaytonCopula(0.8, survival=True))
    allocation = allocate(model, event={"weights": {"A": 1}, "min": 1000})
    assert allocation.method == "importance"
    own = 1000 + 1001 / 0.25  # and given A, B is Pareto with shape 2.25 and scale 1 + A
    assert_within_errors(allocation, [own, (1 + own) / 1.25])


def test_a_loss_with_no_mean_has_one_in_an_event_that_bounds_it():
    model = Model({"A": Pareto(0.8)})
    allocation = allocate(model, event={"min": 10, "max": 100})
    assert_within_errors(allocation, [stats.lomax(0.8).expect(lb=10, ub=100, conditional=True)])
    with pytest.raises(InputError, match="infinite, because the loss of A has no mean"):
        allocate(model, event={"min": 10})
    quantile = allocate(model, level=0.99, statistic={"measure": "var", "level": 0.5})
    assert_within_errors(quantile, [stats.lomax(0.8).ppf(0.995)])


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"event": {"weights": {"A": 1}, "max": -1}}, "event is empty"),
        ({"event": {"weights": {"A": 1}, "max": 0}}, "event is empty"),
        ({"event": [{"weights": {"A": 1}, "min": 5}, {"max": 4}]}, "event is empty"),
        ({"event": {"min": 2, "max": 1}}, "constraint 1: the event is empty"),
        ({"event": []}, "no constraints"),
        ({"event": {"weights": {"D": 1}, "min": 1}}, "'D', which is not held"),
        ({"event": {"weight": {"A": 1}, "min": 1}}, "Did you mean 'weights'"),
        ({"event": {"asset": "A", "level": 99}}, "use 0.99"),
        ({"event": {"min": 1}, "measure": "es"}, "takes the place of"),
        (
            {"event": {"weights": {"A": 1}, "min": 60}, "method": "mc", "draws": 10_000},
            "not reached",
        ),
        ({"event": {"weights": {"A": 1}, "min": 1e200}, "max_draws": 20_000}, "not reached"),
        ({"statistics": {"D": "mean"}}, "'D' is not held"),
        ({"statistic": {"measure": "es"}}, "statistic: es needs a level"),
        ({"measure": "gini"}, "needs a loading"),
        ({"measure": "std", "level": 0.99}, "takes no level"),
        ({"method": "exact"}, "not a multivariate normal or t. Use 'line'"),
        ({"method": "kernel"}, "for measure 'var' only"),
    ],
)
def test_questions_that_have_no_answer(asked, words):
    with pytest.raises(InputError, match=words):
        allocate(CLAIMS, **asked)


def test_a_standard_deviation_needs_a_variance():
    with pytest.raises(InputError, match="the loss of A has no variance"):
        allocate(Model({"A": StudentT(2), "B": Normal()}), measure="std")
