import numpy as np
import pytest
from scipy import optimize, special, stats

from riskalloc.models import SkewTCopula
from riskalloc.tasks.fit.dynamic.correlations import Correlations
from riskalloc.tasks.fit.dynamic.tails import Tails
from riskalloc.tasks.fit.dynamic.target import (
    FOLDS,
    Sample,
    shrinkage_of,
    shrunk_target,
    target_after,
    variances_left_out,
)
from riskalloc.tasks.fit.dynamic.variances import Prior, Variances
from riskalloc.tasks.fit.garch import ShapeSearch


def variances(shocks, alpha, gamma, beta):
    """The manual's recursion. A missing shock is replaced by a draw."""
    variance, level, found, shocks = 1.0, 1.0, [], shocks.copy()
    draws = np.random.default_rng(0).standard_t(6, len(shocks)) / np.sqrt(1.5)
    for t in range(len(shocks)):
        found.append(variance)
        shocks[t] = draws[t] * np.sqrt(variance) if np.isnan(shocks[t]) else shocks[t]
        news = 13 * shocks[t] ** 2 / (10 + shocks[t] ** 2 / variance)
        reaction = (alpha + gamma * (shocks[t] < 0)) * news
        variance = (1 - alpha - gamma / 2 - beta) * level + reaction + beta * variance
        level += 0.005 * (news - level) + 0.002 * (1 - level)
    return np.array(found), shocks


def test_the_variance_fit_finds_scipys_optimum():
    _, shocks = variances(np.full(2000, np.nan), 0.03, 0.12, 0.87)
    prior = Prior((3.3, -2.3, 0.6), (0, 0, 0), df=6)
    fit = Variances.fit(shocks[None] ** 2, shocks[None] < 0, np.ones(1), prior)
    path, _ = fit.run(shocks[None] ** 2, shocks[None] < 0)
    assert path[0] == pytest.approx(variances(shocks, *fit.terms[0, :3])[0])

    def cost(terms):
        scales = np.sqrt(np.abs(variances(shocks, *terms)[0]) / 1.5)
        return -stats.t.logpdf(shocks, 6, 0, scales).sum()

    best = optimize.minimize(cost, [0.03, 0.12, 0.87], method="Nelder-Mead")
    assert cost(fit.terms[0, :3]) == pytest.approx(best.fun, abs=0.02)


def test_a_shape_is_scipys():
    series = stats.t.rvs(5, 0.1, 2, 3000, random_state=np.random.default_rng(0))
    df, _, scale = stats.t.fit(series)
    expected = scale * np.sqrt(df / (df - 2)), df, 1
    search = ShapeSearch(series, "student_t")
    assert search.fit_at(*search.best_shape())[:3] == pytest.approx(expected, rel=2e-3)


def factor_rows(assets, periods, rng):
    loadings = rng.uniform(0.3, 0.7, assets)
    common = np.outer(loadings, rng.standard_normal(periods))
    specific = rng.standard_normal(common.shape) * np.sqrt(1 - loadings**2)[:, None]
    return common, specific, np.outer(loadings, loadings) + np.diag(1 - loadings**2)


@pytest.mark.parametrize(("assets", "gaps"), [(100, False), (100, True), (400, False)])
def test_a_book_built_on_the_target_is_about_as_safe_as_it_looks(assets, gaps):
    rng = np.random.default_rng(0)
    common, specific, truth = factor_rows(assets, 200, rng)
    for row in range(30 * gaps):
        specific[row, : 5 * row] = np.nan
    sample = Sample.of(common, specific, np.full(assets, 0.7))
    target = shrunk_target(sample, [variances_left_out(sample, k) for k in range(FOLDS)])
    weights = np.linalg.solve(target, np.ones(assets))
    # For the sample's own matrix this ratio is 1/(1 − assets/periods)²: 4, or infinite.
    assert 0.7 < (weights @ truth @ weights) / (weights @ target @ weights) < 1.4


def test_correlations_follow_the_recursion_and_take_a_gap_as_expected():
    common, specific, target = factor_rows(4, 50, np.random.default_rng(0))
    rows, state = common + specific, target
    rows[0, -1] = rows[:, 7] = np.nan
    slopes = np.linalg.solve(target[1:, 1:], target[1:, 0])
    for period, row in enumerate(rows.T):
        news = target if period == 7 else np.outer(row, row)
        if period == 49:
            news = np.outer(*[np.r_[slopes @ row[1:], row[1:]]] * 2)
            news[0, 0] += 1 - slopes @ target[1:, 0]
        state = 0.0025 * target + 0.009 * news + 0.9885 * state
    assert Correlations(0.009, np.ones(4), target, target).after(rows).current == pytest.approx(
        state
    )


@pytest.mark.parametrize(("df", "skew"), [(6, 0), (20, 0.9), (12, -0.9)])
def test_the_tails_of_a_long_history_are_near_its_copulas(df, skew):
    rng, market = np.random.default_rng(0), np.full(20, 0.6)
    corr = np.outer(market, market) + np.diag(1 - market**2)
    losses = special.ndtri(
        special.expit(SkewTCopula(corr, df, skew * market).sample(rng, 20_000, 20))
    )
    tails = Tails.fit(-losses.T, market, skewed=True)
    assert 1 / tails.df == pytest.approx(1 / df, abs=0.03)
    skewness = (2 - np.pi / 2) * (tails.shifts[0] / 0.6) ** 3
    assert abs(skewness) < 0.1 if skew == 0 else np.sign(skew) * skewness > 0.15


@pytest.mark.parametrize("share", [0.6, 0.05])
def test_the_skewed_normals_have_the_correlations_asked_for(share):
    wanted = np.full((5, 5), share) + (1 - share) * np.eye(5)
    found = Tails(10, np.full(5, 0.7)).dependence(wanted)
    covariance = found.corr - 2 / np.pi * np.outer(found.skew, found.skew)
    assert covariance / covariance[0, 0] == pytest.approx(wanted)
    assert SkewTCopula(found.corr, 10, found.skew).size == 5
    assert (found.eased > 0) == (share < 0.1)


def test_the_matrix_by_periods_gives_the_target_of_the_matrix_by_assets(monkeypatch):
    common, specific, _ = factor_rows(300, 150, np.random.default_rng(0))
    sample = Sample.of(common, specific, np.full(300, 0.7))
    small = shrunk_target(sample, [variances_left_out(sample, k) for k in range(FOLDS)])
    monkeypatch.setattr("riskalloc.tasks.fit.dynamic.target._WIDE", np.inf)
    whole = shrunk_target(sample, [variances_left_out(sample, k) for k in range(FOLDS)])
    assert np.abs(small - whole).max() < 0.01 < np.abs(small - sample.matrix()).max() / 10


def test_one_samples_shrinkage_makes_anothers_least_variance_honest():
    rng = np.random.default_rng(0)
    rows = [factor_rows(120, 250, rng) for _ in range(2)]
    first, second = (Sample.of(x[0], x[1], np.full(120, 0.7)) for x in rows)
    target = target_after(second, shrinkage_of(first))
    weights = np.linalg.solve(target, np.ones(120))
    assert 0.7 < (weights @ rows[1][2] @ weights) / (weights @ target @ weights) < 1.4
