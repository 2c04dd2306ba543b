import warnings

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from support import real_data

from riskalloc.tasks.fit import garch_likelihood
from riskalloc.tasks.fit.garch import FREE_PARAMETERS, fit_garch
from riskalloc.tasks.fit.margins import Status, fit_block


def skewed_t(df, skew):
    """The density of the standardised law, and its mean and sd before that, by quadrature."""

    def raw(x):
        return 2 / (skew + 1 / skew) * stats.t.pdf(x * np.where(x < 0, skew, 1 / skew), df)

    mean, square = (
        integrate.quad(lambda x, k=k: x**k * raw(x), -np.inf, np.inf)[0] for k in (1, 2)
    )
    sd = np.sqrt(square - mean**2)
    return (lambda z: sd * raw(mean + sd * z)), mean, sd


def slow_likelihood(y, mu, omega, alpha, beta, density):
    """The log-likelihood, and the next variance."""
    shocks = y - mu
    variances = [omega + (alpha + beta) * np.mean(shocks**2)]
    for shock in shocks:
        variances.append(omega + alpha * shock**2 + beta * variances[-1])
    deviations = np.sqrt(variances[:-1])
    return np.log(density(shocks / deviations) / deviations).sum(), variances[-1]


def simulate(days, seed, df=6.0, skew=0.85):
    rng = np.random.default_rng(seed)
    _, mean, sd = skewed_t(df, skew)
    sides = np.where(rng.random(days) < skew**2 / (1 + skew**2), skew, -1 / skew)
    variance, returns = 1e-4, []
    for z in (sides * np.abs(rng.standard_t(df, days)) - mean) / sd:
        returns.append(5e-4 + np.sqrt(variance) * z)
        variance = 4e-6 + (0.08 * z**2 + 0.88) * variance
    return np.array(returns)


@pytest.mark.parametrize("kept", [np.arange(0), np.arange(1, 300, 3)])
@pytest.mark.parametrize("count", FREE_PARAMETERS.values())
def test_the_gradient_matches_differences(count, kept):
    y = simulate(300 + count, 0) * 100
    point = np.array([0.05, 0.1, 0.9, 0.1, 0.2 * (count > 4), 0.1 * (count == 6), 0.4])
    work, gradient, free = garch_likelihood.workspace(y, kept), np.zeros(7), [*range(count), 6]

    def value(at):
        return garch_likelihood.objective(work, len(y), kept, at, np.zeros(7))

    garch_likelihood.objective(work, len(y), kept, point, gradient)
    differences = [(value(point + h) - value(point - h)) / 2e-6 for h in 1e-6 * np.eye(7)[free]]
    assert_allclose(gradient[free], differences, rtol=1e-6)


@pytest.mark.parametrize(("ours", "theirs"), [("normal", "normal"), ("student_t", "t")])
def test_gjr_matches_arch(ours, theirs):
    rng, variance, y = np.random.default_rng(0), 1.0, []
    for z in rng.standard_t(7, 3000) * np.sqrt(5 / 7):
        y.append(np.sqrt(variance) * z)
        variance = 0.04 + (0.03 + 0.14 * (z < 0)) * y[-1] ** 2 + 0.86 * variance
    fit = fit_garch(np.array(y), ours, asymmetric=True)
    other = arch_model(y, o=1, dist=theirs).fit(disp="off", backcast=np.var(y))
    assert_allclose(
        [fit.mu, fit.omega, fit.alpha, fit.gamma, fit.beta], other.params[:5], atol=2e-4
    )
    assert fit.log_likelihood == pytest.approx(other.loglikelihood, abs=0.01)


def test_the_skew_t_fit_is_the_maximum_of_an_independent_likelihood():
    y = simulate(600, 1)
    fit = fit_garch(y, "skew_t")
    density = skewed_t(fit.df, fit.skew)[0]
    value, next_variance = slow_likelihood(y, fit.mu, fit.omega, fit.alpha, fit.beta, density)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(value, abs=1e-5)
    assert fit.next_variance == pytest.approx(next_variance)
    best = np.array([fit.mu, fit.omega, fit.alpha, fit.beta])
    search = optimize.minimize(
        lambda factors: -slow_likelihood(y, *(best * factors), density)[0],
        np.ones(4),
        method="Nelder-Mead",
    )
    assert -search.fun < value + 1e-6


def test_parameters_are_recovered():
    fits = [fit_garch(simulate(20_000, seed), "skew_t") for seed in range(12)]
    estimates = np.array([[f.mu, f.omega, f.alpha, f.beta, f.df, f.skew] for f in fits])
    misses = np.abs(estimates.mean(axis=0) - [5e-4, 4e-6, 0.08, 0.88, 6, 0.85])
    assert np.all(misses < 4 * stats.sem(estimates))


@pytest.mark.parametrize("innovations", FREE_PARAMETERS)
def test_returns_in_percent_give_the_same_fit(innovations):
    y = simulate(1000, 2)
    plain, percent = fit_garch(y, innovations), fit_garch(100 * y, innovations)
    for name, factor in {
        "mu": 100,
        "omega": 1e4,
        "alpha": 1,
        "beta": 1,
        "df": 1,
        "skew": 1,
    }.items():
        assert getattr(percent, name) == pytest.approx(factor * getattr(plain, name), rel=1e-6)


def test_the_margin_is_the_law_of_minus_the_next_return():
    (fit,), _ = fit_block(simulate(1000, 3)[None], "skew_t", 200, 0.01, 1000)
    density, losses = skewed_t(fit.df, fit.skew)[0], np.linspace(-0.05, 0.05, 11)
    expected = density((-losses - fit.mu) / fit.volatility) / fit.volatility
    assert fit.status == Status.CONVERGED
    assert_allclose(np.exp(fit.margin.log_density(losses)), expected, rtol=1e-6)


def test_a_history_that_ends_early_is_forecast_past_its_gap():
    y = simulate(1000, 4)
    (fresh, stale), _ = fit_block(
        np.array([[np.nan, np.nan, *y], [*y, np.nan, np.nan]]), "normal", 200, 0.01, 1000
    )
    persistence = fresh.alpha + fresh.beta
    expected = fresh.omega * (1 + persistence) + persistence**2 * fresh.volatility**2
    assert stale.volatility**2 == pytest.approx(expected)


def test_the_dem_gbp_benchmark():
    fit = fit_garch(pd.read_csv(real_data("dmbp.csv"))["ret_pct"].to_numpy(), "normal")
    published = [-0.00619041, 0.0107613, 0.153134, 0.805974]
    assert_allclose([fit.mu, fit.omega, fit.alpha, fit.beta], published, rtol=1e-5)
    assert fit.log_likelihood == pytest.approx(-1106.607881, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("innovations", "dist"), [("normal", "normal"), ("student_t", "t")])
def test_no_likelihood_on_the_real_panel_is_below_that_of_arch(innovations, dist):
    prices = pd.read_csv(real_data("sp500_2016_2021.csv.gz"), index_col=0).dropna(axis=1)
    for name, column in (100 * prices.pct_change().dropna()).items():
        y = column.to_numpy()
        fit = fit_garch(y, innovations)
        with warnings.catch_warnings(action="ignore"):
            theirs = arch_model(y, dist=dist).fit(disp="off", show_warning=False).params.to_numpy()
        mu, omega, alpha, beta, *df = theirs
        beta = min(beta, 1 - alpha)  # its optimiser oversteps its own constraint by a hair
        density = stats.t(df[0], scale=np.sqrt(1 - 2 / df[0])).pdf if df else stats.norm.pdf
        # arch starts the recursion differently, so both optima are scored on one likelihood.
        with np.errstate(divide="ignore"):
            reached = slow_likelihood(y, mu, omega, alpha, beta, density)[0]
        assert fit.converged, name
        assert fit.log_likelihood > reached - 1e-4, name
